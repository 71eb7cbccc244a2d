"""Local searches for an output's extreme over the intervals."""

from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..parameters.inputs import Inputs
from ..problems.base import Model
from .quasi_newton import minimise

ITERATIONS = 60
POLISHING_SOLVES = 120


@dataclass(frozen=True)
class Goal:
    """To lower (`sense` −1) or raise (1) an output. Its *height* is the output times the sense."""

    output: int
    sense: int


@dataclass
class Peaks:
    """For each sample: the best `t` found, its height, and the gain that is small enough to forgo.

    `settled` says that no step promises more than that gain, and `stationary` that, to first
    order, no point of the whole box does.
    """

    t: Array
    height: Array
    slack: Array
    settled: Array
    stationary: Array


def climb(
    model: Model,
    inputs: Inputs,
    rows: Array,
    start: Array,
    goal: Goal,
    accuracy: tuple[float, float],
    reach: Array | float = 1.0,
) -> Peaks:
    """Climb from `start` in many samples at once. Collective.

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
    height, slope = evaluate(active, t)
    slack = accuracy[0] * inputs.sum(np.abs(slope)) + accuracy[1] * np.abs(height)
    step = np.broadcast_to(reach, t.shape).copy()
    jumping, failed = np.ones(len(rows), dtype=bool), np.zeros(len(rows), dtype=bool)
    for iteration in range(ITERATIONS + 1):
        trial = np.clip(t[active] + np.sign(slope[active]) * step[active], 0, 1)
        promised = inputs.sum(slope[active] * (trial - t[active]))
        going = promised > slack[active]
        active, trial, promised = active[going], trial[going], promised[going]
        if not len(active) or iteration == ITERATIONS:
            break
        new_height, new_slope = evaluate(active, trial)
        better = new_height > height[active]
        jumping[active] &= new_height - height[active] > 0.1 * promised
        steps = _steps(
            step[active], trial, trial - t[active], slope[active], new_slope, better, failed[active]
        )
        step[active] = np.where(jumping[active, None], np.minimum(2 * step[active], 1), steps)
        failed[active] = ~better
        moved = active[better]
        t[moved], height[moved], slope[moved] = trial[better], new_height[better], new_slope[better]
    stationary = inputs.sum(slope * ((slope > 0) - t)) <= slack
    return Peaks(t, height, slack, ~np.isin(np.arange(len(rows)), active), stationary)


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


def polish(model: Model, inputs: Inputs, row: Array, peak: Peaks, goal: Goal) -> Peaks:
    """Finish one sample's climb by a quasi-Newton method. Collective."""
    if peak.stationary[0] or (peak.settled[0] and inputs.interval_count == 1):
        return peak
    heights, best = [peak.height[0]], peak.t
    scale = None

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best, scale
        parts = np.zeros((1, inputs.interval_size))
        parts[0, inputs.counted] = x
        t = inputs.accumulate(parts)
        values, slope = model.evaluate(row, t, goal.output, goal.sense)
        height = goal.sense * values[0, goal.output]
        best = t if height > heights[-1] else best
        heights.append(max(height, heights[-1]))
        # The first step is the gradient itself, so give it a sensible length.
        scale = scale or 0.1 * inputs.interval_count / (inputs.sum(np.abs(slope))[0] or 1.0)
        return -scale * (height - heights[0]), -goal.sense * scale * slope[0, inputs.counted]

    def stalled() -> bool:
        return len(heights) > 6 and heights[-1] - heights[-6] <= peak.slack[0]

    def done() -> bool:
        return stalled() or len(heights) > POLISHING_SOLVES

    minimise(inputs.comm, objective, peak.t[0, inputs.counted], done)
    settled = np.array([stalled() or len(heights) <= POLISHING_SOLVES])
    return Peaks(best, np.array(heights[-1:]), peak.slack, settled, settled)
