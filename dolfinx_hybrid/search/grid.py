"""A grid over one or two intervals, for a model that has no gradient."""

import itertools

import numpy as np

from .._typing import Array
from ..interfaces import Problem

INWARD = 1e-3  # a step from an end. An extreme nearer than that gains a millionth of the width.
NOISE = 1e-9  # the share of an output that is put down to round-off
_ASIDE = 4e-4  # a formula may be singular at a round number


def suits(problem: Problem) -> bool:
    """Whether it has so few intervals, and no output that is known for its hills."""
    inputs = problem.inputs
    few = 0 < len(inputs.scalar) == inputs.interval_count <= 2
    traits = [problem.traits(name) for name in problem.names]
    kinked = problem.differentiable and any(x.branches for x in traits)
    return few and not (kinked or any(x.multimodal for x in traits))


def corners(intervals: int) -> Array:
    """Those of the box, as rows. The last interval changes fastest."""
    return np.array(list(itertools.product((0.0, 1.0), repeat=intervals)))


def inward(corner: Array) -> Array:
    """A point just beside a corner along each interval, as rows."""
    return corner + INWARD * np.diag(1 - 2 * corner)


class Grid:
    """So many points along each interval, the ends included.

    Attributes:
        points: Their `t`, as rows.
        corners: The places of the corners among those.
    """

    def __init__(self, intervals: int, size: int):
        line = np.linspace(0, 1, size)
        line[1:-1] += _ASIDE
        self.spacing = 1 / (size - 1)
        self.points = np.array(list(itertools.product(line, repeat=intervals)))
        self.corners = np.flatnonzero(np.all(self.points % 1 == 0, axis=1))
        self._shape = (size,) * intervals

    def weights(self, t: Array) -> Array:
        """Rows that interpolate values at the points to some `t`, linearly along each interval."""
        gaps = np.abs(t[:, None] - self.points) / self.spacing
        weights = np.prod(np.maximum(1 - gaps, 0), axis=2)
        return weights / weights.sum(axis=1, keepdims=True)

    def monotone(self, values: Array) -> Array:
        """For each column of values at the points: whether it turns along no line of the grid."""
        noise = NOISE * np.abs(values).max(axis=0)
        found = np.ones(values.shape[1], dtype=bool)
        for axis in range(len(self._shape)):
            steps = np.diff(values.reshape(*self._shape, -1), axis=axis)
            turns = (steps.max(axis=axis) > noise) & (steps.min(axis=axis) < -noise)
            found &= ~turns.reshape(-1, len(found)).any(axis=0)
        return found

    def hills(self, values: Array) -> Array:
        """A mask of the values that no neighbour along a line exceeds. A plateau has one."""
        values = values.reshape(*self._shape, -1)
        found = np.ones(values.shape, dtype=bool)
        for axis in range(len(self._shape)):
            found &= np.diff(values, axis=axis, prepend=-np.inf) > 0
            found &= np.diff(values, axis=axis, append=-np.inf) <= 0
        return found.reshape(len(self.points), -1)
