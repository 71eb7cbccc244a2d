"""M ü + C u̇ + K u = Σ loads on a reduced basis.

The basis starts from a Krylov space of the nominal model. A sample's error is estimated on a larger
basis of its own: its residuals lie in the span of those of its loads, its inertia and its dampers,
and the nominal factorisation turns those into the vectors that it lacks.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._parallel import chunks, everywhere, total
from .._typing import Array
from ..assembly.operators import multiply
from ..interfaces import (
    Correction,
    ErrorEstimate,
    Gradient,
    NotReducible,
    Unpromising,
    combined,
    stacked,
)
from ..solvers.basis import Basis
from ..solvers.dense_eigen import all_pairs, krylov_pairs
from ..solvers.linear import LinearSolver, negative_pivots
from .batch import Batch, Pair
from .contrast import MOST_FALL, Contrast
from .corrections import Iteration, Nominal, Refined, remaining
from .engine import EnlargingEquations, State, Wish, refined, shared_out
from .modes import DynamicForms, Modes, Motion, Slopes

_SAFETY = 1.5  # one more Krylov step does not mend all of the error
_DIRECTIONS = 32  # of a sample's motion, whose residuals are looked at
_TRIED = 16  # samples on which a shortcut is tried
_FEW = 40  # so few unknowns all go into the basis


@dataclass(frozen=True)
class _Shortcut:
    """Finds a sample's modes in a Krylov space within a basis, of its loads and of M · `seeds`."""

    basis: Array
    seeds: Array
    depth: int


