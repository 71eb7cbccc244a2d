"""Worst cases put back into the model, and written for ParaView."""

from collections.abc import Callable

import numpy as np

from .._checks import whole_number
from .._memory import require_memory
from .._parallel import everywhere
from .._typing import Array
from ..interfaces import Problem
from ..propagation.evaluator import Evaluator
from ..propagation.sampling_rules import standard_normal
from ..propagation.truncation import check_outputs
from ..results.files import PathLike
from ..results.moments import Distributions, Envelope
from ..runtime.lifecycle import analysing, revisiting
from ..search.local import Goal

Finder = Callable[[Goal, int], tuple[Array | None, Array]]


class WorstCases:
    """Sets a problem to the `xi` and `t` that `find` gives for a goal and a sample."""

    def __init__(self, problem: Problem, find: Finder):
        self._problem, self._find = problem, find

    def realize(self, name: str, side: str, index: int | None) -> None:
        """Set the parameters to a worst case."""
        goal = Goal(self._problem.names.index(name), 1 if side == "upper" else -1)
        with revisiting(self._problem):
            point = self._find(goal, index or 0)
        self._problem.inputs.realize(*point)

    def write(self, path: PathLike, cases: list[tuple[str, str, int | None]]) -> None:
        """Write the parameter fields and the solution of each case."""
        from .. import paraview  # a problem without a mesh needs no DOLFINx

        problem, functions = self._problem, []
        with revisiting(problem):
            for name, side, index in cases:
                self.realize(name, side, index)
                problem.solve()
                shown = [p for p in problem.inputs.parameters if p.cells is not None]
                shown += [f for f in [problem.solution(name)] if f is not None]
                functions += [paraview.snapshot(f, f"{f.name} at {side} {name}") for f in shown]
        paraview.write(path, functions)


class CriticalCases:
    """The interval values at which the moments of each output have their bounds."""

    def __init__(self, problem: Problem, points: dict[str, dict[tuple[str, str], Array]]):
        self._problem, self._points = problem, points

    def realize(self, name: str, case: tuple[str, str]) -> None:
        """Set the intervals to one of them, and the random inputs to their means."""
        self._problem.inputs.realize(None, self._points[name][case])

    def identify(self, samples: int, seed: int) -> Distributions:
        """Sample each output at its distinct critical values, and between those of its mean."""
        problem, inputs = self._problem, self._problem.inputs
        if not inputs.random_size:
            raise ValueError("There is no distribution to identify, since no input is random.")
        numbers = whole_number(samples, "samples", 8) * (
            4.0 * inputs.random_size + 24 * len(problem.names)
        )
        require_memory(inputs.comm, numbers, f"{samples} samples", "Use fewer.")
        xi = standard_normal(samples, inputs.random_size, seed, "sobol")
        outputs = {}
        known: list[tuple[Array, Array]] = []

        def place(t: Array) -> int:
            for k, (other, _) in enumerate(known):
                if everywhere(inputs.comm, np.abs(t - other) < 1e-3):
                    return k
            known.append((t, evaluator.at(xi, t)))
            return len(known) - 1

        with analysing(problem) as run:
            evaluator = Evaluator(problem, run, 1e-4)
            for k, name in enumerate(problem.names):
                own = self._points[name]
                # A density between the two extreme means peaks where neither of theirs does.
                path = np.linspace(own["mean", "lower"], own["mean", "upper"], 7)
                places = dict.fromkeys(map(place, [*path, *own.values()]))
                outputs[name] = Envelope(name, np.array([known[i][1][:, k] for i in places]))
            check_outputs(run, np.mean([x.std(axis=0) for _, x in known], axis=0), samples)
        note = "Estimated: other interval values may give a distribution outside these."
        return Distributions(
            outputs=outputs,
            method=evaluator.method,
            seed=seed,
            **run.facts([note, evaluator.note]),
        )
