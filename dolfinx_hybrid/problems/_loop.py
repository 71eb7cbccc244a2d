"""A user's time loop, forwards and backwards. All is collective."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._parallel import largest
from .._typing import Array
from ..assembly.assignments import Copy
from ..interfaces import Gradient, combined
from ..parameters.followers import Source
from ..solvers.binomial import Checkpoints
from ._clock import Clock
from ._initial_values import InitialValues
from ._step import Step

BUDGET = 2**23  # the numbers that a rank keeps of a solve's states: 64 MB
LEAST_SLOTS = 16  # with so many states, 10,000 steps are each taken at most six times
_OVERHEAD = 32  # what an array costs beside its numbers

State = tuple[Array, ...]  # the local arrays of u, and then of each carried Function
# The derivatives, by what is wanted, of what is read in step n: before its updates, or after them.
Seeds = Callable[[int, bool, Sequence[Any]], Gradient]


class Loop:
    """Solves a step, lets every carried Function take its update, and goes on.

    Args:
        updates: The carried Functions, with what they take.
        initial: What some of them take at the start, in place of their `given` values.

    Attributes:
        checkpoints: Those of the last whole sweep.
    """

    def __init__(
        self,
        step: Step,
        clock: Clock,
        updates: Mapping[Any, Source],
        initial: Mapping[Any, Source],
        given: InitialValues,
    ):
        self.step = step
        self.clock = clock
        self.updates = updates
        self.initial = initial
        self.given = given
        self.steps = len(clock.times) - 1
        self.checkpoints: Checkpoints[State] | None = None
        self._u = u = step.u
        self._functions = [u, *updates]
        self._rows = {
            x: source.rows
            for x, source in updates.items()
            if isinstance(source, Copy) and source.expression is u
        }
        self._twins = [x for x, rows in self._rows.items() if isinstance(rows, slice)]

    @property
    def carries_only_its_solution(self) -> bool:
        """Whether the one carried Function is a copy of u."""
        return len(self.updates) == len(self._twins) == 1

    def put(self, state: State, solution: Array | None = None) -> None:
        """Give the Functions a state, or that with the solution of the next step."""
        values = state if solution is None else (solution, *state[1:])
        for function, own in zip(self._functions, values, strict=True):
            function.x.array[:] = own

    def first(self) -> State:
        """The initial state, in which u has the values of the Functions that copy it."""
        self.clock.set(0)
        self.given.put()
        values = dict(zip(self.updates, self.given.values, strict=True))
        values |= {x: source.values() for x, source in self.initial.items()}
        solution = np.zeros(len(self._u.x.array))
        for x, rows in reversed(self._rows.items()):
            solution[rows] = values[x]
        return solution, *values.values()

    def advance(self, n: int, state: State) -> State:
        """State n, from the one before."""
        self.clock.set(n)
        self.put(state)
        with self._naming(n):
            solution = self.step.advance()
        updates = self.updates.items()
        return solution, *(solution if x in self._twins else new.values() for x, new in updates)

    @contextmanager
    def _naming(self, n: int) -> Iterator[None]:
        try:
            yield
        except (ValueError, RuntimeError) as error:
            if type(error) in (ValueError, RuntimeError):
                error.args = (f"In step {n}, to the time {self.clock.times[n]:g}: {error}",)
            raise

    def _slots(self) -> int:
        own = [x for x in self._functions if x not in self._twins]
        numbers = sum(len(x.x.array) + _OVERHEAD for x in own)
        return max(BUDGET // largest(self.step.unknowns.comm, numbers), LEAST_SLOTS)

    def sweep(self) -> Iterator[tuple[State, State]]:
        """The states before and after each step, with the clock there. The start comes first."""
        self.checkpoints = None
        checkpoints = Checkpoints(self.steps, self._slots(), self.advance)
        after = self.first()
        self.step.begin()
        for n in range(self.steps + 1):
            before = after
            after = self.advance(n, before) if n else before
            checkpoints.offer(n, after)
            yield before, after
        self.checkpoints = checkpoints

    def solved(self) -> Checkpoints[State]:
        """The checkpoints, which must be there."""
        if self.checkpoints is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        return self.checkpoints

    def pullback(self, seeds: Seeds, last: int, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of the sum of what is read up to step `last`, by the discrete adjoint."""
        states = self.solved().backwards(last)
        self.step.begin()
        found: Gradient = {}
        after = next(states)
        for n in range(last, 0, -1):
            before = next(states)
            found = self._retreat(n, before, after, found, seeds, wanted)
            after = before
        self.clock.set(0)
        self.put(after)
        everything = [*wanted, *self._functions]
        found = combined((1, found), *((1, seeds(0, early, everything)) for early in (True, False)))
        return self._through_start(found, wanted)

    def _retreat(
        self,
        n: int,
        before: State,
        after: State,
        found: Gradient,
        seeds: Seeds,
        wanted: Sequence[Any],
    ) -> Gradient:
        """Turn derivatives by the state after a step into those by the state before it."""
        everything = [*wanted, *self._functions]
        self.clock.set(n)
        self.put(after)
        found = combined((1, found), (1, seeds(n, False, everything)))
        loads = {x: found.pop(x)[0] for x in self.updates if x in found}
        self.put(before, after[0])
        updated = [self.updates[x].pullback(load, everything) for x, load in loads.items()]
        found = combined(*((1, x) for x in (found, seeds(n, True, everything), *updated)))
        if self._u not in found:
            return found
        load = found.pop(self._u)[0]
        with self._naming(n):
            return combined((1, found), (1, self.step.reverse(load, [*wanted, *self.updates])))

    def _through_start(self, found: Gradient, wanted: Sequence[Any]) -> Gradient:
        loads = {x: found.pop(x, np.zeros((1, len(x.x.array))))[0] for x in self._functions}
        for x, rows in self._rows.items():
            loads[x] = loads[x] + loads[self._u][rows]
            loads[self._u][rows] = 0
        self.given.put()
        started = [source.pullback(loads[x], wanted) for x, source in self.initial.items()]
        return combined(*((1, x) for x in (found, *started)))

    def recover(self) -> None:
        """See `Problem`."""
        self.step.recover()
