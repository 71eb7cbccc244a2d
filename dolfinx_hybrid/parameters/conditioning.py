"""What readings leave of a Gaussian field: simple Kriging, with noise in each reading."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from .._parallel import chunks
from .._typing import Array
from .correlations import Stationary

_MOST_AT_ONCE = 2000  # readings in one dense matrix
_NEIGHBOURS = 32  # of a cell, where there are more
_NEAREST = 8  # the readings that each point of a block brings along
_LEAST_NOISE = 1e-8  # of the variance, which keeps the matrices positive


class Conditioned:
    """The correlation that is left of a `prior` one, once the field is read at some `sites`.

    `noise` is the variance of a reading's own error, over the field's.
    """

    def __init__(self, prior: Stationary, sites: Array, noise: float):
        self.prior, self.length = prior, prior.length
        self._sites, self._noise = sites, max(noise, _LEAST_NOISE)
        self.few = len(sites) <= _MOST_AT_ONCE

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self._sites / self.length, balanced_tree=False)

    def _nearest(self, points: Array, count: int) -> Array:
        # The nudge settles ties, which round-off would settle differently on each partition.
        nudge = 1e-9 * np.sqrt([2, 3, 5])[: points.shape[1]]
        return self._tree.query(points / self.length + nudge, min(count, len(self._sites)))[1]

    def _root(self, sites: Array) -> Array:
        return linalg.cholesky(self.prior(sites, sites) + self._noise * np.eye(len(sites)), True)

    @cached_property
    def _whole_root(self) -> Array:
        return self._root(self._sites)

    def _seen(self, points: Array, used: Array | None = None) -> Array:
        """L⁻¹ times the correlations of some readings, or all, with the points. L·Lᵀ are theirs."""
        sites = self._sites if used is None else self._sites[used]
        root = self._whole_root if used is None else self._root(sites)
        return linalg.solve_triangular(root, self.prior(sites, points), lower=True)

    def kriged(self, points: Array, values: Array) -> tuple[Array, Array]:
        """The mean at some points given the `values` at the sites, and the variance's share."""
        mean, explained = np.empty((2, len(points)))
        if self.few:
            whitened = linalg.solve_triangular(self._whole_root, values, lower=True)
            for part in chunks(len(points), len(values)):
                seen = self._seen(points[part])
                mean[part], explained[part] = whitened @ seen, np.sum(seen**2, axis=0)
        for part in () if self.few else chunks(len(points), 4 * _NEIGHBOURS**2):
            used = self._nearest(points[part], _NEIGHBOURS)
            around = self._sites[used] - points[part, None]
            among = self._of_lags(around[:, None] - around[:, :, None])
            links = self._of_lags(around)
            weights = np.linalg.solve(among + self._noise * np.eye(_NEIGHBOURS), links[..., None])
            mean[part], explained[part] = np.sum(weights[..., 0] * [values[used], links], axis=2)
        return mean, np.maximum(1 - explained, 0)

    def _of_lags(self, lags: Array) -> Array:
        flat = lags.reshape(-1, lags.shape[-1])
        return self.prior(0 * flat[:1], flat).reshape(lags.shape[:-1])

    def __call__(self, x: Array, y: Array) -> Array:
        """That between any points and some few, or among the points of a block, if `x` is `y`."""
        used = None
        if not self.few or (x is y and len(y) * _NEAREST < len(self._sites)):
            each = _NEAREST if x is y else _MOST_AT_ONCE // len(y)
            around = self._nearest(y.mean(axis=0, keepdims=True), 4 * _NEIGHBOURS)
            used = np.union1d(self._nearest(y, each), around)
        right = self._seen(y, used)
        found = np.empty((len(x), len(y)))
        for part in [slice(None)] if x is y else chunks(len(x), len(right)):
            left = right if x is y else self._seen(x[part], used)
            found[part] = (self.prior(x[part], y) - left.T @ right) / _std(left)[:, None]
        found /= _std(right)
        if x is y:
            np.fill_diagonal(found, 1)
        return found


def _std(seen: Array) -> Array:
    return np.sqrt(1 + _LEAST_NOISE - np.sum(seen**2, axis=0))
