"""Local searches for an output's extreme over the intervals."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..interfaces import Branches, Model, Objective, Traits
from ..parameters.inputs import Inputs
from .quasi_newton import minimise

ITERATIONS = 60
POLISHING_SOLVES = 120
_PATIENCE = 10  # solves with no gain, after which even a line search is broken off
_SHORT_PATIENCE = 3  # the same, if the whole box promises no more than
_NEARLY = 100  # times the slack


@dataclass(frozen=True)
class Goal:
    """To lower (`sense` −1) or raise (1) an output. The *objective* is the output times that."""

    output: int
    sense: int

    def along(self, branches: Branches | None) -> int:
        """1 if this raises the greatest of an output's branches, −1 if it lowers it, else 0."""
        return self.sense * branches.sense if branches else 0


def goals(outputs: int) -> list[Goal]:
    """Both extremes of each output."""
    return [Goal(output, sense) for output in range(outputs) for sense in (-1, 1)]


class Records(Objective):
    """Passes evaluations on, and remembers for each goal the greatest objective and its `t`."""

    def __init__(self, model: Objective):
        self.problem = model.problem
        self.names = model.names
        self.effort = model.effort
        self.records: dict[Goal, tuple[float, Array]] = {}
        self._model = model
        self._goals = goals(len(model.names))

    def traits(self, name: str) -> Traits:
        return self._model.traits(name)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        values, gradient = self._model.evaluate(rows, t, output, sense)
        kept = t[0].copy()
        for goal in self._goals:
            objective = goal.sense * values[0, goal.output]
            if goal not in self.records or objective > self.records[goal][0]:
                self.records[goal] = objective, kept
        return values, gradient


@dataclass
class LocalOptima:
    """For each sample: the best `t` found, its objective, and the gain that may be forgone.

    `settled` says that no step promises more than that gain, and `stationary` that, to first
    order, no point of the whole box does. `level` shows the intervals that have no effect there.
    """

    t: Array
    objective: Array
    slack: Array
    settled: Array
    stationary: Array
    level: Array | bool = False

    def take_better(self, samples: Array, found: "LocalOptima") -> None:
        """Move these distinct samples to what was `found` for them, where that is higher."""
        wins = found.objective > self.objective[samples]
        for key in ("t", "objective", "settled"):
            getattr(self, key)[samples[wins]] = getattr(found, key)[wins]


