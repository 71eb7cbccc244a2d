"""The reduction engine. It owns the basis, the projections and the batching. All is collective.

A kind of problem supplies its `ReducedEquations`, and `propagation` trains and checks the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._costs import Costs, Effort
from .._parallel import chunks, collective, gathered, largest, own_share
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..forms.terms import Term
from ..interfaces import ONE, Correction, ErrorEstimate, Gradient, NotReducible, ReducedModel
from ..parameters.inputs import Inputs
from ..solvers.basis import MOST_VECTORS, Basis
from ..solvers.linear import is_direct
from .batch import Batch
from .corrections import Iteration, Nominal, Refined, in_step
from .subspace import JointBasis, Subspace

_LOCAL = 8  # how much more accurate θ must be for a strain in one cell


@dataclass(frozen=True)
class State:
    """The outputs of a batch, and its solutions: of shape (samples, columns, solutions).

    A sample that the reduced equations cannot solve has outputs of NaN.

    Attributes:
        novelty: What is to be added to each sample's error indicator.
    """

    values: Array
    coefficients: Array
    novelty: Array | float = 0.0


@dataclass(frozen=True)
class Wish:
    """What corrections are to give: a relative accuracy within some passes, and any gradient."""

    accuracy: float
    passes: int
    output: int | None = None
    sense: int = 0


class ReducedEquations(ABC):
    """The small equations of one kind of problem.

    Attributes:
        forms: The terms of each form, by a name.
        symmetric: The names of the symmetric forms.
        nominal: What corrects samples and measures vectors, from `start` on.
        others: Any further bases, from `start` on. Snapshots then have the rows of all in turn.
        lifting: Local vectors that stand beside the basis, such as Dirichlet shapes.
        observed: The local unknowns that the outputs look at.
        affordable, floor: As in `ReducedModel`.
        local_strains: Whether an output is one. Errors of θ do not then average out.
        residuals: For how many samples at once the full residuals fit in memory.
        most_vectors: The size at which the basis stops growing.
    """

    unknowns: Unknowns
    forms: Mapping[str, Sequence[Term]]
    symmetric: Collection[str]
    nominal: Nominal
    effort: Effort
    others: Sequence[Subspace] = ()
    lifting: Array | None = None
    observed: Array = np.zeros(0, dtype=int)
    affordable: int
    floor: Array | float = 0.0
    local_strains = False
    residuals = 16
    most_vectors = MOST_VECTORS

    @abstractmethod
    def start(self) -> Array:
        """Solve the nominal problem, and give the first snapshots."""

    @abstractmethod
    def snapshots(self) -> Array:
        """As in `ReducedModel`."""

    @abstractmethod
    def solve(self, batch: Batch) -> State:
        """Solve the projected equations."""

    @abstractmethod
    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        """This rank's part of an output's derivatives, with a row for each sample."""

    @abstractmethod
    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        """As in `ReducedModel`."""

    @abstractmethod
    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        """Correct one sample's reduced solution."""

    def negligible(self, aim: float, errors: Array) -> tuple[float, float]:
        """The energy that the basis may leave out: of unit snapshots, and of some corrections."""
        return min(aim, 1e-4) ** 2, max(0.02 * errors.sum(), aim / 20)

    def extend(self, basis: Basis, candidates: Array, lost: float) -> int:
        """As `Basis.extend`."""
        return basis.extend(candidates, lost, self.most_vectors)

    def prepare(self, batch: Callable[..., Batch], xi: Array, points: Sequence[Array]) -> None:  # noqa: B027
        """As in `ReducedModel`, after the forms' own tables. `batch` takes a `t` and any rows."""


class EnlargingEquations(ReducedEquations):
    """Those that estimate each sample's error on a larger basis of its own."""

    @abstractmethod
    def _estimate(self, sample: Batch, wanted: Array) -> Iteration[ErrorEstimate]:
        """That of one sample."""

    def _relative(self, errors: Array, values: Array) -> float:
        shares = errors / (np.maximum(np.abs(values), self.floor) + 1e-300)
        return self.unknowns.comm.bcast(float(shares.max()))

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        samples = zip(batch.singly(), wanted, strict=True)
        return ErrorEstimate.joined(in_step([self._estimate(*sample) for sample in samples]))


