"""Worst cases put back into the model, and written for ParaView."""

from collections.abc import Callable

from .._typing import Array
from ..problems.base import Problem
from ..results.files import PathLike
from .ascent import Goal
from .full_model import analysing

type Finder = Callable[[Goal, int], tuple[Array | None, Array]]


class WorstCases:
    """Sets a problem to the `xi` and `t` that `find` gives for a goal and a sample."""

    def __init__(self, problem: Problem, find: Finder):
        self._problem, self._find = problem, find

    def realize(self, name: str, side: str, index: int | None) -> None:
        """Set the parameters to a worst case."""
        goal = Goal(self._problem.names.index(name), 1 if side == "upper" else -1)
        with analysing(self._problem):
            point = self._find(goal, index or 0)
        self._problem.inputs.set(*point)

    def write(self, path: PathLike, cases: list[tuple[str, str, int | None]]) -> None:
        """Write the parameter fields and the solution of each case."""
        from .. import paraview  # a problem without a mesh needs no DOLFINx

        problem, functions = self._problem, []
        with analysing(problem):
            for name, side, index in cases:
                self.realize(name, side, index)
                problem.solve()
                shown = [p for p in problem.inputs.parameters if p.cells is not None]
                shown += [f for f in [problem.solution(name)] if f is not None]
                functions += [paraview.snapshot(f, f"{f.name} at {side} {name}") for f in shown]
        paraview.write(path, functions)
