"""Natural frequencies on a reduced basis."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from .._costs import Effort
from .._parallel import total
from .._typing import Array
from ..assembly.operators import Operator
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible
from ..parameters.inputs import Inputs
from ..solvers import multigrid
from ..solvers.basis import Basis
from ..solvers.eigen import Eigensolver, Modes, frequencies
from ..solvers.linear import LinearSolver
from ..solvers.options import Options
from .batch import Batch, Pair
from .contrast import Contrast, Contrasts
from .corrections import Iteration, Nominal, Refined
from .engine import State, Wish, refined
from .fitting import FittedForms
from .ritz import SAFETY, RitzEquations, residuals

_GAP = 1.6  # modes beyond so many times the last of ours are condensed out


class Eigenproblem(Protocol):
    """The full-order side of K φ = λ M φ."""

    inputs: Inputs
    stiffness: Operator
    mass: Operator
    options: Options
    modes: int

    @property
    def eigensolver(self) -> Eigensolver: ...

    @property
    def last(self) -> Modes: ...

    def eigenpairs(self, spare: int = 0) -> Modes: ...


class EigenvalueEquations(RitzEquations):
    """Rayleigh-Ritz frequencies."""

    def __init__(
        self,
        full: Eigenproblem,
        stiffness: Sequence[Term],
        mass: Sequence[Term],
        xi: Array,
        tolerance: float,
    ):
        self.accuracy = tolerance / 4
        self._full = full
        self.count = full.modes
        self.unknowns = full.stiffness.unknowns
        self.forms = {"K": stiffness, "M": mass}
        self.contrast = Contrast(stiffness, mass, full.inputs, self.unknowns.space.mesh)
        self._falls = self.falls(full.inputs, xi)
        least = 8 if full.options.defaults else 24
        self.affordable = int(np.clip(1e6 / self.unknowns.count, least, 256))
        self.residuals = 2 if self.unknowns.large else 8
        self.most_vectors = max(self.most_vectors, 24 * self.count)
        self.effort = Effort(50 + 10 * self.count, 1.5 * self.count, 3)

    def start(self) -> Array:
        full = self._full
        full.inputs.reset()
        nominal = self._spare_modes()
        if full.eigensolver.negative_pivots:
            raise NotReducible("the stiffness is indefinite, as in a mixed formulation")
        self.rigid = int(np.sum(nominal.values == 0))
        self.watched = len(nominal.values)
        self._highest = nominal.values[self.count - 1]
        self.require_gap(self._falls)
        self.leading = int(np.sum(nominal.values <= _GAP * nominal.values[self.count - 1]))
        elastic = nominal.values[nominal.values > 0]
        self.shift = elastic[0] / 10 if self.rigid and len(elastic) else -full.eigensolver.shift

        norm = full.stiffness.matrix.copy()
        norm.axpy(self.shift, full.mass.matrix)
        solver = LinearSolver(norm, full.options, "cholesky", "st_").roughly()
        if full.options.defaults and not self.rigid:
            multigrid.lend(full.eigensolver.multigrid, solver.ksp)
        self.nominal = Nominal(self.unknowns, solver, norm)
        return nominal.vectors

    def _spare_modes(self) -> Modes:
        """A mode from above may come down among those asked for, and no residual would show it."""
        full, count = self._full, self.count
        for spare in (2 if full.options.defaults else 6, count + 14, 2 * count + 40):
            nominal = full.eigenpairs(spare).first(count + spare)
            last, ours = nominal.values[[-1, count - 1]]
            self.gap = last / ours if ours and len(nominal.values) == count + spare else np.inf
            if last > self.gap_wanted(self._falls) * ours or (self.gap == np.inf and last):
                break
        return nominal

    def snapshots(self) -> Array:
        return self._full.last.first(self.count).vectors

    def fall(self, contrasts: Contrasts, values: Array) -> Array:
        risen = values[:, self.count - 1] / (self._highest or np.inf)
        return np.minimum(risen / contrasts.least, contrasts.spread)

    def extend(self, basis: Basis, candidates: Array, lost: float) -> int:
        parts = [candidates] if basis.size else np.hsplit(candidates, [self.leading])
        return sum(basis.extend(x, lost, self.most_vectors) for x in parts if x.shape[1])

    def outputs_of(self, values: Array) -> Array:
        return frequencies(values)

    def eigenpairs(self, batch: Batch, count: int) -> tuple[Array, Array]:
        values, vectors = super().eigenpairs(batch, count)
        if len(failed := batch.rows[np.isnan(values).any(axis=1)]):
            raise NotReducible(f"the reduced matrices of sample {failed[0]} are not positive")
        return values, vectors

    def solve(self, batch: Batch) -> State:
        values, vectors = self.eigenpairs(batch, self.count)
        return self.state(batch, values, vectors)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        omega = 2 * np.pi * np.nan_to_num(state.values[:, [output]])
        x = state.coefficients[..., output]
        factor = (omega**2 + self.shift) / np.where(omega > 0, 4 * np.pi * omega, np.inf)
        return batch.gradient([Pair("K", factor, x, x), Pair("M", -factor * omega**2, x, x)])

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        count = self.count
        values, vectors = self.eigenpairs(batch, self.watched)
        found = self.state(batch, values, vectors).values
        near, errors = self.near(batch, values) & np.isfinite(found), np.zeros(values.shape)
        corrections = []
        if near.any():
            shapes = batch.expand(vectors.mT[near].T)
            each = np.hsplit(shapes, np.cumsum(near.sum(axis=1))[:-1])
            samples = zip(batch.singly(), each, values, near, strict=True)
            forces = np.hstack([residuals(sample, x, own[k]) for sample, x, own, k in samples])
            # In these units a correction's energy is the relative error of its frequency.
            forces = self.unknowns.restrict(forces) * np.sqrt((1 + self.shift / values[near]) / 2)
            mended = self.nominal.solver.solve(forces)
            errors[near] = np.abs(total(self.unknowns.comm, np.einsum("ij,ij->j", forces, mended)))
            # A mode above those asked for matters only if its error could bring it among them.
            matters = (values * (1 - 6 * errors) <= values[:, [count - 1]])[near]
            corrections.append(Correction(mended[:, matters], errors[near][matters]))
        least = np.sort(found * (1 - SAFETY * errors), axis=1)
        return ErrorEstimate(found[:, :count], (found - least)[:, :count], corrections)

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        sample, state, error = yield from self.davidson(sample, wish)
        return refined(self, sample, state, error, wish)


class FittedEigenvalueEquations(EigenvalueEquations):
    """The same on fitted terms. Only solves show which modes their variables bring down."""

    def __init__(self, full: Eigenproblem, fitted: FittedForms, xi: Array, tolerance: float):
        super().__init__(full, fitted.direct["K"], fitted.direct["M"], xi, tolerance)
        self.forms = fitted.terms
        self._box = fitted.box

    def start(self) -> Array:
        full, found, gaps, highest = self._full, [], [], []
        for point in self._box.far_points():
            full.inputs.reset()
            self._box.assign(point)
            found.append(self._spare_modes())
            gaps.append(self.gap)
            highest.append(found[-1].values[self.count - 1])
        nominal = super().start()
        self.gap = min([self.gap, *gaps])
        self._highest = min([self._highest, *highest])
        self.watched = max([self.watched, *(len(modes.values) for modes in found)])
        self.require_gap(self._falls)
        return np.hstack([nominal, *(modes.vectors for modes in found)])
