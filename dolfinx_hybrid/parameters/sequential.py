"""A Gaussian field at any points, drawn from coarse to fine, at a cost in proportion to them.

Some first points are drawn jointly. Each later block of points is drawn given its nearest earlier
ones: the approximation of Vecchia (1988), with the grouping of Guinness (2018). It needs no grid,
so it serves graded meshes, shells and any correlation alike. Nothing here communicates.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.spatial import KDTree

from .._parallel import chunks
from .._typing import Array
from .correlations import Kernel

FIRST = 2048  # points that are drawn jointly
_LEVELS = 20  # so that three axes fit in one integer
# By the number of axes: the halvings of a block into boxes, and the most neighbours that it gets.
_HALVINGS = {1: 6, 2: 5, 3: 6}
_NEIGHBOURS = {1: 32, 2: 96, 3: 288}
_LEAST_NEIGHBOURS = 48
_WEIGHTS = 5e7  # for their memory's sake, a large mesh gets fewer neighbours
_SWEEP = 32  # blocks along an axis, of which each waits for the one before
_JITTER = 1e-9  # white noise, which keeps a smooth field's matrices positive


@dataclass(frozen=True)
class Block:
    """Points that are drawn together, given some others."""

    given: Array
    drawn: Array


@dataclass(frozen=True)
class Plan:
    """All points from coarse to fine, those drawn `first`, and stages of independent blocks."""

    order: Array
    first: Array
    stages: list[list[Block]]


def planned(points: Array, wanted: Array, first: int = FIRST) -> Plan:
    """How to draw the `wanted` points, and those on which they depend.

    The points are distinct, and in units in which the correlation is about the same along all axes.
    """
    extent = np.ptp(points, axis=0)
    points = (points - points.min(axis=0))[:, extent >= 1e-9 * extent.max()] / (extent.max() or 1)
    most = _NEIGHBOURS[points.shape[1]]
    neighbours = min(most, max(int(_WEIGHTS / len(points)), _LEAST_NEIGHBOURS))
    earlier = start = np.zeros(0, dtype=np.int32)
    stages: list[list[Block]] = []
    for new, blocks in _levels(points):
        if len(earlier) < neighbours or len(earlier) + len(new) <= first:
            start = np.r_[earlier, new]
        else:
            stages += _staged(points, earlier, new, blocks, neighbours)
        earlier = np.r_[earlier, new]
    needed = np.zeros(len(points), dtype=bool)
    needed[wanted] = True
    for stage in reversed(stages):
        stage[:] = [block for block in stage if needed[block.drawn].any()]
        for block in stage:
            needed[block.given] = True
    return Plan(earlier, start, list(filter(None, stages)))


def _levels(points: Array) -> Iterator[tuple[Array, Array]]:
    """Halve the unit box again and again, and give each empty box its most central point.

    Yields each level's points, and the ascending numbers of their blocks.
    """
    axes = np.arange(points.shape[1])
    taken = np.zeros(len(points), dtype=bool)
    for level in range(1, _LEVELS + 1):
        inside, corners = np.modf(points * (0.999 * 2**level))
        corners = corners.astype(np.int64)
        new = np.flatnonzero(~taken)
        if level < _LEVELS:
            boxes = corners @ 2 ** (_LEVELS * axes)
            new = new[~np.isin(boxes[new], boxes[taken])]
            new = new[np.argsort(np.sum((inside[new] - 0.5) ** 2, axis=1), kind="stable")]
            new = new[np.unique(boxes[new], return_index=True)[1]]
        taken[new] = True
        # Drawn in a sweep, the blocks pass on a correlation that reaches far along one axis.
        tile, place = np.divmod(corners[new] >> (_HALVINGS[len(axes)] + axes) // len(axes), _SWEEP)
        turn = (place @ _SWEEP**axes << 45) + tile @ 2 ** (15 * axes)
        order = np.argsort(turn, kind="stable")
        if len(new):
            yield new[order].astype(np.int32), np.unique(turn[order], return_inverse=True)[1]
        if taken.all():
            return


def _staged(
    points: Array, earlier: Array, new: Array, blocks: Array, neighbours: int
) -> list[list[Block]]:
    """Give a level's blocks their nearest earlier points, and each the first stage after those."""
    starts = np.flatnonzero(np.diff(blocks, prepend=-1))
    ends = (x.reduceat(points[new], starts) for x in (np.minimum, np.maximum))
    centres, drawn = np.add(*ends) / 2, np.split(new, starts[1:])
    trees = [KDTree(points[x], balanced_tree=False) for x in (earlier, new)]
    ranks = range(1, 1 + min(neighbours + max(map(len, drawn)), len(new)))
    depths = np.zeros(len(drawn) + 1, dtype=int)  # the last stands for the coarser levels
    stages: dict[int, list[Block]] = {}
    for part in chunks(len(drawn), 8 * neighbours):
        far, coarse = trees[0].query(centres[part], neighbours)
        near, fine = trees[1].query(centres[part], ranks)
        near[blocks[fine] >= np.arange(part.start, part.stop)[:, None]] = np.inf
        best = np.argsort(np.hstack([far, near]), axis=1, kind="stable")[:, :neighbours]
        given = np.take_along_axis(np.hstack([earlier[coarse], new[fine]]), best, 1)
        owners = np.take_along_axis(np.hstack([np.full(far.shape, -1), blocks[fine]]), best, 1)
        for k, own, before in zip(itertools.count(part.start), given, owners):
            depths[k] = depths[before].max() + 1
            stages.setdefault(depths[k], []).append(Block(own, drawn[k]))
    return [stages[depth] for depth in sorted(stages)]


