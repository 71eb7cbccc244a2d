"""The reduction engine. It owns the basis, the projections and the batching. All is collective.

A kind of problem supplies its `ReducedEquations`, and `propagation` trains and checks the result.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from .._parallel import chunks, collective, gathered, largest, own_share
from .._typing import Array, Selection
from ..assembly.dofs import Unknowns
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible, ReducedModel, combined
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from ..solvers.basis import MOST_VECTORS, Basis
from .projection import Projection


@dataclass(frozen=True)
class Batch:
    """Some samples, with their forms on the basis.

    Attributes:
        rows, xi, t: The samples. `t` has a row for each, or one for all.
        projected: Each form's matrices or vectors, with the samples first.
        size: The number of basis vectors.
        columns: Those and then the lifting, as a local array.
        observed: The rows of `columns` that the equations asked for.
    """

    rows: Array
    xi: Array
    t: Array
    projected: Mapping[str, Array]
    size: int
    columns: Array
    observed: Array
    projections: Mapping[str, Projection]

    def part(self, own: Selection) -> "Batch":
        """Some of the samples."""
        t = self.t[own] if len(self.t) > 1 else self.t
        projected = {name: tensors[own] for name, tensors in self.projected.items()}
        return replace(self, rows=self.rows[own], xi=self.xi[own], t=t, projected=projected)

    def apply(
        self, form: str, i: int, vectors: Array | None = None, transpose: bool = False
    ) -> Array:
        """This rank's part of sample i's full matrix times `vectors`, or of its full vector."""
        return self.projections[form].apply(
            self.rows[i], self.t[i % len(self.t)], vectors, transpose
        )


@dataclass(frozen=True)
class State:
    """The outputs of a batch, and its solutions: of shape (samples, columns, solutions)."""

    values: Array
    coefficients: Array


@dataclass(frozen=True)
class Pair:
    """The derivatives of leftᵀ·form·right, or of leftᵀ·form, are to count by this factor."""

    form: str
    factor: Array | float
    left: Array
    right: Array | None = None


class ReducedEquations(ABC):
    """The small equations of one kind of problem.

    Attributes:
        forms: The terms of each form, by a name.
        symmetric: The names of the symmetric forms.
        lifting: Local vectors that stand beside the basis, such as Dirichlet shapes.
        observed: The local unknowns that the outputs look at.
        affordable, floor: As in `ReducedModel`.
        residuals: For how many samples at once the full residuals fit in memory.
        most_vectors: The size at which the basis stops growing.
    """

    unknowns: Unknowns
    forms: Mapping[str, Sequence[Term]]
    symmetric: Collection[str]
    lifting: Array | None = None
    observed: Array = np.zeros(0, dtype=int)
    affordable: int
    floor: Array | float = 0.0
    residuals = 16
    most_vectors = MOST_VECTORS

    @abstractmethod
    def start(self) -> tuple[PETSc.Mat, Array]:
        """Solve the nominal problem. Give the matrix of an energy norm, and the first snapshots."""

    @abstractmethod
    def snapshots(self) -> Array:
        """As in `ReducedModel`."""

    @abstractmethod
    def solve(self, batch: Batch) -> State:
        """Solve the projected equations."""

    @abstractmethod
    def adjoint(
        self, batch: Batch, state: State, output: int, sense: int
    ) -> tuple[list[Pair], Gradient]:
        """An output's derivatives: those through the forms, and any others."""

    @abstractmethod
    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        """As in `ReducedModel`."""

    def negligible(self, aim: float, errors: Array) -> tuple[float, float]:
        """The energy that the basis may leave out: of unit snapshots, and of some corrections."""
        return min(aim, 1e-4) ** 2, max(0.02 * errors.sum(), aim / 20)


