"""The generalised-α method for M ü + C u̇ + K u = f, and its adjoint.

It is written as a first-order system, in the displacement d, the velocity v, the rate e of d, and
the inertia force p. So it needs no initial acceleration, and unknowns may have no mass. With a
spectral radius of 1 it is Newmark's average acceleration.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .._typing import Array
from ..assembly.operators import Operator, weighted_sum
from .linear import LinearSolver
from .options import Options


class GeneralisedAlpha(ABC):
    """The steps, on arrays that a subclass knows how to multiply and solve for."""

    def __init__(self, step: float, radius: float):
        self.h = step
        self.am, self.af = (3 - radius) / (2 + 2 * radius), 1 / (1 + radius)
        self.gamma = 0.5 + self.am - self.af
        self._kappa = step * self.gamma * self.af / self.am

    @property
    def weights(self) -> dict[str, float]:
        """Those of "K", "C" and "M" in the matrix of a step."""
        return {"K": self.af * self._kappa, "C": self.af, "M": self.am / (self.gamma * self.h)}

    @abstractmethod
    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        """One of the matrices "K", "C" and "M" times a vector."""

    @abstractmethod
    def _solve(self, x: Array, transpose: bool = False) -> Array:
        """Solve with the matrix of a step."""

    def forward(
        self, d: Array, v: Array, load: Callable[[int], Array], steps: int
    ) -> Iterator[tuple[Array, Array]]:
        """The displacement and velocity at the start and after each step.

        `load(n)` is that of the step from n, at the time (n + `af`)·`h`, or with −1 that at 0.
        """
        h, am, af, gamma = self.h, self.am, self.af, self.gamma
        if af == 0.5:
            yield from self._newmark(d, v, load, steps)
            return
        e, p = v, load(-1) - self.times("C", v) - self.times("K", d)
        yield d, v
        for n in range(steps):
            rate = (v - (1 - am) * e) / am
            move = h * (gamma * rate + (1 - gamma) * e)
            forces = self.times("C", v) + self.times("K", d + af * move) + (1 - am / gamma) * p
            w = self._solve(load(n) - forces)
            p = (self.times("M", w) / h - (1 - gamma) * p) / gamma
            d, v, e = d + move + self._kappa * w, v + w, rate + af / am * w
            yield d, v

    def _newmark(
        self, d: Array, v: Array, load: Callable[[int], Array], steps: int
    ) -> Iterator[tuple[Array, Array]]:
        """`forward` at a spectral radius of 1, where e and p drop out."""
        yield d, v
        for n in range(steps):
            middle = d + self.h / 2 * v
            v = v + self._solve(load(n) - self.times("C", v) - self.times("K", middle))
            d = middle + self.h / 2 * v
            yield d, v

    def backward(
        self, source: Callable[[int], Array], last: int, visit: Callable[[int, Array, Array], None]
    ) -> tuple[Array, Array]:
        """The derivatives by the initial d and v of Σ source(n) · d_n, up to the step `last`.

        `visit(n, z, y)` gets the multipliers of the step from n: z of f − C v − K d, and y of M Δv.
        Those of the start come last, with n = −1.
        """
        h, am, af, gamma = self.h, self.am, self.af, self.gamma
        D = source(last)
        V = E = P = np.zeros_like(D)
        for n in reversed(range(last)):
            pull = self._kappa * D + V + af / am * E + self.times("M", P, True) / (gamma * h)
            z = self._solve(pull, True)
            visit(n, z, (P - am * z) / (gamma * h))
            Kz = self.times("K", z, True)
            move = D - af * Kz
            rate = E + h * gamma * move
            D, V = D - Kz + source(n), V - self.times("C", z, True) + rate / am
            E = h * (1 - gamma) * move - (1 - am) / am * rate
            P = (1 - 1 / gamma) * P - (1 - am / gamma) * z
        visit(-1, P, np.zeros_like(P))
        return D - self.times("K", P, True), V + E - self.times("C", P, True)


class Stepper(GeneralisedAlpha):
    """Steps this rank's free rows, with one solver's set-up for each `update`. Collective.

    Attributes:
        options: Those of its solver, which must be applied while it steps.
    """

    def __init__(self, step: float, radius: float, options: Options):
        super().__init__(step, radius)
        self.options = options
        self._solver: Any = None
        self._symmetric = True

    def update(self, K: Operator, C: Operator | None, M: Operator) -> None:
        """Use these operators at the parameters' present values."""
        operators = {name: x for name, x in {"K": K, "C": C, "M": M}.items() if x}
        self._matrices = {name: x.assemble() for name, x in operators.items()}
        if self._symmetric and not all(x.is_symmetric() for x in operators.values()):
            self._symmetric, self._solver = False, None
        parts = [(self.weights[name], matrix) for name, matrix in self._matrices.items()]
        A = weighted_sum(parts, self._solver and self._solver.matrix)
        if self._solver is None:
            self._solver = LinearSolver(A, self.options, "cholesky" if self._symmetric else "lu")
            self._x, self._y = A.createVecs()

    def recover(self) -> None:
        """Drop a solver that an interrupt may have left half set up."""
        self._solver = None
        self.options.recover()

    def _apply(self, operation: Callable[[Any, Any], None], x: Array) -> Array:
        self._x.array = x
        operation(self._x, self._y)
        return self._y.array_r.real.copy()

    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        if (matrix := self._matrices.get(name)) is None:
            return np.zeros_like(x)
        return self._apply(matrix.multTranspose if transpose else matrix.mult, x)

    def _solve(self, x: Array, transpose: bool = False) -> Array:
        transpose = transpose and not self._symmetric
        return self._apply(partial(self._solver.apply, transpose=transpose), x)
