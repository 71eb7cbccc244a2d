"""Follow a kink to its top, in many samples of a few intervals, by the ellipsoid method.

An ascent stalls on a ridge that runs askew, since a step in any one interval leads down. Each
gradient still rules out half of an ellipsoid about its point, on whichever side that lies.
"""

import numpy as np

from .._typing import Array
from ..interfaces import Model
from .local import Goal

_RADIUS = 0.25  # of the first ball, so that it keeps to one hill
_CUTS = 50  # times the square of the intervals: they shrink it by about e to the −25
_RESTARTS = 6  # a ridge that bends leads out of the ellipsoids
_MOVED = 0.02  # less than this, and it was straight enough


def climbed(
    model: Model, rows: Array, goal: Goal, start: tuple[Array, Array], slack: Array
) -> tuple[Array, Array]:
    """The best `t` and objective of each sample, from those at the `start`. Collective."""
    t, objective = (x.copy() for x in start)
    going = np.arange(len(rows))
    for _ in range(_RESTARTS):
        top, height = _cut_down(model, rows[going], goal, t[going], slack[going])
        gain = height - objective[going]
        again = (gain > slack[going]) & (np.abs(top - t[going]).max(axis=1) > _MOVED)
        t[going[gain > 0]] = top[gain > 0]
        objective[going[gain > 0]] = height[gain > 0]
        if not len(going := going[again]):
            break
    return t, objective


def _cut_down(
    model: Model, rows: Array, goal: Goal, start: Array, slack: Array
) -> tuple[Array, Array]:
    """Shrink the ellipsoids {centre + axes · x, |x| ≤ 1} until none promises the slack."""
    count = start.shape[1]
    centre, best = start.copy(), start.copy()
    axes = np.tile(_RADIUS * np.eye(count), (len(rows), 1, 1))
    height = np.full(len(rows), -np.inf)
    active = np.arange(len(rows))
    for _ in range(_CUTS * count**2):
        # A centre outside the box is cut towards it, with no solve.
        normal = np.clip(centre[active], 0, 1) - centre[active]
        inside = ~normal.any(axis=1)
        if len(own := active[inside]):
            values, gradient = model.evaluate(rows[own], centre[own], goal.output, goal.sense)
            normal[inside] = goal.sense * gradient
            objective = goal.sense * values[:, goal.output]
            better = objective > height[own]
            best[own[better]] = centre[own[better]]
            height[own[better]] = objective[better]
        direction = np.einsum("nij,ni->nj", axes[active], normal)
        promise = np.linalg.norm(direction, axis=1)
        going = promise > slack[active] * inside
        if not len(active := active[going]):
            break
        direction = direction[going] / promise[going, None]
        step = np.einsum("nij,nj->ni", axes[active], direction)
        centre[active] += step / (count + 1)
        across, along = count / np.sqrt(count**2 - 1), count / (count + 1)
        axes[active] = (
            across * axes[active] + (along - across) * step[..., None] * direction[:, None]
        )
    return best, height
