"""K u = f on a reduced basis, and its corrections, whatever is read from its solution."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.dofs import Unknowns
from ..assembly.operators import diagonal
from ..interfaces import Gradient, Unpromising, combined
from ..outputs.functionals import Output
from ..parameters.inputs import Inputs
from ..solvers.basis import Basis
from ..solvers.linear import LinearSolver, negative_pivots
from ..solvers.linear_system import Equations
from .batch import Batch, Pair
from .corrections import Anderson, ConjugateGradients, Nominal, Solving
from .engine import shared_out
from .saddle_point import SaddlePoint

_SAFETY, _SAFETY_WITHOUT_ENERGY = 1.5, 5.0  # the nominal matrix is not the sample's


class LinearModel(Protocol):
    """The full-order side of K u = f."""

    inputs: Inputs
    unknowns: Unknowns
    u: fem.Function
    equations: Equations
    prescribed: DirichletLifting
    outputs: dict[str, Output]

    def solve(self) -> dict[str, float]: ...

    def solution(self, name: str) -> fem.Function: ...

    def adjoint(self, loads: Array) -> Array: ...

    def response(self, loads: Array, prescribed: Array | None = None) -> Array: ...


def solution_and_adjoints(full: LinearModel) -> Array:
    """Those of the last solve and of its outputs, as local columns. Collective."""
    solution = full.solution("").x.array.real.copy()
    for output in full.outputs.values():
        output.aim(0)
    loads = np.column_stack([output.load() for output in full.outputs.values()])
    return np.c_[solution, full.adjoint(loads)]


class LinearSystem:
    """The forms "K" and "f" of a batch. It is made just after a nominal solve. Collective.

    A solution's coefficients are the basis', and then the Dirichlet shapes'.

    Attributes:
        nominal, transposed: The solvers of that.
        lifting: The Dirichlet shapes.
        safety: The factor on an error that the nominal solver estimates.
        resonant: Whether the samples have been found to pass a resonance.
    """

    def __init__(
        self,
        full: LinearModel,
        solver: LinearSolver | None = None,
        prescribed: DirichletLifting | None = None,
    ):
        self._full = full
        self._prescribed = prescribed or full.prescribed
        self._comm = full.inputs.comm
        self.symmetric = full.equations.symmetric
        self._null_space = null_space = full.equations.null_space
        shapes = self._prescribed.shapes()
        self.lifting = null_space.orthogonal(shapes) if null_space else shapes
        solver = solver or full.equations.frozen().roughly()
        self._saddle = None
        self.resonant = False
        self._sign = self._definite_sign(solver)
        if self._sign:
            norm = solver.matrix if self._sign > 0 else -solver.matrix
        elif saddle := SaddlePoint.of(solver, full.unknowns):
            self._saddle = saddle
            norm = saddle.norm(self.symmetric)
        else:
            norm = _diagonal_norm(solver.matrix, full.u.x.array.real[full.unknowns.free])
        self.safety = _SAFETY if self._sign or self._saddle else _SAFETY_WITHOUT_ENERGY
        self.nominal = Nominal(full.unknowns, solver, norm)
        self.transposed = self.nominal if self.symmetric else replace(self.nominal, transpose=True)

    def _definite_sign(self, solver: LinearSolver) -> int:
        """1 or −1 if the matrix times that is an energy, and otherwise 0."""
        if not self.symmetric:
            return 0
        count = self._full.unknowns.count
        negative = negative_pivots(self._full.equations.solver.ksp)
        if negative is None:  # an iterative solver does not count them
            balance = total(self._comm, np.sign(diagonal(solver.matrix)).sum())
        else:
            balance = count - 2 * negative
        return 1 if balance == count else -1 if balance == -count else 0

    def extend(self, basis: Basis, candidates: Array, lost: float, most: int) -> int:
        """As `Basis.extend`."""
        if self._saddle:
            return self._saddle.extend(basis, candidates, lost, most, self._admissible)
        return basis.extend(self._admissible(candidates), lost, most)

    def _admissible(self, vectors: Array) -> Array:
        """On free vectors that are orthogonal to the null space, its multipliers do no work."""
        if not self._null_space:
            return vectors
        unknowns = self._full.unknowns
        return self._null_space.orthogonal(unknowns.extend(vectors))[unknowns.free]

    def _solved(self, matrices: Array, loads: Array, size: int) -> Array:
        def work(own: slice) -> Array:
            A, b = matrices[own, :size, :size], loads[own, :size, None]
            try:
                return np.linalg.solve(A, b)[..., 0]
            except np.linalg.LinAlgError:  # as for a constraint, until the basis has grown
                return (np.linalg.pinv(A) @ b)[..., 0]

        return shared_out(self._comm, len(matrices), work)

    def solutions(self, batch: Batch) -> Array:
        """A row of coefficients for each sample."""
        K = batch.projected["K"]
        given = self._prescribed.factors(batch.inputs, batch.xi, batch.t)
        loads = batch.projected["f"] - (K[..., batch.size :] @ given[..., None])[..., 0]
        return np.hstack([self._solved(K, loads, batch.size), given])

    def adjoints(self, batch: Batch, loads: Array) -> Array:
        """The same for the transposed equations, under rows of projected loads."""
        found = self._solved(batch.projected["K"].mT, loads, batch.size)
        return np.pad(found, ((0, 0), (0, self.lifting.shape[1])))

    def gradient(self, batch: Batch, solutions: Array, loads: Array) -> Gradient:
        """The derivatives of the work of some fixed, projected loads on the solutions."""
        z = self.adjoints(batch, loads)
        reactions = (loads - (z[:, None] @ batch.projected["K"])[:, 0])[:, batch.size :]
        return combined(
            (1, batch.gradient([Pair("f", 1, z), Pair("K", -1, z, solutions)])),
            (1 / self._comm.size, self._by_supports(batch, reactions)),
        )

    def _by_supports(self, batch: Batch, reactions: Array) -> Gradient:
        return self._prescribed.gradient(reactions, batch.inputs.with_intervals)

    def require_no_resonance(self, batch: Batch) -> None:
        """Among resonances, one that the basis lacks leaves next to no residual."""
        if not self.symmetric or self._saddle:
            return
        small = batch.projected["K"][:, : batch.size, : batch.size]
        counts = self._comm.bcast(np.sum(np.linalg.eigvalsh(small) < 0, axis=1))
        if counts.min() < counts.max():
            self.resonant = True
            raise Unpromising("its samples lie on both sides of a resonance")

    def residuals(self, batch: Batch, u: Array) -> Array:
        """This rank's part of those of a local column for each sample."""
        sides = zip(batch.full("f"), batch.full("K"), u.T, strict=True)
        return np.hstack([f - K @ own[:, None] for f, K, own in sides])

    def dual_residuals(self, batch: Batch, loads: Array) -> tuple[Array, Array]:
        """The reduced adjoints under a local load for each sample, and the same for them."""
        z = batch.expand(self.adjoints(batch, batch.project(loads).T).T)
        pushed = [K.T @ own for K, own in zip(batch.full("K"), z.T, strict=True)]
        return z, loads - np.column_stack(pushed)

    def iteration(self, sample: Batch) -> Solving:
        """One for a sample's full equations, from its reduced solution."""
        (K,), (f,) = sample.full("K"), sample.full("f")
        return self._iteration(self.nominal, K, f, sample.expand(self.solutions(sample).T))

    def adjoint_iteration(self, sample: Batch, load: Array) -> Solving:
        """The same for the transposed equations, under a local column."""
        (K,) = sample.full("K")
        start = sample.expand(self.adjoints(sample, sample.project(load).T).T)
        return self._iteration(self.transposed, K if self.symmetric else K.T, load, start)

    def _iteration(self, nominal: Nominal, matrix: Any, load: Array, start: Array) -> Solving:
        if self._sign > 0:
            return ConjugateGradients(nominal, matrix, load, start)
        if (
            self._sign < 0
        ):  # it finds the length of each step, so the solver's sign is of no account
            return ConjugateGradients(nominal, -matrix, -load, start)
        return Anderson(nominal, lambda x: load - matrix @ x, start)

    def exact_gradient(self, sample: Batch, u: Array, z: Array, load: Array) -> Gradient:
        """As `gradient`, for a sample's corrected solution, adjoint and load, as local columns."""
        (K,) = sample.full("K")
        return combined(
            (1, sample.work_gradient("f", z)),
            (-1, sample.work_gradient("K", z, u)),
            (1, self._by_supports(sample, (load - K.T @ z).T @ self.lifting)),
        )


def _diagonal_norm(matrix: PETSc.Mat, solution: Array) -> PETSc.Mat:
    weights = matrix.createVecRight()
    size, squares = np.abs(diagonal(matrix)), solution**2
    # A constraint has no diagonal, so it is weighed by the size of its solution instead.
    energy, rest = total(matrix.comm.tompi4py(), [size @ squares, squares[size == 0].sum()])
    weights.array[:] = np.where(size > 0, size, (energy or 1.0) / (rest or 1.0))
    return PETSc.Mat().createDiagonal(weights)
