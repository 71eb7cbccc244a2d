"""The linear steps A u_n = B u_(n−1) + loads on a reduced basis, such as those of heat conduction.

The basis holds the states and the outputs' adjoints, so that an output's error is the product of
two errors. A sample's error is estimated on a larger basis of its own: its residuals take few
shapes in time, and the nominal A − (1 − σ) B turns those into the vectors that it lacks. That is
the matrix of a step 1/σ times as long, which suits errors that build up over many steps.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from petsc4py import PETSc
from scipy import linalg

from .._costs import Effort
from .._parallel import chunks, total
from .._typing import Array
from ..assembly.operators import Operator, columnwise, diagonal, multiply, weighted_sum
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, Unpromising, combined, stacked
from ..outputs.series import Readings
from ..parameters.inputs import Inputs
from ..solvers.linear import LinearSolver, SingularMatrix, negative_pivots
from ..solvers.options import Options
from .batch import Batch, Pair
from .contrast import Contrast
from .corrections import Iteration, Nominal, Refined, remaining
from .curved_series import CurvedSeries
from .engine import EnlargingEquations, State, Wish, shared_out
from .known_motion import KnownMotion
from .recurrence import Recurrence

_SAFETY, _MOST_SAFETY = 2.0, 6.0  # one pass of corrections does not mend all of the error
_SHAPES = 24  # in time, of a motion whose residuals are looked at
_FAINT = 1e-2  # a state that has decayed to this share still counts as much as the greatest
_NEW = 1e-8  # the least share of a vector's energy that must lie outside the basis
_KRYLOV = 4  # vectors for each output's adjoint in the first basis
_FEW = 40  # so few unknowns all go into the basis
# The shares of a series' peak against which small values are judged: in a history, and alone.
_FLOOR_OF_HISTORY, _FLOOR = 0.1, 1e-3


@dataclass(frozen=True)
class SteppingForms:
    """The full-order side.

    Attributes:
        operators: "A", and "B" unless the steps are independent.
        terms: Those of each operator, and of "load 0", "output 0" and so on.
        courses: A row of each load's factors, at the start and in each step.
        outputs: Each assembles a linear form: one for each series, and then any further gauges.
        offsets: What each series adds to that.
        curved: Reads the series that are not linear.
        solve: Solves the full problem at the present values.
        states: Gives the numbers of some steps of its last solve, and their local columns.
    """

    inputs: Inputs
    options: Options
    operators: Mapping[str, Operator]
    terms: Mapping[str, Sequence[Term]]
    courses: Array
    outputs: Sequence[Callable[[], Array]]
    offsets: Array
    known: KnownMotion
    readings: Readings
    curved: CurvedSeries | None
    solve: Callable[[], object]
    states: Callable[[], tuple[Array, Array]]
    local_strains: bool


@dataclass(frozen=True)
class _Projected:
    """Samples and their small equations, whose columns are those of the batch times any `turn`."""

    batch: Batch
    small: Recurrence
    turn: Array | None = None

    def in_batch(self, coefficients: Array) -> Array:
        """The same vectors in the batch's columns."""
        return coefficients if self.turn is None else self.turn @ coefficients

    def expand(self, coefficients: Array) -> Array:
        """See `Batch`."""
        return self.batch.expand(self.in_batch(coefficients))


