"""The distributions of scipy.stats that are not frozen ones of one number."""

from types import SimpleNamespace
from typing import Any

import numpy as np

from .._typing import Array, Selection
from .sources import Numbers


def as_frozen(distribution: Any) -> Any:
    """One of the newer objects, such as `scipy.stats.Normal()`, as a frozen one. Others stay."""
    if type(distribution).__name__ in ("rv_histogram", "rv_sample"):  # they have no parameters
        return distribution.freeze()
    return _Frozen(distribution) if hasattr(distribution, "iccdf") else distribution


class _Frozen:
    def __init__(self, distribution: Any):
        self._given = distribution
        normal = type(distribution).__name__ in ("Normal", "StandardNormal")
        self.dist = SimpleNamespace(name="norm" if normal else "")
        self.ppf, self.isf = distribution.icdf, distribution.iccdf
        self.mean, self.var = distribution.mean, distribution.variance
        self.std = distribution.standard_deviation
        if any("Discrete" in kind.__name__ for kind in type(distribution).__mro__):
            self.dist.pmf = distribution.pmf

    def stats(self, _: str) -> tuple[float, float]:
        """The skewness and the excess kurtosis."""
        return self._given.skewness(), self._given.moment(4, "standardized") - 3


def is_joint_normal(distribution: Any) -> bool:
    """Whether it is a frozen `scipy.stats.multivariate_normal`."""
    return type(distribution).__name__ == "multivariate_normal_frozen"


class JointNormal(Numbers):
    """The numbers mean + L·ξ, with L·Lᵀ their covariance, which may be singular."""

    def __init__(self, distribution: Any, title: str):
        self._mean, covariance = np.ravel(distribution.mean), np.atleast_2d(distribution.cov)
        self.entries = self.random_size = len(self._mean)
        self.shape = (self.entries,) if self.entries > 1 else ()
        if not np.isfinite(self._mean).all():
            raise ValueError(f"{title}: the distribution's mean is NaN or infinite.")
        self._root = root_of(covariance, title)

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return (self._mean[None] if xi is None else self._mean + xi @ self._root.T)[:, at]

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        return gradient @ self._root


def root_of(covariance: Array, title: str) -> Array:
    """L with L·Lᵀ the covariance, as accurate for a small variance as for a large one."""
    std = np.sqrt(np.abs(np.diag(covariance)))
    unit = np.where(std > 0, std, 1)
    correlation = covariance / np.outer(unit, unit)
    sizes, axes = np.linalg.eigh(correlation)
    if sizes[0] < -1e-9 or not np.allclose(correlation, correlation.T, rtol=0, atol=1e-9):
        raise ValueError(
            f"{title}: the covariance is not symmetric and positive semidefinite. "
            "Check the correlations; no method can use them as they are."
        )
    return unit[:, None] * (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T
