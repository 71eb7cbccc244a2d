"""Stable bases for mixed formulations, such as Stokes' and Darcy's.

Each vector is split into its multipliers p and the rest u. For each new p the basis also gets a
supremizer (Rozza and Veroy 2007): the u of least energy whose constraints are those of that p.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._parallel import total
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import diagonal, multiply
from ..solvers.basis import Basis
from ..solvers.linear import LinearSolver, negative_pivots

_ROUND_OFF = 1e-9  # a part of a vector that is so much smaller than the whole


@dataclass(frozen=True)
class SaddlePoint:
    """A matrix [A Bᵀ; B C] whose C is zero or weak. Collective.

    Attributes:
        multipliers: A mask of the free unknowns that are p.
        weights: The diagonals of A and of B diag(A)⁻¹ Bᵀ, in size.
    """

    solver: LinearSolver
    unknowns: Unknowns
    multipliers: Array
    weights: Array

    @staticmethod
    def of(solver: LinearSolver, unknowns: Unknowns) -> "SaddlePoint | None":
        """None unless some fields of a mixed space, but not all, are multipliers."""
        space, comm, matrix = unknowns.space, unknowns.comm, solver.matrix
        if not space.ufl_element().is_mixed:
            return None
        multipliers = np.zeros(len(unknowns.free), dtype=bool)
        noise = unknowns.probes()[unknowns.free, :1]
        for k in range(space.num_sub_spaces):
            own = unknowns.of_field(k)[:, None]
            # Under a load on one field, a multiplier's own block does little of the work.
            response = own * solver.solve(own * noise)
            work = [np.vdot(response, x) for x in (multiply(matrix, response), noise)]
            inner, whole = np.abs(total(comm, work))
            multipliers |= own[:, 0] & bool(inner < 0.7 * whole)
        if not 0 < comm.allreduce(int(multipliers.sum())) < unknowns.count:
            return None
        return SaddlePoint(solver, unknowns, multipliers, _weights(matrix, multipliers))

    def norm(self, symmetric: bool) -> PETSc.Mat:
        """A or −A on u if that is an energy, and otherwise the weights."""
        matrix, comm = self.solver.matrix, self.unknowns.comm
        count = comm.allreduce(int(self.multipliers.sum()))
        sign = -1 if total(comm, diagonal(matrix) @ ~self.multipliers) < 0 else 1
        negative = count if sign > 0 else self.unknowns.count - count
        vector = matrix.createVecRight()
        if not (symmetric and negative_pivots(self.solver.ksp) == negative):
            vector.array[:] = self.weights
            return PETSc.Mat().createDiagonal(vector)
        norm = matrix.copy()
        norm.scale(sign)
        vector.array[:] = ~self.multipliers
        norm.diagonalScale(vector, vector)
        vector.array[:] = self.weights * np.where(self.multipliers, 1, 1e-10)
        norm.setDiagonal(vector, PETSc.InsertMode.ADD)
        return norm

    def extend(
        self,
        basis: Basis,
        candidates: Array,
        lost: float,
        most: int,
        admissible: Callable[[Array], Array],
    ) -> int:
        """As `Basis.extend`. The two parts of a candidate count alike, whatever their units.

        `admissible` takes any null space out of some vectors.
        """
        before, sizes = basis.size, basis.norms(candidates)

        def part(own: Array) -> Array:
            vectors = admissible(candidates * own[:, None])
            norms = basis.norms(vectors)
            return vectors * np.where(norms > _ROUND_OFF * sizes, sizes / norms, 0)

        if added := basis.extend(part(self.multipliers), lost, before + (most - before) // 3):
            lifted = self.solver.solve(self.weights[:, None] * basis.vectors(-added))
            lifted = admissible(lifted * ~self.multipliers[:, None])
            basis.extend(basis.normalised(lifted), 1e-10, most)
        basis.extend(part(~self.multipliers), lost, most)
        return basis.size - before


def _weights(matrix: PETSc.Mat, multipliers: Array) -> Array:
    sizes = np.abs(diagonal(matrix))
    stiff = ~multipliers & (sizes > 0)
    compliance = matrix.createVecRight()
    compliance.array[:] = np.divide(1, np.sqrt(sizes), out=np.zeros_like(sizes), where=stiff)
    scaled = matrix.copy()
    scaled.diagonalScale(None, compliance)
    starts, _, entries = scaled.getValuesCSR()
    rows = np.repeat(np.arange(len(sizes)), np.diff(starts))
    schur = np.bincount(rows, np.abs(entries) ** 2, len(sizes))
    scaled.destroy(), compliance.destroy()
    weights = np.where(stiff, sizes, sizes + schur)
    # A multiplier of a multiplier, such as that of the mean pressure, has neither.
    comm = matrix.comm.tompi4py()
    whole, count = total(comm, [weights[multipliers].sum(), multipliers.sum()])
    return np.where(weights > 0, weights, whole / count)
