"""Natural frequencies on a reduced basis.

The basis starts with the nominal modes. The residual r of a reduced mode, passed through the
nominal factorisation, gives both the eigenvalue's error, about rᵀK₀⁻¹r, and the vector that mends
it. At first those vectors are the derivatives of the modes along the samples.
"""

from collections.abc import Sequence
from copy import copy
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
from ..solvers.dense_eigen import greatest_pairs
from ..solvers.eigen import Eigensolver, Modes, frequencies
from ..solvers.linear import LinearSolver
from ..solvers.options import Options
from .batch import Batch, Pair
from .corrections import Iteration, Nominal, Refined, remaining
from .engine import ReducedEquations, State, Wish, refined, shared_out

# The nominal stiffness is not the sample's, and inertia amplifies what the basis lacks.
_SAFETY = 1.5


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


class EigenvalueEquations(ReducedEquations):
    """Rayleigh-Ritz frequencies."""

    symmetric = ("K", "M")

    def __init__(self, full: Eigenproblem, stiffness: Sequence[Term], mass: Sequence[Term]):
        self._full = full
        self._count = full.modes
        self.unknowns = full.stiffness.unknowns
        self.forms = {"K": stiffness, "M": mass}
        least = 8 if full.options.defaults else 24
        self.affordable = int(np.clip(1e6 / self.unknowns.count, least, 256))
        self.residuals = 2 if self.unknowns.large else 8
        self.most_vectors = max(self.most_vectors, 24 * self._count)
        self.effort = Effort(70 + 10 * self._count, 1.5 * self._count, 8)

    def start(self) -> Array:
        full = self._full
        nominal = self._nominal_modes()
        if full.eigensolver.negative_pivots:
            raise NotReducible("the stiffness is indefinite, as in a mixed formulation")
        self._rigid = int(np.sum(nominal.values == 0))
        self._watched = len(nominal.values)
        elastic = nominal.values[nominal.values > 0]
        self._shift = elastic[0] / 10 if self._rigid and len(elastic) else -full.eigensolver.shift

        norm = full.stiffness.matrix.copy()
        norm.axpy(self._shift, full.mass.matrix)
        options = copy(full.options)
        options.defaults = options.defaults and multigrid.linear_options("st_")
        solver = LinearSolver(norm, options, "cholesky", "st_").roughly()
        if options.defaults and not self._rigid:
            multigrid.lend(full.eigensolver.multigrid, solver.ksp)
        self.nominal = Nominal(self.unknowns, solver, norm)
        return nominal.vectors

    def _nominal_modes(self) -> Modes:
        """A mode from above may come down among those asked for, and no residual would show it."""
        full, count = self._full, self._count
        full.inputs.reset()
        for spare in (2 if full.options.defaults else 6, count + 14, 2 * count + 40):
            nominal = full.eigenpairs(spare).first(count + spare)
            if nominal.values[-1] > 2 * nominal.values[count - 1]:
                break
        return nominal

    def snapshots(self) -> Array:
        return self._full.last.first(self._count).vectors

    def negligible(self, aim: float, errors: Array) -> tuple[float, float]:
        return aim / 10, aim / 40 * len(errors)

    def _eigenpairs(self, batch: Batch, count: int) -> tuple[Array, Array]:
        """The lowest eigenvalues of each sample, and reduced vectors of unit mass."""
        K, M = batch.projected["K"], batch.projected["M"]
        shifted = K + self._shift * M if self._shift else K
        found = shared_out(
            self.unknowns.comm, len(K), lambda own: greatest_pairs(M[own], shifted[own], count)
        )
        inverses, vectors = np.split(found, [1], axis=1)
        if not (positive := np.all(inverses[:, 0] > 0, axis=1)).all():
            raise NotReducible(
                f"the reduced matrices of sample {batch.rows[~positive][0]} are not positive"
            )
        values = np.maximum(1 / inverses[:, 0] - self._shift, 0)
        values[:, : self._rigid] = 0
        return values, vectors / np.sqrt(inverses)

    def solve(self, batch: Batch) -> State:
        values, vectors = self._eigenpairs(batch, self._count)
        return State(frequencies(values), vectors)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        omega = 2 * np.pi * state.values[:, [output]]
        x = state.coefficients[..., output]
        factor = 1 / np.where(omega > 0, 4 * np.pi * omega, np.inf)
        return batch.gradient([Pair("K", factor, x, x), Pair("M", -factor * omega**2, x, x)])

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        count = self._count
        values, vectors = self._eigenpairs(batch, self._watched)
        highest = values[:, [count - 1]]
        near = (values > 0) & (values <= 1.25 * highest)
        errors = np.zeros(values.shape)
        corrections = []
        if near.any():
            shapes = batch.expand(
                np.hstack([x[:, own] for x, own in zip(vectors, near, strict=True)])
            )
            each = np.hsplit(shapes, np.cumsum(near.sum(axis=1))[:-1])
            residuals = [
                _residuals(sample, x, own[wanted])
                for sample, x, own, wanted in zip(batch.singly(), each, values, near, strict=True)
            ]
            # In these units a correction's energy is the relative error of its frequency.
            residual = self.unknowns.restrict(np.hstack(residuals)) / np.sqrt(2 * values[near])
            mended = self.nominal.solver.solve(residual)
            errors[near] = np.abs(
                total(self.unknowns.comm, np.einsum("ij,ij->j", residual, mended))
            )
            # A mode above those asked for matters only if its error could bring it among them.
            matters = (values * (1 - 6 * errors) <= highest)[near]
            corrections.append(Correction(mended[:, matters], errors[near][matters]))
        found = frequencies(values)
        least = np.sort(found * (1 - _SAFETY * errors), axis=1)
        return ErrorEstimate(found[:, :count], (found - least)[:, :count], corrections)

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        """Davidson's method. A mode is corrected until it stands still, or is out of reach."""
        count, norm = self._count, {"K": 1.0, "M": self._shift}
        (values,), (vectors,) = self._eigenpairs(sample, self._watched)
        first, changes = values, np.zeros(len(values))
        errors = np.where(values > 0, np.inf, 0)
        for _ in range(wish.passes + 1):
            fall = np.max(1 - values / np.maximum(first, 1e-300), initial=0, where=first > 0)
            reach = np.where(np.isinf(errors), 2 * fall, 6 * errors)
            near = (values * (1 - reach) <= values[count - 1]) | (np.arange(len(values)) < count)
            active = sample.inputs.comm.bcast(near & (errors > wish.accuracy / 2))
            if not active.any():
                state = State(frequencies(values[None, :count]), vectors[None])
                return refined(self, sample, state, errors[:count].max(), wish)
            forces = _residuals(sample, sample.expand(vectors[:, active]), values[active])
            sample = sample.enlarged((yield self.nominal, forces), norm)
            before = values[active]
            (values,), (vectors,) = self._eigenpairs(sample, self._watched)
            change = np.abs(np.sqrt(before / values[active]) - 1)
            errors[active] = remaining(change, changes[active])
            changes[active] = change
        return Refined(frequencies(values[:count]), np.inf, {})


def _residuals(sample: Batch, shapes: Array, values: Array) -> Array:
    (K,), (M,) = sample.full("K"), sample.full("M")
    shapes = np.ascontiguousarray(shapes)
    return K @ shapes - M @ (shapes * values)