def ascend(
    model: Model,
    inputs: Inputs,
    rows: Array,
    start: Array,
    goal: Goal,
    accuracy: tuple[float, float],
    reach: Array | float = 1.0,
) -> LocalOptima:
    """Ascend from `start` in many samples at once. Collective.

    Every interval jumps to the end that its gradient points to, for as long as that pays. From
    then on each has its own step, set by the secant of its gradient.

    Args:
        accuracy: The gain to forgo, as shares of the range's width and of the output.
        reach: The longest first step in each interval, to stay near the start.
    """

    def evaluate(which: Array, t: Array) -> tuple[Array, Array]:
        values, gradient = model.evaluate(rows[which], t, goal.output, goal.sense)
        return goal.sense * values[:, goal.output], goal.sense * gradient

    active = np.arange(len(rows))
    t = np.array(np.broadcast_to(start, (len(rows), inputs.interval_size)))
    objective, gradient = evaluate(active, t)
    width = inputs.sum(np.abs(gradient))
    slack = accuracy[0] * width + accuracy[1] * np.abs(objective)
    step = np.broadcast_to(reach, t.shape).copy()
    jumping, failed = np.ones(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    for iteration in range(ITERATIONS + 1):
        # Round-off, which differs between partitions, must not move an interval.
        signs = np.sign(gradient[active]) * (np.abs(gradient[active]) > 1e-12 * width[active, None])
        trial = np.clip(t[active] + signs * step[active], 0, 1)
        expected = inputs.sum(gradient[active] * (trial - t[active]))
        going = expected > slack[active]
        active, trial, expected = active[going], trial[going], expected[going]
        if not len(active) or iteration == ITERATIONS:
            break
        new_objective, new_gradient = evaluate(active, trial)
        better = new_objective > objective[active]
        jumping[active] &= new_objective - objective[active] > 0.1 * expected
        steps = _steps(
            step[active],
            trial,
            trial - t[active],
            gradient[active],
            new_gradient,
            better,
            failed[active],
        )
        step[active] = np.where(jumping[active, None], np.minimum(2 * step[active], 1), steps)
        failed[active] = ~better
        moved = active[better]
        t[moved], objective[moved], gradient[moved] = (
            trial[better],
            new_objective[better],
            new_gradient[better],
        )
    stationary = promised(inputs, gradient, t) <= slack
    settled = ~np.isin(np.arange(len(rows)), active)
    return LocalOptima(t, objective, slack, settled, stationary, gradient == 0)


def promised(inputs: Inputs, gradient: Array, t: Array) -> Array:
    """For each row, the most that the whole box adds to an objective, to first order."""
    return inputs.sum(gradient * ((gradient > 0) - t))


def _steps(
    step: Array, trial: Array, move: Array, old: Array, new: Array, better: Array, again: Array
) -> Array:
    """The next step of each interval, from its gradient before and after a move."""
    distance = np.abs(move)
    with np.errstate(all="ignore"):
        root = np.where((old - new) * move > 0, old / (old - new), np.inf)  # in units of the move
        ahead = np.minimum(distance * np.abs(root - 1), 2 * step)
    overshot, inside = root < 1, (trial > 0) & (trial < 1)
    onward = np.where((distance > 0) & (overshot | inside), ahead, step)
    back = np.where(overshot, np.clip(root, 0.05, 0.7), np.where(again, 0.4, 1.0)[:, None])
    return np.minimum(
        np.where(better[:, None], onward, np.where(distance > 0, distance * back, step)), 1
    )


def polish(
    model: Model, inputs: Inputs, row: Array, optimum: LocalOptima, goal: Goal
) -> LocalOptima:
    """Finish one sample's ascent by a quasi-Newton method. Collective."""
    if optimum.stationary[0] or (optimum.settled[0] and inputs.interval_count == 1):
        return optimum
    objectives, best = [optimum.objective[0]], optimum.t
    scale = None
    patience = _PATIENCE

    def function(x: Array) -> tuple[float, Array]:
        nonlocal best, scale, patience
        if stalled(patience):  # a low, level point ends a line search, and takes no solve
            return -1 - (scale or 0) * (objectives[-1] - objectives[0]), np.zeros_like(x)
        parts = np.zeros((1, inputs.interval_size))
        parts[0, inputs.counted] = x
        t = inputs.accumulate(parts)
        values, gradient = model.evaluate(row, t, goal.output, goal.sense)
        objective = goal.sense * values[0, goal.output]
        best = t if objective > objectives[-1] else best
        objectives.append(max(objective, objectives[-1]))
        if scale is None and optimum.settled[0]:
            nearly = promised(inputs, goal.sense * gradient, t)[0] <= _NEARLY * optimum.slack[0]
            patience = _SHORT_PATIENCE if nearly else _PATIENCE
        # The first step is the gradient itself, so give it a sensible length.
        scale = scale or 0.1 * inputs.interval_count / (inputs.sum(np.abs(gradient))[0] or 1.0)
        return -scale * (objective - objectives[0]), -goal.sense * scale * gradient[
            0, inputs.counted
        ]

    def stalled(solves: int) -> bool:
        recent = objectives[1:][-1 - solves :]
        return len(recent) > solves and recent[-1] - recent[0] <= optimum.slack[0]

    def done() -> bool:
        return stalled(min(patience, 5)) or len(objectives) > POLISHING_SOLVES

    minimise(inputs.comm, function, optimum.t[0, inputs.counted], done)
    settled = np.array([stalled(min(patience, 5)) or len(objectives) <= POLISHING_SOLVES])
    return LocalOptima(best, np.array(objectives[-1:]), optimum.slack, settled, settled)