@dataclass(frozen=True)
class _Stage:
    """x[drawn] = matrix @ x[read]. Until a point is drawn, x holds its standard normal number."""

    drawn: Array
    read: Array
    matrix: sparse.csr_array | Array


class Sequential:
    """The linear map from one standard normal number a point to the field at the planned points."""

    def __init__(self, points: Array, plan: Plan, kernel: Kernel, title: str):
        def weights(own: Array, count: int) -> Array:
            return _weights(kernel(x := points[own], x), count, title)

        self._order = plan.order
        root = _Stage(plan.first, plan.first, weights(plan.first, len(plan.first)))
        self._stages = [root, *(_stage(blocks, weights) for blocks in plan.stages)]

    def values(self, xi: Array) -> Array:
        """The field at all points, as a column for each row of `xi`."""
        x = np.empty(xi.shape[::-1])
        x[self._order] = xi.T
        for stage in self._stages:
            x[stage.drawn] = stage.matrix @ x[stage.read]
        return x

    def transposed(self, x: Array) -> Array:
        """Turn columns of gradients by the points, which are overwritten, into rows by `xi`."""
        for stage in reversed(self._stages):
            pulled = stage.matrix.T @ x[stage.drawn]
            x[stage.drawn] = 0
            x[stage.read] += pulled
        return x[self._order].T


def _stage(blocks: list[Block], weights_of: Callable[[Array, int], Array]) -> _Stage:
    each = [np.concatenate([block.given, block.drawn]) for block in blocks]
    heights = [len(block.drawn) for block in blocks]
    widths = [len(own) for own in each]
    weights = [weights_of(x, n).ravel() for x, n in zip(each, heights, strict=True)]
    read, places = np.unique(np.concatenate(each), return_inverse=True)
    columns = map(np.tile, np.split(places.astype(np.int32), np.cumsum(widths)[:-1]), heights)
    starts = np.r_[0, np.cumsum(np.repeat(widths, heights))].astype(np.int32)
    matrix = sparse.csr_array((np.concatenate(weights), np.concatenate(list(columns)), starts))
    return _Stage(np.concatenate([block.drawn for block in blocks]), read, matrix)


def _weights(correlation: Array, count: int, title: str) -> Array:
    """What gives the last `count` points from the others' values, and their own numbers."""
    correlation = np.array(correlation, dtype=float)
    correlation.flat[:: len(correlation) + 1] += _JITTER
    root, failed = lapack.dpotrf(correlation.T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(root[-1, -1]):
        raise ValueError(
            f"{title}: the correlation is not positive semidefinite, or not finite, on some cells. "
            "No random field has such a correlation; use a valid one, such as Exponential."
        )
    if given := len(root) - count:
        kriging = lapack.dtrtrs(root[:given, :given], root[given:, :given].T, lower=True, trans=1)
        root[given:, :given] = kriging[0].T
    return root[given:]
