"""Uncertain numbers that belong to no mesh. Variables and tagged fields draw on them."""

from collections.abc import Sequence
from copy import copy
from functools import cache, cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import special

from .._compat import chaospy_arguments
from .._typing import Array, Selection
from .base import Parameter, between


class Numbers(Parameter):
    """A few uncertain numbers, the same on every rank."""

    shape: tuple[int, ...]
    comm = MPI.COMM_SELF

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        self.value = values.reshape(self.shape)


class Intervals(Numbers):
    """Independent intervals."""

    def __init__(self, lower: Any, upper: Any, title: str, labels: list[str] | None = None):
        try:
            if np.any(np.imag(lower)) or np.any(np.imag(upper)):
                raise TypeError("they are complex")
            ends = np.broadcast_arrays(*(np.asarray(np.real(x), float) for x in (lower, upper)))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{title}: the bounds must be real numbers, or arrays of one shape ({error})."
            ) from None
        self.shape = ends[0].shape
        self.lower, self.upper = (end.flatten() for end in ends)
        self.entries = self.interval_size = self.lower.size
        if not self.entries:
            raise ValueError(f"{title}: the bounds are empty.")
        for i, (low, high) in enumerate(zip(self.lower, self.upper, strict=True)):
            where = f" for {labels[i]}" if labels else f" in entry {i}" if self.shape else ""
            if not np.isfinite([low, high]).all():
                raise ValueError(
                    f"{title}: a bound is NaN or infinite{where}: [{low:g}, {high:g}]. "
                    "Give finite bounds."
                )
            if low > high:
                raise ValueError(
                    f"{title}: lower exceeds upper{where}: {low:g} > {high:g}. Swap the bounds."
                )

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return between(self.lower, self.upper, t)[:, at]

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        return gradient * (self.upper - self.lower)

    def named(self, t: Array) -> Any:
        values = between(self.lower, self.upper, t)
        return values.reshape(self.shape) if self.shape else float(values[0])


class Distributed(Numbers):
    """Numbers from a chaospy distribution, which may be joint, or a frozen scipy.stats one."""

    def __init__(self, distribution: Any, title: str):
        self.distribution, self.title = distribution, title
        self.from_scipy = hasattr(distribution, "isf") and hasattr(distribution, "dist")
        if not self.from_scipy and not hasattr(distribution, "inv"):
            raise TypeError(
                f"{title}: expected a chaospy distribution or a frozen scipy.stats one, such as "
                f"chaospy.Normal(1, 0.1) or scipy.stats.norm(1, 0.1), not {distribution!r}. For a "
                "vector, use a joint chaospy distribution."
            )
        self.entries = self.random_size = 1 if self.from_scipy else len(distribution)
        self.shape = (self.entries,) if self.entries > 1 else ()
        self.certain = _point_mass(distribution, title)
        self.mean = self._checked_mean(title)

    def _checked_mean(self, title: str) -> Array:
        try:
            with np.errstate(all="ignore"):
                low, high = self.quantiles(np.outer([-1.0, 1.0], np.ones(self.entries)))
                mean = np.ravel(self._mean())
        except (AssertionError, ValueError) as error:
            raise ValueError(f"{title}: the distribution is not valid: {error}") from error
        if not np.isfinite([low, high]).all() or (self.entries == 1 and low > high):
            raise ValueError(
                f"{title}: the distribution is not valid. Check for a negative standard "
                "deviation or scale, and for NaN among its parameters."
            )
        if mean.size != self.entries or not np.isfinite(mean).all():
            raise ValueError(
                f"{title}: the distribution has no finite mean to serve as its nominal value. "
                "Truncate it."
            )
        return mean

    def _mean(self) -> Any:
        if self.certain is not None:
            return self.certain
        if self.from_scipy:
            return self.distribution.mean()
        import chaospy  # slow to import, and already loaded by whoever made the distribution

        try:
            return chaospy.E(self.distribution)
        except (chaospy.UnsupportedFeature, chaospy.StochasticallyDependentError):
            return self.distribution.sample(2**16, rule="sobol").mean(axis=-1)

    def quantiles(self, xi: Array) -> Array:
        """Map standard normal numbers to values, by the inverse Rosenblatt transform."""
        if self.certain is not None:
            return np.full(xi.shape, self.certain)
        if self._normal is not None:
            shift, scale, logarithmic = self._normal
            return shift + scale * (np.exp(logarithmic * xi) if logarithmic else xi)
        if self.from_scipy:  # the upper tail keeps its digits only as a survival probability
            found, tail = np.empty(xi.shape), special.ndtr(-np.abs(xi))
            for own, inverse in ((xi > 0, self.distribution.isf), (xi <= 0, self.distribution.ppf)):
                if own.any():
                    found[own] = inverse(tail[own])
            return found
        probability = np.clip(special.ndtr(xi.T), 1e-300, 1 - 1e-16)
        return np.reshape(self.distribution.inv(probability), xi.T.shape).T.astype(float)

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return (self.mean[None] if xi is None else self.quantiles(xi))[:, at]

    @cached_property
    def _normal(self) -> tuple[float, float, float] | None:
        """a, b and s of a + b·exp(s·ξ), or with s = 0 of a + b·ξ, if the distribution is such.

        These two are common, scipy is slow for few samples, and chaospy cuts their tails off.
        """
        given = self.distribution
        name = given.dist.name if self.from_scipy else type(given).__name__
        if name not in ("norm", "lognorm", "Normal", "LogNormal") or self.entries != 1:
            return None
        median, above = np.ravel(
            (given.ppf if self.from_scipy else given.inv)(special.ndtr([0, 1]))
        )
        if name in ("norm", "Normal"):
            return (
                median,
                float(
                    given.std()
                    if self.from_scipy
                    else np.ravel(chaospy_arguments(given)["scale"])[0]
                ),
                0.0,
            )
        shift = (
            given.support()[0]
            if self.from_scipy
            else np.ravel(chaospy_arguments(given)["shift"])[0]
        )
        return shift, median - shift, np.log((above - shift) / (median - shift))

    def lacks(self, what: str, way: str = "sample or reliability") -> str:
        """The message for a moment that is missing."""
        return f"{self.title}: the distribution has no finite {what}. Truncate it, or use {way}."

    def standardised(self) -> Parameter:
        from .standardised import Standardised  # which builds on this module

        return Standardised(self)


