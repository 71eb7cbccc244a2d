"""Weights of the cells that keep the proof of a local stress sharp on a fine mesh.

With B the stacked square roots of the cells' matrices, R = 2BK⁻¹Bᵀ − I is a reflection. The
energy proof rests on its norm of 1. In a norm with cell weights it is larger, but the weights can
balance the adjoint, which is large near its point, against the solution, which is not.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from .._parallel import chunks, gathered, largest, total
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import multiply
from ..forms.admissibility import limits_at
from ..forms.terms import Limits
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from ..solvers.linear import LinearSolver, negative_pivots
from ..solvers.options import Options
from .shares import Indefinite, Stiffness
from .vertices import Vertices

_DECAYS = 0.75, 0.6, 0.4  # times the dimension: powers of the distance
_LANCZOS_STEPS = 20
_MARGINS = 1.01, 1.1  # over the estimate of the norm, which is from below
_MOST_FEEDBACK = 0.45


@dataclass(frozen=True)
class Weighting:
    """A weight for each owned cell, and a proven limit of ‖R‖ in their norm, over the whole box."""

    weights: Array
    norm: float


class Weigher:
    """Makes weightings for a stiffness, from its matrices in the middle of the box. Collective."""

    def __init__(self, stiffness: Stiffness, unknowns: Unknowns, inputs: Inputs, box: Limits):
        self._stiffness, self._unknowns, self._comm = stiffness, unknowns, inputs.comm
        self._vertices = partial(Vertices, stiffness, inputs, box)
        self._middle = stiffness.weights_at(limits_at(inputs, None, inputs.midpoint))
        self._cells = Cells.of(unknowns.space.mesh)
        self._dimension = unknowns.space.mesh.topology.dim

    def around(self, cells: Array) -> list[Weighting]:
        """One that peaks at some of this rank's cells, if any can be proven."""
        distances = self._distances(cells)
        for decay in _DECAYS if self._contrast < _MOST_FEEDBACK else ():
            weights = distances ** (-decay * self._dimension)
            heavy, light = self._matrix(weights), self._matrix(1 / weights)
            estimate = self._estimate(heavy, light)
            if self._contrast * _reflection(estimate) > _MOST_FEEDBACK:
                continue
            for margin in _MARGINS:
                limit = np.ceil(50 * margin * estimate) / 50  # alike on any number of ranks
                if self._contrast * _reflection(limit) < 1 and self._holds(heavy, light, limit):
                    return [Weighting(weights, self._over_the_box(_reflection(limit)))]
            break
        return []

    def _distances(self, cells: Array) -> Array:
        """From the nearest of some cells, plus its size, over a typical such distance."""
        centres, sizes = self._cells.centres, self._cells.measures ** (1 / self._dimension)
        peaks = gathered(self._comm, np.c_[centres[cells], sizes[cells]])
        found = np.empty(len(self._stiffness.dofs))
        for part in chunks(len(found), peaks.size):
            gaps = np.linalg.norm(centres[part, None] - peaks[:, :-1], axis=2)
            found[part] = (gaps + peaks[:, -1]).min(axis=1)
        return found / np.sqrt(largest(self._comm, found.max(initial=0)) * peaks[:, -1].min())

    @cached_property
    def _contrast(self) -> float:
        """The greatest ‖(A − A₀)(A + A₀)⁻¹‖ of any cell's matrix A, with A₀ that in the middle."""
        scale, middle = self._stiffness.whitened(self._middle)
        ratio = 1.0
        try:
            for x in self._vertices():
                above = middle.greatest(x.whitened.matrices) * x.scale * (1 + x.doubt) / scale
                ratio = np.max(np.r_[ratio, above, x.softness(scale, middle)])
        except Indefinite:
            return 1.0
        ratio = largest(self._comm, float(ratio))
        return (ratio - 1) / (ratio + 1)

    def _over_the_box(self, norm: float) -> float:
        return float(np.sqrt(1 + (norm**2 - 1) / (1 - self._contrast * norm) ** 2))

    def _matrix(self, weights: Array) -> PETSc.Mat:
        tensors = self._stiffness.shares(self._middle).whole()
        tensors *= weights[:, None, None]
        return self._unknowns.matrix_of(self._stiffness.dofs, tensors)

    def _factorised(self, matrix: PETSc.Mat) -> LinearSolver:
        # A root that is factorised in parallel would not count its negative pivots.
        options = Options("dh_proof_", {"mat_mumps_icntl_13": 1}, inherits=False)
        return LinearSolver(matrix, options, "cholesky")

    @cached_property
    def _solver(self) -> LinearSolver:
        return self._factorised(self._matrix(np.ones(len(self._stiffness.dofs))))

    def _estimate(self, heavy: PETSc.Mat, light: PETSc.Mat) -> float:
        """That of the projector's norm, whose square is the greatest eigenvalue of K⁻¹HK⁻¹L."""
        solve = self._solver.solve
        start, inner = self._unknowns.free_probes[:, :1], partial(multiply, light)
        return _lanczos(lambda x: solve(multiply(heavy, solve(inner(x)))), inner, start, self._comm)

    def _holds(self, heavy: PETSc.Mat, light: PETSc.Mat, limit: float) -> bool:
        """It is a limit if H/limit² − K L⁻¹K is negative definite, which an inertia count shows."""
        K = self._solver.matrix
        blocks = [[light * (1 / limit), K], [K, heavy * (1 / limit)]]
        nested = PETSc.Mat().createNest(blocks, comm=self._comm)
        solver = self._factorised(nested.convert("aij", PETSc.Mat()))
        try:
            solver.solve(np.ones((2 * len(self._unknowns.free), 1)))
            return negative_pivots(solver.ksp) == self._unknowns.count
        except RuntimeError:
            return False
        finally:
            solver.ksp.destroy()


def _reflection(projector: float) -> float:
    """The norm of 2P − I, given that of the projector P."""
    return projector + np.sqrt(max(projector**2 - 1, 0))


def _lanczos(
    operator: Callable[[Array], Array],
    inner: Callable[[Array], Array],
    start: Array,
    comm: MPI.Comm,
) -> float:
    """The root of the greatest Ritz value of an operator that is symmetric in an inner product."""
    basis, images, vector = start[:, :0], start[:, :0], operator(start)
    for _ in range(_LANCZOS_STEPS):
        before = total(comm, vector.T @ inner(vector)).item()
        for _ in range(2):
            vector = vector - basis @ total(comm, basis.T @ inner(vector))
        if (square := total(comm, vector.T @ inner(vector)).item()) <= 1e-16 * before:
            break
        basis = np.c_[basis, vector / np.sqrt(square)]
        images = np.c_[images, vector := operator(basis[:, -1:])]
    return float(np.sqrt(linalg.eigvalsh(total(comm, basis.T @ inner(images)))[-1]))
