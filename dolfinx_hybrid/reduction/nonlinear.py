"""A nonlinear problem on a reduced basis.

A solution is the nominal one plus a combination of the basis, which also holds the outputs'
adjoints. It starts from the root of a Taylor series, and one or a few steps on the true, projected
residual finish it. So no tangent is assembled, and yet every cell has its say in every sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from .._costs import Effort
from .._parallel import chunks, largest, total
from .._typing import Array
from ..assembly.operators import diagonal, multiply
from ..interfaces import Correction, ErrorEstimate, Gradient, Unpromising, combined
from ..solvers.basis import Basis
from .batch import Batch
from .corrections import Anderson, Iteration, Refined
from .engine import ReducedEquations, State, Wish
from .linear import settled
from .linear_system import LinearSystem, solution_and_adjoints
from .residual import NonlinearModel, Residual, TidyReadout, borrowed
from .roots import broyden, newton, within
from .taylor import Taylor

_ROUND_OFF = 1e-9  # of a solution
_ITERATION_SHARE = 0.3  # of the tolerance. The rest is the basis'.
_LEAST_RATIO = 0.1  # of a step to the last, that is trusted to last
_ADJOINT_STEP = 1e-2  # relative. What is left after such a step is smaller still.
_GRADIENT_ACCURACY = 1e-3
_SAMPLES_A_DIRECTION = 50  # that repay the tangents which fit the series along it
_MOST_DIRECTIONS = 4
_TYPICAL = 64  # samples that show those directions
_LEAST_STIFFNESS = 0.1  # beside the nominal one, of a sample that is surely before a limit point


class NonlinearEquations(ReducedEquations):
    """Galerkin solutions of R(u) = 0, and their outputs.

    The lifting is the nominal solution, and its derivatives by the Dirichlet variables.

    Args:
        xi: A typical sample.
    """

    effort = Effort(solve=120, correction=2, dense=3, calls=30)

    def __init__(self, full: NonlinearModel, xi: Array, tolerance: float):
        self._full = full
        self._comm = full.inputs.comm
        self._typical_xi = xi
        self._tolerance = tolerance
        self._readout = TidyReadout(list(full.outputs.values()), full.u)
        self._residual = Residual(full)
        self._widest = largest(self._comm, full.unknowns.size)
        self.unknowns = full.unknowns
        self.observed = self._readout.observed
        self.affordable = int(np.clip(2e6 / self.unknowns.count, 24, 96))
        self.residuals = 4 if self.unknowns.large else 16

    def start(self) -> Array:
        full, free = self._full, self.unknowns.free
        full.inputs.reset()
        try:
            full.solve()
            snapshots = self.snapshots()
        except (RuntimeError, ValueError) as error:
            raise Unpromising("its nominal model cannot be solved") from error
        origin = full.solution("").x.array.real.copy()
        self._system = system = LinearSystem(full)
        self.nominal = system.nominal
        self.symmetric = ("K",) if system.symmetric else ()
        shapes = system.lifting[:, 1:]
        slopes = full.response(0 * shapes, shapes) if shapes.shape[1] else shapes
        self._given = np.concatenate([[], *(p.present() for p in full.prescribed.parameters)])
        self.lifting = np.c_[origin - slopes @ self._given, slopes]
        self._weights = np.abs(diagonal(self.nominal.norm))[:, None] ** -0.5
        away = self._look_away(origin, slopes)
        self._size = float(np.sqrt(self._products(*[np.c_[origin, away]] * 2).max()))
        self._taylor = Taylor(full)
        self.forms = self._taylor.forms
        return np.c_[snapshots, away[free]]

    def _look_away(self, origin: Array, slopes: Array) -> Array:
        """A linear step to a typical sample, which sizes the outputs that are nominally zero."""
        full, inputs, outputs = self._full, self._full.inputs, self._readout.outputs
        t = inputs.scattered(1)
        inputs.set(self._typical_xi, t[0])
        moved = full.prescribed.factors(inputs, self._typical_xi[None], t)[0, 1:] - self._given
        forces = np.nan_to_num(full.linearisation()[0].vector(), posinf=0, neginf=0)
        away = origin - self.nominal.solve(forces[:, None])[:, 0]
        with borrowed(full.u):
            full.u.x.array[:] = away + slopes @ moved
            sizes = np.nan_to_num([abs(x.value()) for x in outputs], posinf=0)
            for output in outputs:
                output.aim(0)
            self._loads = np.array([output.load()[self.observed] for output in outputs])
            self.floor = 100 * np.array([output.noise() for output in outputs])
        self._least = np.maximum(0.1 * sizes, self.floor)
        return away

    def snapshots(self) -> Array:
        found = solution_and_adjoints(self._full)
        if self.lifting is not None:
            given = (p.present() for p in self._full.prescribed.parameters)
            found[:, 0] -= self.lifting @ np.concatenate([[1], *given])
        return found[self.unknowns.free]

    def extend(self, basis: Basis, candidates: Array, lost: float) -> int:
        return self._system.extend(basis, candidates, lost, self.most_vectors)

    def prepare(self, batch: Callable[..., Batch], xi: Array, points: Sequence[Array]) -> None:
        count = min(len(xi) * len(points) // _SAMPLES_A_DIRECTION, _MOST_DIRECTIONS)
        if not (count and self.forms):
            return
        rows = np.arange(min(len(xi), 1 + _TYPICAL // len(points)))
        d = np.vstack([self._first_guesses(batch(t, rows)) for t in points])
        self._taylor.fit(batch(points[0]), d[np.isfinite(d).all(axis=1)], count)

    def _first_guesses(self, batch: Batch) -> Array:
        moved = self._moved(batch)
        return np.c_[self._taylor.roots(batch, moved)[0], moved]

    def _scale(self, values: Array) -> Array:
        return np.maximum(np.abs(values), self._least) + 1e-300

    def _allowed(self, values: Array) -> Array:
        return _ITERATION_SHARE * self._tolerance * self._scale(values)

    def _products(self, left: Array, right: Array) -> Array:
        """Those of pairs of local columns, in the nominal norm."""
        free = self.unknowns.free
        pushed = multiply(self.nominal.norm, right[free])
        return total(self._comm, np.einsum("ij,ij->j", left[free], pushed))

    def _parts(self, batch: Batch, places: Array) -> list[Array]:
        """Some places of a batch, in groups whose full vectors fit in memory."""
        return [places[part] for part in chunks(len(places), max(self._widest, batch.size**2))]

    def _factors(self, batch: Batch) -> Array:
        """The lifting's coefficients."""
        return self._full.prescribed.factors(batch.inputs, batch.xi, batch.t)

    def _moved(self, batch: Batch) -> Array:
        """How far those are from the nominal ones."""
        return self._factors(batch) - np.r_[1, self._given]

    def solve(self, batch: Batch) -> State:
        parts = self._parts(batch, np.arange(len(batch.rows)))
        found = [self._solved(self._residual.hold(batch.part(own))) for own in parts]
        return State(*map(np.concatenate, zip(*found, strict=True)))

    def _solved(self, batch: Batch) -> tuple[Array, Array, Array]:
        """As in `State`. What fails from the series' root is tried with its own tangents."""
        values, x, novelty = self._finished(batch, *self._taylor.roots(batch, self._moved(batch)))
        if len(far := np.flatnonzero(np.isnan(values).any(axis=1))):
            starts = (self._approached(batch.part(own)) for own in far[:, None])
            start, inverses = map(np.array, zip(*starts, strict=True))
            found = self._finished(batch.part(far), start, inverses, np.zeros(start.shape))
            values[far], x[far], novelty[far] = found
        return values, np.c_[np.nan_to_num(x), self._factors(batch)][..., None], novelty

    def _approached(self, sample: Batch) -> tuple[Array, Array]:
        taylor, factors = self._taylor, self._factors(sample)

        def residual(x: Array) -> Array:
            return _projected(
                sample, self._residual.forces(sample, _rows(sample, x[None], factors))
            )[0]

        def inverse(x: Array) -> Array:
            return taylor.inverted(
                self._residual.tangents(sample, _rows(sample, x[None], factors))
            )[0]

        return newton(self._comm, residual, inverse, taylor.inverted(taylor.nominal[None])[0])

    def _finished(
        self, batch: Batch, start: Array, inverses: Array, step: Array
    ) -> tuple[Array, Array, Array]:
        """Outputs, coefficients, and as a novelty the greatest force that is out of balance."""
        given = self._factors(batch)
        imbalance = np.zeros(len(start))
        null_space = self._full.equations.null_space

        def residual(own: Array, x: Array) -> Array:
            forces = self._residual.forces(batch.part(own), _rows(batch, x, given[own]))
            left = null_space.balanced(forces.T) if null_space else forces.T
            scaled = np.abs(self.unknowns.restrict(left)) * self._weights
            imbalance[own] = total(self._comm, scaled.max(axis=0, initial=0), MPI.MAX)
            return _projected(batch, forces)

        def outputs(own: Array, x: Array) -> Array:
            return self._readout.values(batch.part(own), np.c_[x, given[own]] @ batch.observed.T)

        slopes = total(self._comm, self._loads @ batch.observed[:, : batch.size])
        watch = _Watch(outputs, start, np.linalg.norm(slopes, axis=1), self._allowed, self._size)
        x = broyden(self._comm, residual, start, inverses, watch.settled, step)
        values = watch.values
        values[~np.isfinite(np.c_[x, values]).all(axis=1)] = np.nan
        return values, x, imbalance / (self._tolerance * self._size + 1e-300)

    def _adjoints(self, batch: Batch, x: Array, u: Array, loads: Array) -> Array:
        """Local rows under local rows of loads, at the solutions `x` and `u`. They may be NaN."""
        moved, projected = self._moved(batch), _projected(batch, loads)[..., None]

        def residual(own: Array, z: Array) -> Array:
            pushed = self._residual.transposed(batch.part(own), u[own], _rows(batch, z))
            return _projected(batch, pushed - loads[own])

        inverses = self._taylor.inverses(batch, np.c_[x, moved]).mT
        start = (inverses @ projected)[..., 0]
        z = broyden(self._comm, residual, start, inverses, within(_ADJOINT_STEP), start)
        if (far := self._comm.bcast(np.isnan(z).any(axis=1))).any():
            inverses = self._taylor.inverted(self._residual.tangents(batch.part(far), u[far]))
            z[far] = (inverses.mT @ projected[far])[..., 0]
        return _rows(batch, z)

    def _slopes(
        self, batch: Batch, u: Array, k: int, sense: int, direct: bool = True
    ) -> tuple[Array, Gradient]:
        """As `Readout.slopes`, with local rows."""
        loads, parts = self._readout.slopes(batch, u[:, self.observed], k, sense, direct)
        return self._readout.local(loads).T, parts

    def _through(self, batch: Batch, u: Array, z: Array, loads: Array) -> Gradient:
        """The derivatives of the work of some fixed loads on the solutions, by their adjoints."""
        prescribed, wanted = self._full.prescribed, batch.inputs.with_intervals
        parts = [(-1.0, self._residual.gradient(batch, u, z))]
        if any(p in wanted for p in prescribed.parameters):
            reactions = (loads - self._residual.transposed(batch, u, z)) @ self.lifting
            parts.append((1.0, prescribed.gradient(reactions, wanted)))
        return combined(*parts)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        """A sample whose adjoint does not converge loses its outputs, and so is solved in full."""
        found = {p: np.zeros((len(batch.rows), p.entries)) for p in batch.inputs.with_intervals}
        for own in self._parts(batch, _answered(state)):
            part, coefficients = self._residual.hold(batch.part(own)), state.coefficients[own, :, 0]
            u = coefficients @ batch.blocks[0].T
            loads, direct = self._slopes(part, u, output, sense)
            z = self._adjoints(part, coefficients[:, : batch.size], u, loads)
            state.values[own[np.isnan(total(self._comm, z.sum(axis=1)))]] = np.nan
            through = self._through(part, u, np.nan_to_num(z), loads)
            for p, rows in combined((1, direct), (1, through)).items():
                found[p][own] = rows
        return found

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        state = self.solve(batch)
        own, errors = _answered(state), np.zeros(wanted.shape)
        if not len(own):
            if len(batch.rows) >= self.residuals:
                raise Unpromising("its samples are too far from the nominal solution")
            return ErrorEstimate(state.values, errors, [])
        part = self._residual.hold(batch.part(own))
        errors[own], corrections = self._errors(
            part, state.coefficients[own, :, 0], state.values[own], wanted[own]
        )
        return ErrorEstimate(state.values, self._system.safety * errors * wanted, corrections)

    def _mending(self, batch: Batch, u: Array) -> tuple[Array, Array]:
        """Rows of the residuals, and of what the nominal solver would add. NaN counts as zero."""
        forces = np.nan_to_num(self._residual.forces(batch, u), posinf=0, neginf=0)
        return forces, self.nominal.solve(-forces.T).T

    def _softness(self, batch: Batch, u: Array, mended: Array) -> Array:
        """By how much the nominal solver falls short. That is without limit at a limit point."""
        again = self._mending(batch, u + mended)[1]
        squares = self._products(mended.T, mended.T) + (_ROUND_OFF * self._size) ** 2 + 1e-300
        stiffness = 1 - self._products(mended.T, again.T) / squares
        return np.where(stiffness > _LEAST_STIFFNESS, 1 / stiffness.clip(1e-3, 1), np.inf)

    def _errors(
        self, batch: Batch, coefficients: Array, values: Array, wanted: Array
    ) -> tuple[Array, list[Correction]]:
        u, scale, free = coefficients @ batch.blocks[0].T, self._scale(values), self.unknowns.free
        forces, mended = self._mending(batch, u)
        softness = self._softness(batch, u, mended)
        changes = self._readout.values(batch, (u + mended)[:, self.observed]) - values
        errors, corrections = np.zeros(values.shape), []
        for k in np.flatnonzero(wanted.any(axis=0)).tolist():
            these = np.flatnonzero(wanted[:, k])
            part = batch.part(these)
            loads = self._slopes(part, u[these], k, 0, direct=False)[0]
            z = np.nan_to_num(
                self._adjoints(part, coefficients[these, : batch.size], u[these], loads)
            )
            pushed = self._residual.transposed(part, u[these], z)
            # What the reduced adjoint sees of the mending is no error, but its residual's work is.
            work = [np.sum(pushed * mended[these], axis=1), np.sum(z * forces[these], axis=1)]
            seen, unfinished = total(self._comm, work)
            with np.errstate(invalid="ignore"):
                shares = np.abs(softness[these] * (changes[these, k] - seen) - unfinished)
            shares = np.fmin(shares / scale[these, k], 1)
            errors[these, k] = shares * scale[these, k]
            if (poor := shares > self._tolerance / 6).any():
                dual = self._system.transposed.solve(np.nan_to_num(loads - pushed)[poor].T)
                # An error is the product of the two, so both count for it.
                corrections += [
                    Correction(x[free], shares[poor]) for x in (mended[these[poor]].T, dual)
                ]
        return errors, corrections

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        residual = self._residual
        # From the nominal solution, the first step too shows whether it meets any resistance.
        start = _rows(sample, np.zeros((1, sample.size)), self._factors(sample)).T
        iteration = _Wary(self.nominal, lambda u: -residual.forces(sample, u.T).T, start)

        def read(u: Array) -> Array:
            return self._readout.values(sample, u[self.observed].T)

        if not (yield from iteration.until(10 * wish.accuracy, wish.passes)):
            return Refined(np.zeros(len(self._readout.outputs)), np.inf, {})
        found = yield from settled(iteration, read, self._scale, wish)
        if wish.output is None or found.error == np.inf:
            return found
        u = iteration.solution.T
        loads, direct = self._slopes(sample, u, wish.output, wish.sense)
        adjoint = Anderson(
            self._system.transposed,
            lambda z: (loads - residual.transposed(sample, u, z.T)).T,
            np.zeros(u.T.shape),
        )
        if not (yield from adjoint.until(_GRADIENT_ACCURACY, wish.passes)):
            return replace(found, error=np.inf)
        through = self._through(sample, u, adjoint.solution.T, loads)
        return replace(found, gradient=combined((1, direct), (1, through)))


