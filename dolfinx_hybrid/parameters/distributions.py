"""Numbers from a distribution, and their view as a mean plus a matrix times uncorrelated ones."""

from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._compat import chaospy_arguments
from .._typing import Array, Selection
from .base import Parameter
from .scipy_objects import JointNormal, as_frozen, is_joint_normal, root_of
from .sources import Numbers


class Distributed(Numbers):
    """Numbers from a chaospy distribution, which may be joint, or a scipy.stats one."""

    def __init__(self, distribution: Any, title: str):
        self.distribution = distribution = as_frozen(distribution)
        self.title = title
        self.from_scipy = hasattr(distribution, "isf") and hasattr(distribution, "dist")
        if not self.from_scipy and not hasattr(distribution, "inv"):
            raise TypeError(
                f"{title}: expected a chaospy distribution or a scipy.stats one, such as "
                f"chaospy.Normal(1, 0.1) or scipy.stats.norm(1, 0.1), not {distribution!r}. For a "
                "vector, use a joint chaospy distribution or scipy.stats.multivariate_normal."
            )
        self.entries = self.random_size = 1 if self.from_scipy else len(distribution)
        self.shape = (self.entries,) if self.entries > 1 else ()
        self.discrete = self.from_scipy and hasattr(distribution.dist, "pmf")
        self.discrete |= bool(getattr(distribution, "interpret_as_integer", False))
        self.certain = _point_mass(distribution, title)
        self.mean = self._checked_mean(title)

    def _checked_mean(self, title: str) -> Array:
        try:
            with np.errstate(all="ignore"):
                mean = np.ravel(self._mean())
                if mean.size == self.entries or not self.from_scipy:
                    low, high = self.quantiles(np.outer([-1.0, 1.0], np.ones(self.entries)))
        except (AssertionError, ValueError) as error:
            raise ValueError(f"{title}: the distribution is not valid: {error}") from error
        if self.from_scipy and mean.size > 1:
            raise ValueError(
                f"{title}: the distribution has arrays as parameters. Give one number for each, "
                "or for a vector a joint distribution."
            )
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


def numbers_of(distribution: Any, title: str) -> Numbers:
    """Those of any distribution."""
    return (JointNormal if is_joint_normal(distribution) else Distributed)(distribution, title)


class Standardised(Numbers):
    """The numbers mean + L·η, with L·Lᵀ the covariance of a source. `xi` stands for η here."""

    def __init__(self, source: Distributed):
        self.entries, self.shape, self.random_size = source.entries, source.shape, source.entries
        self._source, covariance = source, _covariance(source)
        if not np.isfinite(covariance).all():
            raise ValueError(source.lacks("variance"))
        self._root = root_of(covariance, source.title)

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        mean = self._source.mean[None]
        return (mean if xi is None else mean + xi @ self._root.T)[:, at]

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        return gradient @ self._root

    def excess(self, t: Array, slope: Array, curvature: Array) -> float:
        source = self._source
        if not self._root.any():
            return 0.0
        if self.entries == 1 and source.from_scipy:
            skew, kurtosis = source.distribution.stats("sk")
            if not np.isfinite([skew, kurtosis]).all():
                raise ValueError(source.lacks("third and fourth moments", "order=1"))
            g, h = slope[0], curvature[0, 0]
            return float(g * h * skew + h**2 * kurtosis / 4)
        # The same normal points serve both sums, so most of their error cancels.
        xi, weights = _points(self.entries)
        eta = (source.quantiles(xi) - source.mean) @ np.linalg.pinv(self._root).T
        values = [x @ slope + np.sum(x @ curvature * x, axis=1) / 2 for x in (eta, xi)]
        true, normal = (np.cov(y, aweights=weights, bias=True) for y in values)
        return float(true - normal)


def _points(size: int) -> tuple[Array, Array]:
    if size == 1:
        xi = np.linspace(-8, 8, 1601)
        return xi[:, None], np.exp(-(xi**2) / 2)
    return special.ndtri(qmc.Sobol(size, rng=0).random(2**15)), np.ones(2**15)


def _covariance(source: Distributed) -> Array:
    if source.certain is not None:
        return np.zeros((1, 1))
    if source.from_scipy:
        return np.full((1, 1), source.distribution.var())
    import chaospy  # slow to import, and already loaded by whoever made the distribution

    def sampled() -> Any:
        xi, weights = _points(source.entries)
        return np.atleast_2d(np.cov(source.quantiles(xi).T, aweights=weights, bias=True))

    try:
        with np.errstate(all="ignore"):
            found = np.atleast_2d(chaospy.Cov(source.distribution))
    except (chaospy.UnsupportedFeature, chaospy.StochasticallyDependentError):
        return sampled()
    # chaospy subtracts raw moments, which leaves nothing of a small scatter about a large mean.
    return sampled() if np.any(np.abs(np.diag(found)) < 1e-9 * source.mean**2) else found