class GalerkinModel(ReducedModel):
    """Equations projected on a growing basis, for the samples `xi`."""

    basis: Basis

    def __init__(self, equations: ReducedEquations, inputs: Inputs, xi: Array, tolerance: float):
        norm, snapshots = equations.start()
        self.basis = Basis(equations.unknowns, norm)
        self.affordable = equations.affordable
        self.floor = equations.floor
        self._equations = equations
        self._inputs = inputs
        self._xi = xi
        self._tolerance = tolerance
        self._widest = largest(inputs.comm, len(equations.observed))
        self._projections = {
            name: Projection(terms, inputs, xi, name in equations.symmetric)
            for name, terms in equations.forms.items()
        }
        self._projected: Array | None = None
        if not self.enrich([snapshots], [], tolerance):
            raise NotReducible("the solution is zero")

    def _project(self) -> None:
        """Take up any change of the basis."""
        lifting, local = self._equations.lifting, self.basis.local
        if self._projected is local:
            return
        self._projected = local
        self._columns = local if lifting is None else np.hstack([local, lifting])
        self._observed = self._columns[self._equations.observed]
        for projection in self._projections.values():
            projection.use(self._columns)

    def resample(self, xi: Array) -> None:
        self._xi = xi
        for projection in self._projections.values():
            projection.resample(xi)

    def prepare(self, points: Sequence[Array]) -> None:
        self._project()
        cells = Cells.of(self._equations.unknowns.space.mesh)
        for t, projection in itertools.product(points, self._projections.values()):
            projection.tabulate(t, cells, self._tolerance / 2)

    def _batch(self, rows: Array, t: Array) -> Batch:
        self._project()
        projected = {name: form.reduced(rows, t) for name, form in self._projections.items()}
        on_basis = self.basis.size, self._columns, self._observed, self._projections
        return Batch(rows, self._xi[rows], t, projected, *on_basis)

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        found = []
        for part in chunks(len(rows), max(self.basis.size**2 // 4, self._widest)):
            batch = self._batch(rows[part], t[part] if len(t) > 1 else t)
            state = self._equations.solve(batch)
            gradient = self._gradient(batch, state, output, sense)
            found.append((state.values, gradient, self._error_indicator(state)))
        values, gradients, indicators = map(np.concatenate, zip(*found, strict=True))
        return values, gradients, indicators

    def _error_indicator(self, state: State) -> Array:
        """A sample that leans on the last vectors to be added would also have used the next."""
        energies = state.coefficients[:, : self.basis.size] ** 2
        latest = energies[:, -(self.basis.size // 4 + 1) :]
        return np.max(latest.sum(axis=1) / (energies.sum(axis=1) + 1e-300), axis=1)

    def _gradient(self, batch: Batch, state: State, output: int | None, sense: int) -> Array:
        if output is None:
            return np.empty((len(batch.rows), 0))
        pairs, explicit = self._equations.adjoint(batch, state, output, sense)
        parts = [
            (x.factor, self._projections[x.form].gradient(batch.rows, batch.t, x.left, x.right))
            for x in pairs
        ]
        return self._inputs.pullback(
            batch.xi, batch.t, combined((1, explicit), *parts), len(batch.rows)
        )

    def estimate(self, rows: Array, t: Array, wanted: Array) -> ErrorEstimate:
        batch = self._batch(rows, t)
        parts = chunks(len(rows), 1, self._equations.residuals)
        found = [self._equations.estimate(batch.part(own), wanted[own]) for own in parts]
        return ErrorEstimate(
            np.concatenate([part.values for part in found]),
            np.concatenate([part.errors for part in found]),
            [correction for part in found for correction in part.corrections],
        )

    def snapshots(self) -> Array:
        return self._equations.snapshots()

    def enrich(self, snapshots: list[Array], corrections: list[Correction], aim: float) -> bool:
        errors = np.concatenate([np.zeros(0), *(correction.errors for correction in corrections)])
        of_snapshots, of_corrections = self._equations.negligible(aim, errors)
        most = self._equations.most_vectors
        added = 0
        if snapshots:
            added += self.basis.extend(
                self.basis.normalised(np.hstack(snapshots)), of_snapshots, most
            )
        if len(errors):
            vectors = np.hstack([correction.vectors for correction in corrections])
            corrections.clear()  # a large model has no room for two copies
            vectors *= np.sqrt(errors) / self.basis.norms(vectors)
            added += self.basis.extend(vectors, of_corrections, most)
        return added > 0


def shared_out(comm: MPI.Comm, count: int, work: Callable[[slice], Array]) -> Array:
    """Let each rank do the dense algebra of its share of some samples, and join their rows."""
    with collective(comm):
        own = work(own_share(comm, count))
    return gathered(comm, own)
