"""Random numbers as their mean plus a matrix times uncorrelated ones of unit variance."""

from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._typing import Array, Selection
from .sources import Distributed, Numbers


class Standardised(Numbers):
    """The numbers mean + L·η, with L·Lᵀ the covariance of a source. `xi` stands for η here."""

    def __init__(self, source: Distributed):
        self.entries, self.shape, self.random_size = source.entries, source.shape, source.entries
        self._source, covariance = source, _covariance(source)
        if not np.isfinite(covariance).all():
            raise ValueError(source.lacks("variance"))
        std = np.sqrt(np.abs(np.diag(covariance)))
        unit = np.where(std > 0, std, 1)
        sizes, axes = np.linalg.eigh(covariance / np.outer(unit, unit))
        if sizes[0] < -1e-9 or not np.allclose(covariance, covariance.T, rtol=1e-9, atol=0):
            raise ValueError(
                f"{source.title}: the covariance is not symmetric and positive semidefinite. "
                "Check the correlations; no method can use them as they are."
            )
        self._root = unit[:, None] * (axes * np.sqrt(np.maximum(sizes, 0))) @ axes.T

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
