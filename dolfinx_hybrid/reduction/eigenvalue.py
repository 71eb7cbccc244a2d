"""Natural frequencies on a reduced basis.

The basis starts with the nominal modes. The residual r of a reduced mode, passed through the
nominal factorisation, gives both the eigenvalue's error, about rᵀK₀⁻¹r, and the vector that mends
it. At first those vectors are the derivatives of the modes along the samples.
"""

from collections.abc import Sequence
from copy import copy
from typing import Protocol

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from .._parallel import total
from .._typing import Array
from ..assembly.operators import Operator
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, NotReducible
from ..parameters.inputs import Inputs
from ..solvers import multigrid
from ..solvers.eigen import Eigensolver, Modes, frequencies
from ..solvers.linear import LinearSolver
from ..solvers.options import Options
from .engine import Batch, Pair, ReducedEquations, State, shared_out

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
        self.most_vectors = max(self.most_vectors, 8 * self._count)

    def start(self) -> tuple[PETSc.Mat, Array]:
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
        self._solver = LinearSolver(norm, options, "cholesky", "st_").roughly()
        if options.defaults and not self._rigid:
            multigrid.lend(full.eigensolver.multigrid, self._solver.ksp)
        return norm, nominal.vectors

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
        K, M, size = batch.projected["K"], batch.projected["M"], batch.size

        def inverted(own: slice) -> Array:
            """Each 1/λ above its vector. So the wanted ones are the largest, and most accurate."""
            found = np.empty((len(K[own]), 1 + size, count))
            for pairs, i in zip(found, range(len(K))[own], strict=True):
                shifted = K[i] + self._shift * M[i]
                w, x, *_, info = lapack.dsygvx(
                    M[i], shifted, range="I", il=size - count + 1, iu=size
                )
                if info or not w[0] > 0:
                    raise NotReducible(
                        f"the reduced matrices of sample {batch.rows[i]} are not positive"
                    )
                pairs[0] = w[:count][::-1]
                pairs[1:] = x[:, ::-1]
            return found

        inverses, vectors = np.split(shared_out(self.unknowns.comm, len(K), inverted), [1], axis=1)
        values = np.maximum(1 / inverses[:, 0] - self._shift, 0)
        values[:, : self._rigid] = 0
        return values, vectors / np.sqrt(inverses)

    def solve(self, batch: Batch) -> State:
        values, vectors = self._eigenpairs(batch, self._count)
        return State(frequencies(values), vectors)

    def adjoint(
        self, batch: Batch, state: State, output: int, sense: int
    ) -> tuple[list[Pair], Gradient]:
        omega = 2 * np.pi * state.values[:, [output]]
        x = state.coefficients[..., output]
        factor = 1 / np.where(omega > 0, 4 * np.pi * omega, np.inf)
        return [Pair("K", factor, x, x), Pair("M", -factor * omega**2, x, x)], {}

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        count = self._count
        values, vectors = self._eigenpairs(batch, self._watched)
        highest = values[:, [count - 1]]
        near = (values > 0) & (values <= 1.25 * highest)
        errors = np.zeros(values.shape)
        corrections = []
        if near.any():
            residuals = []
            for i, own in enumerate(near):
                x = batch.columns @ vectors[i][:, own]
                residuals.append(batch.apply("K", i, x) - batch.apply("M", i, x) * values[i, own])
            # In these units a correction's energy is the relative error of its frequency.
            residual = self.unknowns.restrict(np.hstack(residuals)) / np.sqrt(2 * values[near])
            mended = self._solver.solve(residual)
            errors[near] = np.abs(
                total(self.unknowns.comm, np.einsum("ij,ij->j", residual, mended))
            )
            # A mode above those asked for matters only if its error could bring it among them.
            matters = (values * (1 - 6 * errors) <= highest)[near]
            corrections.append(Correction(mended[:, matters], errors[near][matters]))
        found = frequencies(values)
        least = np.sort(found * (1 - _SAFETY * errors), axis=1)
        return ErrorEstimate(found[:, :count], (found - least)[:, :count], corrections)