class GalerkinModel(ReducedModel):
    """Equations projected on a growing basis, for the samples `xi`."""

    def __init__(self, equations: ReducedEquations, inputs: Inputs, xi: Array, tolerance: float):
        snapshots = equations.start()
        self._main = Subspace(
            Basis(equations.unknowns, equations.nominal.norm),
            equations.extend,
            equations.forms,
            equations.symmetric,
            inputs,
            xi,
            tolerance / (_LOCAL if equations.local_strains else 1),
            equations.lifting,
            equations.observed,
        )
        self._spaces = [self._main, *equations.others]
        self.basis = (
            JointBasis([x.basis for x in self._spaces]) if equations.others else self._main.basis
        )
        self.affordable = equations.affordable
        self.floor = equations.floor
        self.most_vectors = equations.most_vectors
        self.batch = self._main.batch
        self._equations = equations
        self._inputs = inputs
        self._xi = xi
        self._tolerance = tolerance
        self._widest = largest(inputs.comm, len(equations.observed))
        self._passes = 0
        if not self.enrich([snapshots], [], tolerance):
            raise NotReducible("the solution is zero")
        self._first_sizes = [space.basis.size for space in self._spaces]
        self.costs = Costs.of(
            equations.effort,
            equations.unknowns.count,
            equations.unknowns.space.mesh.topology.dim,
            not is_direct(equations.nominal.solver.ksp),
            self._main.cells,
        )

    def resample(self, xi: Array) -> None:
        self._xi = xi
        for space in self._spaces:
            space.resample(xi)

    def prepare(self, points: Sequence[Array], finer: float = 1.0) -> None:
        for space in self._spaces:
            space.prepare(points, finer)
        self._equations.prepare(lambda t, rows=ONE: self.batch(rows, t[None]), self._xi, points)

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        work = self._corrected if self._passes else self._solved
        found = [
            work(self.batch(rows[part], t[part] if len(t) > 1 else t), output, sense)
            for part in chunks(len(rows), max(self._main.basis.size**2, self._widest))
        ]
        values, gradients, indicators = map(np.concatenate, zip(*found, strict=True))
        return values, gradients, indicators

    def _solved(self, batch: Batch, output: int | None, sense: int) -> tuple[Array, Array, Array]:
        state = self._equations.solve(batch)
        gradient = np.empty((len(batch.rows), 0))
        if output is not None:
            by_entry = self._equations.gradient(batch, state, output, sense)
            gradient = self._inputs.pullback(batch.xi, batch.t, by_entry, len(batch.rows))
        # A sample that leans on the last vectors to be added would also have used the next.
        energies = state.coefficients[:, : batch.size] ** 2
        latest = energies[:, -(batch.size // 4 + 1) :]
        indicator = np.max(latest.sum(axis=1) / (energies.sum(axis=1) + 1e-300), axis=1)
        indicator += state.novelty
        indicator[~np.isfinite(state.values).all(axis=1)] = np.inf
        return state.values, gradient, indicator

    def start_correcting(self, passes: int) -> None:
        self._passes = passes
        for space, size in zip(self._spaces, self._first_sizes, strict=True):
            space.basis.put(size, space.basis.vectors(space.basis.size))
            space.project_exactly()

    def _corrected(
        self, batch: Batch, output: int | None, sense: int
    ) -> tuple[Array, Array, Array]:
        wish = Wish(self._tolerance, self._passes, output, sense)
        values, errors = [], []
        gradients = np.zeros((len(batch.rows), 0 if output is None else self._inputs.interval_size))
        for part in chunks(len(batch.rows), 1, self._equations.residuals):
            samples = batch.part(part).singly()
            found = in_step([self._equations.refine(sample, wish) for sample in samples])
            for sample, own, gradient in zip(samples, found, gradients[part], strict=True):
                values.append(own.values)
                errors.append(own.error)
                if output is not None:
                    gradient[:] = self._inputs.pullback(sample.xi, sample.t, own.gradient)
        return np.array(values), gradients, np.array(errors)

    def estimate(self, rows: Array, t: Array, wanted: Array) -> ErrorEstimate:
        batch = self.batch(rows, t)
        parts = chunks(len(rows), 1, self._equations.residuals)
        return ErrorEstimate.joined(
            [self._equations.estimate(batch.part(own), wanted[own]) for own in parts]
        )

    def snapshots(self) -> Array:
        return self._equations.snapshots()

    def enrich(self, snapshots: list[Array], corrections: list[Correction], aim: float) -> bool:
        added, cuts = 0, np.cumsum([len(x.basis.unknowns.free) for x in self._spaces])[:-1]
        each = [[x for x in corrections if x.basis == k] for k in range(len(self._spaces))]
        corrections.clear()
        for k, (space, own) in enumerate(zip(self._spaces, each, strict=True)):
            errors = np.concatenate([np.zeros(0), *(correction.errors for correction in own)])
            of_snapshots, of_corrections = self._equations.negligible(aim, errors)
            if snapshots:
                added += space.add_snapshots(np.split(np.hstack(snapshots), cuts)[k], of_snapshots)
            if len(errors):
                added += space.add_corrections(own, of_corrections)
        return added > 0


def refined(
    equations: ReducedEquations, sample: Batch, state: State, error: float, wish: Wish
) -> Refined:
    """The answer to a wish, from one sample's state on a basis of its own."""
    if wish.output is None:
        return Refined(state.values[0], error, {})
    gradient = equations.gradient(sample, state, wish.output, wish.sense)
    return Refined(state.values[0], error, gradient)


def shared_out(comm: MPI.Comm, count: int, work: Callable[[slice], Array]) -> Array:
    """Let each rank do the dense algebra of its share of some samples, and join their rows."""
    with collective(comm):
        own = work(own_share(comm, count))
    return gathered(comm, own)
