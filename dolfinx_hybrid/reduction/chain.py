"""A chain of linear problems as one block-triangular system, with a basis for each block.

Galerkin's method is then as stable as it is for each problem alone.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._typing import Array
from ..solvers.basis import Basis
from .corrections import Nominal
from .linear import LinearEquations
from .linear_system import LinearModel, LinearSystem

_SAFETY = 2.0  # the errors of the blocks may add up


class ChainEquations(LinearEquations):
    """Those of a problem on a mixed space, each of whose diagonal blocks is positive."""

    def _new_system(self) -> LinearSystem:
        return _Triangular(self._full)


class _Triangular(LinearSystem):
    def __init__(self, full: LinearModel):
        super().__init__(full)
        unknowns, solver = full.unknowns, self.nominal.solver
        parts = (unknowns.space.sub(k) for k in range(unknowns.space.num_sub_spaces))
        self._blocks = [np.isin(unknowns.free, np.ravel(x.collapse()[1])) for x in parts]
        self.safety = _SAFETY
        norm = _diagonal_blocks(solver.matrix, self._blocks)
        self.nominal = Nominal(unknowns, solver, norm)
        self.transposed = Nominal(unknowns, solver, norm, transpose=True)

    def extend(self, basis: Basis, candidates: Array, lost: float, most: int) -> int:
        """The parts of a candidate count alike, whatever their units."""
        before, sizes = basis.size, basis.norms(candidates)
        for own in self._blocks:
            basis.extend(basis.normalised(candidates * own[:, None]) * sizes, lost, most)
        return basis.size - before


def _diagonal_blocks(matrix: PETSc.Mat, blocks: Sequence[Array]) -> Any:
    found, mask = matrix.duplicate(), matrix.createVecRight()
    for own in blocks:
        mask.array[:] = own
        block = matrix.copy()
        block.diagonalScale(mask, mask)
        found.axpy(1.0, block, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        block.destroy()
    return found
