"""Iterations of single samples, with a nominal solver as their preconditioner. All is collective.

An iteration is a generator. It yields the forces that it wants solved for, and is sent the
solutions. Many go in step, because a solver is far faster with many right-hand sides at once.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any, TypeVar

import numpy as np

from .._parallel import total
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import multiply
from ..interfaces import Gradient
from ..solvers.linear import LinearSolver

T = TypeVar("T")

_HISTORY = 12  # the iterates that Anderson's method combines


@dataclass(frozen=True, eq=False)
class Nominal:
    """A solver of the nominal equations, or of their transpose, and the matrix of a norm."""

    unknowns: Unknowns
    solver: LinearSolver
    norm: Any
    transpose: bool = False

    def solve(self, forces: Array) -> Array:
        """Local solutions for columns of this rank's part of some forces, which are overwritten."""
        unknowns = self.unknowns
        if unknowns.comm.size > 1:
            return unknowns.extend(self.solver.solve(unknowns.restrict(forces), self.transpose))
        found = np.zeros(forces.shape[::-1])  # the same, without turning columns into rows
        loads = np.take(forces.T, unknowns.free, axis=1).T
        for row, solution in zip(found, self.solver.solve(loads, self.transpose).T, strict=True):
            row[unknowns.free] = solution
        return found.T


@dataclass(frozen=True)
class Refined:
    """One sample's outputs, their greatest relative error, and this rank's part of a gradient.

    The error is infinite if the corrections have not converged.
    """

    values: Array
    error: float
    gradient: Gradient


Iteration = Generator[tuple[Nominal, Array], Array, T]


def in_step(iterations: Sequence[Iteration[T]]) -> list[T]:
    """Run some iterations to their ends, and give what they return."""
    found: dict[int, T] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(iterations)))
    while answers:
        requests: dict[Nominal, dict[int, Array]] = {}
        for i in sorted(answers):
            try:
                nominal, forces = iterations[i].send(answers.pop(i))
                requests.setdefault(nominal, {})[i] = forces
            except StopIteration as end:
                found[i] = end.value
        for nominal, own in requests.items():
            cuts = np.cumsum([x.shape[1] for x in own.values()])[:-1]
            forces = np.vstack([x.T for x in own.values()]).T  # solvers want whole columns
            solutions = np.hsplit(nominal.solve(forces), cuts)
            answers |= zip(own, map(np.ascontiguousarray, solutions), strict=True)
    return [found[i] for i in sorted(found)]


def remaining(change: Array | float, before: Array | float) -> Array:
    """The error that is left after two changes, if the next ones fall as those did."""
    ratio = np.clip(change / (before + 1e-300), 0.15, 0.9)
    return 1.5 * np.maximum(change, 0.05 * before) * ratio / (1 - ratio)


class Convergence:
    """Tells how far some values are from their limits, as an iteration goes on.

    A value may stand still by chance. So its changes only calibrate a measure that falls steadily.
    """

    def __init__(self) -> None:
        self._measures: list[float] = []
        self._values: list[Array] = []

    def errors(self, measure: float, values: Array) -> Array:
        """Those of the latest values, whose own error is about in proportion to `measure`."""
        self._measures = [*self._measures[-3:], measure]
        self._values = [*self._values[-3:], values]
        if len(self._values) < 3:
            return np.full(len(values), np.inf)
        measures = np.maximum(self._measures, 1e-13)
        factors = np.abs(np.diff(self._values, axis=0)) / measures[1:, None]
        return factors.max(axis=0) * remaining(measures[-1], np.sqrt(measures[-3] * measures[-1]))


