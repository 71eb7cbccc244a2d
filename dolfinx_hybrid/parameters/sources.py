"""Uncertain numbers that belong to no mesh. Variables and tagged fields draw on them."""

from collections.abc import Sequence
from copy import copy
from functools import cache
from typing import Any

from mpi4py import MPI

import numpy as np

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
        self.proven_limits = all(source.proven_limits for source in sources)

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
        self.proven_limits = source.proven_limits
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
