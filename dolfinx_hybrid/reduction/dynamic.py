"""M ü + C u̇ + K u = Σ loads on a reduced basis, with outputs that are linear in u.

The basis starts as a Krylov space of the nominal model. A sample's error is estimated on a larger
basis of its own: its residuals lie in the span of its loads and of K, M and C times its motion, and
the nominal factorisation turns those into the vectors that it lacks.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from .._parallel import chunks, total
from .._typing import Array
from ..assembly.operators import Load, Operator, multiply
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible
from ..parameters.inputs import Inputs
from ..solvers.basis import Basis
from ..solvers.linear import LinearSolver
from ..solvers.options import Options
from .engine import Batch, Pair, ReducedEquations, State, shared_out

_SAFETY = 1.5  # one more Krylov step does not mend all of the error
_DIRECTIONS = 12  # of a sample's motion, whose residuals are looked at
_FEW = 40  # so few unknowns all go into the basis


@dataclass(frozen=True)
class DynamicForms:
    """The full-order side.

    Attributes:
        operators: "K", "M", and "C" unless the damping is `rayleigh`'s.
        loads, outputs: The linear forms. An output is its form times u, plus its offset.
        terms: The terms of each operator, and of "load 0", "output 0" and so on.
    """

    inputs: Inputs
    options: Options
    operators: Mapping[str, Operator]
    rayleigh: tuple[float, float]
    loads: Sequence[Load]
    outputs: Sequence[Load]
    offsets: Array
    terms: Mapping[str, Sequence[Term]]


@dataclass(frozen=True)
class Modes:
    """Some samples' equations in the coordinates of their own modes. The samples come first.

    Attributes:
        shapes: The modes on the basis, as columns.
        matrices: "K", "M" and "C": each the diagonal, or for a general damping the whole.
        loads, outputs: One column each.
    """

    shapes: Array
    matrices: Mapping[str, Array]
    loads: Array
    outputs: Array


@dataclass(frozen=True)
class Slopes:
    """An output's derivatives by the entries of the `Modes`' whole matrices, loads and outputs."""

    matrices: Mapping[str, Array]
    loads: Array
    outputs: Array


class DynamicEquations(ReducedEquations):
    """What transients and frequency responses share.

    Args:
        shift: The σ that makes K + σM positive.
        states: Gives some states of the full model's last solve, as real columns.
    """

    residuals = 4
    affordable = 24

    def __init__(
        self, full: DynamicForms, shift: float, states: Callable[[], Array], tolerance: float
    ):
        self._full = full
        self._shift = shift
        self._states = states
        self._tolerance = tolerance
        self._comm = full.inputs.comm
        self._loads = [f"load {k}" for k in range(len(full.loads))]
        self._outputs = [f"output {k}" for k in range(len(full.outputs))]
        self.unknowns = full.operators["K"].unknowns
        self.forms = full.terms
        self.symmetric = tuple(full.operators)

    @abstractmethod
    def _values(self, modes: Modes) -> Array:
        """The outputs."""

    @abstractmethod
    def _motions(self, modes: Modes) -> Array:
        """The states that the basis must hold, as columns of comparable size."""

    @abstractmethod
    def _slopes(self, modes: Modes, output: int) -> Slopes:
        """Those of one output."""

    @abstractmethod
    def _floor(self, modes: Modes) -> Array:
        """For the nominal model, the sizes against which the errors of small outputs are judged."""

    def snapshots(self) -> Array:
        return self._states()

    def start(self) -> tuple[PETSc.Mat, Array]:
        full, unknowns = self._full, self.unknowns
        full.inputs.set(None, full.inputs.scattered(1)[0])  # where no load is zero by chance
        matrices = {name: operator.assemble() for name, operator in full.operators.items()}
        vectors = unknowns.restrict(
            np.column_stack([x.assemble() for x in (*full.loads, *full.outputs)])
        )
        norm = matrices["K"].copy()
        norm.axpy(self._shift, matrices["M"])
        self._solver = LinearSolver(norm, full.options, "cholesky")
        basis, before = Basis(unknowns, norm), None
        block = self._solver.solve(unknowns.identity() if unknowns.count <= _FEW else vectors)
        while True:
            added = 0
            for _ in range(max(3, basis.size // (4 * vectors.shape[1]))):
                if added := block.shape[1] and basis.extend(
                    basis.normalised(block), 1e-22, self.most_vectors
                ):
                    block = self._solver.solve(multiply(matrices["M"], basis.vectors(-added)))
            if not basis.size:
                raise NotReducible("the solution is zero")
            V = basis.vectors()
            small = {
                name: total(self._comm, V.T @ multiply(A, V))[None] for name, A in matrices.items()
            }
            columns = total(self._comm, V.T @ vectors).T[:, None]
            modes = self._modes(
                small | dict(zip(self._loads + self._outputs, columns, strict=True))
            )
            values, self.floor = self._values(modes), self._floor(modes)
            allowed = self._tolerance / 10 * np.maximum(np.abs(values), self.floor)
            if basis.size >= self.most_vectors:
                raise NotReducible(f"the nominal motion needs over {basis.size} vectors")
            if not added or (before is not None and np.all(np.abs(values - before) <= allowed)):
                break
            before = values
        if not added:
            return norm, V
        # Most of a Krylov space only serves to find the few modes that move.
        directions, sizes, _ = self._comm.bcast(
            np.linalg.svd(modes.shapes[0] @ self._motions(modes)[0], False)
        )
        moving = V @ directions[:, sizes > self._tolerance * sizes[0]]
        return norm, np.hstack([V[:, : vectors.shape[1]], moving])

    def _modes(self, projected: Mapping[str, Array]) -> Modes:
        K, M = projected["K"], projected["M"]

        def decomposed(own: slice) -> Array:
            """Each mode's mass above its shape, which has a shifted stiffness of 1."""
            try:
                root = np.linalg.inv(np.linalg.cholesky(K[own] + self._shift * M[own]))
            except np.linalg.LinAlgError:
                raise NotReducible("a reduced stiffness is not positive") from None
            masses, turns = np.linalg.eigh(root @ M[own] @ root.mT)
            return np.concatenate([masses[:, None], root.mT @ turns], axis=1)

        found = shared_out(self._comm, len(K), decomposed)
        mass, shapes = np.maximum(found[:, 0], 0), found[:, 1:]
        stiffness = 1 - self._shift * mass
        if "C" in projected:
            damping = shapes.mT @ projected["C"] @ shapes
        else:
            damping = self._full.rayleigh[0] * mass + self._full.rayleigh[1] * stiffness
        loads, outputs = (
            shapes.mT @ np.stack([projected[name] for name in names], axis=-1)
            for names in (self._loads, self._outputs)
        )
        return Modes(shapes, {"K": stiffness, "M": mass, "C": damping}, loads, outputs)

    def solve(self, batch: Batch) -> State:
        modes = self._modes(batch.projected)
        values = self._values(modes)
        if not np.isfinite(values).all():
            raise NotReducible("an output of it was NaN or infinite")
        return State(values, modes.shapes @ modes.loads)

    def adjoint(
        self, batch: Batch, state: State, output: int, sense: int
    ) -> tuple[list[Pair], Gradient]:
        parts = [self._on_basis(batch.part(own), output) for own in chunks(len(batch.rows), 1, 64)]
        varying = set(self._full.inputs.with_intervals)
        pairs = []
        for name, terms in self.forms.items():
            if not any(leaf.source in varying for term in terms for leaf in term.leaves):
                continue
            slopes = np.concatenate([part[name] for part in parts])
            if slopes.ndim == 2:
                pairs.append(Pair(name, 1, slopes))
                continue
            factors, vectors = self._comm.bcast(np.linalg.eigh((slopes + slopes.mT) / 2))
            order = np.argsort(-np.abs(factors), axis=1)
            factors = np.take_along_axis(factors, order, 1)
            vectors = np.take_along_axis(vectors, order[:, None], 2)
            for k in np.flatnonzero(
                np.any(np.abs(factors) > 1e-7 * np.abs(factors[:, :1]), axis=0)
            ):
                pairs.append(Pair(name, factors[:, [k]], vectors[..., k], vectors[..., k]))
        return pairs, {}

    def _on_basis(self, batch: Batch, output: int) -> dict[str, Array]:
        """An output's derivatives by the entries of each projected form."""
        modes = self._modes(batch.projected)
        slopes, shapes = self._slopes(modes, output), modes.shapes
        found = {name: shapes @ x @ shapes.mT for name, x in slopes.matrices.items()}
        for name, share in zip("MK", self._full.rayleigh, strict=True):
            found[name] += share * found["C"]
        vectors = np.moveaxis(shapes @ np.concatenate([slopes.loads, slopes.outputs], axis=2), 2, 0)
        return found | dict(zip(self._loads + self._outputs, vectors, strict=True))

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        modes = self._modes(batch.projected)
        values, motions = self._values(modes), modes.shapes @ self._motions(modes)
        errors, corrections = np.zeros(values.shape), []
        for i, motion in enumerate(motions):
            lacking = self._lacking(batch, i, motion)
            if not lacking.shape[1]:
                continue
            larger = self._modes(self._enlarged(batch, i, lacking))
            errors[i] = _SAFETY * np.abs(self._values(larger)[0] - values[i]) * wanted[i]
            share = np.max(errors[i] / (np.maximum(np.abs(values[i]), self.floor) + 1e-300))
            if self._comm.bcast(share > self._tolerance / 4):
                beyond = (larger.shapes[0] @ self._motions(larger)[0])[batch.size :]
                directions, sizes, _ = self._comm.bcast(np.linalg.svd(beyond, False))
                kept = sizes > 0.03 * sizes[0]
                vectors = lacking[self.unknowns.free] @ directions[:, kept]
                corrections.append(Correction(vectors, share * sizes[kept] ** 2 / (sizes @ sizes)))
        return ErrorEstimate(values, self._comm.bcast(errors), corrections)

    def _lacking(self, batch: Batch, i: int, motion: Array) -> Array:
        """Local vectors beside the basis, orthonormal like it, for one sample's residuals."""
        unknowns, V = self.unknowns, batch.columns
        directions, sizes, _ = self._comm.bcast(np.linalg.svd(motion, False))
        X = V @ directions[:, sizes > 1e-3 * sizes[0]][:, :_DIRECTIONS]
        forces = [batch.apply(name, i, X) for name in self._full.operators]
        forces += [batch.apply(name, i) for name in self._loads + self._outputs]
        parts = np.hstack(forces)
        along = total(self._comm, V.T @ parts)
        loads = unknowns.restrict(parts.copy())
        vectors = unknowns.extend(self._solver.solve(loads))
        energies = total(self._comm, np.einsum("ij,ij->j", vectors, parts))
        scale = np.divide(1, np.sqrt(np.abs(energies)), out=0 * energies, where=energies > 0)
        vectors -= V @ along
        gram = total(self._comm, vectors.T @ parts) * np.outer(scale, scale)
        shares, mixing = self._comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
        kept = shares > max(1e-10, -10 * shares[0])
        return vectors @ (scale[:, None] * mixing[:, kept] / np.sqrt(shares[kept]))

    def _enlarged(self, batch: Batch, i: int, more: Array) -> dict[str, Array]:
        """One sample's forms on the basis and on some more vectors."""
        found = {}
        for name in self._full.operators:
            pushed = batch.apply(name, i, more)
            side, corner = (total(self._comm, x.T @ pushed) for x in (batch.columns, more))
            found[name] = np.block([[batch.projected[name][i], side], [side.T, corner]])[None]
        for name in self._loads + self._outputs:
            own = total(self._comm, more.T @ batch.apply(name, i))[:, 0]
            found[name] = np.r_[batch.projected[name][i], own][None]
        return found
