"""A problem's full solves, as a model for many samples."""

from collections.abc import Sequence

import numpy as np

from .._parallel import chunks, everywhere, largest
from .._typing import Array
from ..interfaces import Objective, Problem, Traits
from ..parameters.inputs import Inputs

_STEP = 1e-5


class FullOrderModel(Objective):
    """Solves the problem for the samples `xi`, or with None at the means.

    `inputs` may give the problem's parameters other coordinates than their own.
    """

    def __init__(self, problem: Problem, xi: Array | None, inputs: Inputs | None = None):
        self.problem = problem
        self._xi = xi
        self._inputs = inputs or problem.inputs
        self.names = problem.names
        self.batched = not problem.differentiable
        level = any(problem.traits(name).levels_off for name in problem.names)
        few = problem.inputs.interval_count <= 4
        self.effort = 120 if not problem.differentiable else 25 * (level and few)
        self._last: tuple[int, int, Array, Array] | None = None
        self._differences: tuple[bytes, Array, Array] | None = None

    def traits(self, name: str) -> Traits:
        return self.problem.traits(name)

    def _draws(self, rows: Array) -> Array | None:
        return None if self._xi is None else self._xi[rows]

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        problem, inputs = self.problem, self._inputs
        if self.batched and output is None:
            return self._batch(self._draws(rows), t, len(rows)), np.empty((len(rows), 0))
        if self.batched:
            values, slopes = self._differenced(rows, t)
            return values.copy(), slopes[..., output]
        values = np.empty((len(rows), len(problem.names)))
        gradients = np.empty((len(rows), 0 if output is None else inputs.interval_size))
        for i, row in enumerate(rows):
            own = t[[i % len(t)]]
            values[i] = self._solve(row, own[0])
            if output is not None:
                gradient = problem.gradient(problem.names[output], inputs.with_intervals, sense)
                gradients[i] = inputs.pullback(self._draws(rows[[i]]), own, gradient)
        return values, gradients

    def random_gradients(self, row: int, t: Array, outputs: Sequence[int]) -> tuple[Array, Array]:
        """One sample's outputs, and the gradients of some of them by `xi`, one row each."""
        assert self._xi is not None
        problem, inputs, xi = self.problem, self._inputs, self._xi[[row]]
        if self.batched:
            steps = 1e-3 * np.eye(inputs.random_size)
            found = self._batch(
                np.vstack([xi, xi + steps, xi - steps]), t[None], 1 + 2 * len(steps)
            )
            return found[0], np.subtract(*np.split(found[1:, outputs], 2)).T / 2e-3
        values, random = self._solve(row, t), [p for p in inputs.parameters if p.random_size]
        gradients = (problem.gradient(problem.names[k], random) for k in outputs)
        return values, np.vstack([inputs.pullback_random(xi, t[None], g) for g in gradients])

    def _batch(self, xi: Array | None, t: Array, count: int) -> Array:
        inputs, found = self._inputs, []
        size = largest(inputs.comm, sum(p.entries for p in inputs.parameters))
        for part in chunks(count, size):
            own, rows = t[part] if len(t) > 1 else t, part.stop - part.start
            values = {
                p.number: np.broadcast_to(
                    inputs.values(p, None if xi is None else xi[part], own), (rows, p.entries)
                )
                for p in inputs.parameters
            }
            found.append(self.problem.batch(values, rows))
        return np.concatenate(found)

    def _differenced(self, rows: Array, t: Array) -> tuple[Array, Array]:
        """All outputs, and all their gradients by one-sided differences that stay in the box."""
        inputs, xi, key = self._inputs, self._draws(rows), rows.tobytes() + t.tobytes()
        if not everywhere(inputs.comm, self._differences and self._differences[0] == key):
            values = self._batch(xi, t, len(rows))
            slopes = np.zeros((len(rows), inputs.interval_size, values.shape[1]))
            steps = np.where(t > 0.5, -_STEP, _STEP)
            for k in range(inputs.interval_count):
                own = inputs.numbering == k
                change = self._batch(xi, t + steps * own, len(rows)) - values
                slopes[:, own] = change[:, None] / steps[:, own, None]
            self._differences = key, values, slopes
        assert self._differences
        return self._differences[1:]

    def _solve(self, row: int, t: Array) -> Array:
        problem = self.problem
        self._inputs.set(None if self._xi is None else self._xi[row], t)
        last = self._last if self._last and self._last[:2] == (problem.solves, row) else None
        if last and everywhere(problem.inputs.comm, last[2] == t):
            return last[3]
        try:
            values = problem.outputs_now()
        except (ValueError, RuntimeError) as error:
            if self._xi is not None and error.args:
                error.args = (f"Sample {row}: {error.args[0]}", *error.args[1:])
            raise
        self._last = problem.solves, row, t.copy(), values
        return values