class SteppingEquations(EnlargingEquations):
    """Galerkin steps, and what is read from them. Collective.

    Args:
        xi: A typical sample.
    """

    residuals = 4
    affordable = 24

    def __init__(self, full: SteppingForms, xi: Array, tolerance: float):
        self._full = full
        self._typical_xi = xi
        self._tolerance = tolerance
        self._comm = full.inputs.comm
        self._steps = steps = len(full.readings.times) - 1
        self._loads = [f"load {k}" for k in range(len(full.courses))]
        self._outputs = [f"output {k}" for k in range(len(full.outputs))]
        self.unknowns = full.operators["A"].unknowns
        self.forms = full.terms
        self.local_strains = full.local_strains
        self._contrast = Contrast(full.terms["A"], [], full.inputs, self.unknowns.space.mesh)
        self._needed = np.array([full.readings.needed(k) for k in range(len(full.offsets))])
        self._curved = full.curved.numbers if full.curved else []
        self._read = np.flatnonzero(self._needed[self._curved].any(axis=0))
        share = full.curved.unknowns_read / self.unknowns.count if full.curved else 0
        reading = 1.5 * len(self._read) * share
        calls = len(self._read) * len(self._curved)
        self.effort = Effort(28 + 1.3 * steps + reading, 12 + reading, 6 + steps / 25, calls)

    def start(self) -> Array:
        full, inputs = self._full, self._full.inputs
        # Away from the middle, a load or an advection that is zero there shows itself.
        inputs.set(self._typical_xi, inputs.scattered(1)[0])
        for operator in full.operators.values():
            operator.assemble()
        self.symmetric = [name for name, x in full.operators.items() if x.is_symmetric()]
        sides = self.unknowns.restrict(np.column_stack([x() for x in full.outputs]))
        inputs.set(None, inputs.scattered(1)[0])
        self._known = self._smoothed(full.known, self._factorise())
        self.lifting = self._known.shapes
        first = self._adjoints(sides)
        self.nominal.solver.roughly()
        inputs.set(self._typical_xi, inputs.scattered(1)[0])
        full.solve()
        self.floor = self._floor(sides)
        if self.unknowns.count <= _FEW:
            return self.unknowns.identity()
        return np.hstack([self.snapshots(), first])

    def _factorise(self) -> PETSc.Mat:
        """Make the nominal solvers, and give their matrix on all unknowns."""
        operators, unknowns = self._full.operators, self.unknowns
        symmetric = len(self.symmetric) == len(operators)
        sign = -1.0 if total(self._comm, diagonal(operators["A"].assemble()).sum()) < 0 else 1.0
        # Where the solution grows, a long step's matrix is not positive.
        for share in (1 - self._steps ** (-2 / 3), 0.0):
            self._energy = {"A": sign, "B": -sign * share}
            parts = [(self._energy[name], x.assemble()) for name, x in operators.items()]
            matrix = norm = weighted_sum(parts, None)
            if not symmetric:
                norm = weighted_sum([(0.5, matrix), (0.5, matrix.copy().transpose())], None)
            if solver := self._positive(norm):
                break
        else:
            raise Unpromising("the step's matrix is indefinite, as in a mixed formulation")
        solver = solver if symmetric else LinearSolver(matrix, self._full.options, "lu")
        self.nominal = Nominal(unknowns, solver, norm)
        self._transposed = self.nominal if symmetric else replace(self.nominal, transpose=True)
        return weighted_sum([(self._energy[name], x.whole) for name, x in operators.items()], None)

    def _positive(self, norm: PETSc.Mat) -> LinearSolver | None:
        """The solver of a symmetric matrix, if that is positive."""
        if total(self._comm, np.sum(diagonal(norm) <= 0)):
            return None
        solver = LinearSolver(norm, self._full.options, "cholesky")
        try:
            solver.solve(self.unknowns.free_probes[:, :1])
        except SingularMatrix:
            return None
        return None if negative_pivots(solver.ksp) else solver

    def _smoothed(self, known: KnownMotion, whole: PETSc.Mat) -> KnownMotion:
        """With the Dirichlet values spread into the body, and all shapes of unit energy.

        A jump at the boundary would leave its large negative to the basis.
        """
        unknowns, shapes = self.unknowns, known.shapes.copy()
        if (held := known.courses[:, 0] == 0).any():
            forces = multiply(whole, shapes[: unknowns.owned, held])[unknowns.free]
            shapes[:, held] -= unknowns.extend(self.nominal.solver.solve(forces))
        owned = shapes[: unknowns.owned]
        sizes = np.abs(total(self._comm, np.sum(owned * multiply(whole, owned), axis=0))) ** 0.5
        sizes[sizes == 0] = 1
        return replace(known, shapes=shapes / sizes, courses=known.courses * sizes[:, None])

    def _adjoints(self, sides: Array) -> Array:
        """A Krylov space of the nominal ones."""
        solver, B = self.nominal.solver, self._full.operators.get("B")
        found = [solver.solve(sides, self._transposed.transpose)]
        while B and len(found) < _KRYLOV:
            pushed = columnwise(B.matrix.multTranspose, B.matrix, found[-1])
            found.append(solver.solve(pushed, self._transposed.transpose))
        return np.hstack(found)

    def _floor(self, sides: Array) -> Array:
        """A share of each series' peak in the last solve, or its round-off if it is zero."""
        full, states = self._full, self._full.states()[1]
        vectors = np.array([x() for x in full.outputs[: len(full.offsets)]])
        series = total(self._comm, vectors @ states) + full.offsets[:, None]
        noise = 1e-7 * total(self._comm, np.abs(vectors) @ np.abs(states)).max(axis=1)
        peaks = np.abs(series).max(axis=1)
        peaks[self._curved] = full.curved.sizes if full.curved else []
        numbers = np.array([k for k, _ in full.readings.sources.values()])
        shares = np.where(np.bincount(numbers) > 1, _FLOOR_OF_HISTORY, _FLOOR)
        return np.maximum(shares * peaks, noise)[numbers]

    def snapshots(self) -> Array:
        steps, states = self._full.states()
        known = self._known.shapes @ self._known.coefficients(None)[0][:, steps]
        return (states - known)[self.unknowns.free]

    def _projected(self, batch: Batch) -> _Projected:
        A, count = batch.projected["A"], len(batch.rows)
        B = batch.projected["B"] if "B" in self.forms else np.broadcast_to(0.0, A.shape)
        vectors = np.stack([batch.projected[name] for name in self._loads + self._outputs], axis=2)
        loads, outputs = np.split(vectors, [len(self._loads)], axis=2)
        known = self._known.coefficients(batch)
        known = np.broadcast_to(known, (count, *known.shape[1:]))
        small = Recurrence(A, B, loads, outputs, self._full.courses, known, batch.size)
        return _Projected(batch, small)

    def _states(self, small: Recurrence) -> Array:
        with np.errstate(all="ignore"):  # an unstable sample is left to a full solve
            return shared_out(self._comm, len(small.A), lambda own: small.part(own).states())

    def _series(self, projected: _Projected, states: Array) -> Array:
        """Of shape (samples, series, times)."""
        full = self._full
        series = projected.small.outputs[..., : len(full.offsets)].mT @ states
        series += full.offsets[:, None]
        for i, own in enumerate(series if full.curved else ()):
            assert full.curved
            read = projected.in_batch(states[i][:, self._read])
            sample = projected.batch.part(slice(i, i + 1))
            own[np.ix_(self._curved, self._read)] = full.curved.values(sample, read)
        return series

    def _values(self, projected: _Projected, states: Array) -> Array:
        with np.errstate(all="ignore"):
            values = self._full.readings.values(self._series(projected, states))
        return np.where(np.isfinite(states[..., -1]).all(axis=1)[:, None], values, np.nan)

    def _parts(self, batch: Batch, most: int) -> list[Batch]:
        each = batch.size * (self._steps + 1)
        return [batch.part(x) for x in chunks(len(batch.rows), each, min(most * each, 2**21))]

    def solve(self, batch: Batch) -> State:
        values, coefficients = [], []
        watched = np.unique(np.geomspace(1, self._steps, 4).round().astype(int))
        for projected in map(self._projected, self._parts(batch, len(batch.rows))):
            states = self._states(projected.small)
            values.append(self._values(projected, states))
            coefficients.append(np.nan_to_num(states[..., watched], posinf=0, neginf=0))
        novelty = self._contrast.of(batch.xi, batch.t).novelty
        return State(np.concatenate(values), np.concatenate(coefficients), novelty)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        return stacked([self._gradient(self._projected(x), output) for x in self._parts(batch, 32)])

    def _gradient(self, projected: _Projected, output: int) -> Gradient:
        """That of Σ z_nᵀ (loads + B u_(n−1) − A u_n) and of the output itself."""
        small, readings = projected.small, self._full.readings
        name = readings.names[output]
        k = readings.sources[name][0]
        u = np.nan_to_num(self._states(small), posinf=0, neginf=0)
        picks = np.broadcast_to(readings.picks(name, self._series(projected, u)), u.shape[::2])
        sides, factors, direct = self._sources(projected, k, u, picks)
        z = shared_out(self._comm, len(u), lambda x: small.part(x).adjoints(sides[x], factors[x]))
        later = np.pad(z[..., 1:], ((0, 0), (0, 0), (0, 1)))
        reactions = sides @ factors + small.B.mT @ later - small.A.mT @ z
        wanted = self._full.inputs.with_intervals
        known = self._known.gradient(reactions[:, small.size :] / self._comm.size, wanted)
        slopes = {"A": -z @ u.mT, "B": later @ u.mT}
        slopes |= dict(zip(self._loads, np.moveaxis(z @ small.courses.T, 2, 0), strict=True))
        if k not in self._curved:
            slopes[self._outputs[k]] = np.sum(u * picks[:, None], axis=2)
        pairs = [
            pair
            for form, x in slopes.items()
            if any(
                leaf.source in wanted for term in self.forms.get(form, ()) for leaf in term.leaves
            )
            for pair in self._pairs(projected, form, x)
        ]
        return combined((1, projected.batch.gradient(pairs)), (1, known), (1, direct))

    def _sources(
        self, projected: _Projected, k: int, u: Array, picks: Array
    ) -> tuple[Array, Array, Gradient]:
        """An output's derivatives: by the states, as sides times factors, and the direct ones."""
        curved = self._full.curved
        if curved is None or k not in self._curved:
            return projected.small.outputs[..., [k]], picks[:, None], {}
        found, parts = [], []
        for i, own in enumerate(picks):
            sample = projected.batch.part(slice(i, i + 1))
            by_state, direct = curved.slopes(sample, k, projected.in_batch(u[i]), own)
            found.append(by_state if projected.turn is None else projected.turn.T @ by_state)
            parts.append(direct)
        steps = np.flatnonzero(picks.any(axis=0))
        factors = 1.0 * (steps[:, None] == np.arange(picks.shape[1]))
        factors = np.broadcast_to(factors, (len(u), *factors.shape))
        return np.array(found)[..., steps], factors, stacked(parts)

    def _pairs(self, projected: _Projected, form: str, slopes: Array) -> list[Pair]:
        """Few that give the same derivatives as these by the entries of a projected form."""
        if slopes.ndim == 2:
            return [Pair(form, 1, projected.in_batch(slopes.T).T)]
        left, sizes, right = self._comm.bcast(np.linalg.svd(slopes))
        count = max(1, np.sum(sizes > 1e-5 * sizes[:, :1], axis=1).max())
        left, right = (projected.in_batch(x[..., :count]) for x in (left, right.mT))
        return [Pair(form, sizes[:, [j]], left[..., j], right[..., j]) for j in range(count)]

    def _step_responses(self, small: Recurrence) -> list[Array]:
        """One sample's adjoints of the sum of each output over time, which span all others."""
        ones = np.ones((1, 1, self._steps + 1))
        each = range(len(self._outputs))
        return self._comm.bcast([small.adjoints(small.outputs[..., [k]], ones)[0] for k in each])

    def _shapes_in_time(self, *motions: Array) -> Array:
        """Few combinations of the steps, as columns, that span the rows of some motions."""
        rows = np.vstack([x / (np.linalg.norm(x) or 1.0) for x in motions])
        scale = _evening(rows)
        _, sizes, mixing = self._comm.bcast(np.linalg.svd(rows * scale, False))
        kept = sizes > 0.1 * np.sqrt(self._tolerance) * sizes[0]
        return (mixing[kept][:_SHAPES] * scale).T

    def _forces(self, projected: _Projected, now: Array, before: Array, transpose: bool) -> Array:
        """This rank's part of B · before − A · now, for columns of coefficients."""
        matrices = {x: projected.batch.full(x)[0] for x in self._full.operators}
        matrices = {
            name: x.T if transpose and name not in self.symmetric else x
            for name, x in matrices.items()
        }
        found = -(matrices["A"] @ projected.expand(now))
        return found + matrices["B"] @ projected.expand(before) if "B" in matrices else found

    def _residuals(self, projected: _Projected, u: Array) -> Array:
        """This rank's part of forces that span what one sample's steps leave out of balance."""
        courses = projected.small.courses[:, 1:]
        mixing = self._shapes_in_time(u[:, 1:], u[:, :-1], *courses[:, None])
        found = self._forces(projected, u[:, 1:] @ mixing, u[:, :-1] @ mixing, False)
        for name, factors in zip(self._loads, courses @ mixing, strict=True):
            found += projected.batch.full(name)[0] * factors
        return found

    def _dual_residuals(self, projected: _Projected) -> Array:
        """The same for its adjoints."""
        found = []
        for name, z in zip(self._outputs, self._step_responses(projected.small), strict=True):
            now, later = z[:, 1:], np.pad(z[:, 2:], ((0, 0), (0, 1)))
            mixing = self._shapes_in_time(now, later, np.ones((1, self._steps)))
            forces = self._forces(projected, now @ mixing, later @ mixing, True)
            found.append(forces + projected.batch.full(name)[0] * mixing.sum(axis=0))
        return np.hstack(found)

    def _enlarged(self, projected: _Projected, u: Array) -> Iteration[_Projected]:
        """One sample after a pass of corrections."""
        primal = yield self.nominal, self._residuals(projected, u)
        dual = yield self._transposed, self._dual_residuals(projected)
        more, small = np.hstack([primal, dual]), projected.small
        batch = replace(projected.batch, blocks=(*projected.batch.blocks, more))
        turn = np.eye(small.A.shape[1]) if projected.turn is None else projected.turn
        turn = linalg.block_diag(turn, np.eye(more.shape[1]))
        A, B = (
            self._bordered(batch, turn, name, x[0]) for name, x in (("A", small.A), ("B", small.B))
        )
        forces = np.hstack([batch.full(name)[0] for name in self._loads + self._outputs])
        vectors = np.r_[np.c_[small.loads[0], small.outputs[0]], total(self._comm, more.T @ forces)]
        energy = self._energy["A"] * A + self._energy["B"] * B
        mixing = self._comm.bcast(_with_new_directions(energy, small.size, more.shape[1]))
        loads, outputs = np.split((mixing.T @ vectors)[None], [len(self._loads)], axis=2)
        A, B = ((mixing.T @ x @ mixing)[None] for x in (A, B))
        size = A.shape[1] - small.known.shape[1]
        small = replace(small, A=A, B=B, loads=loads, outputs=outputs, size=size)
        return _Projected(batch, small, turn @ mixing)

    def _bordered(self, batch: Batch, turn: Array, name: str, small: Array) -> Array:
        """A small matrix, with rows and columns for the batch's last block."""
        more = batch.blocks[-1]
        found = np.pad(small, (0, more.shape[1]))
        if name in self.forms:
            (whole,) = batch.full(name)
            side = other = turn.T @ batch.project(whole @ more)
            if name not in self.symmetric:
                other = turn.T @ batch.project(whole.T @ more)
            found[len(small) :] = other.T
            found[:, len(small) :] = side
        return found

    def _estimate(self, sample: Batch, wanted: Array) -> Iteration[ErrorEstimate]:
        projected = self._projected(sample)
        states = self._states(projected.small)
        values = self._values(projected, states)
        if not np.isfinite(values).all():
            return ErrorEstimate(values, np.zeros(values.shape), [])
        larger = yield from self._enlarged(projected, states[0])
        states = self._states(larger.small)
        # The nominal solver understates what a soft part gives way.
        softness = 1 / self._contrast.of(sample.xi, sample.t).least[0]
        errors = np.abs(self._values(larger, states) - values) * wanted
        errors = self._comm.bcast(np.clip(softness, _SAFETY, _MOST_SAFETY) * errors)
        if not np.isfinite(errors).all():
            raise Unpromising("its steps are not stable on a larger basis")
        share = self._relative(errors, values)
        if share <= self._tolerance / 4 or larger.small.size == sample.size:
            return ErrorEstimate(values, errors, [])
        return ErrorEstimate(values, errors, self._lacking(larger, states[0], sample.size, share))

    def _lacking(self, larger: _Projected, u: Array, size: int, error: float) -> list[Correction]:
        """The leading directions of a sample's states and adjoints beyond the first vectors."""
        found, end = [], larger.small.size
        for motions in ([u], self._step_responses(larger.small)):
            evened = [x * _evening(x) for x in motions]
            beyond = np.hstack([x[size:end] / (np.linalg.norm(x) or 1.0) for x in evened])
            directions, sizes, _ = self._comm.bcast(np.linalg.svd(beyond, False))
            if (kept := sizes > 0.03 * sizes[0]).any():
                coefficients = np.zeros((len(u), kept.sum()))
                coefficients[size:end] = directions[:, kept]
                vectors = larger.expand(coefficients)[self.unknowns.free]
                found.append(Correction(vectors, error * sizes[kept] ** 2 / (sizes @ sizes)))
        return found

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        projected = self._projected(sample)
        states = self._states(projected.small)
        values, change = self._values(projected, states), 0.0
        for _ in range(wish.passes):
            if projected.small.size > self.most_vectors or not np.isfinite(values).all():
                break
            projected = yield from self._enlarged(projected, states[0])
            states = self._states(projected.small)
            before, values = values, self._values(projected, states)
            earlier, change = change, self._relative(np.abs(values - before), values)
            if (error := float(remaining(change, earlier))) <= wish.accuracy / 2:
                gradient = {} if wish.output is None else self._gradient(projected, wish.output)
                return Refined(values[0], error, gradient)
        return Refined(np.zeros(values.shape[1]), np.inf, {})


def _evening(motion: Array) -> Array:
    """Factors for its columns, by which late and faint states count too."""
    sizes = np.linalg.norm(motion, axis=0)
    return 1 / np.maximum(sizes, _FAINT * sizes.max() or 1.0)


def _with_new_directions(energy: Array, size: int, more: int) -> Array:
    """Combinations of columns: the first `size`, what is new in the last `more`, and the rest."""
    energy, units, old = (energy + energy.T) / 2, np.eye(len(energy)), len(energy) - more
    new = units[:, old:].copy()
    new[:size] = -np.linalg.solve(energy[:size, :size], energy[:size, old:])
    sizes = np.sqrt(np.abs(np.diag(energy)[old:]))
    new *= np.divide(1, sizes, out=np.zeros(more), where=sizes > 0)
    shares, mixing = np.linalg.eigh(new.T @ energy @ new)
    kept = shares > _NEW
    return np.c_[units[:, :size], new @ mixing[:, kept] / np.sqrt(shares[kept]), units[:, size:old]]
