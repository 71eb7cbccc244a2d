"""A linear system whose matrix may change: factorised only when it does, and checked."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._parallel import total
from .._real import COMPLEX_BUILD
from .._typing import Array
from ..assembly.operators import Operator, diagonal
from . import multigrid
from .linear import LinearSolver, SingularMatrix, determinant_sign, is_direct, negative_pivots
from .null_space import NullSpace
from .options import Options
from .pinned import PinnedSolver

_SINGULAR = (
    "The {} is singular, or too nearly so to be solved: the model is a mechanism or lacks a "
    "support. Check the Dirichlet conditions, the bracing, and that no stiffness reaches zero. "
    "If it is meant to be free, as is a floating body, a pure Neumann problem or the pressure of "
    "an enclosed flow, give a static, nonlinear or time-stepping problem all of its nullspace=."
)
_RESIDUAL, _MULTIGRID_RESIDUAL = 1e-11, 1e-6  # relative ones, below which nothing is refined
_MOST_REFINEMENTS = 40
_MOST_COUNTED = 50_000  # unknowns: on a complex build, counting takes a serial factorisation


class Equations:
    """Solves with an operator's matrix on the free unknowns. Collective.

    Args:
        null_space: That of every matrix. Solutions are orthogonal to it.
        preconditioner: Another operator to build the preconditioner from.

    Attributes:
        symmetric: Whether every matrix so far was.
        factorisations: How many matrices have been set up.
        inertias: The distinct counts of negative eigenvalues among those that were factorised, or
            without symmetry the signs of their determinants.
    """

    def __init__(
        self,
        operator: Operator,
        options: Options,
        null_space: NullSpace | None = None,
        preconditioner: Operator | None = None,
    ):
        self.operator, self.options = operator, options
        self.null_space = null_space
        self.preconditioner = preconditioner
        self.symmetric, self.factorisations = True, 0
        self.solver: Any = None
        self.inertias: set[int] = set()
        self._counted = 0
        self._precise = False
        self._regular = False

    def update(self) -> None:
        """Assemble the matrix at the parameters' present values."""
        matrix = self.operator.assemble()
        if self.null_space:
            self.null_space.update()
        if self.solver and self.solver.holds(matrix):
            return
        self.require_null_space()
        if self.symmetric and not self.operator.is_symmetric():
            self.symmetric, self.solver = False, None
            self.forget_inertias()
        if self.solver:
            self.solver.refill(matrix, self.preconditioner and self.preconditioner.assemble())
        else:
            self.solver = self.frozen()
        self.factorisations += 1
        size = np.abs(diagonal(matrix))
        self._scale = np.sqrt(np.where(size > 0, size, 1))[:, None]

    def require_null_space(self) -> None:
        """Refuse a declared vector that the matrix resists, as it was last assembled."""
        if self.null_space:
            self.null_space.update()
            self.null_space.require_null(self.operator.matrix, self.operator.label)

    def recover(self) -> None:
        """Drop a solver that an interrupt may have left half set up."""
        self.solver = None
        self._precise = False
        if self.preconditioner:
            self.preconditioner.recover()

    def frozen(self) -> LinearSolver:
        """A solver of its own for the present matrix."""
        kind = "cholesky" if self.symmetric else "lu"
        if not self.symmetric:
            self.options.override("mat_mumps_icntl_33", 1)  # the determinant
        matrix = self.operator.matrix.copy()
        other = self.preconditioner.assemble().copy() if self.preconditioner else None
        if self.null_space:
            solver: LinearSolver = PinnedSolver(matrix, self.options, kind, self.null_space, other)
        else:
            solver = LinearSolver(matrix, self.options, kind, preconditioner=other)
        if self.symmetric:
            self.require_supports(solver.matrix)
        return solver

    def require_supports(self, matrix: Any = None) -> None:
        """An iterative solver would pass over a missing one, under a load that is in balance."""
        motions = self.options.rigid_motions
        if motions and multigrid.unresisted(matrix or self.operator.matrix, motions).shape[1]:
            raise ValueError(_SINGULAR.format(self.operator.label))

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        """The solution for each column of this rank's free rows."""
        if not self.operator.unknowns.count:
            return loads
        try:
            solution = self.solver.solve(loads, transpose and not self.symmetric)
            direct = is_direct(self.solver.ksp)
            if direct and not (self._regular and (transpose or self._balances(solution, loads))):
                self._regular = False
                self._require_regular()
        except SingularMatrix as error:
            raise ValueError(self._singular()) from error
        except RuntimeError as error:
            if is_direct(self.solver.ksp) or error.__cause__:
                raise
            raise RuntimeError(f"{error} Or else: {self._singular()}") from error
        self._note_inertia()
        if self._precise and not (direct or self.solver.by_multigrid):
            return self.refined(solution, loads, transpose)
        return solution

    def _singular(self) -> str:
        if len(self.inertias) > 1:
            return (
                f"The {self.operator.label} is singular at some values of the parameters, as at a "
                "resonance or a buckling load, so the range is unbounded. Add damping, or narrow "
                "them."
            )
        return _SINGULAR.format(self.operator.label)

    def _note_inertia(self) -> None:
        if self._counted == self.factorisations or not self.solver.shows_inertia:
            return
        self._counted = self.factorisations
        if COMPLEX_BUILD and self.operator.unknowns.count > _MOST_COUNTED:
            return
        found = (negative_pivots if self.symmetric else determinant_sign)(self.solver.ksp)
        if found is not None:
            self.inertias.add(found)

    def forget_inertias(self) -> None:
        """Start `inertias` anew."""
        self.inertias = set()
        self._counted = 0

    @contextmanager
    def precisely(self) -> Iterator[None]:
        """Refine the block's solutions, if they are by an iterative solver of the user's choice."""
        self._precise = True
        try:
            yield
        finally:
            self._precise = False

    def refined(self, solution: Array, loads: Array, transpose: bool = False) -> Array:
        """A solution after iterative refinement, or the same array if it needs none."""
        enough = _MULTIGRID_RESIDUAL if self.solver.by_multigrid else _RESIDUAL
        before = np.inf
        for _ in range(1 if is_direct(self.solver.ksp) else _MOST_REFINEMENTS):
            residual = self.solver.residual(solution, loads, transpose)
            left, right = self._norms(residual / self._scale, loads / self._scale)
            if left <= enough * right or left > 0.9 * before:
                break
            solution = solution + self.solver.solve(residual, transpose and not self.symmetric)
            before = left
        return solution

    def _norms(self, *arrays: Array) -> Array:
        with np.errstate(over="ignore"):
            return total(self.operator.unknowns.comm, [np.sum(x**2) for x in arrays]) ** 0.5

    def _balances(self, solution: Array, loads: Array) -> bool:
        residual = self.solver.residual(solution, loads)
        left, right = self._norms(residual / self._scale, loads / self._scale)
        return bool(left <= 1e-4 * right)

    def _require_regular(self) -> None:
        """Round-off hides a zero pivot. But then refining a solution changes it altogether."""
        unknowns, scale = self.operator.unknowns, self._scale
        loads = unknowns.free_probes * scale
        first = self.solver.solve(loads)
        change = self.solver.solve(self.solver.residual(first, loads))
        again = self.solver.solve(first * scale**2)
        size, moved, grown = self._norms(first * scale, change * scale, again * scale)
        scaled = self._norms(diagonal(self.solver.matrix) == 0)[0] == 0
        if not (moved <= 0.02 * size and (grown <= 2e15 * size or not scaled)):
            raise SingularMatrix("A solution is all round-off.")
        self._regular = True
