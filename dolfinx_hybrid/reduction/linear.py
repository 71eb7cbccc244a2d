"""A linear problem on a reduced basis.

One basis holds the solutions and the outputs' adjoints, so that an output's error is the product
of their two errors. A residual passed through the nominal factorisation estimates that error, and
gives the vector that mends it. Outputs are the user's own forms, evaluated in their cells alone.
"""

from collections.abc import Iterator, Sequence
from typing import Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.dofs import Unknowns
from ..assembly.operators import diagonal
from ..forms.kernels import cell_dofs
from ..forms.separation import parameters_in
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible, combined
from ..outputs.functionals import Output
from ..parameters.inputs import Inputs
from ..solvers.linear import negative_pivots
from ..solvers.linear_system import Equations
from .engine import Batch, Pair, ReducedEquations, State, shared_out

_SAFETY = 1.5  # the nominal stiffness is not the sample's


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


class LinearEquations(ReducedEquations):
    """Galerkin solutions. Their coefficients are the basis', and then the Dirichlet shapes'.

    Args:
        xi: A typical sample.
    """

    lifting: Array

    def __init__(
        self,
        full: LinearModel,
        stiffness: Sequence[Term],
        loads: Sequence[Term],
        xi: Array,
        tolerance: float,
    ):
        self._full = full
        self._inputs = full.inputs
        self._comm = full.inputs.comm
        self._typical_xi = xi
        self._tolerance = tolerance
        self._outputs = list(full.outputs.values())
        self._cells = np.unique(np.concatenate([output.cells for output in self._outputs]))
        self._held = parameters_in(*(output.form for output in self._outputs))
        self.unknowns = full.unknowns
        self.forms = {"K": stiffness, "f": loads}
        self.observed = np.unique(cell_dofs(self.unknowns.space)[self._cells])
        self.affordable = int(np.clip(2e6 / self.unknowns.count, 24, 96))

    def start(self) -> tuple[PETSc.Mat, Array]:
        full = self._full
        # Away from the middle, a load or an advection that is zero there shows itself.
        self._inputs.set(self._typical_xi, self._inputs.scattered(1)[0])
        sizes = np.abs(list(full.solve().values()))
        away = self.snapshots()
        self.floor = 100 * np.array([output.noise() for output in self._outputs])
        self._least = np.maximum(0.1 * sizes, self.floor)
        self._inputs.reset()
        full.solve()
        snapshots = np.hstack([away, self.snapshots()])
        self._solver = full.equations.frozen().roughly()
        self.symmetric = ("K",) if full.equations.symmetric else ()
        self.lifting = full.prescribed.shapes()
        return self._norm(snapshots), snapshots

    def _norm(self, snapshots: Array) -> PETSc.Mat:
        """The stiffness where it is an energy, and otherwise the size of its diagonal."""
        matrix = self._solver.matrix
        if self.symmetric and not negative_pivots(self._full.equations.solver.ksp):
            return matrix
        weights = matrix.createVecRight()
        size = np.abs(diagonal(matrix))
        # A constraint has no diagonal, so it is weighed by the size of its solution instead.
        squares = snapshots**2
        energy, rest = total(self._comm, [np.sum(size @ squares), squares[size == 0].sum()])
        weights.array[:] = np.where(size > 0, size, energy / (rest or 1.0))
        return PETSc.Mat().createDiagonal(weights)

    def snapshots(self) -> Array:
        solution = self._full.solution("").x.array.real.copy()
        for output in self._outputs:
            output.aim(0)
        adjoints = self._full.adjoint(np.column_stack([x.load() for x in self._outputs]))
        return np.c_[solution, adjoints][self.unknowns.free]

    def _solved(self, matrices: Array, loads: Array, size: int) -> Array:
        def work(own: slice) -> Array:
            A, b = matrices[own, :size, :size], loads[own, :size, None]
            try:
                return np.linalg.solve(A, b)[..., 0]
            except np.linalg.LinAlgError:  # as for a saddle point, until the basis has grown
                return (np.linalg.pinv(A) @ b)[..., 0]

        return shared_out(self._comm, len(matrices), work)

    def _adjoints(self, batch: Batch, loads: Array) -> Array:
        found = self._solved(batch.projected["K"].mT, loads, batch.size)
        return np.pad(found, ((0, 0), (0, self.lifting.shape[1])))

    def _visit(self, batch: Batch, solutions: Array) -> Iterator[int]:
        """Give the outputs' cells each sample's parameters and solution in turn."""
        places = [slice(None) if p.cells is None else self._cells for p in self._held]
        held = [
            (p, at, self._inputs.values(p, batch.xi, batch.t, at))
            for p, at in zip(self._held, places, strict=True)
        ]
        for i, solution in enumerate(solutions):
            self._full.u.x.array[self.observed] = solution
            for p, at, values in held:
                p.assign(values[i % len(values)], at)
            yield i

    def _values(self, batch: Batch, solutions: Array) -> Array:
        parts = [[x.part() for x in self._outputs] for _ in self._visit(batch, solutions)]
        values = total(self._comm, parts)
        if not np.isfinite(values).all():
            raise NotReducible("an output of it was NaN or infinite")
        return values

    def solve(self, batch: Batch) -> State:
        K = batch.projected["K"]
        given = self._full.prescribed.factors(self._inputs, batch.xi, batch.t)
        loads = batch.projected["f"] - (K[..., batch.size :] @ given[..., None])[..., 0]
        coefficients = np.hstack([self._solved(K, loads, batch.size), given])
        return State(self._values(batch, coefficients @ batch.observed.T), coefficients[..., None])

    def adjoint(
        self, batch: Batch, state: State, output: int, sense: int
    ) -> tuple[list[Pair], Gradient]:
        own, varying = self._outputs[output], self._inputs.with_intervals
        u = state.coefficients[..., 0]
        loads = np.empty((len(u), len(self.observed)))
        direct = []
        for i in self._visit(batch, u @ batch.observed.T):
            own.aim(sense)
            loads[i] = own.load()[self.observed]
            direct.append(own.direct(varying))
        loads = total(self._comm, loads @ batch.observed)
        z = self._adjoints(batch, loads)
        reactions = (loads - (z[:, None] @ batch.projected["K"])[:, 0])[:, batch.size :]
        explicit = combined(
            (1, {p: np.vstack([x[p] for x in direct]) for p in direct[0]}),
            (1 / self._comm.size, self._full.prescribed.gradient(reactions, varying)),
        )
        return [Pair("f", 1, z), Pair("K", -1, z, u)], explicit

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        unknowns = self.unknowns
        state = self.solve(batch)
        u = batch.columns @ state.coefficients[..., 0].T
        residuals = [
            batch.apply("f", i) - batch.apply("K", i, u[:, [i]]) for i in range(u.shape[1])
        ]
        primal = self._solver.solve(unknowns.restrict(np.hstack(residuals)))
        mended = unknowns.extend(primal)
        errors = self._values(batch, (u + mended)[self.observed].T) - state.values
        scale = np.maximum(np.abs(state.values), self._least) + 1e-300
        corrections = []
        for k in np.flatnonzero(wanted.any(axis=0)):
            these = np.flatnonzero(wanted[:, k])
            loads, pushed = self._dual_sides(batch.part(these), u[:, these], self._outputs[k])
            errors[these, k] -= total(self._comm, np.sum(pushed * mended[:, these], axis=0))
            shares = np.abs(errors[these, k]) / scale[these, k]
            if (poor := shares > self._tolerance / 6).any():
                residual = unknowns.restrict((loads - pushed)[:, poor])
                dual = self._solver.solve(residual, not self.symmetric)
                # An error is the product of the two, so both count for it.
                corrections += [Correction(x, shares[poor]) for x in (primal[:, these[poor]], dual)]
        return ErrorEstimate(state.values, _SAFETY * np.abs(errors) * wanted, corrections)

    def _dual_sides(self, batch: Batch, u: Array, output: Output) -> tuple[Array, Array]:
        """Both sides of an output's full adjoint equations, at the reduced solutions."""
        loads = np.empty(u.shape)
        for i in self._visit(batch, u[self.observed].T):
            output.aim(0)
            loads[:, i] = output.load()
        reduced = total(self._comm, loads[self.observed].T @ batch.observed)
        z = batch.columns @ self._adjoints(batch, reduced).T
        return loads, np.hstack([batch.apply("K", i, z[:, [i]], True) for i in range(z.shape[1])])
