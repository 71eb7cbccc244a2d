"""Natural frequencies on a reduced basis.

The basis starts with the nominal modes. The residual r of a reduced mode, passed through the
nominal factorisation, gives both the eigenvalue's error, about rᵀK₀⁻¹r, and the vector that mends
it. At first those vectors are the derivatives of the modes along the samples.
"""

from collections.abc import Sequence
from copy import copy
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import lapack

from .._parallel import chunks, collective, gathered, own_share, total
from .._typing import Array
from ..forms.definiteness import Shares
from ..forms.derivatives import combined
from ..forms.projection import Projection
from . import multigrid
from .base import NotReducible, ReducedModel
from .basis import MOST_VECTORS, Basis
from .linear_solver import LinearSolver

if TYPE_CHECKING:
    from .modal import ModalProblem


def frequencies(eigenvalues: Array) -> Array:
    """√λ/2π."""
    return np.sqrt(eigenvalues) / (2 * np.pi)


class ReducedModes(ReducedModel):
    """Rayleigh-Ritz frequencies for the samples `xi`. Collective."""

    def __init__(
        self, problem: "ModalProblem", stiffness: Shares, mass: Shares, xi: Array, tolerance: float
    ):
        self._problem, self._comm, self._cells = problem, problem.inputs.comm, stiffness.cells
        self._count, self._tolerance, self._xi = problem.modes, tolerance, xi
        self._stiffness, self._mass = (
            Projection(shares.terms + shares.two_sided, problem.inputs, xi, symmetric=True)
            for shares in (stiffness, mass)
        )
        self.doubt = np.zeros(len(xi))
        self.affordable = int(
            np.clip(1e6 / problem.unknowns.count, 8 if problem.options.defaults else 24, 256)
        )

        problem.reset()
        # A mode from above may come down among those asked for, and no residual would show it.
        for spare in (2 if problem.options.defaults else 6, self._count + 14, 2 * self._count + 40):
            nominal = problem.eigenpairs(spare).first(self._count + spare)
            if nominal.values[-1] > 2 * nominal.values[self._count - 1]:
                break
        if problem.eigensolver.negative_pivots:
            raise NotReducible("the stiffness is indefinite, as in a mixed formulation")
        self._rigid = int(np.sum(nominal.values == 0))
        self._watched = len(nominal.values)
        elastic = nominal.values[nominal.values > 0]
        self._shift = (
            elastic[0] / 10 if self._rigid and len(elastic) else -problem.eigensolver.shift
        )

        norm = problem.stiffness.matrix.copy()
        norm.axpy(self._shift, problem.mass.matrix)
        options = copy(problem.options)
        options.defaults = options.defaults and multigrid.linear_options("st_")
        self._solver = LinearSolver(norm, options, "cholesky", "st_").roughly()
        if options.defaults and not self._rigid:
            multigrid.lend(problem.eigensolver.multigrid, self._solver.ksp)
        self.basis = Basis(problem.unknowns, norm)
        self._most = max(MOST_VECTORS, 8 * self._count)
        self.corrections: list[Array] = []
        self._solutions = [nominal.vectors]
        self.enrich(tolerance)

    def resample(self, xi: Array) -> None:
        self._xi, self.doubt = xi, np.zeros(len(xi))
        self._stiffness.resample(xi)
        self._mass.resample(xi)

    def prepare(self, patterns: Sequence[Array]) -> None:
        for t in patterns:
            for projection in (self._stiffness, self._mass):
                projection.tabulate(t, self._cells, self._tolerance / 2)

    def _eigenpairs(self, rows: Array, t: Array, count: int) -> tuple[Array, Array]:
        """The lowest eigenvalues of each sample, and reduced vectors of unit mass."""
        stiffness, mass = self._stiffness.reduced(rows, t), self._mass.reduced(rows, t)
        own = range(len(rows))[own_share(self._comm, len(rows))]
        inverses, vectors = np.empty((len(own), count)), np.empty((len(own), self.size, count))
        with collective(self._comm):
            for place, i in enumerate(own):
                # Inverted, the wanted eigenvalues are the largest, and so the most accurate.
                shifted = stiffness[i] + self._shift * mass[i]
                w, x, *_, info = lapack.dsygvx(
                    mass[i], shifted, range="I", il=self.size - count + 1, iu=self.size
                )
                if info or not w[0] > 0:
                    raise NotReducible(f"the reduced matrices of sample {rows[i]} are not positive")
                inverses[place], vectors[place] = w[:count][::-1], x[:, ::-1]
        inverses, vectors = gathered(self._comm, inverses), gathered(self._comm, vectors)
        values = np.maximum(1 / inverses - self._shift, 0)
        values[:, : self._rigid] = 0
        return values, vectors / np.sqrt(inverses)[:, None]

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        found = [
            self._eigenpairs(rows[part], t[part] if len(t) > 1 else t, self._count)
            for part in chunks(len(rows), self.size**2)
        ]
        values, vectors = (np.concatenate(parts) for parts in zip(*found, strict=True))
        # A sample that leans on the last vectors to be added would also have used the next ones.
        lean = np.sum(vectors[:, -(self.size // 4 + 1) :] ** 2, axis=1) / (values + self._shift)
        self.doubt[rows] = lean.max(axis=1)
        if output is None:
            return frequencies(values), np.empty((len(rows), 0))
        value, x = values[:, [output]], vectors[..., output]
        parts = combined(
            (1, self._stiffness.gradient(rows, t, x, x)),
            (-value, self._mass.gradient(rows, t, x, x)),
        )
        slope = self._problem.inputs.pullback(self._xi[rows], t, parts, len(rows))
        return frequencies(values), slope / np.where(value > 0, 4 * np.pi * value**0.5, np.inf)

    def estimate(self, rows: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        unknowns, count = self._problem.unknowns, self._count
        values, vectors = self._eigenpairs(rows, t, self._watched)
        near = (values > 0) & (values <= 1.25 * values[:, [count - 1]])
        errors = np.zeros(values.shape)
        for part in chunks(len(rows), 1, 2 if unknowns.large else 8):
            residuals = []
            for i in range(part.start, part.stop):
                x = self.basis.local @ vectors[i][:, near[i]]
                forces = self._stiffness.apply(rows[i], t[i], x)
                residuals.append(forces - self._mass.apply(rows[i], t[i], x) * values[i, near[i]])
            if not near[part].any():
                continue
            # In these units a correction's energy is the relative error of its frequency.
            residual = unknowns.restrict(np.hstack(residuals)) / np.sqrt(
                2 * values[part][near[part]]
            )
            correction = self._solver.solve(residual)
            errors[part][near[part]] = total(
                self._comm, np.einsum("ij,ij->j", residual, correction)
            )
            # A mode above those asked for matters only if its error could bring it among them.
            matters = values[part] * (1 - 6 * errors[part]) <= values[part, count - 1, None]
            self.corrections.append(correction[:, matters[near[part]]])
        # The nominal stiffness is not the sample's, and inertia amplifies what the basis lacks.
        found, errors = frequencies(values), 1.5 * np.abs(errors)
        least = np.sort(found * (1 - errors), axis=1)
        return found[:, :count], (found - least)[:, :count]

    def remember(self) -> None:
        self._solutions.append(self._problem.last.first(self._count).vectors)

    def enrich(self, tolerance: float) -> bool:
        added = 0
        if self._solutions:
            solutions = self.basis.normalised(np.hstack(self._solutions))
            added += self.basis.extend(solutions, tolerance / 10, self._most)
        if self.corrections:
            corrections, self.corrections = np.hstack(self.corrections), []
            lost = tolerance / 40 * corrections.shape[1]
            added += self.basis.extend(corrections, lost, self._most)
        self._solutions = []
        if added:
            self.project()
        return added > 0

    def project(self) -> None:
        self._stiffness.use(self.basis.local)
        self._mass.use(self.basis.local)