def _point_mass(distribution: Any, title: str) -> float | None:
    """The certain value that users mean by a scale of zero, which both libraries refuse."""
    if hasattr(distribution, "kwds"):
        positional = distribution.args[distribution.dist.numargs :]
        given = dict(zip(("loc", "scale"), positional, strict=False)) | distribution.kwds
        location = given.get("loc", 0.0)
    else:
        given = chaospy_arguments(distribution)
        location = given.get("shift")
    scale = given.get("scale")
    plain = all(
        isinstance(x, Real | np.ndarray) and np.array(x).size == 1 for x in (location, scale)
    )
    if plain and np.ravel(scale)[0] < 0:  # chaospy would take its magnitude without a word
        raise ValueError(
            f"{title}: the distribution is not valid: its standard deviation or scale is negative."
        )
    return float(np.ravel(location)[0]) if plain and scale == 0 else None


class Stack(Numbers):
    """Independent sources side by side."""

    def __init__(self, sources: list[Numbers]):
        self.sources = sources
        self.entries = sum(source.entries for source in sources)
        self.shape = (self.entries,)
        self.random_size = sum(source.random_size for source in sources)
        self.interval_size = sum(source.interval_size for source in sources)
        self._alike = not self.interval_size and all(
            x is sources[0] and x.entries == 1 for x in sources
        )
        self.increasing = all(source.increasing for source in sources)

    def _parts(self, array: Array | None, size: str) -> list[Any]:
        if array is None:
            return [None] * len(self.sources)
        ends = np.cumsum([getattr(source, size) for source in self.sources])
        return np.split(array, ends[:-1], axis=1)

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        first = self.sources[0]
        if xi is not None and self._alike:
            return first.values(xi.reshape(-1, 1), t).reshape(xi.shape)[:, at]
        parts = self._parts(xi, "random_size"), self._parts(t, "interval_size")
        columns = [s.values(*own) for s, *own in zip(self.sources, *parts, strict=True)]
        return _joined(columns)[:, at]

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        draws = self._parts(xi, "random_size")
        lower, upper = zip(
            *(s.limits(x) for s, x in zip(self.sources, draws, strict=True)), strict=True
        )
        return _joined(lower)[:, at], _joined(upper)[:, at]

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        parts = (
            self._parts(xi, "random_size"),
            self._parts(t, "interval_size"),
            self._parts(gradient, "entries"),
        )
        return np.hstack([s.pullback(*own) for s, *own in zip(self.sources, *parts, strict=True)])

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        parts = (
            self._parts(xi, "random_size"),
            self._parts(t, "interval_size"),
            self._parts(gradient, "entries"),
        )
        return np.hstack(
            [s.pullback_random(*own) for s, *own in zip(self.sources, *parts, strict=True)]
        )

    def standardised(self) -> Parameter:
        once: Any = cache(lambda source: source.standardised())
        return Stack([once(source) for source in self.sources])

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        parts = (
            self._parts(np.arange(len(slope))[None], "random_size"),
            self._parts(t[None], "interval_size"),
        )
        return sum(
            source.excess(own[0], slope[k[0]], curvature[np.ix_(k[0], k[0])])
            for source, k, own in zip(self.sources, *parts, strict=True)
        )

    def named(self, t: Array) -> Any:
        parts = self._parts(t[None], "interval_size")
        return tuple(source.named(own[0]) for source, own in zip(self.sources, parts, strict=True))


def _joined(columns: Sequence[Array]) -> Array:
    rows = max(map(len, columns))
    return np.hstack([np.broadcast_to(c, (rows, c.shape[1])) for c in columns])


class Drawing(Parameter):
    """A parameter whose entry i takes the value number `pick[i]` of a source."""

    def _draw_on(self, source: Numbers, pick: Array) -> None:
        self.source, self.pick = source, pick
        self.entries = len(pick)
        self.random_size, self.interval_size = source.random_size, source.interval_size
        self.increasing = source.increasing
        self.reset()

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return self.source.values(xi, t)[:, self.pick[at]]

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        lower, upper = self.source.limits(xi)
        return lower[:, self.pick[at]], upper[:, self.pick[at]]

    def envelope(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        lower, upper = self.source.envelope(xi)
        return lower[self.pick[at]], upper[self.pick[at]]

    def _summed(self, gradient: Array) -> Array:
        return np.array(
            [np.bincount(self.pick, row, self.source.entries) for row in gradient], float
        )

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        return self.source.pullback(xi, t, self._summed(gradient))

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        return self.source.pullback_random(xi, t, self._summed(gradient))

    def standardised(self) -> Parameter:
        view: Any = copy(self)
        view.source, view.assign = self.source.standardised(), self.assign
        return view

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        return self.source.excess(t, slope, curvature)

    def named(self, t: Array) -> Any:
        return self.source.named(t)
