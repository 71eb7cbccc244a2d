"""A form's entries in DOLFINx's own sparse format, which assembles thrice as fast as PETSc's."""

from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._parallel import offset
from .._typing import Array
from .dofs import Unknowns


class Entries:
    """This rank's part of a matrix, which PETSc adds up place by place. Collective."""

    def __init__(self, form: Any, unknowns: Unknowns):
        self._local = fem.create_matrix(form)
        self._unknowns = unknowns

    def fill(self, form: Any) -> None:
        """Assemble the compiled form."""
        self._local.data[:] = 0
        fem.assemble_matrix(self._local, form)

    def matrix(self, kept: Array, matrix: Any = None) -> PETSc.Mat:
        """The matrix on some owned unknowns. One that this gave before is refilled."""
        matrix = matrix or self._allocated(kept)
        matrix.setValuesCOO(np.concatenate([self._local.data, np.zeros(len(kept))]))
        return matrix

    def _allocated(self, kept: Array) -> PETSc.Mat:
        """With a diagonal entry in every row, as a factorisation needs. PETSc skips a −1."""
        unknowns, pattern = self._unknowns, self._local.to_scipy(ghosted=True).tocoo()
        diagonal = offset(unknowns.comm, len(kept)) + np.arange(len(kept))
        marks = np.zeros(unknowns.size)
        marks[kept] = diagonal + 1
        # The further columns are those that only other ranks add to.
        numbers = np.full(max(unknowns.size, *pattern.shape), -1)
        numbers[: unknowns.size] = unknowns.accumulate(marks) - 1
        places = (np.r_[numbers[local], diagonal] for local in (pattern.row, pattern.col))
        matrix = PETSc.Mat().create(unknowns.comm)
        matrix.setSizes([(len(kept), None)] * 2)
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(x.astype(PETSc.IntType) for x in places))
        return matrix
