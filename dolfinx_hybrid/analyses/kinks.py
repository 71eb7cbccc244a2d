"""Searches for an output that is the greatest of many branches, such as a peak stress."""

from typing import TYPE_CHECKING

import numpy as np

from .._typing import Array
from ..problems.base import Model
from ..problems.branches import leading, softened
from .ascent import Goal, Peaks, polish
from .full_model import ONE

if TYPE_CHECKING:
    from .search import Search

_RIVALS = 48


def rivals(search: "Search", goal: Goal, t: Array) -> list[Array]:
    """The corners at which the branches near the top at `t` promise most, the best first."""
    problem, inputs = search.problem, search.problem.inputs
    name = problem.names[goal.output]
    search.evaluate(ONE, t)
    found = []
    for value, weights in leading(inputs.comm, problem.branches(name), _RIVALS):
        gradient = problem.branch_gradient(name, inputs.with_intervals, weights)
        slope = inputs.pullback(None, t, gradient)
        corner = np.where(slope == 0, t, slope > 0)
        found.append((value + inputs.sum(slope * (corner - t))[0], corner))
        found = sorted(found, key=lambda pair: -pair[0])[:4]
    return [corner for _, corner in found]


def flatten(search: "Search", goal: Goal, finest: float) -> Peaks:
    """Lower the peak by lowering ever sharper smooth maxima. The search records the true ones."""
    span = search.records[goal][0] + search.records[Goal(goal.output, 1)][0]
    t, settled = search.records[goal][1][None], np.ones(1, dtype=bool)
    for share in np.geomspace(0.05, finest, round(np.log(0.05 / finest) / np.log(5)) + 1):
        if not span > 1e-9 * abs(search.records[goal][0]):
            break
        model, no = _Softened(search, share * span), np.zeros(1, dtype=bool)
        start = Peaks(
            t,
            -model.evaluate(ONE, t, goal.output)[0][:, goal.output],
            np.full(1, 0.05 * share * span),
            no,
            no,
        )
        peak = polish(model, search.problem.inputs, ONE, start, goal)
        t, settled = peak.t, peak.settled
    height, best = search.records[goal]
    return Peaks(best[None], np.full(1, height), np.full(1, finest * span), settled, settled)


class _Softened(Model):
    def __init__(self, search: "Search", width: float):
        self._search, self._width = search, width

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        assert output is not None
        problem, inputs = self._search.problem, self._search.problem.inputs
        values, name = self._search.evaluate(rows, t)[0], problem.names[output]
        values[0, output], weights = softened(inputs.comm, problem.branches(name), self._width)
        gradient = problem.branch_gradient(name, inputs.with_intervals, weights)
        return values, inputs.pullback(None, t, gradient)
