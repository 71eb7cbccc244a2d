"""Moments that one or two intervals move monotonically, found without a search.

Differences make each step of a search costly where there is no gradient.
"""

from collections.abc import Sequence

import numpy as np

from ..._typing import Array
from ...interfaces import ONE, Model
from ...search import grid
from ...search.local import Goal, Records

_POINTS = {1: 17, 2: 5}  # along each interval
_FINER = {1: 33, 2: 7}  # the same, if the survey is all that there is to pay for
_MARGIN = 4  # a corner must win by so many times the cheap model's error
_LIKE = 0.1  # the share of a range by which that model may be off in the middle


def settled_at_corners(cheap: Model, fine: Records, goals: Sequence[Goal]) -> set[Goal]:
    """The goals whose extremes `fine` has now recorded, as a survey of `cheap` shows."""
    count = fine.problem.inputs.interval_count
    survey = grid.Grid(count, (_FINER if cheap is fine else _POINTS)[count])
    values = _values(cheap, survey.points)
    monotone = survey.monotone(values)
    goals = [goal for goal in goals if monotone[goal.output]]
    if not goals:
        return set()
    middle = np.full((1, count), 0.5)
    off = np.abs(_values(fine, middle) - _values(cheap, middle))[0]
    noise = grid.NOISE * np.abs(values).max(axis=0)
    alike = off <= _LIKE * np.ptp(values, axis=0) + noise
    corners, ends = survey.points[survey.corners], values[survey.corners]
    best = {x: np.argmax(x.sense * ends[:, x.output]) for x in goals if alike[x.output]}
    found = set()
    for place in sorted(set(best.values())):
        exact = _values(fine, corners[[place]])[0]
        errors = np.abs(exact - ends[place])
        rivals = np.vstack([_values(cheap, grid.inward(corners[place])), np.delete(ends, place, 0)])
        margins = _MARGIN * np.vstack(
            [*[grid.INWARD * errors] * count, *[np.maximum(errors, off)] * (len(ends) - 1)]
        )
        for goal in (x for x in best if best[x] == place):
            k, sense = goal.output, goal.sense
            wins = sense * (ends[place, k] - rivals[:, k]) >= margins[:, k] - noise[k]
            if wins.all() and fine.records[goal][0] <= sense * exact[k] + noise[k]:
                found.add(goal)
    return found


def _values(model: Model, points: Array) -> Array:
    return np.vstack([model.evaluate(ONE, t[None])[0] for t in points])
