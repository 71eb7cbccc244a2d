"""Tighten a proof by branch and bound over the intervals that are single numbers."""

import heapq
import itertools

import numpy as np

from .._typing import Array
from ..interfaces import ONE, Decomposition
from ..parameters.inputs import Inputs
from ..search.local import Goal
from ..search.multistart import Search


def divisible(inputs: Inputs) -> Array:
    """The columns of `t` along which the box can be cut."""
    own = (p for p in inputs.with_intervals if p.increasing and not p.cellwise)
    return np.r_[*(np.arange(inputs.interval_size)[inputs.columns(p)] for p in own), []].astype(int)


def tightened(
    search: Search, decomposition: Decomposition, goal: Goal, limit: float, gap: float, most: int
) -> float:
    """A proven limit of the objective, from at most so many parts of the box. Collective.

    It stops once that is within `gap` of the search's record, which the parts may raise.
    """
    inputs, name = search.problem.inputs, search.names[goal.output]
    columns, numbers = divisible(inputs), itertools.count()
    whole = np.zeros(inputs.interval_size), np.ones(inputs.interval_size)
    parts = [(-limit, next(numbers), *whole)]
    yields = np.full(len(columns), np.inf)  # of the last cut along each column, over its length
    for _ in range(most // 2):
        top, _, low, high = parts[0]
        if inputs.comm.bcast(-top - search.records[goal][0] <= gap):
            break
        heapq.heappop(parts)
        lengths = (high - low)[columns]
        # Some gaps close only once several intervals are narrow, so none is left out for good.
        known = yields[np.isfinite(yields)].max(initial=0)
        k = int(np.argmax((yields + 0.05 * known + 1e-300) * lengths))
        limits = []
        for half in _halves(low, high, columns[k]):
            t = np.clip(search.records[goal][1], *half)
            search.evaluate(ONE, t[None])
            found = decomposition.within(*half).enclose(name, goal.sense, t)
            limits.append(
                inputs.comm.bcast(-top if found is None else min(-top, goal.sense * found))
            )
            heapq.heappush(parts, (-limits[-1], next(numbers), *half))
        yields[k] = (-top - max(limits)) / lengths[k]
    return -parts[0][0]


def _halves(low: Array, high: Array, column: int) -> list[tuple[Array, Array]]:
    below, above = high.copy(), low.copy()
    below[column] = above[column] = (low[column] + high[column]) / 2
    return [(low, below), (above, high)]
