"""Solve with a singular matrix K, whose null space is known. See `null_space` for the symbols.

A spring on one unknown for each null vector makes K regular, so any solver will do. Under a load
that is in balance the springs carry nothing, and the null space is then taken out of the solution.
"""

import numpy as np
from petsc4py import PETSc

from .._parallel import total
from .._typing import Array
from ..assembly.operators import columnwise, diagonal, multiply
from ..parameters.cells import scattered
from .linear import LinearSolver
from .null_space import NullSpace
from .options import Options

_WEAK = 1e-3  # a diagonal entry beside its Schur complement, or a pin beside the best place


class PinnedSolver(LinearSolver):
    """Gives the u of K u + C λ = f and Cᵀ u = 0, or the same for Kᵀ. Collective.

    Attributes:
        matrix: K with the springs.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        options: Options,
        factorisation: str,
        null_space: NullSpace,
        preconditioner: PETSc.Mat | None = None,
    ):
        super().__init__(matrix.copy(), options, factorisation, preconditioner=preconditioner)
        self._singular = matrix
        self._null_space = null_space
        self._unknowns = unknowns = null_space.unknowns
        self._comm = unknowns.comm
        places = unknowns.places()
        # Round-off must not choose among equal places, or the ranks would have a say.
        self._preference = 1 + 1e-3 * scattered(places[:, :3] + places[:, 3:] / 7, 1)[:, 0]
        self._reach = np.ones(len(places))
        self._pin()

    def holds(self, matrix: PETSc.Mat) -> bool:
        return self._vectors is self._null_space.vectors and matrix.equal(self._singular)

    def refill(self, matrix: PETSc.Mat, preconditioner: PETSc.Mat | None = None) -> None:
        super().refill(matrix, preconditioner)
        matrix.copy(self._singular, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._pin()

    def _pin(self) -> None:
        matrix, null_space = self._singular, self._null_space
        self._vectors = null_space.vectors
        self._right = null_space.vectors[self._unknowns.free]
        self._forces = self._unknowns.restrict(null_space.forces)
        two_sided = self._factorisation == "cholesky" or null_space.is_left_null(matrix)
        self._left = self._right if two_sided else None
        self.shows_inertia = two_sided  # or else the determinant's sign depends on the pins
        entries = diagonal(matrix)
        # A spring in a soft part would hold the stiff ones too weakly.
        weights = np.sqrt(np.where(entries != 0, np.abs(entries), 1)) * self._reach
        self._pins = self._chosen(self._right * (weights * self._preference)[:, None])
        super().refill(matrix)
        _add_to_diagonal(self.matrix, self._pins @ self._stiffnesses(entries))
        if self.preconditioner:
            own = diagonal(self.preconditioner) * self._pins.sum(axis=1)
            _add_to_diagonal(self.preconditioner, own)

    def _chosen(self, rows: Array) -> Array:
        """Unit columns at the rows that Gram-Schmidt with pivoting takes."""
        pins = np.zeros(rows.shape)
        for pin in pins.T:
            sizes = np.linalg.norm(rows, axis=1)
            owner = int(np.argmax(self._comm.allgather(sizes.max(initial=0))))
            best = None
            if self._comm.rank == owner:
                pin[sizes.argmax()] = 1
                best = rows[sizes.argmax()] / sizes.max()
            best = self._comm.bcast(best, owner)
            rows = rows - np.outer(rows @ best, best)
        return pins

    def _stiffnesses(self, entries: Array) -> Array:
        """Each pin's diagonal entry, or for a multiplier about that of the Schur complement."""
        compliance = np.divide(1, entries, out=np.zeros_like(entries), where=entries != 0)
        matrix = self._singular
        columns = multiply(matrix, self._pins) * (1 - self._pins)
        rows = columnwise(matrix.multTranspose, matrix, self._pins)
        parts = [entries @ self._pins, -compliance @ (rows * columns), np.abs(columns).sum(axis=0)]
        own, schur, plain = total(self._comm, parts)
        found = np.where(np.abs(own) > _WEAK * np.abs(schur), own, schur)
        return np.where(found != 0, found, np.where(plain > 0, plain, 1))

    def _left_vectors(self) -> Array:
        """The null vectors Y of Kᵀ with Yᵀ C = I. Under advection they are not those of K."""
        if self._left is None:
            found = super().solve(self._pins, True)
            sizes = np.linalg.norm(found, axis=1)
            self._reach = sizes / max(self._comm.allgather(sizes.max(initial=0))) + 1e-12
            if total(self._comm, self._reach @ self._pins).min() < _WEAK:
                self._pin()  # the flow swept away what those springs did
                found = super().solve(self._pins, True)
            mixing = np.linalg.inv(total(self._comm, self._forces.T @ found))
            self._left = found @ self._comm.bcast(mixing)
        return self._left

    def _balanced(self, loads: Array, transpose: bool) -> Array:
        tests = self._right if transpose else self._left_vectors()
        for _ in range(2):  # the first pass may leave nothing but its own round-off
            loads = loads - self._forces @ total(self._comm, tests.T @ loads)
        return loads

    def solve(self, loads: Array, transpose: bool = False) -> Array:
        vectors = self._left_vectors() if transpose else self._right
        found = super().solve(self._balanced(loads, transpose), transpose)
        return found - vectors @ total(self._comm, self._forces.T @ found)

    def residual(self, solution: Array, loads: Array, transpose: bool = False) -> Array:
        matrix = self._singular
        product = matrix.multTranspose if transpose else matrix.mult
        return self._balanced(loads - columnwise(product, matrix, solution), transpose)


def _add_to_diagonal(matrix: PETSc.Mat, entries: Array) -> None:
    vector = matrix.createVecRight()
    vector.array[:] = entries
    matrix.setDiagonal(vector, PETSc.InsertMode.ADD)
    vector.destroy()
