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
# By the number of axes: a block's halvings into boxes, its most points, and its most neighbours.
_HALVINGS = {1: 6, 2: 5, 3: 6}
_MOST_DRAWN = {1: 128, 2: 64, 3: 160}
_NEIGHBOURS = {1: 96, 2: 96, 3: 288}
_LEAST_NEIGHBOURS = 48
_WEIGHTS = 5e7  # for their memory's sake, a large mesh gets fewer neighbours
_SWEEP = 32  # blocks along an axis, of which each waits for the one before
# A very smooth field is extrapolated by large weights, which would amplify the small errors of the
# earlier points. So a block takes as much white noise as keeps their squares below a limit.
_JITTERS = (1e-9, 1e-6, 1e-4, 1e-3)
_MOST_GAIN = 30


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
    """Halve the unit box again and again. Yield each level's points, and their blocks, ascending.

    Each empty box gets its most central point. A block with few points left takes them all.
    """
    dimension = points.shape[1]
    taken = np.zeros(len(points), dtype=bool)
    for level in range(1, _LEVELS + 1):
        inside, corners = np.modf(points * (0.999 * 2**level))
        left = np.flatnonzero(~taken)
        blocks = np.unique(_turns(corners[left].astype(np.int64)), return_inverse=True)[1]
        few = np.bincount(blocks) <= _MOST_DRAWN[dimension]
        taken[_central(inside, corners, left, taken)] = True
        taken[left] |= few[blocks] | (level == _LEVELS)
        new = np.flatnonzero(taken[left])
        new = new[np.argsort(blocks[new], kind="stable")]
        if len(new):
            yield left[new].astype(np.int32), np.unique(blocks[new], return_inverse=True)[1]
        if taken.all():
            return


def _central(inside: Array, corners: Array, left: Array, taken: Array) -> Array:
    """Of the points `left`, that nearest the middle of each box in which none is `taken`."""
    boxes = corners.astype(np.int64) @ 2 ** (_LEVELS * np.arange(corners.shape[1]))
    boxes = np.unique(boxes, return_inverse=True)[1]
    distances = np.where(taken, -1, np.sum((inside - 0.5) ** 2, axis=1))
    least = np.full(boxes.max() + 1, np.inf)
    np.minimum.at(least, boxes, distances)
    left = left[distances[left] == least[boxes[left]]]
    return left[np.unique(boxes[left], return_index=True)[1]]


def _turns(boxes: Array) -> Array:
    """That of each box's block. A sweep passes on a correlation that reaches far along an axis."""
    axes = np.arange(boxes.shape[1])
    tile, place = np.divmod(boxes >> (_HALVINGS[len(axes)] + axes) // len(axes), _SWEEP)
    return (place @ _SWEEP**axes << 45) + tile @ 2 ** (15 * axes)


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
    given = len(correlation) - count
    for jitter in _JITTERS:
        matrix = np.array(correlation, dtype=float, order="C")
        matrix.ravel()[:: len(matrix) + 1] += jitter
        root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if failed or not np.isfinite(root[-1, -1]):
            raise ValueError(
                f"{title}: the correlation is not positive semidefinite, or not finite, on some "
                "cells. No random field has such a correlation; use a valid one, such as Matern."
            )
        if not given:
            return root
        kriging = lapack.dtrtrs(root[:given, :given], root[given:, :given].T, lower=True, trans=1)[
            0
        ]
        if np.einsum("ij,ij->j", kriging, kriging).max() <= _MOST_GAIN:
            break
    return np.hstack([kriging.T, root[given:, given:]])
