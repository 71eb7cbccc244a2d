"""An objective whose evaluations a checkpoint keeps."""

import numpy as np

from .._typing import Array
from ..interfaces import Objective, Traits
from ..runtime.jobs import Solved
from ..runtime.run import Run


class Recorded(Objective):
    """Passes on evaluations at single points, as pieces of a run's work.

    The model's first values must be on the scale of its problem's outputs.
    """

    def __init__(self, model: Objective, run: Run):
        self.problem = model.problem
        self.names = model.names
        self.effort = model.effort
        self._model = model
        self._run = run
        self._last: tuple[str, Array] = "", np.zeros(0)

    def traits(self, name: str) -> Traits:
        return self._model.traits(name)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        model, inputs, t = self._model, self.problem.inputs, t.copy()
        if not self._run.resumable:
            return model.evaluate(rows, t, output, sense)
        label = inputs.label(t[0])
        if label != self._last[0]:
            point = np.zeros((1, 0))
            solved = Solved(self.problem, model, searched=True)
            values = self._run.scope(label).map(
                "values",
                lambda _: model.evaluate(rows, t)[0],
                point,
                len(self.names),
                solved=solved,
            )
            self._last = label, values
        gradient = np.empty((1, 0))
        if output is not None and inputs.interval_count:
            gradient = self._run.points(
                f"{label} {output} {sense}",
                inputs,
                lambda: model.evaluate(rows, t, output, sense)[1],
            )
        return self._last[1].copy(), gradient
