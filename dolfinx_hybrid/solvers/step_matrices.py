"""The matrices of a full model's time steps."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import Operator, weighted_sum
from .linear import LinearSolver
from .options import Options
from .scheme import StepMatrices


class AssembledMatrices(StepMatrices):
    """They act on the rows that this rank owns, with one set-up for each `update`. Collective.

    Attributes:
        options: Those of the solver, which must be applied while it steps.
    """

    def __init__(self, unknowns: Unknowns, weights: Mapping[str, float], options: Options):
        self.options = options
        self.fixed = np.ones(unknowns.owned)
        self.fixed[unknowns.free] = 0
        self._free = unknowns.free
        self._weights = weights
        self._solver: Any = None
        self._symmetric = True

    def update(self, operators: Mapping[str, Operator]) -> None:
        """Use these operators at the parameters' present values."""
        parts = [(self._weights[name], x.assemble()) for name, x in operators.items()]
        self._whole = {name: x.whole for name, x in operators.items()}
        if self._symmetric and not all(x.is_symmetric() for x in operators.values()):
            self._symmetric, self._solver = False, None
        A = weighted_sum(parts, self._solver and self._solver.matrix)
        if self._solver is None:
            self._solver = LinearSolver(A, self.options, "cholesky" if self._symmetric else "lu")
            self._free_vectors = A.createVecs()
            self._whole_vectors = self._whole["K"].createVecs()
        self._solver.refill(A)

    def recover(self) -> None:
        """Drop a solver that an interrupt may have left half set up."""
        self._solver = None
        self.options.recover()

    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        if (matrix := self._whole.get(name)) is None:
            return np.zeros_like(x)
        given, product = self._whole_vectors
        given.array = x
        (matrix.multTranspose if transpose else matrix.mult)(given, product)
        return product.array_r.real.copy()

    def solve(self, x: Array, transpose: bool = False) -> Array:
        found, transpose = np.zeros_like(x), transpose and not self._symmetric
        if transpose and self.options.fields:  # their own solvers may not apply a transpose
            found[self._free] = self._solver.solve(x[self._free, None], True)[:, 0]
            return found
        given, solution = self._free_vectors
        given.array = x[self._free]
        self._solver.apply(given, solution, transpose)
        found[self._free] = solution.array_r.real
        return found
