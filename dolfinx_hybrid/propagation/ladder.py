"""The choice among three routes to a sample: a reduced solve, corrections, and a full solve."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from .._costs import Costs
from .._typing import Array
from ..interfaces import Model, ReducedModel, Unpromising

_NEGLIGIBLE = 0.5  # seconds that are not worth a change of route
_COSTLY = 5.0  # seconds of a full solve
_CONTRACTION = 4  # of the error, by one pass of corrections
_OPTIMISM = 0.7  # errors fall faster once a basis has seen every random input
_REDUCED_AT_ONCE, _CORRECTED_AT_ONCE = 512, 64
_ESTIMATES_AHEAD = 100  # the estimates that even a good basis still needs


@dataclass(frozen=True)
class Outlook:
    """Tells whether a basis is worth growing.

    Attributes:
        evaluations: How many solves the analysis will ask for.
        tables: The number of points of the intervals among them.
    """

    costs: Costs
    most_vectors: int
    evaluations: float
    tables: float

    @property
    def sparing(self) -> bool:
        """Whether full solves are so costly that few checks must do."""
        return self.costs.solve > _COSTLY

    def require_promise(self, trend: Sequence[tuple[int, float]]) -> None:
        """Give up on a basis, going by its sizes and its errors over the aim so far.

        Raises:
            Unpromising: If it will be too large, or cost more than another route.
        """
        costs, size = self.costs, min(_size_needed(trend), self.costs.unknowns)
        ahead = costs.reduced(size, self.evaluations, self.tables)
        ahead += costs.reduced(size, _ESTIMATES_AHEAD, np.inf)
        ahead += (_ESTIMATES_AHEAD + 2 * (size - trend[-1][0])) * costs.correction
        passes = 1 + np.log(max(trend[0][1], 1)) / np.log(_CONTRACTION)
        other = self.evaluations * min(costs.solve, passes * costs.correction)
        if size > self.most_vectors:
            raise Unpromising(f"a basis would need over {self.most_vectors} vectors")
        if ahead > max(0.7 * other, _NEGLIGIBLE):
            raise Unpromising(f"a basis of {size:.0f} vectors or more would not pay")


def _size_needed(trend: Sequence[tuple[int, float]]) -> float:
    """Where the error will reach the aim, if it goes on falling as in the last two rounds."""
    size, error = trend[-1]
    if len(trend) < 3 or error < 10:  # near the aim, the samples' own scatter hides the trend
        return size
    earlier_size, earlier_error = trend[-3]
    fall = np.log(earlier_error / min(error, trend[-2][1]))
    if not fall > 0:
        return np.inf
    return size + _OPTIMISM * (size - earlier_size) * np.log(error) / fall


class Backed(Model):
    """A reduced model, with full solves for the samples that it cannot answer."""

    reduced = True

    def __init__(self, model: ReducedModel, full: Model, correcting: bool = False):
        self.key = "corrected" if correcting else str(model.basis.size)
        self.most_at_once = _CORRECTED_AT_ONCE if correcting else _REDUCED_AT_ONCE
        self._model = model
        self._full = full

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        return self.solve(rows, t, output, sense)[:2]

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        values, gradient, indicator = self._model.solve(rows, t, output, sense)
        if (left := indicator == np.inf).any():
            own = t[left] if len(t) > 1 else t
            values[left], gradient[left] = self._full.evaluate(rows[left], own, output, sense)
        return values, gradient, indicator

    @contextmanager
    def tolerating(self, thoroughly: bool) -> Iterator[dict[int, Exception]]:
        with self._full.tolerating(thoroughly) as failed:
            yield failed
