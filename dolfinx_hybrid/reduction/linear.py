"""A linear problem on a reduced basis.

One basis holds the solutions and the outputs' adjoints, so that an output's error is the product
of their two errors. A residual passed through the nominal factorisation estimates that error, and
gives the vector that mends it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from .._costs import Effort
from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.dofs import Unknowns
from ..assembly.operators import diagonal
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible, combined
from ..outputs.functionals import Output
from ..parameters.inputs import Inputs
from ..solvers.basis import Basis
from ..solvers.linear import LinearSolver, negative_pivots
from ..solvers.linear_system import Equations
from .batch import Batch, Pair
from .corrections import Anderson, Iteration, Nominal, Refined
from .engine import ReducedEquations, State, Wish, shared_out
from .readout import Readout
from .saddle_point import SaddlePoint

SAFETY = 1.5  # the nominal stiffness is not the sample's
_GRADIENT_ACCURACY = 1e-3
_ROUND_OFF = 1e-9  # of a solution, which a residual need not fall below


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


class LinearSystem:
    """K u = f on a basis, whatever is read from it. Collective.

    A solution's coefficients are the basis', and then the Dirichlet shapes'. It is made just
    after a nominal solve.

    Attributes:
        nominal, transposed: The solvers of that.
        lifting: The Dirichlet shapes.
    """

    def __init__(self, full: LinearModel):
        self._full = full
        self._comm = full.inputs.comm
        self.symmetric = full.equations.symmetric
        self.lifting = full.prescribed.shapes()
        solver = full.equations.frozen().roughly()
        self._saddle = None
        if self._is_energy(solver):
            norm = solver.matrix
        elif saddle := SaddlePoint.of(solver, full.unknowns):
            self._saddle = saddle
            norm = saddle.norm(self.symmetric)
        else:
            norm = _diagonal_norm(solver.matrix, full.u.x.array.real[full.unknowns.free])
        self.nominal = Nominal(full.unknowns, solver, norm)
        self.transposed = self.nominal if self.symmetric else replace(self.nominal, transpose=True)

    def _is_energy(self, solver: LinearSolver) -> bool:
        negative = negative_pivots(self._full.equations.solver.ksp) if self.symmetric else 1
        if negative is None:  # an iterative solver does not count them
            return bool(total(self._comm, np.sum(diagonal(solver.matrix) <= 0)) == 0)
        return negative == 0

    def extend(self, basis: Basis, candidates: Array, lost: float, most: int) -> int:
        """As `Basis.extend`."""
        if self._saddle:
            return self._saddle.extend(basis, candidates, lost, most)
        return basis.extend(candidates, lost, most)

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
        given = self._full.prescribed.factors(batch.inputs, batch.xi, batch.t)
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
        return self._full.prescribed.gradient(reactions, batch.inputs.with_intervals)

    def mending(self, batch: Batch, u: Array) -> Array:
        """What the nominal solver would add to a local column for each sample."""
        sides = zip(batch.full("f"), batch.full("K"), u.T, strict=True)
        return self.nominal.solve(np.hstack([f - K @ own[:, None] for f, K, own in sides]))

    def dual_residuals(self, batch: Batch, loads: Array) -> Array:
        """This rank's part of those of the reduced adjoints, under a local load for each sample."""
        z = batch.expand(self.adjoints(batch, batch.project(loads).T).T)
        pushed = [K.T @ own for K, own in zip(batch.full("K"), z.T, strict=True)]
        return loads - np.column_stack(pushed)

    def iteration(self, sample: Batch) -> Anderson:
        """One for a sample's full equations, from its reduced solution."""
        (K,), (f,) = sample.full("K"), sample.full("f")
        return Anderson(self.nominal, lambda u: f - K @ u, sample.expand(self.solutions(sample).T))

    def exact_gradient(
        self, sample: Batch, u: Array, load: Array, passes: int
    ) -> Iteration[Gradient]:
        """As `gradient`, for one sample's corrected solution and a local load, as columns."""
        (K,) = sample.full("K")
        start = sample.expand(self.adjoints(sample, sample.project(load).T).T)
        adjoint = Anderson(self.transposed, lambda z: load - K.T @ z, start)
        yield from adjoint.until(_GRADIENT_ACCURACY, passes)
        z = adjoint.solution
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


