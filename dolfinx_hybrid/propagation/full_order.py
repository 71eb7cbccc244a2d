"""A problem's full solves, as a model for many samples."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from .._guards import pass_on_interrupt
from .._parallel import chunks, everywhere, largest
from .._typing import Array
from ..interfaces import Objective, Problem, Traits
from ..parameters.inputs import Inputs
from .unsolved import name_sample, require_samples_fault

_STEP = 1e-5


class FullOrderModel(Objective):
    """Solves the problem for the samples `xi`, or with None at the means.

    `inputs` may give the problem's parameters other coordinates than their own.

    Attributes:
        latest: The first `t` of the last evaluation.
    """

    def __init__(self, problem: Problem, xi: Array | None, inputs: Inputs | None = None):
        self.problem = problem
        self._xi = xi
        self._inputs = inputs or problem.inputs
        self.names = problem.names
        self.batched = problem.batched
        self.vectorized = self.batched and problem.vectorized
        self._failed: dict[int, Exception] | None = None
        level = any(problem.traits(name).levels_off for name in problem.names)
        few = problem.inputs.interval_count <= 4
        self.effort = 120 if not problem.differentiable else 25 * (level and few)
        self._last: tuple[int, int, Array, Array] | None = None
        self._differences: tuple[bytes, Array, Array] | None = None

    def traits(self, name: str) -> Traits:
        return self.problem.traits(name)

    def _draws(self, rows: Array) -> Array | None:
        return None if self._xi is None else self._xi[rows]

    @contextmanager
    def tolerating(self, thoroughly: bool) -> Iterator[dict[int, Exception]]:
        if self.vectorized and not thoroughly:  # to find all that fail would only delay the error
            yield {}
            return
        self._failed = {}
        try:
            yield self._failed
        finally:
            self._failed = self._differences = None

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        problem, inputs = self.problem, self._inputs
        self.latest = t[0]
        if self.batched and output is None:
            return self._batch(rows, self._draws(rows), t), np.empty((len(rows), 0))
        if self.batched and problem.differentiable:
            found = self._batch(rows, self._draws(rows), t, output, sense)
            return found[:, : len(self.names)], found[:, len(self.names) :]
        if self.batched:
            values, slopes = self._differenced(rows, t)
            return values.copy(), slopes[..., output]
        values = np.zeros((len(rows), len(problem.names)))
        gradients = np.zeros((len(rows), 0 if output is None else inputs.interval_size))
        for i in self._left(rows):
            own = t[[i % len(t)]]
            try:
                values[i] = self._solve(rows[i], own[0])
                if output is not None:
                    gradient = problem.gradient(problem.names[output], inputs.with_intervals, sense)
                    gradients[i] = inputs.pullback(self._draws(rows[[i]]), own, gradient)
            except Exception as error:
                self._fail(error, rows[[i]])
        return values, gradients

    def _left(self, rows: Array) -> Array:
        """The places of the rows that have not failed."""
        if not self._failed:
            return np.arange(len(rows))
        return np.flatnonzero([row not in self._failed for row in rows.tolist()])

    def _fail(self, error: Exception, rows: Array) -> None:
        """Raise or keep the error of some samples. The parameters hold the first one's values."""
        if self._xi is None:
            raise error
        require_samples_fault(self._inputs.comm, error)
        name_sample(error, int(rows[0]), self._inputs)
        if self._failed is None:
            raise error
        self._failed |= dict.fromkeys(rows.tolist(), error)
        # A traceback would keep the frames of thousands of solves alive.
        if len(self._failed) > len(rows):
            error.__traceback__ = error.__cause__ = error.__context__ = None

    def random_gradients(self, row: int, t: Array, outputs: Sequence[int]) -> tuple[Array, Array]:
        """One sample's outputs, and the gradients of some of them by `xi`, one row each."""
        assert self._xi is not None
        problem, inputs, xi = self.problem, self._inputs, self._xi[[row]]
        if not problem.differentiable:
            values, slopes = self._batch(np.full(1, row), xi, t[None])[0], []
            for part in chunks(inputs.random_size, inputs.random_size):
                steps = 1e-3 * np.eye(part.stop - part.start, inputs.random_size, part.start)
                points = np.vstack([xi + steps, xi - steps])
                found = self._batch(np.full(len(points), row), points, t[None])
                slopes.append(np.subtract(*np.split(found[:, outputs], 2)) / 2e-3)
            return values, np.vstack([np.zeros((0, len(outputs))), *slopes]).T
        values, random = self._solve(row, t), [p for p in inputs.parameters if p.random_size]
        gradients = (problem.gradient(problem.names[k], random) for k in outputs)
        return values, np.vstack([inputs.pullback_random(xi, t[None], g) for g in gradients])

    def _batch(
        self, rows: Array, xi: Array | None, t: Array, output: int | None = None, sense: int = 0
    ) -> Array:
        """The outputs at some points, each of the sample in `rows`, and then any one's gradient."""
        inputs = self._inputs
        found = np.zeros((len(rows), len(self.names) + (output is not None) * inputs.interval_size))
        size = largest(inputs.comm, sum(p.entries for p in inputs.parameters))
        for part in chunks(len(rows), size):
            own, count = t[part] if len(t) > 1 else t, part.stop - part.start
            draws = None if xi is None else xi[part]
            values = {
                p.number: np.broadcast_to(inputs.values(p, draws, own), (count, p.entries))
                for p in inputs.parameters
            }
            slopes = None if output is None else partial(self._slopes, draws, own, output, sense)
            left = self._left(rows[part])
            for places in [left] if self.vectorized else left[:, None]:
                self._attempt(values, slopes, places, rows[part], found[part])
        return found

    def _slopes(self, xi: Array | None, t: Array, output: int, sense: int, places: Array) -> Array:
        """The gradients by `t` of the last batch, which held these places of the points."""
        inputs = self._inputs
        gradient = self.problem.gradient(self.names[output], inputs.with_intervals, sense)
        rows = {p: np.broadcast_to(x, (len(places), p.entries)) for p, x in gradient.items()}
        draws = None if xi is None else xi[places]
        return inputs.pullback(draws, t[places % len(t)], rows, len(places))

    def _attempt(
        self,
        values: dict[int, Array],
        slopes: Callable[[Array], Array] | None,
        places: Array,
        rows: Array,
        found: Array,
    ) -> None:
        """Fill in some places of `found`. Halve a failing batch until the culprits are known."""
        if not len(places):
            return
        try:
            own = values if len(places) == len(rows) else {k: x[places] for k, x in values.items()}
            outputs = self.problem.batch(own, len(places))
            found[places] = np.hstack([outputs, slopes(places)]) if slopes else outputs
        except Exception as error:
            pass_on_interrupt(error)
            culprits = vars(error).pop("culprits", np.full(len(places), len(places) == 1))
            if culprits.any():
                for p in self._inputs.parameters:
                    p.assign(values[p.number][places[culprits][0]])
                self._fail(error, rows[places[culprits]])
                self._attempt(values, slopes, places[~culprits], rows, found)
                return
            before = len(self._failed or ())
            for half in np.array_split(places, 2):
                self._attempt(values, slopes, half, rows, found)
            if len(self._failed or ()) == before:  # the fault is with arrays, and not with a sample
                raise

    def _differenced(self, rows: Array, t: Array) -> tuple[Array, Array]:
        """All outputs, and all their gradients by one-sided differences that stay in the box."""
        inputs, xi, key = self._inputs, self._draws(rows), rows.tobytes() + t.tobytes()
        if not everywhere(inputs.comm, self._differences and self._differences[0] == key):
            values = self._batch(rows, xi, t)
            slopes = np.zeros((len(rows), inputs.interval_size, values.shape[1]))
            steps = np.where(t > 0.5, -_STEP, _STEP)
            for k in range(inputs.interval_count):
                own = inputs.numbering == k
                change = self._batch(rows, xi, t + steps * own) - values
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
        self._last = None
        values = problem.outputs_now()
        self._last = problem.solves, row, t.copy(), values
        return values
