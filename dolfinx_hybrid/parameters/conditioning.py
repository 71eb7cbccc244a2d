"""What readings leave of a Gaussian field: simple Kriging, with noise in each reading.

Where there are too many for one matrix, each place sees the nearest one by one, and the others as
the averages of clusters. So all of them count, also those of a further borehole.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.spatial import KDTree

from .._parallel import chunks
from .._typing import Array
from .clusters import Clusters, ClusterTree, averages
from .correlations import Stationary

LEAST_NOISE = 1e-8  # of the variance, which keeps the matrices positive
_MOST_AT_ONCE = 2000  # readings in one dense matrix
_PATCH = 128  # of more readings, so many share one matrix for the points around them
_AROUND_PATCH = 512  # clusters in that matrix, at least
_PATCHES_WORK = 30 * 1400**3  # in all, which sets how many more it may have: about two seconds
_AROUND_BLOCK = 128  # clusters that a block of cells sees, beside those for the readings in it
_EACH_POINT = 6  # clusters that each cell of a block may bring along


class _Kriging:
    """The Kriging equations of some clusters of readings. L·Lᵀ is their covariance."""

    def __init__(self, prior: Stationary, clusters: Clusters, sites: Array, noise: float):
        self.clusters = clusters
        self._prior, self._sites = prior, sites
        covariance = prior(sites, sites)
        covariance.flat[:: len(sites) + 1] += noise / clusters.counts
        self._root = linalg.cholesky(covariance.T, lower=True, overwrite_a=True, check_finite=False)

    def whitened(self, values: Array) -> Array:
        """L⁻¹ times values at the sites."""
        return linalg.solve_triangular(self._root, values, lower=True, check_finite=False)

    def seen(self, points: Array) -> Array:
        """L⁻¹ times the correlations of the sites with some points."""
        return self.whitened(self._prior(points, self._sites).T)


class Conditioned:
    """The correlation that is left of a `prior` one, once the field is read at some `sites`.

    `noise` is the variance of a reading's own error, over the field's.
    """

    def __init__(self, prior: Stationary, sites: Array, noise: float):
        self.prior, self.length = prior, prior.length
        self._noise = max(noise, LEAST_NOISE)
        self._scaled = sites / self.length
        self._tree = ClusterTree(self._scaled)
        self._distinct = len(self._tree.of_at_most(1).counts)
        self.few = self._distinct <= _MOST_AT_ONCE

    def _kriging(self, targets: Array | None, count: int) -> _Kriging:
        clusters = self._tree.seen_from(targets, count)
        sites = self._tree.centres(clusters) * self.length
        return _Kriging(self.prior, clusters, sites, self._noise)

    @cached_property
    def _overall(self) -> _Kriging:
        return self._kriging(None, _MOST_AT_ONCE)

    def likeliest_mean(self, values: Array) -> float:
        """That of the field, given the `values` at the sites, by generalised least squares."""
        levels = averages(self._overall.clusters, self._tree.running_sums(values - values.mean()))
        ones, levels = map(self._overall.whitened, (np.ones(len(levels)), levels))
        return float(values.mean() + ones @ levels / (ones @ ones))

    def kriged(self, points: Array, values: Array) -> tuple[Array, Array]:
        """The mean at some points given the `values` at the sites, and the variance's share."""
        mean, explained = np.empty((2, len(points)))
        sums = self._tree.running_sums(values)
        for kriging, served in self._patches(points):
            whitened = kriging.whitened(averages(kriging.clusters, sums))
            for part in chunks(len(served), len(whitened)):
                seen = kriging.seen(points[served[part]])
                mean[served[part]] = whitened @ seen
                explained[served[part]] = np.einsum("ij,ij->j", seen, seen)
        return mean, np.maximum(1 - explained, 0)

    def _patches(self, points: Array) -> Iterator[tuple[_Kriging, Array]]:
        """Equations, each with the points that it serves. The readings alone settle which."""
        if self.few:
            yield self._overall, np.arange(len(points))
            return
        patches = self._tree.of_at_most(_PATCH)
        # The nudge settles ties, which round-off would settle differently on each partition.
        nudge = 1e-6 * np.sqrt([2, 3, 5])[: points.shape[1]]
        nearest = patches.labels[self._sites.query(points / self.length + nudge)[1]]
        order = np.argsort(nearest, kind="stable")
        used, starts = np.unique(nearest[order], return_index=True)
        count = int(
            np.clip(np.cbrt(_PATCHES_WORK / len(patches.counts)), _AROUND_PATCH, _MOST_AT_ONCE)
        )
        for k, served in zip(used, np.split(order, starts)[1:], strict=True):
            yield self._kriging(self._scaled[patches.members(k)[:_PATCH]], count), served

    @cached_property
    def _sites(self) -> KDTree:
        return KDTree(self._scaled, balanced_tree=False)

    def _around(self, block: Array) -> _Kriging:
        """The equations for a block of points: the larger, the more readings lie among those."""
        block = block / self.length
        middle = block.mean(axis=0)
        radius = np.linalg.norm(block - middle, axis=1).max()
        count = _AROUND_BLOCK + 2 * self._sites.query_ball_point(middle, radius, return_length=True)
        if not self.few:
            count = min(count, _AROUND_PATCH + _EACH_POINT * len(block), 2 * _MOST_AT_ONCE)
        elif count >= self._distinct:
            return self._overall
        return self._kriging(block, count)

    def __call__(self, x: Array, y: Array) -> Array:
        """That between any points and some few, or among the points of a block, if `x` is `y`."""
        if x is y:
            seen = self._around(y).seen(y)
            found = (self.prior(y, y) - seen.T @ seen) / np.outer(_std(seen), _std(seen))
            np.fill_diagonal(found, 1)
            return found
        kriging = self._overall if self.few else self._kriging(y / self.length, _MOST_AT_ONCE)
        right = kriging.seen(y)
        found = np.empty((len(x), len(y)))
        for part in chunks(len(x), len(right)):
            left = kriging.seen(x[part])
            found[part] = (self.prior(x[part], y) - left.T @ right) / _std(left)[:, None]
        return found / _std(right)


def _std(seen: Array) -> Array:
    return np.sqrt(1 + LEAST_NOISE - np.einsum("ij,ij->j", seen, seen))
