"""A linear problem on a reduced basis.

One basis holds the solutions and the outputs' adjoints, so that an output's error is the product
of their two errors. A residual passed through the nominal factorisation estimates that error, and
gives the vector that mends it.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._costs import Effort
from .._parallel import everywhere, total
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.operators import Load
from ..forms.separation import NotSeparable, parameters_in
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible, combined
from ..outputs.functionals import Output, SpatialMaximum
from ..solvers.basis import Basis
from .batch import Batch, Pair
from .contrast import Contrast
from .corrections import Convergence, Iteration, Refined, Solving
from .engine import ReducedEquations, State, Wish
from .linear_system import LinearModel, LinearSystem, solution_and_adjoints
from .readout import Hidden, Readout

GRADIENT_ACCURACY = 3e-3
_MANY_CELLS = 500  # an output that looks at more is worth separating
_TRIED = 32  # samples that show where peaks may lie
_MOST_SAFETY = 6.0
_PAIRED = 2  # up to so many linear outputs, their adjoints save more passes than they cost


@dataclass(frozen=True)
class _Narrow:
    """A readout of few cells for one basis and some `t`, with its `observed` rows of that basis."""

    readout: Readout
    basis: Array
    observed: Array
    points: list[Array]

    def serves(self, batch: Batch) -> bool:
        """Whether it is for these samples. Collective."""
        known = (everywhere(batch.inputs.comm, batch.t[0] == t) for t in self.points)
        return self.basis is batch.blocks[0] and len(batch.t) == 1 and any(known)


@dataclass(frozen=True)
class Indirect:
    """What equations need whose terms were fitted.

    Attributes:
        stiffness: Its terms at one point, as in `FittedForms.direct`.
        outputs: The terms of the linear ones, by their numbers.
        prescribed: The Dirichlet values, in place of the full model's.
    """

    hidden: Hidden
    stiffness: Sequence[Term]
    outputs: dict[int, list[Term]]
    prescribed: DirichletLifting


class LinearEquations(ReducedEquations):
    """Galerkin solutions, and their outputs.

    Args:
        xi: A typical sample.
    """

    def __init__(
        self,
        full: LinearModel,
        stiffness: Sequence[Term],
        loads: Sequence[Term],
        xi: Array,
        tolerance: float,
        indirect: Indirect | None = None,
    ):
        self._full = full
        self._comm = full.inputs.comm
        self._typical_xi = xi
        self._tolerance = tolerance
        self._prescribed = (indirect or full).prescribed
        outputs = list(full.outputs.values())
        if indirect:
            wide, hidden, watched = indirect.outputs, indirect.hidden, indirect.stiffness
        else:
            wide = {k: terms for k, x in enumerate(outputs) if (terms := self._separated(x))}
            hidden, watched = None, stiffness
        self._wide = {k: f"output {k}" for k in wide}
        self._narrow: _Narrow | None = None
        self._readout = Readout(outputs, full.u, wide, hidden)
        self.unknowns = full.unknowns
        self.forms = {"K": stiffness, "f": loads} | {self._wide[k]: x for k, x in wide.items()}
        self._contrast = Contrast(watched, [], full.inputs, self.unknowns.space.mesh)
        self.observed = self._readout.observed
        self.affordable = int(np.clip(2e6 / self.unknowns.count, 24, 96))
        self.local_strains = any(x.is_local_strain for x in outputs)
        slow = self._comm.allreduce(len(self.observed)) > self.unknowns.count / 2
        self.effort = Effort(solve=28, correction=1 + 2 * slow, dense=0.7)
        self.residuals = 4 if self.unknowns.large else 16

    def _separated(self, output: Output) -> list[Term]:
        """The terms of a linear output that would be slow to assemble in each sample, or none."""
        wide = self._comm.allreduce(len(output.cells)) > _MANY_CELLS and parameters_in(output.form)
        if wide and output.plain:
            with suppress(NotSeparable):
                return Load(output.slope, self._full.unknowns).terms(self._full.inputs)
        return []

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
        self._system = system = self._new_system()
        self.nominal = system.nominal
        self.symmetric = ("K",) if system.symmetric else ()
        self.lifting = system.lifting
        return snapshots

    def _new_system(self) -> LinearSystem:
        return LinearSystem(self._full, prescribed=self._prescribed)

    def snapshots(self) -> Array:
        return solution_and_adjoints(self._full)[self.unknowns.free]

    def extend(self, basis: Basis, candidates: Array, lost: float) -> int:
        return self._system.extend(basis, candidates, lost, self.most_vectors)

    def _values(self, batch: Batch, u: Array) -> Array:
        """The outputs, for a local column of each sample."""
        values = self._readout.values(batch, u[self.observed].T)
        for k, name in self._wide.items():
            values[:, k] += total(self._comm, np.sum(np.hstack(batch.full(name)) * u, axis=0))
        return values

    def _loads(self, batch: Batch, u: Array, k: int, sense: int = 0) -> Array:
        """This rank's part of an output's derivatives by such columns."""
        if k in self._wide:
            return np.hstack(batch.full(self._wide[k]))
        readout = self._readout
        return readout.local(readout.slopes(batch, u[self.observed].T, k, sense, direct=False)[0])

    def _scale(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self._least) + 1e-300

    def prepare(self, batch: Callable[..., Batch], xi: Array, points: Sequence[Array]) -> None:
        """Find the cells in which the samples may have their peaks."""
        self._narrow = None
        outputs = self._readout.outputs
        cells = self._comm.allreduce(
            sum(len(x.cells) for x in outputs if isinstance(x, SpatialMaximum))
        )
        if len(xi) < 4 * _TRIED or cells <= _MANY_CELLS:
            return
        remote = np.argsort(-np.linalg.norm(xi, axis=1))[: _TRIED // 2]
        trials = [batch(t, np.r_[remote, : _TRIED // 2]) for t in points]
        readout = self._readout.narrowed(
            (x, self._system.solutions(x) @ x.observed.T) for x in trials
        )
        basis = trials[0].blocks[0]
        self._narrow = _Narrow(readout, basis, basis[readout.observed], list(points))

    def solve(self, batch: Batch) -> State:
        u = self._system.solutions(batch)
        if self._narrow and self._narrow.serves(batch):
            values = self._narrow.readout.values(batch, u @ self._narrow.observed.T)
        else:
            values = self._readout.values(batch, u @ batch.observed.T)
        for k, name in self._wide.items():
            values[:, k] += np.sum(batch.projected[name] * u, axis=1)
        return State(_finite(values), u[..., None], self._contrast.of(batch.xi, batch.t).novelty)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        u = state.coefficients[..., 0]
        if name := self._wide.get(output):
            loads, direct = batch.projected[name], batch.gradient([Pair(name, 1, u)])
        else:
            loads, direct = self._readout.slopes(batch, u @ batch.observed.T, output, sense)
            loads = total(self._comm, loads @ batch.observed)
        return combined((1, direct), (1, self._system.gradient(batch, u, loads)))

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        system, free = self._system, self.unknowns.free
        system.require_no_resonance(batch)
        state = self.solve(batch)
        u = batch.expand(state.coefficients[..., 0].T)
        forces = system.residuals(batch, u)
        mended = system.nominal.solve(forces.copy())
        errors = _finite(self._values(batch, u + mended)) - state.values
        # The nominal solver understates what a soft part gives way.
        softness = 1 / self._contrast.of(batch.xi, batch.t).least[:, None]
        safety = np.clip(softness, system.safety, _MOST_SAFETY)
        corrections = []
        for k in np.flatnonzero(wanted.any(axis=0)).tolist():
            these = np.flatnonzero(wanted[:, k])
            part = batch.part(these)
            loads = self._loads(part, u[:, these], k)
            z, residuals = system.dual_residuals(part, loads)
            # What the reduced adjoint sees of the mending is no error.
            errors[these, k] -= total(self._comm, np.sum((loads - residuals) * mended[:, these], 0))
            shares = np.abs(errors[these, k]) / self._scale(state.values)[these, k]
            # Its work on the residual is the error of the tables, which no basis mends.
            errors[these, k] += total(self._comm, np.sum(z * forces[:, these], axis=0))
            if (poor := 4 * safety[these, 0] * shares > self._tolerance).any():
                dual = system.transposed.solve(residuals[:, poor])
                # An error is the product of the two, so both count for it.
                both = mended[:, these[poor]], dual
                corrections += [Correction(x[free], shares[poor]) for x in both]
        return ErrorEstimate(state.values, safety * np.abs(errors) * wanted, corrections)

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        outputs, primal = self._readout.outputs, self._system.iteration(sample)
        if self._system.resonant:
            return Refined(np.zeros(len(outputs)), np.inf, {})
        if len(outputs) <= _PAIRED and all(output.linear for output in outputs):
            found = yield from self._paired(sample, primal, wish)
        else:
            found = yield from settled(primal, partial(self._values, sample), self._scale, wish)
        if (k := wish.output) is None or found.error == np.inf:
            return found
        u = primal.solution
        load = self._loads(sample, u, k, wish.sense)
        adjoint = self._system.adjoint_iteration(sample, load)
        yield from adjoint.until(GRADIENT_ACCURACY, wish.passes)
        if k in self._wide:
            direct = sample.work_gradient(self._wide[k], u)
        else:
            direct = self._readout.slopes(sample, u[self.observed].T, k, wish.sense)[1]
        through = self._system.exact_gradient(sample, u, adjoint.solution, load)
        return replace(found, gradient=combined((1, direct), (1, through)))

    def _paired(self, sample: Batch, primal: Solving, wish: Wish) -> Iteration[Refined]:
        """Iterate the adjoints too. Their work on the residual leaves the product of two errors."""
        (K,), (f,), start = sample.full("K"), sample.full("f"), primal.solution
        values = self._values(sample, start)[0]
        loads = np.hstack([self._loads(sample, start, k) for k in range(len(values))])
        duals = [self._system.adjoint_iteration(sample, load[:, None]) for load in loads.T]
        z = np.hstack([dual.solution for dual in duals])
        # The adjoint of a compliance or a discharge moves with the solution, and needs no solves.
        factors = self._multiples(f - K @ start, loads - K.T @ z) * self._system.symmetric
        own = {k: duals[k] for k in np.flatnonzero(factors == 0)}
        convergence = Convergence()
        for _ in range(wish.passes // (1 + len(own))):
            for iteration in (primal, *own.values()):
                yield from iteration.advance()
            move = primal.solution - start
            adjoints = z + move * factors
            for k, dual in own.items():
                adjoints[:, [k]] = dual.solution
            residual = f - K @ primal.solution
            found = values + total(self._comm, move.T @ loads + residual.T @ adjoints)[0]
            measure = primal.left * np.max([x.left for x in own.values()] or [primal.left])
            error = np.max(convergence.errors(measure, found) / self._scale(found))
            if self._comm.bcast(error <= wish.accuracy / 2):
                return Refined(found, error, {})
        return Refined(values, np.inf, {})

    def _multiples(self, column: Array, others: Array) -> Array:
        """What multiple of some forces each of some others is, on the free unknowns, or else 0."""
        forces = self.unknowns.restrict(np.hstack([column, others]))
        gram = total(self._comm, forces.T @ forces)
        alike = gram[0, 1:] ** 2 > (1 - 1e-12) * gram[0, 0] * np.diag(gram)[1:]
        return np.divide(gram[0, 1:], gram[0, 0], out=np.zeros(len(alike)), where=alike)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise NotReducible("an output of it was NaN or infinite")
    return values


def settled(
    iteration: Solving, read: Callable[[Array], Array], scale: Callable[[Array], Array], wish: Wish
) -> Iteration[Refined]:
    """Advance until the row of outputs that is `read` from a solution is accurate on a `scale`."""
    convergence = Convergence()
    going = yield from iteration.until(100 * wish.accuracy, wish.passes)
    while going:
        values = read(iteration.solution)[0]
        error = np.max(convergence.errors(iteration.left, values) / scale(values))
        if error <= wish.accuracy / 2:
            return Refined(values, error, {})
        going = yield from iteration.until(np.inf, wish.passes)
    return Refined(np.zeros_like(read(iteration.solution)[0]), np.inf, {})
