"""A linear problem on a reduced basis.

One basis holds the solutions and the outputs' adjoints, so that an output's error is the product
of their two errors. A residual passed through the nominal factorisation estimates that error, and
gives the vector that mends it. Outputs are the user's own forms, evaluated in their cells alone.
"""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from petsc4py import PETSc

from .._parallel import chunks, collective, gathered, largest, own_share, total
from .._typing import Array
from ..forms.derivatives import Gradient, combined
from ..forms.kernels import cell_dofs
from ..forms.projection import Projection
from ..forms.separation import parameters_in
from ..forms.terms import Term
from ..parameters.cells import Cells
from .assembly import diagonal
from .base import NotReducible, ReducedModel
from .basis import Basis
from .linear_solver import negative_pivots

if TYPE_CHECKING:
    from .static import StaticProblem


class ReducedStatics(ReducedModel):
    """Galerkin solutions for the samples `xi`. Collective.

    A *state* holds a sample's coefficients of the basis, and then those of the Dirichlet shapes.
    """

    def __init__(
        self,
        problem: "StaticProblem",
        stiffness: Sequence[Term],
        loads: Sequence[Term],
        xi: Array,
        tolerance: float,
    ):
        self._problem, self._inputs, self._comm = problem, problem.inputs, problem.inputs.comm
        self._xi, self._tolerance, unknowns = xi, tolerance, problem.unknowns
        self._outputs = list(problem.outputs.values())
        self._cells = np.unique(np.concatenate([output.cells for output in self._outputs]))
        self._dofs = np.unique(cell_dofs(unknowns.space)[self._cells])
        self._held = parameters_in(*(output.form for output in self._outputs))
        self._widest = largest(self._comm, len(self._dofs))
        self.doubt = np.zeros(len(xi))
        self.affordable = int(np.clip(2e6 / unknowns.count, 24, 96))

        # Away from the middle, a load or an advection that is zero there shows itself.
        self._inputs.set(xi[0], self._inputs.scattered(1)[0])
        self._least = 0.1 * np.abs(list(problem.solve().values()))
        self._solutions: list[Array] = []
        self.corrections: list[tuple[float, Array]] = []
        self.remember()
        self.floor = 100 * np.array([output.noise() for output in self._outputs])
        self._least = np.maximum(self._least, self.floor)
        problem.reset()
        problem.solve()
        self.remember()
        self._solver = problem.equations.frozen().roughly()
        self._symmetric = problem.equations.symmetric
        self.basis = Basis(unknowns, self._norm())
        self._shapes = problem.prescribed.shapes()
        self._stiffness = Projection(stiffness, self._inputs, xi, self._symmetric)
        self._load = Projection(loads, self._inputs, xi)
        if not self.enrich(tolerance):
            raise NotReducible("the solution is zero")

    def _norm(self) -> Any:
        """The stiffness where it is an energy, and otherwise the size of its diagonal."""
        matrix = self._solver.matrix
        if self._symmetric and not negative_pivots(self._problem.equations.solver.ksp):
            return matrix
        weights = matrix.createVecRight()
        size = np.abs(diagonal(matrix))
        # A constraint has no diagonal, so it is weighed by the size of its solution instead.
        states = np.hstack(self._solutions) ** 2
        energy, rest = total(self._comm, [np.sum(size @ states), states[size == 0].sum()])
        weights.array[:] = np.where(size > 0, size, energy / (rest or 1.0))
        return PETSc.Mat().createDiagonal(weights)

    def resample(self, xi: Array) -> None:
        self._xi, self.doubt = xi, np.zeros(len(xi))
        self._stiffness.resample(xi)
        self._load.resample(xi)

    def prepare(self, patterns: Sequence[Array]) -> None:
        cells = Cells.of(self._problem.unknowns.space.mesh)
        for t in patterns:
            for projection in (self._stiffness, self._load):
                projection.tabulate(t, cells, self._tolerance / 2)

    def _solved(self, rows: Array, matrices: Array, loads: Array) -> Array:
        own, size = own_share(self._comm, len(rows)), self.size
        with collective(self._comm):
            try:
                found = np.linalg.solve(matrices[own, :size, :size], loads[own, :size, None])
            except np.linalg.LinAlgError:
                raise NotReducible("a reduced matrix is singular") from None
        return gathered(self._comm, found[..., 0])

    def _states(self, rows: Array, t: Array) -> tuple[Array, Array]:
        """The reduced matrices and the states."""
        matrices = self._stiffness.reduced(rows, t)
        given = self._problem.prescribed.factors(self._inputs, self._xi[rows], t)
        loads = (
            self._load.reduced(rows, t) - (matrices[..., self.size :] @ given[..., None])[..., 0]
        )
        return matrices, np.hstack([self._solved(rows, matrices, loads), given])

    def _adjoints(self, rows: Array, matrices: Array, loads: Array) -> Array:
        found = self._solved(rows, matrices.mT, loads)
        return np.pad(found, ((0, 0), (0, self._shapes.shape[1])))

    def _visit(self, rows: Array, t: Array, solutions: Array) -> Iterator[int]:
        """Give the outputs' cells each sample's parameters and solution in turn."""
        places = [slice(None) if p.cells is None else self._cells for p in self._held]
        held = [
            (p, at, self._inputs.values(p, self._xi[rows], t, at))
            for p, at in zip(self._held, places, strict=True)
        ]
        for i, solution in enumerate(solutions):
            self._problem.u.x.array[self._dofs] = solution
            for p, at, values in held:
                p.assign(values[i % len(values)], at)
            yield i

    def _values(self, rows: Array, t: Array, solutions: Array) -> Array:
        parts = [[o.part() for o in self._outputs] for _ in self._visit(rows, t, solutions)]
        values = total(self._comm, parts)
        if not np.isfinite(values).all():
            raise NotReducible("an output of it was NaN or infinite")
        return values

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        found = [
            self._evaluate(rows[part], t[part] if len(t) > 1 else t, output, sense)
            for part in chunks(len(rows), max(self.size**2 // 4, self._widest))
        ]
        values, gradients = zip(*found, strict=True)
        return np.concatenate(values), np.concatenate(gradients)

    def _evaluate(
        self, rows: Array, t: Array, output: int | None, sense: int
    ) -> tuple[Array, Array]:
        matrices, states = self._states(rows, t)
        squares = states[:, : self.size] ** 2
        self.doubt[rows] = squares[:, -(self.size // 4 + 1) :].sum(1) / (squares.sum(1) + 1e-300)
        solutions = states @ self._seen.T
        values = self._values(rows, t, solutions)
        if output is None:
            return values, np.empty((len(rows), 0))

        inputs, own = self._inputs, self._outputs[output]
        loads, direct = np.empty(solutions.shape), []
        for i in self._visit(rows, t, solutions):
            own.aim(sense)
            loads[i] = own.load()[self._dofs]
            direct.append(own.direct(inputs.with_intervals))
        loads = total(self._comm, loads @ self._seen)
        adjoints = self._adjoints(rows, matrices, loads)
        by_shape = (loads - (adjoints[:, None] @ matrices)[:, 0])[:, self.size :] / self._comm.size
        stacked: Gradient = {p: np.vstack([x[p] for x in direct]) for p in direct[0]}
        given = self._problem.prescribed.gradient(by_shape, inputs.with_intervals)
        parts = combined(
            (1, stacked),
            (1, given),
            (1, self._load.gradient(rows, t, adjoints)),
            (-1, self._stiffness.gradient(rows, t, adjoints, states)),
        )
        return values, inputs.pullback(self._xi[rows], t, parts, len(rows))

    def estimate(self, rows: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        found = [self._estimate(rows[x], t[x], wanted[x]) for x in chunks(len(rows), 1, 16)]
        values, errors = zip(*found, strict=True)
        return np.concatenate(values), np.concatenate(errors)

    def _estimate(self, rows: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        unknowns = self._problem.unknowns
        matrices, states = self._states(rows, t)
        u = self._columns @ states.T
        residuals = [
            self._load.apply(row, t[i]) - self._stiffness.apply(row, t[i], u[:, [i]])
            for i, row in enumerate(rows)
        ]
        primal = self._solver.solve(unknowns.restrict(np.hstack(residuals)))
        mended, seen = unknowns.extend(primal), u[self._dofs].T
        values = self._values(rows, t, seen)
        errors = self._values(rows, t, seen + mended[self._dofs].T) - values
        scale = np.maximum(np.abs(values), self._least)
        for k in np.flatnonzero(wanted.any(axis=0)):
            these, output = np.flatnonzero(wanted[:, k]), self._outputs[k]
            loads = np.empty((unknowns.size, len(these)))
            for i in self._visit(rows[these], t[these], seen[these]):
                output.aim(0)
                loads[:, i] = output.load()
            reduced = total(self._comm, loads[self._dofs].T @ self._seen)
            z = self._columns @ self._adjoints(rows[these], matrices[these], reduced).T
            pushed = np.hstack(
                [self._stiffness.apply(rows[j], t[j], z[:, [i]], True) for i, j in enumerate(these)]
            )
            errors[these, k] -= total(self._comm, np.sum(pushed * mended[:, these], axis=0))
            shares = np.abs(errors[these, k]) / (scale[these, k] + 1e-300)
            if (poor := shares > self._tolerance / 6).any():
                residual = unknowns.restrict((loads - pushed)[:, poor])
                dual = self._solver.solve(residual, not self._symmetric)
                for share, *pair in zip(shares[poor], primal.T[these[poor]], dual.T, strict=True):
                    self.corrections.append((share, np.column_stack(pair)))
        # The nominal stiffness is not the sample's.
        return values, 1.5 * np.abs(errors) * wanted

    def remember(self) -> None:
        problem, free = self._problem, self._problem.unknowns.free
        self._solutions.append(problem.solution("").x.array.real[free, None])
        for output in self._outputs:
            output.aim(0)
        loads = np.column_stack([output.load() for output in self._outputs])
        self._solutions.append(problem.adjoint(loads)[free])

    def enrich(self, tolerance: float) -> bool:
        added = 0
        if self._solutions:
            solutions = self.basis.normalised(np.hstack(self._solutions))
            added += self.basis.extend(solutions, min(tolerance, 1e-4) ** 2)
        if kept := [x for x in self.corrections if x[0] > tolerance / 20]:
            # An error is the product of two, so each of its pair counts by its root.
            weights = np.repeat([share for share, _ in kept], 2)
            pairs = self.basis.normalised(np.hstack([pair for _, pair in kept])) * weights**0.5
            added += self.basis.extend(pairs, max(0.02 * weights.sum(), tolerance / 20))
        self._solutions, self.corrections = [], []
        if added:
            self.project()
        return added > 0

    def project(self) -> None:
        self._columns = np.hstack([self.basis.local, self._shapes])
        self._seen = self._columns[self._dofs]
        self._stiffness.use(self._columns)
        self._load.use(self._columns)