class LinearEquations(ReducedEquations):
    """Galerkin solutions, and their outputs.

    Args:
        xi: A typical sample.
    """

    effort = Effort(solve=45, correction=1, dense=0.7)

    def __init__(
        self,
        full: LinearModel,
        stiffness: Sequence[Term],
        loads: Sequence[Term],
        xi: Array,
        tolerance: float,
    ):
        self._full = full
        self._comm = full.inputs.comm
        self._typical_xi = xi
        self._tolerance = tolerance
        self._readout = Readout(list(full.outputs.values()), full.u)
        self.unknowns = full.unknowns
        self.forms = {"K": stiffness, "f": loads}
        self.observed = self._readout.observed
        self.affordable = int(np.clip(2e6 / self.unknowns.count, 24, 96))
        self.residuals = 4 if self.unknowns.large else 16

    def start(self) -> Array:
        full, inputs = self._full, self._full.inputs
        # Away from the middle, a load or an advection that is zero there shows itself.
        inputs.set(self._typical_xi, inputs.scattered(1)[0])
        sizes = np.abs(list(full.solve().values()))
        away = self.snapshots()
        self.floor = 100 * np.array([output.noise() for output in self._readout.outputs])
        self._least = np.maximum(0.1 * sizes, self.floor)
        inputs.reset()
        full.solve()
        snapshots = np.hstack([away, self.snapshots()])
        self._system = system = LinearSystem(full)
        self.nominal = system.nominal
        self.symmetric = ("K",) if system.symmetric else ()
        self.lifting = system.lifting
        return snapshots

    def snapshots(self) -> Array:
        solution = self._full.solution("").x.array.real.copy()
        outputs = self._readout.outputs
        for output in outputs:
            output.aim(0)
        adjoints = self._full.adjoint(np.column_stack([x.load() for x in outputs]))
        return np.c_[solution, adjoints][self.unknowns.free]

    def extend(self, basis: Basis, candidates: Array, lost: float) -> int:
        return self._system.extend(basis, candidates, lost, self.most_vectors)

    def _values(self, batch: Batch, solutions: Array) -> Array:
        values = self._readout.values(batch, solutions)
        if not np.isfinite(values).all():
            raise NotReducible("an output of it was NaN or infinite")
        return values

    def _scale(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self._least) + 1e-300

    def solve(self, batch: Batch) -> State:
        coefficients = self._system.solutions(batch)
        return State(self._values(batch, coefficients @ batch.observed.T), coefficients[..., None])

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        u = state.coefficients[..., 0]
        loads, direct = self._readout.slopes(batch, u @ batch.observed.T, output, sense)
        through = self._system.gradient(batch, u, total(self._comm, loads @ batch.observed))
        return combined((1, direct), (1, through))

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        system, readout, free = self._system, self._readout, self.unknowns.free
        state = self.solve(batch)
        u = batch.expand(state.coefficients[..., 0].T)
        mended = system.mending(batch, u)
        errors = self._values(batch, (u + mended)[self.observed].T) - state.values
        corrections = []
        for k in np.flatnonzero(wanted.any(axis=0)):
            these = np.flatnonzero(wanted[:, k])
            part, own = batch.part(these), u[self.observed][:, these].T
            loads = readout.local(readout.slopes(part, own, k, 0, direct=False)[0])
            residuals = system.dual_residuals(part, loads)
            # What the reduced adjoint sees of the mending is no error.
            errors[these, k] -= total(self._comm, np.sum((loads - residuals) * mended[:, these], 0))
            shares = np.abs(errors[these, k]) / self._scale(state.values)[these, k]
            if (poor := shares > self._tolerance / 6).any():
                dual = system.transposed.solve(residuals[:, poor])
                # An error is the product of the two, so both count for it.
                both = mended[:, these[poor]], dual
                corrections += [Correction(x[free], shares[poor]) for x in both]
        return ErrorEstimate(state.values, SAFETY * np.abs(errors) * wanted, corrections)

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        readout, iteration = self._readout, self._system.iteration(sample)
        found = yield from settled(iteration, sample, readout, self._scale, wish)
        if wish.output is None or found.error == np.inf:
            return found
        u = iteration.solution
        loads, direct = readout.slopes(sample, u[self.observed].T, wish.output, wish.sense)
        through = yield from self._system.exact_gradient(
            sample, u, readout.local(loads), wish.passes
        )
        return replace(found, gradient=combined((1, direct), (1, through)))


def settled(
    iteration: Anderson,
    sample: Batch,
    readout: Readout,
    scale: Callable[[Array], Array],
    wish: Wish,
) -> Iteration[Refined]:
    """Advance until the outputs stand still, against their `scale`, while the residual falls."""
    accuracy, before = 20 * wish.accuracy, None
    while (yield from iteration.until(accuracy, wish.passes)):
        values = readout.values(sample, iteration.solution[readout.observed].T)[0]
        error = np.inf if before is None else np.max(np.abs(values - before) / scale(values))
        if error <= wish.accuracy / 2:
            return Refined(values, error, {})
        accuracy, before = max(iteration.left / 5, _ROUND_OFF), values
    return Refined(np.zeros(len(readout.outputs)), np.inf, {})