class Solving(ABC):
    """An iteration for one sample's full equations, from a local column with the Dirichlet values.

    Attributes:
        solution: The best so far.
        passes: How many solves it has taken.
        left: About the relative size of its error, or NaN if it has failed.
    """

    def __init__(self, nominal: Nominal, start: Array):
        self.solution = start
        self.passes = 0
        self.left = np.inf
        self._nominal = nominal

    @abstractmethod
    def advance(self) -> Iteration[None]:
        """Take one step."""

    def until(self, accuracy: float, passes: int) -> Iteration[bool]:
        """Advance to a relative accuracy. False if that takes more than so many passes in all."""
        while self.passes < passes:
            yield from self.advance()
            if not self.left > accuracy:
                return self.left <= accuracy
        return False


class ConjugateGradients(Solving):
    """For a positive matrix and a load, of which this rank gives its parts.

    It is the flexible variant, as multigrid solves the nominal equations only roughly.
    """

    def __init__(self, nominal: Nominal, matrix: Any, load: Array, start: Array):
        super().__init__(nominal, start)
        pushed = matrix @ start
        self._matrix = matrix
        self._residual = load - pushed
        self._energy = abs(self._work(start, pushed))
        self._last: tuple[Array, Array, float] | None = None

    def _work(self, vector: Array, forces: Array) -> float:
        return float(total(self._nominal.unknowns.comm, np.vdot(vector, forces)))

    def advance(self) -> Iteration[None]:
        direction = yield self._nominal, self._residual
        self.passes += 1
        if self._last:
            before, pushed, energy = self._last
            direction -= self._work(direction, pushed) / energy * before
        pushed = self._matrix @ direction
        energy = self._work(direction, pushed)
        if not energy > 0:
            self.left = 0.0 if energy == 0 else np.nan
            return
        length = self._work(direction, self._residual) / energy
        self.solution = self.solution + length * direction
        self._residual -= length * pushed
        self._last = direction, pushed, energy
        self._energy = max(self._energy, length**2 * energy)
        self.left = abs(length) * np.sqrt(energy / (self._energy + 1e-300))


class Anderson(Solving):
    """Solves residual(u) = 0 by Anderson's acceleration (1965), which is GMRES if that is linear.

    `residual` gives this rank's part of the forces that are out of balance, as a column.
    """

    def __init__(self, nominal: Nominal, residual: Callable[[Array], Array], start: Array):
        super().__init__(nominal, start)
        self._residual = residual
        self._targets: list[Array] = []  # each iterate plus its step
        self._steps: list[Array] = []
        self._gram = np.zeros((0, 0))
        self._size = 0.0

    def advance(self) -> Iteration[None]:
        unknowns, norm = self._nominal.unknowns, self._nominal.norm
        forces = self._residual(self.solution)
        if not np.isfinite(total(unknowns.comm, forces.sum())):
            self.left = np.nan
            return
        step = yield self._nominal, forces
        self.passes += 1
        self._targets = [*self._targets[1 - _HISTORY :], self.solution + step]
        self._steps = [*self._steps[1 - _HISTORY :], step[unknowns.free]]
        if self.passes <= 3:
            whole = self._targets[-1][unknowns.free]
            self._size = abs(float(total(unknowns.comm, np.vdot(whole, multiply(norm, whole)))))
        pushed = multiply(norm, self._steps[-1])
        row = total(unknowns.comm, [np.vdot(x, pushed) for x in self._steps])
        self._gram = np.pad(self._gram[1 - _HISTORY :, 1 - _HISTORY :], (0, 1))
        self._gram[-1] = self._gram[:, -1] = row
        weights = unknowns.comm.bcast(_least_combination(self._gram))
        self.solution = reduce(add, map(mul, weights, self._targets))
        self.left = float(np.sqrt(abs(weights @ self._gram @ weights) / (self._size + 1e-300)))


def _least_combination(gram: Array) -> Array:
    """The weights of sum 1 that make a combination of vectors with this Gram matrix least."""
    sizes = np.sqrt(np.abs(np.diag(gram)))
    if not sizes.all():
        return np.eye(len(sizes))[sizes.argmin()]
    weights = np.linalg.solve(gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes)), 1 / sizes)
    return weights / sizes / np.sum(weights / sizes)
