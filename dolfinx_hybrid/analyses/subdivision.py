"""Tighten a proof by branch and bound over the intervals that are single numbers."""

import heapq
import itertools

import numpy as np

from .._typing import Array
from ..interfaces import ONE, Decomposition
from ..parameters.inputs import Inputs
from ..search.local import Goal
from ..search.multistart import Search

WIDE, _VERY_WIDE = 0.25, 0.7  # of `looseness`: it is cut first, and nearer its lower end
_EARLY = 12  # cuts
_UNTRIED = 1e200


def divisible(inputs: Inputs, decomposition: Decomposition) -> dict[int, float]:
    """The columns of `t` along which the box can be cut, and their `looseness`. Collective."""
    own = [p for p in inputs.with_intervals if p.increasing and not p.cellwise]
    columns = range(inputs.interval_size)
    return {
        k: x for p in own for x in [decomposition.looseness(p)] for k in columns[inputs.columns(p)]
    }


def tightened(
    search: Search, decomposition: Decomposition, goal: Goal, limit: float, gap: float, most: int
) -> float:
    """A proven limit of the objective, from at most so many parts of the box. Collective.

    It stops once that is within `gap` of the search's record, which the parts may raise.
    """
    inputs, name = search.problem.inputs, search.names[goal.output]
    looseness, numbers = divisible(inputs, decomposition), itertools.count()
    columns = list(looseness)
    whole = np.zeros(inputs.interval_size), np.ones(inputs.interval_size)
    parts = [(-limit, next(numbers), *whole)]
    # What the last cut along each column has gained, over its length. The loosest are tried first.
    yields = _UNTRIED * np.array([*looseness.values()])
    for cuts in range(most // 2):
        top, _, low, high = parts[0]
        if inputs.comm.bcast(-top - search.records[goal][0] <= gap):
            break
        heapq.heappop(parts)
        lengths = (high - low)[columns]
        # Some gaps close only once several intervals are narrow, so none is left out for good.
        known = yields[yields < _UNTRIED**0.5].max(initial=0)
        k = int(np.argmax((yields + 0.05 * known + 1e-300) * lengths))
        widths = [*divisible(inputs, decomposition.within(low, high)).values()]
        k = int(np.argmax(widths)) if max(widths) > WIDE and cuts < _EARLY else k
        limits = []
        for half in _halves(low, high, columns[k], 0.25 if widths[k] > _VERY_WIDE else 0.5):
            t = np.clip(search.records[goal][1], *half)
            search.evaluate(ONE, t[None])
            found = decomposition.within(*half).enclose(name, goal.sense, t)
            limits.append(
                inputs.comm.bcast(-top if found is None else min(-top, goal.sense * found))
            )
            heapq.heappush(parts, (-limits[-1], next(numbers), *half))
        yields[k] = (-top - max(limits)) / lengths[k]
    return -parts[0][0]


def _halves(low: Array, high: Array, column: int, share: float) -> list[tuple[Array, Array]]:
    below, above = high.copy(), low.copy()
    below[column] = above[column] = low[column] + share * (high[column] - low[column])
    return [(low, below), (above, high)]