class DynamicEquations(EnlargingEquations):
    """What transients and frequency responses share.

    Args:
        shift: The σ that makes K + σM positive.
        states: Gives some states of the full model's last solve, as real columns.
        starts: Free vectors that the basis must hold exactly, as columns.
    """

    residuals = 4
    affordable = 24

    def __init__(
        self,
        full: DynamicForms,
        shift: float,
        states: Callable[[], Array],
        tolerance: float,
        starts: Array | None = None,
    ):
        self._full = full
        self._shift = shift
        self._states = states
        self._tolerance = tolerance
        self._comm = full.inputs.comm
        self._loads = [f"load {k}" for k in range(len(full.loads))]
        self._outputs = [f"output {k}" for k in range(len(full.outputs))]
        self.unknowns = full.operators["K"].unknowns
        self._starts = np.zeros((len(self.unknowns.free), 0)) if starts is None else starts
        self._moved = not everywhere(self._comm, self._starts == 0)
        self._started: tuple[Array, Array] | None = None
        self._shortcut: _Shortcut | None = None
        self._norm = {"K": 1.0, "M": shift}
        self.forms = full.terms
        mesh = self.unknowns.space.mesh
        self._contrast = Contrast(full.terms["K"], full.terms["M"], full.inputs, mesh)
        self.local_strains = full.local_strains
        self.symmetric = tuple(full.operators)

    @abstractmethod
    def _values(self, modes: Modes) -> Array:
        """The outputs."""

    @abstractmethod
    def _motion(self, modes: Modes) -> Motion:
        """The states that the basis must hold."""

    @abstractmethod
    def _slopes(self, modes: Modes, output: int) -> Slopes:
        """Those of one output."""

    @abstractmethod
    def _floor(self, modes: Modes) -> Array:
        """For the nominal model, the sizes against which the errors of small outputs are judged."""

    def snapshots(self) -> Array:
        return self._states()

    def start(self) -> Array:
        full, unknowns = self._full, self.unknowns
        full.inputs.set(None, full.inputs.scattered(1)[0])  # where no load is zero by chance
        matrices = {name: operator.assemble() for name, operator in full.operators.items()}
        forces = unknowns.restrict(np.column_stack([x() for x in (*full.loads, *full.outputs)]))
        norm = matrices["K"].copy()
        norm.axpy(self._shift, matrices["M"])
        solver = LinearSolver(norm, full.options, "cholesky")
        first = solver.solve(unknowns.identity() if unknowns.count <= _FEW else forces)
        if negative_pivots(solver.ksp):
            raise Unpromising("the stiffness is indefinite, as in a mixed formulation")
        self.nominal = Nominal(unknowns, solver, norm)
        self._held = multiply(norm, self._starts)
        first = np.hstack([self._starts, first])
        basis, before = Basis(unknowns, norm), None
        for complete in self._krylov(basis, first, matrices["M"]):
            V = basis.vectors()
            small = {name: V.T @ multiply(A, V) for name, A in matrices.items()}
            small |= dict(zip(self._loads + self._outputs, forces.T @ V, strict=True))
            small = {name: total(self._comm, x)[None] for name, x in small.items()}
            modes = self._decomposed(None, small, total(self._comm, V.T @ self._held))
            values, self.floor = self._values(modes), self._floor(modes)
            allowed = self._tolerance / 10 * np.maximum(np.abs(values), self.floor)
            if complete or (before is not None and np.all(np.abs(values - before) <= allowed)):
                break
            before = values
        solver.roughly()
        if complete:
            return V
        # Most of a Krylov space only serves to find the few modes that move.
        states = modes.shapes[0] @ self._motion(modes).states[0]
        directions, sizes, _ = self._comm.bcast(np.linalg.svd(states, False))
        return np.hstack([first, V @ directions[:, sizes > 10 * self._tolerance * sizes[0]]])

    def _krylov(self, basis: Basis, block: Array, mass: Any) -> Iterator[bool]:
        """Grow a basis in ever longer stages. After each, tell whether nothing is left to add."""
        width = block.shape[1]
        while basis.size < self.most_vectors:
            for _ in range(max(3, basis.size // (4 * width))):
                added = basis.extend(basis.normalised(block), 1e-22, 2 * self.most_vectors)
                if not added:
                    break
                block = self.nominal.solver.solve(multiply(mass, basis.vectors(-added)))
            if not basis.size:
                raise Unpromising("the solution is zero")
            yield not added
        raise Unpromising(f"the nominal motion needs over {self.most_vectors} vectors")

    def negligible(self, aim: float, errors: Array) -> tuple[float, float]:
        of_snapshots, of_corrections = super().negligible(aim, errors)
        exactly = self._moved and self._started is None  # the first snapshots hold the starts
        return 1e-16 if exactly else of_snapshots, of_corrections

    def _starts_on(self, batch: Batch) -> Array:
        """The basis is orthonormal in the norm, and a sample's own vectors come after it."""
        basis = batch.blocks[0]
        if self._started is None or self._started[0] is not basis:
            self._started = basis, total(self._comm, basis[self.unknowns.free].T @ self._held)
        return np.pad(self._started[1], ((0, batch.size - basis.shape[1]), (0, 0)))

    def _modes(self, batch: Batch, shortcut: _Shortcut | None = None) -> Modes:
        return self._decomposed(batch, batch.projected, self._starts_on(batch), shortcut)

    def prepare(self, batch: Callable[..., Batch], xi: Array, points: Sequence[Array]) -> None:
        """Find the least shortcut that leaves the remotest samples as they are."""
        basis = batch(points[0]).blocks[0]
        if len(xi) < 16 * _TRIED or (self._shortcut and self._shortcut.basis is basis):
            return
        rows = np.argsort(-np.linalg.norm(xi, axis=1))[:_TRIED]
        trials = [self._modes(batch(t, rows)) for t in points[:2]]
        first = trials[0].part(slice(1))
        states = first.shapes[0] @ (first.matrices["M"][0, :, None] * self._motion(first).states[0])
        directions, sizes, _ = self._comm.bcast(np.linalg.svd(states, False))
        seeds = directions[:, sizes > 1e-3 * sizes[0]]
        width = seeds.shape[1] + len(self._loads + self._outputs)
        for depth in range(2, int(0.6 * basis.shape[1] - self._starts.shape[1]) // width + 1):
            shortcut = _Shortcut(basis, seeds, depth)
            if max(self._missed(modes, shortcut) for modes in trials) < self._tolerance / 50:
                self._shortcut = shortcut
                return

    def _missed(self, modes: Modes, shortcut: _Shortcut) -> float:
        assert modes.batch
        exact, rough = map(self._values, (modes, self._modes(modes.batch, shortcut)))
        return self._relative(np.abs(rough - exact), exact)

    def _decomposed(
        self,
        batch: Batch | None,
        projected: Mapping[str, Array],
        starts: Array,
        shortcut: _Shortcut | None = None,
    ) -> Modes:
        K, M = projected["K"], projected["M"]
        K = K + self._shift * M if self._shift else K
        vectors = np.stack([projected[name] for name in self._loads + self._outputs], axis=-1)

        def pairs(own: slice) -> Array:
            if shortcut is None:
                return all_pairs(M[own], K[own])
            forces = np.concatenate([vectors[own], M[own] @ shortcut.seeds], axis=2)
            return krylov_pairs(M[own], K[own], starts, forces, shortcut.depth)

        found = shared_out(self._comm, len(K), pairs)
        if np.isnan(found).any():
            raise NotReducible("a reduced stiffness is not positive")
        mass, shapes = np.maximum(found[:, 0], 0), found[:, 1:]
        stiffness = 1 - self._shift * mass
        if "C" in projected:
            damping = _diagonal_if_so(shapes.mT @ projected["C"] @ shapes)
        else:
            damping = self._full.rayleigh[0] * mass + self._full.rayleigh[1] * stiffness
        loads, outputs = np.split(shapes.mT @ vectors, [len(self._loads)], axis=2)
        matrices = {"K": stiffness, "M": mass, "C": damping}
        return Modes(batch, shapes, matrices, loads, outputs, shapes.mT @ (K @ starts))

    def _state(self, modes: Modes) -> State:
        values = self._values(modes)
        if not np.isfinite(values).all():
            raise NotReducible("an output of it was NaN or infinite")
        statics = np.concatenate([modes.loads, modes.starts * modes.matrices["M"][..., None]], 2)
        return State(values, modes.shapes @ statics)

    def solve(self, batch: Batch) -> State:
        serves = self._shortcut and self._shortcut.basis is batch.blocks[0]
        state = self._state(self._modes(batch, self._shortcut if serves else None))
        state.values[self._beyond(batch)] = np.nan
        return replace(state, novelty=self._contrast.of(batch.xi, batch.t).novelty)

    def _beyond(self, batch: Batch) -> Array:
        """A mask of the samples that may have a resonance which no residual would show."""
        complete = batch.size >= self.unknowns.count
        return (self._contrast.of(batch.xi, batch.t).fall > MOST_FALL) & (not complete)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        parts = [self._gradient(batch.part(x), output) for x in chunks(len(batch.rows), 1, 32)]
        return stacked(parts)

    def _gradient(self, batch: Batch, output: int) -> Gradient:
        modes = self._modes(batch)
        slopes, shapes = self._slopes(modes, output), modes.shapes
        by_form = {name: shapes @ x @ shapes.mT for name, x in slopes.matrices.items()}
        for name, share in zip("MK", self._full.rayleigh, strict=True):
            by_form[name] += share * by_form["C"]
        vectors = np.moveaxis(shapes @ np.concatenate([slopes.loads, slopes.outputs], axis=2), 2, 0)
        by_form |= dict(zip(self._loads + self._outputs, vectors, strict=True))
        varying = set(self._full.inputs.with_intervals)
        pairs = [
            pair
            for name, terms in self.forms.items()
            if any(leaf.source in varying for term in terms for leaf in term.leaves)
            for pair in self._pairs(name, by_form[name])
        ]
        return combined((1, batch.gradient(pairs)), (1, slopes.explicit))

    def _pairs(self, form: str, slopes: Array) -> list[Pair]:
        """Few that give the same derivatives as these by the entries of a projected form."""
        if slopes.ndim == 2:
            return [Pair(form, 1, slopes)]
        factors, vectors = self._comm.bcast(np.linalg.eigh((slopes + slopes.mT) / 2))
        order = np.argsort(-np.abs(factors), axis=1)
        factors = np.take_along_axis(factors, order, 1)
        vectors = np.take_along_axis(vectors, order[:, None], 2)
        kept = np.any(np.abs(factors) >= 1e-6 * np.abs(factors[:, :1]), axis=0) & factors.any(0)
        kept[0] = True
        return [
            Pair(form, factors[:, [k]], vectors[..., k], vectors[..., k])
            for k in np.flatnonzero(kept)
        ]

    def _residuals(self, sample: Batch, modes: Modes) -> Array:
        """This rank's part of forces that span what a sample's motion leaves out of balance."""
        motion, X = self._motion(modes), modes.shapes[0]
        lagging = self._shift * motion.states[0] + self._full.rayleigh[0] * motion.velocities[0]
        rates = {"M": np.hstack([motion.accelerations[0], lagging]), "C": motion.velocities[0]}
        forces = [sample.full(name)[0] for name in self._loads + self._outputs]
        along = [modes.loads[0], modes.outputs[0]]
        for name in (name for name in "MC" if name in self.forms):
            matrix = modes.matrices[name][0]
            pushed = matrix[:, None] * rates[name] if matrix.ndim == 1 else matrix @ rates[name]
            _, sizes, mixing = self._comm.bcast(np.linalg.svd(pushed, False))
            mixing = mixing[sizes > 0.1 * np.sqrt(self._tolerance)][:_DIRECTIONS].T
            forces.append(sample.full(name)[0] @ sample.expand(X @ (rates[name] @ mixing)))
            along.append(pushed @ mixing)
        held = sample.expand(X @ np.hstack(along))
        inertia = self._shift * (sample.full("M")[0] @ held) if self._shift else 0
        return np.hstack(forces) - sample.full("K")[0] @ held - inertia

    def _enlarged(self, modes: Modes) -> Iteration[Modes]:
        """One sample's modes after a pass of corrections."""
        sample = modes.batch
        assert sample
        more = yield self.nominal, self._residuals(sample, modes)
        return self._modes(sample.enlarged(more, self._norm))

    def _estimate(self, sample: Batch, wanted: Array) -> Iteration[ErrorEstimate]:
        modes = self._modes(sample)
        values = self._values(modes)
        if self._beyond(sample).any():
            return ErrorEstimate(np.nan * values, 0 * values, [])
        larger = yield from self._enlarged(modes)
        assert larger.batch
        errors = self._comm.bcast(_SAFETY * np.abs(self._values(larger) - values) * wanted)
        share = self._relative(errors, values)
        if share <= self._tolerance / 4 or larger.batch.size == sample.size:
            return ErrorEstimate(values, errors, [])
        beyond = (larger.shapes[0] @ self._motion(larger).states[0])[sample.size :]
        directions, sizes, _ = self._comm.bcast(np.linalg.svd(beyond, False))
        kept = sizes > 0.03 * sizes[0]
        vectors = larger.batch.blocks[-1][self.unknowns.free] @ directions[:, kept]
        shares = share * sizes[kept] ** 2 / (sizes @ sizes)
        return ErrorEstimate(values, errors, [Correction(vectors, shares)] * bool(kept.any()))

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        modes = self._modes(sample)
        state, change = self._state(modes), 0.0
        for _ in range(0 if self._beyond(sample).any() else wish.passes):
            modes = yield from self._enlarged(modes)
            assert modes.batch
            before, state = state.values, self._state(modes)
            earlier, change = change, self._relative(np.abs(state.values - before), state.values)
            if (error := float(remaining(change, earlier))) <= wish.accuracy / 2:
                return refined(self, modes.batch, state, error, wish)
            if modes.batch.size > self.most_vectors:
                break
        return Refined(state.values[0], np.inf, {})


def _diagonal_if_so(matrices: Array) -> Array:
    """Damping in proportion to the mass and the stiffness leaves the modes apart."""
    diagonals = np.einsum("sii->si", matrices)
    sizes = np.sqrt(np.abs(diagonals) + 1e-6 * np.abs(diagonals).max(axis=1, keepdims=True))
    beside = np.abs(matrices) * (1 - np.eye(matrices.shape[1]))
    return diagonals if np.all(beside <= 1e-8 * sizes[:, None] * sizes[..., None]) else matrices