def _rows(batch: Batch, x: Array, factors: Array | None = None) -> Array:
    """Local rows, from the coefficients of the basis and any of the lifting."""
    coefficients = x if factors is None else np.c_[x, factors]
    return coefficients @ batch.blocks[0][:, : coefficients.shape[1]].T


def _projected(batch: Batch, forces: Array) -> Array:
    """The work of this rank's part of some rows of forces on the basis."""
    with np.errstate(invalid="ignore", over="ignore"):
        return batch.project(forces.T).T[:, : batch.size]


def _answered(state: State) -> Array:
    return np.flatnonzero(np.isfinite(state.values).all(axis=1))


class _Watch:
    """Tells when the steps that are yet to come cannot matter to any output.

    Args:
        outputs: Gives those of some samples, from their coefficients.
        gains: The most that a step of unit length changes each output of a typical sample.
        allowed: Gives the errors that some outputs may have.
        size: That of a solution.

    Attributes:
        values: The latest outputs of each sample.
    """

    def __init__(
        self,
        outputs: Callable[[Array, Array], Array],
        start: Array,
        gains: Array,
        allowed: Callable[[Array], Array],
        size: float,
    ):
        self.values = outputs(np.arange(len(start)), np.nan_to_num(start))
        self._outputs = outputs
        self._gains = np.tile(gains, (len(start), 1))
        self._allowed = allowed
        self._size = size
        self._lengths = np.linalg.norm(start, axis=1)
        self._ratios = np.zeros(len(start))

    def settled(self, own: Array, x: Array, step: Array) -> Array:
        """See `broyden`. One step may do little by chance, so the earlier ones count too."""
        values, lengths = self._outputs(own, x), np.linalg.norm(step, axis=1)
        with np.errstate(all="ignore"):
            gains = np.abs(values - self.values[own]) / lengths[:, None]
            self._gains[own] = np.fmax(self._gains[own], gains)
            ratios = np.clip(lengths / self._lengths[own], _LEAST_RATIO, 0.9)
            slowest = np.maximum(ratios, self._ratios[own])
            left = self._gains[own] * (lengths * slowest / (1 - slowest))[:, None]
        self.values[own] = values
        self._lengths[own] = lengths
        self._ratios[own] = ratios
        exact = lengths <= _ROUND_OFF * (self._size + np.linalg.norm(x, axis=1))
        return exact | np.all(left <= self._allowed(values), axis=1)


class _Wary(Anderson):
    """Gives up where it could leap to another branch: if the residual grows, or hardly resists."""

    _least_square = np.inf

    def advance(self) -> Iteration[None]:
        before = self.solution
        yield from super().advance()
        if np.isnan(self.left):
            return
        unknowns, square = self._nominal.unknowns, abs(self._gram[-1, -1])
        # What the combination promises holds for linear equations only, so the true step counts.
        self.left = float(np.sqrt(square / (self._size + 1e-300)))
        if self.left <= _ROUND_OFF:
            return
        move = (self.solution - before)[unknowns.free]
        moved = total(unknowns.comm, np.vdot(move, multiply(self._nominal.norm, move)))
        self._least_square = min(self._least_square, square)
        if square > 4 * self._least_square or moved * _LEAST_STIFFNESS**2 > square:
            self.left = np.nan
