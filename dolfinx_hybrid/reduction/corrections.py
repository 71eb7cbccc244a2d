"""Iterations of single samples, with a nominal solver as their preconditioner. All is collective.

An iteration is a generator. It yields the forces that it wants solved for, and is sent the
solutions. Many go in step, because a solver is far faster with many right-hand sides at once.
"""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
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
        loads = self.unknowns.restrict(forces)
        return self.unknowns.extend(self.solver.solve(loads, self.transpose))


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
            solutions = np.hsplit(nominal.solve(np.hstack(list(own.values()))), cuts)
            answers |= zip(own, map(np.ascontiguousarray, solutions), strict=True)
    return [found[i] for i in sorted(found)]


def remaining(change: Array | float, before: Array | float) -> Array:
    """The error that is left after two changes, if the next ones fall as those did."""
    ratio = np.clip(change / (before + 1e-300), 0.15, 0.9)
    return 1.5 * np.maximum(change, 0.05 * before) * ratio / (1 - ratio)


class Anderson:
    """Solves residual(u) = 0 by Anderson's acceleration (1965), which is GMRES if that is linear.

    Args:
        residual: Gives this rank's part of the forces that are out of balance, as a column.
        start: A local column, with the Dirichlet values.

    Attributes:
        solution: The best so far.
        passes: How many solves it has taken.
        left: The size of the next step over that of the solution, or NaN if it has failed.
    """

    def __init__(self, nominal: Nominal, residual: Callable[[Array], Array], start: Array):
        self.solution = start
        self.passes = 0
        self.left = np.inf
        self._nominal = nominal
        self._residual = residual
        self._targets: list[Array] = []  # each iterate plus its step
        self._steps: list[Array] = []
        self._gram = np.zeros((0, 0))
        self._size = 0.0

    def advance(self) -> Iteration[None]:
        """Take one step."""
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
            self._size = abs(total(unknowns.comm, np.vdot(whole, multiply(norm, whole))))
        pushed = multiply(norm, self._steps[-1])
        row = total(unknowns.comm, [np.vdot(x, pushed) for x in self._steps])
        self._gram = np.pad(self._gram[1 - _HISTORY :, 1 - _HISTORY :], (0, 1))
        self._gram[-1] = self._gram[:, -1] = row
        weights = unknowns.comm.bcast(_least_combination(self._gram))
        self.solution = sum(w * x for w, x in zip(weights, self._targets, strict=True))
        self.left = float(np.sqrt(abs(weights @ self._gram @ weights) / (self._size + 1e-300)))

    def until(self, accuracy: float, passes: int) -> Iteration[bool]:
        """Advance to a relative accuracy. False if that takes more than so many passes in all."""
        while self.passes < passes:
            yield from self.advance()
            if not self.left > accuracy:
                return self.left <= accuracy
        return False


def _least_combination(gram: Array) -> Array:
    """The weights of sum 1 that make a combination of vectors with this Gram matrix least."""
    sizes = np.sqrt(np.abs(np.diag(gram)))
    if not sizes.all():
        return np.eye(len(sizes))[sizes.argmin()]
    weights = np.linalg.solve(gram / np.outer(sizes, sizes) + 1e-12 * np.eye(len(sizes)), 1 / sizes)
    return weights / sizes / np.sum(weights / sizes)
