"""Searches for an output that is the greatest of many branches, such as a peak stress."""

from dataclasses import dataclass

import numpy as np

from .._smooth_max import leading, softened
from .._typing import Array
from ..interfaces import ONE, Branches, Model, Objective
from .local import Goal, LocalOptima, Records, polish

_ACTIVE = 48  # the branches nearest the top, whose worst cases are compared
_TRIED = 4


def active_branches(model: Objective, branches: Branches, t: Array) -> list[Array]:
    """The corners at which the branches near the top at `t` promise most, the best first."""
    inputs = model.problem.inputs
    model.evaluate(ONE, t)
    found = []
    for value, weights in leading(inputs.comm, branches.values(), _ACTIVE):
        gradient = inputs.pullback(None, t, branches.gradient(weights, inputs.with_intervals))
        corner = np.where(gradient == 0, t, gradient > 0)
        found.append((value + inputs.sum(gradient * (corner - t))[0], corner))
        found = sorted(found, key=lambda pair: -pair[0])[:_TRIED]
    return [corner for _, corner in found]


def flatten(model: Records, branches: Branches, goal: Goal, finest: float) -> LocalOptima:
    """Lower the peak by lowering ever sharper smooth maxima. The model records the true ones."""
    objective, best = model.records[goal]
    span = objective + model.records[Goal(goal.output, -goal.sense)][0]
    t = best[None]
    settled = np.ones(1, dtype=bool)
    for share in np.geomspace(0.05, finest, round(np.log(0.05 / finest) / np.log(5)) + 1):
        if not span > 1e-9 * abs(model.records[goal][0]):
            break
        smooth = _Softened(model, branches, share * span)
        here = goal.sense * smooth.evaluate(ONE, t, goal.output)[0][:, goal.output]
        unfinished = np.zeros(1, dtype=bool)
        start = LocalOptima(t, here, np.full(1, 0.05 * share * span), unfinished, unfinished)
        found = polish(smooth, model.problem.inputs, ONE, start, goal)
        t, settled = found.t, found.settled
    objective, best = model.records[goal]
    return LocalOptima(
        best[None], np.full(1, objective), np.full(1, finest * span), settled, settled
    )


@dataclass
class _Softened(Model):
    model: Objective
    branches: Branches
    width: float

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        inputs, branches = self.model.problem.inputs, self.branches
        values = self.model.evaluate(rows, t)[0]
        top, weights = softened(inputs.comm, branches.values(), self.width)
        values[0, output] = branches.sense * top
        gradient = branches.gradient(weights, inputs.with_intervals)
        return values, branches.sense * inputs.pullback(None, t, gradient)
