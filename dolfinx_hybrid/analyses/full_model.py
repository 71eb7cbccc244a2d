"""A problem's full solves, as a model for many samples."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from .._parallel import everywhere, limited_threads
from .._typing import Array
from ..problems.base import Model, Problem

ONE = np.zeros(1, dtype=int)  # the rows of a model that has one sample


@contextmanager
def analysing(problem: Problem) -> Iterator[None]:
    """Run an analysis, and put the nominal values back however it ends."""
    if not isinstance(problem, Problem):
        raise TypeError(
            f"Expected a problem, such as a ModalProblem, not {type(problem).__name__}."
        )
    try:
        with limited_threads():
            yield
    finally:
        problem.reset()


class FullModel(Model):
    """Solves the problem for the samples `xi`, or with None at the means."""

    def __init__(self, problem: Problem, xi: Array | None):
        self.problem, self._xi = problem, xi
        self._last: tuple[int, int, Array, Array] | None = None

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        problem, inputs = self.problem, self.problem.inputs
        values = np.empty((len(rows), len(problem.names)))
        gradients = np.empty((len(rows), 0 if output is None else inputs.interval_size))
        for i, row in enumerate(rows):
            xi, own = None if self._xi is None else self._xi[[row]], t[[i % len(t)]]
            values[i] = self._solve(row, own[0])
            if output is not None:
                gradient = problem.gradient(problem.names[output], inputs.with_intervals, sense)
                gradients[i] = inputs.pullback(xi, own, gradient)
        return values, gradients

    def _solve(self, row: int, t: Array) -> Array:
        problem = self.problem
        problem.inputs.set(None if self._xi is None else self._xi[row], t)
        last = self._last if self._last and self._last[:2] == (problem.solves, row) else None
        if last and everywhere(problem.inputs.comm, last[2] == t):
            return last[3]
        try:
            values = np.array(list(problem.solve().values()))
        except (ValueError, RuntimeError) as error:
            if self._xi is not None and error.args:
                error.args = (f"Sample {row}: {error.args[0]}", *error.args[1:])
            raise
        self._last = problem.solves, row, t.copy(), values
        return values
