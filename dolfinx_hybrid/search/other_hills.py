"""From a local extreme of each sample to its global one, in a box of a few scalar intervals."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._typing import Array
from ..interfaces import Model
from ..parameters.inputs import Inputs
from .lines import MIDDLE, Hills, scan
from .local import Goal, LocalOptima
from .ridges import climbed

_MOST = 4  # intervals. Among more, some always turn a little, and lines see little of the box.
_SWEEPS = 3  # along all the intervals, for as long as each finds a higher hill
_KINK = 0.01  # the share of the range that a smooth top's gradient does not promise

Ascent = Callable[[Array, Array, Array], LocalOptima]  # of rows, their starts and first steps


def suits(inputs: Inputs) -> bool:
    """Whether the intervals are so few, and all scalar."""
    return 0 < len(inputs.scalar) == inputs.interval_count <= _MOST


@dataclass(frozen=True)
class OtherHills:
    """Raises `best`, the optima of the samples `rows`, in place. Collective.

    Each sample is scanned along the diagonal from its nearest corner. Unless that is plain, it is
    also scanned along each interval through its best point.
    """

    model: Model
    rows: Array
    goal: Goal
    best: LocalOptima
    ascend: Ascent
    tolerance: float

    def search(self) -> None:
        """Do so, and follow any ridge on which a sample ends."""
        corner = self.best.t.round()
        ends = np.array([corner, 1 - corner])
        hills, widths, plain = scan(self.model, self.rows, self.goal, ends, self.tolerance)
        slack = self.tolerance / 4 * np.maximum(np.abs(self.best.objective), widths / 10)
        self._climb(hills, slack)
        if corner.shape[1] == 1:
            return
        doubtful = np.flatnonzero(~plain | np.any(self.best.t != corner, axis=1))
        going = doubtful
        for _ in range(_SWEEPS):
            before = self.best.objective[going]
            for column in range(corner.shape[1] if len(going) else 0):
                self._climb(self._along(column, going), slack)
            going = going[self.best.objective[going] > before + slack[going]]
        if len(doubtful):
            self._follow_ridges(doubtful, widths, slack)

    def _along(self, column: int, samples: Array) -> Hills:
        ends = np.array([self.best.t[samples]] * 2)
        ends[:, :, column] = [[0], [1]]
        hills = scan(self.model, self.rows[samples], self.goal, ends, self.tolerance)[0]
        return replace(hills, samples=samples[hills.samples])

    def _climb(self, hills: Hills, slack: Array) -> None:
        """Ascend the hills that may be higher than a sample's best, but for the one it is on."""
        best = self.best
        hills = hills.part(np.lexsort((-hills.hope, hills.samples)))
        while True:
            own = hills.samples
            within = np.all((hills.t - best.t[own]) * (hills.other - best.t[own]) <= 0, axis=1)
            known = within & (best.objective[own] >= hills.objective)
            hills = hills.part(~known & (hills.hope > best.objective[own] + slack[own]))
            if not len(hills.samples):
                return
            samples, first = np.unique(hills.samples, return_index=True)
            reach = np.abs(hills.t - hills.other)[first].max(axis=1, keepdims=True) / 2
            found = self.ascend(self.rows[samples], hills.t[first], reach)
            best.take_better(samples, found)
            hills = hills.part(np.delete(np.arange(len(hills.samples)), first))

    def _follow_ridges(self, samples: Array, widths: Array, slack: Array) -> None:
        best, goal = self.best, self.goal
        t = best.t[samples]
        gradient = (
            goal.sense * self.model.evaluate(self.rows[samples], t, goal.output, goal.sense)[1]
        )
        promise = np.sum(gradient * ((gradient > 0) - t), axis=1)
        if len(own := samples[promise > _KINK * widths[samples] + slack[samples]]):
            start = best.t[own], best.objective[own]
            best.t[own], best.objective[own] = climbed(
                self.model, self.rows[own], goal, start, slack[own]
            )


class Remembering(Model):
    """Keeps the gradients of some ascending rows at the corners and the middle of the box.

    A monotone sample needs no other points, and so is solved once at each. A gradient for either
    sense also serves where none is given.
    """

    def __init__(self, model: Model, rows: Array):
        self._model = model
        self._rows = rows
        self.batched = model.batched
        self.reduced = model.reduced
        self._values: dict[bytes, Array] = {}
        self._gradients: dict[tuple[bytes, int, int], Array] = {}

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        shared = np.all(t == t[0]) and np.isin(t[0], (0, MIDDLE, 1)).all()
        if not (shared and np.array_equal(rows, self._rows)):
            return self._model.evaluate(rows, t, output, sense)
        point = t[0].tobytes()
        if output is None:
            if point not in self._values:
                self._values[point] = self._model.evaluate(rows, t[:1])[0]
            return self._values[point].copy(), np.empty((len(rows), 0))
        keys = [(point, output, x) for x in ([sense] if sense else [-1, 1, 0])]
        key = next((key for key in keys if key in self._gradients), keys[-1])
        if key not in self._gradients:
            self._values[point], self._gradients[key] = self._model.evaluate(
                rows, t[:1], output, sense
            )
        return self._values[point].copy(), self._gradients[key].copy()
