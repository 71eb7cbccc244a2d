"""The released `Responses`."""

from .._typing import Array
from ..interfaces import Problem
from ..propagation.evaluator import Evaluator
from ..runtime.run import Run
from .running import RUNS


class Responses(Evaluator):
    """An `Evaluator` in whichever run of the released `analysing` is under way."""

    def __init__(self, problem: Problem, tolerance: float, method: str = "auto"):
        super().__init__(problem, Run(problem), tolerance, method)

    def at(self, xi: Array, t: Array, checked: bool = True) -> Array:
        self.run = RUNS[-1] if RUNS else self.run
        return super().at(xi, t, checked)
