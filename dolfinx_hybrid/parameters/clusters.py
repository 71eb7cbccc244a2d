"""Many points as nested clusters, so that distant readings can count by their averages."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from .._typing import Array

_BITS = 52  # of a point's place on the curve, which a double holds exactly
# A cluster's size grows as this root of its distance. In proportion, the few nearest would use up
# all the clusters that are allowed.
_GRADING = 1.5


@dataclass(frozen=True)
class Clusters:
    """Cluster k holds the points `order[edges[k]:edges[k + 1]]`."""

    order: Array
    edges: Array

    @property
    def counts(self) -> Array:
        """The number of points in each."""
        return np.diff(self.edges)

    @property
    def labels(self) -> Array:
        """The cluster of each point."""
        labels = np.empty_like(self.order)
        labels[self.order] = np.repeat(np.arange(len(self.counts)), self.counts)
        return labels

    def members(self, k: int) -> Array:
        """The points of one."""
        return self.order[self.edges[k] : self.edges[k + 1]]


class ClusterTree:
    """Points along Morton's curve, on which each half of a box is a run of neighbours.

    They are in units in which distances along all axes count alike.
    """

    def __init__(self, points: Array):
        axes = points.shape[1]
        self._origin, extent = points.min(axis=0), np.ptp(points, axis=0).max() or 1.0
        bits = _BITS // axes
        self._finest = extent / (2**bits - 1)
        steps = ((points - self._origin) / self._finest).astype(np.int64)
        codes = sum((steps >> k & 1) @ 2 ** (axes * k + np.arange(axes)) for k in range(bits))
        self._order = np.argsort(codes, kind="stable")
        self._codes = np.asarray(codes)[self._order]
        self._sums = self.running_sums(points - self._origin)

    def running_sums(self, values: Array) -> Array:
        """Sums of the points' values along the curve, of which `averages` takes differences."""
        return np.cumsum(np.insert(values[self._order], 0, 0, axis=0), axis=0)

    def centres(self, clusters: Clusters) -> Array:
        """The centroid of each."""
        return self._origin + averages(clusters, self._sums)

    def of_at_most(self, count: int) -> Clusters:
        """The largest clusters of at most so many points, or of points that coincide."""
        edges = np.array([0, len(self._order)])
        while True:
            sizes, middles = self._halved(edges[:-1], edges[1:])
            if not (full := (np.diff(edges) > count) & (sizes > 0)).any():
                return Clusters(self._order, edges)
            edges = np.union1d(edges, middles[full])

    def seen_from(self, targets: Array | None, count: int) -> Clusters:
        """At most `count` clusters, which are smallest near the targets, or alike everywhere."""
        starts, ends = np.array([0]), np.array([len(self._order)])
        urgency, middles = self._urgency(starts, ends, targets)
        while len(starts) < count and urgency.any():
            ranked = np.argsort(-urgency, kind="stable")
            cut = min(np.count_nonzero(urgency > urgency.max() / 2), count - len(starts))
            halved, kept = ranked[:cut], ranked[cut:]
            new = np.r_[starts[halved], middles[halved]], np.r_[middles[halved], ends[halved]]
            starts, ends, urgency, middles = (
                np.concatenate([old[kept], more])
                for old, more in zip(
                    (starts, ends, urgency, middles),
                    (*new, *self._urgency(*new, targets)),
                    strict=True,
                )
            )
        return Clusters(self._order, np.append(np.sort(starts), len(self._order)))

    def _halved(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The size of the box around each run, and the place at which its second half starts."""
        last = self._codes[ends - 1]
        differing = np.frexp(self._codes[starts] ^ last)[1].astype(np.int64)
        sizes = (differing > 0) * self._finest * 2 ** (differing / len(self._origin))
        bit = np.maximum(differing - 1, 0)
        return sizes, self._codes.searchsorted(last >> bit << bit)

    def _urgency(self, starts: Array, ends: Array, targets: Array | None) -> tuple[Array, Array]:
        """How much each run needs to be halved, and where."""
        sizes, middles = self._halved(starts, ends)
        if targets is None:
            return sizes, middles
        centres = (self._sums[ends] - self._sums[starts]) / (ends - starts)[:, None]
        distances = cdist(centres, targets - self._origin).min(axis=1)
        return sizes**_GRADING / (distances + sizes / 2 + self._finest), middles


def averages(clusters: Clusters, running_sums: Array) -> Array:
    """Each cluster's average of some values."""
    return (np.diff(running_sums[clusters.edges], axis=0).T / clusters.counts).T
