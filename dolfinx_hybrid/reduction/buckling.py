"""Load factors on two reduced bases: one for the modes, and one for the prestress.

The second also holds the load factors' adjoints, so that both errors are of second order.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._costs import Effort
from .._parallel import total
from .._typing import Array
from ..assembly.operators import Operator
from ..forms.terms import Term
from ..interfaces import Correction, ErrorEstimate, Gradient, Unpromising, combined, stacked
from ..outputs.functionals import Output
from ..parameters.inputs import Inputs
from ..solvers.basis import Basis
from ..solvers.linear_system import Equations
from .batch import Batch
from .contrast import Contrast
from .corrections import Iteration, Nominal, Refined, in_step
from .engine import State, Wish
from .geometric_stiffness import GeometricStiffness
from .linear import GRADIENT_ACCURACY
from .linear_system import LinearModel, LinearSystem
from .ritz import SAFETY, RitzEquations, residuals
from .subspace import Subspace

_MOST_SPARE, _LEAST_GAP = 24, 1.3  # modes above ours, and how far the last must lie above
_PROBING = 5  # steps of the power method that look for a mode which the basis lacks


class Buckling(Protocol):
    """The full-order side of K φ = λ G φ."""

    inputs: Inputs
    names: tuple[str, ...]

    @property
    def static(self) -> LinearModel: ...

    def solve(self) -> dict[str, float]: ...

    def modes(self, ratio: float = 0.0, most: int = 0) -> tuple[Array, Array]: ...

    def energy(self, mode: Array, factor: float) -> Output: ...


@dataclass(frozen=True)
class BucklingForms:
    """K with its terms, G, and the terms of the static problem's forms "K" and "f"."""

    equations: Equations
    stiffness: Sequence[Term]
    geometric: Operator
    static: Mapping[str, Sequence[Term]]


class BucklingEquations(RitzEquations):
    """Rayleigh-Ritz load factors. The geometric stiffness has the part of the mass."""

    residuals = 8
    affordable = 24

    def __init__(self, full: Buckling, forms: BucklingForms, xi: Array, tolerance: float):
        self._full = full
        self._forms = forms
        self._xi = xi
        self._tolerance = tolerance
        self._comm = full.inputs.comm
        self._geometric = GeometricStiffness(forms.geometric, full.static.u, tolerance / 2)
        self.count = len(full.names)
        self.unknowns = forms.geometric.unknowns
        self.forms = {"K": forms.stiffness}
        self.contrast = Contrast(forms.stiffness, [], full.inputs, self.unknowns.space.mesh)
        self.effort = Effort(45 + 45 * self.count, 5 + 1.5 * self.count, 8)

    def outputs_of(self, values: Array) -> Array:
        return values

    def start(self) -> Array:
        full, inputs = self._full, self._full.inputs
        # Away from the middle, a load that is zero there shows itself.
        inputs.set(self._xi[0], inputs.scattered(1)[0])
        full.solve()
        away = self.snapshots()
        inputs.reset()
        full.solve()
        falls = self.falls(inputs, self._xi)
        wanted = self.gap_wanted(falls)
        factors, modes = full.modes(wanted, self.count + _MOST_SPARE)
        gap = factors[-1] / factors[self.count - 1]
        if len(factors) == self.count + _MOST_SPARE and gap < _LEAST_GAP:
            raise Unpromising("too many load factors lie close together")
        self.gap = gap if gap >= wanted or len(factors) == self.count + _MOST_SPARE else np.inf
        self._safety = SAFETY / (1 - 1 / max(gap, _LEAST_GAP)) if gap > 1 else SAFETY
        self.watched = len(factors)
        self.require_gap(falls)
        snapshots = np.hstack([away, self.snapshots(), self._stacked(modes, 0)])
        solver = self._forms.equations.frozen().roughly()
        self.nominal = Nominal(self.unknowns, solver, solver.matrix)
        shared = self._forms.equations is full.static.equations
        self._system = system = LinearSystem(full.static, solver if shared else None)
        self._prestress = Subspace(
            Basis(full.static.unknowns, system.nominal.norm),
            lambda basis, vectors, lost: system.extend(basis, vectors, lost, self.most_vectors),
            self._forms.static,
            ("K",) * system.symmetric,
            inputs,
            self._xi,
            self._tolerance,
            system.lifting,
        )
        self.others = [self._prestress]
        return snapshots

    def _stacked(self, vectors: Array, basis: int) -> Array:
        rows = len(self.unknowns.free), len(self._full.static.unknowns.free)
        return np.pad(vectors, (((0, rows[1]), (rows[0], 0))[basis], (0, 0)))

    def snapshots(self) -> Array:
        static = self._full.static
        factors, modes = self._full.modes()
        solution = static.solution("").x.array.real.copy()
        loads = [
            self._full.energy(*x).load()
            for x in zip(self.unknowns.extend(modes).T, factors, strict=True)
        ]
        prestresses = np.c_[solution, static.adjoint(np.column_stack(loads))][static.unknowns.free]
        return np.hstack([self._stacked(modes, 0), self._stacked(prestresses, 1)])

    def _static(self, batch: Batch) -> tuple[Batch, Array]:
        """The samples on the basis of the prestress, and its coordinates."""
        static = self._prestress.batch(batch.rows, batch.t)
        return static, self._system.solutions(static)

    def prepare(self, batch: Callable[[Array], Batch], xi: Array, points: Sequence[Array]) -> None:
        first = batch(points[0])
        static, coordinates = self._static(first)
        self._geometric.prepare(first, static, coordinates[0], xi, points)

    def solve(self, batch: Batch) -> State:
        static, coordinates = self._static(batch)
        G = self._geometric.reduced(batch, static, coordinates)
        whole = replace(batch, projected={**batch.projected, "M": G})
        values, vectors = self.eigenpairs(whole, self.count)
        # An unusual prestress may bring a mode down that the basis does not know.
        squares = coordinates[:, : static.size] ** 2
        return self.state(
            batch, values, vectors, 1 - squares[:, 0] / (squares.sum(axis=1) + 1e-300)
        )

    def _energy(self, sample: Batch, prestress: Array, mode: Array, factor: float) -> Output:
        """That of a sample's reduced mode. Its derivatives are those of ln λ."""
        self._geometric.impose(sample, prestress)
        return self._full.energy(sample.expand(mode), factor)

    def gradient(self, batch: Batch, state: State, output: int, sense: int) -> Gradient:
        static, coordinates = self._static(batch)
        factors, modes = np.nan_to_num(state.values[:, output]), state.coefficients[..., output]
        loads, direct = [], []
        for i, own in enumerate(coordinates):
            energy = self._energy(
                batch.part(slice(i, i + 1)), static.expand(own), modes[i], factors[i]
            )
            loads.append(static.project(energy.load()[:, None])[:, 0])
            direct.append(energy.direct(batch.inputs.with_intervals))
        return combined(
            (factors[:, None], stacked(direct)),
            (factors[:, None], self._system.gradient(static, coordinates, np.array(loads))),
        )

    def _loaded(self, sample: Batch, prestress: Array) -> Batch:
        """One sample with the geometric stiffness of a local vector."""
        G = self._geometric.full(sample, prestress)
        projected = {**sample.projected, "M": sample.project(G @ sample.blocks[0])[None]}
        return replace(sample, projected=projected, assembled={**sample.assembled, "M": [G]})

    def _probed(self, sample: Batch) -> Iteration[Batch]:
        """Add a Krylov space beside the basis. No residual shows a mode that is missing there."""
        (K,), (G,), (small,) = sample.full("K"), sample.full("M"), sample.projected["K"]
        found = [self._noise]
        for _ in range(_PROBING):
            forces = G @ found[-1]
            forces -= K @ sample.expand(np.linalg.solve(small, sample.project(forces)))
            vector = yield self.nominal, forces
            found.append(vector / (np.sqrt(total(self._comm, np.vdot(vector, vector))) or 1.0))
        return self.enlarged(sample, np.hstack(found[2:]))

    @cached_property
    def _noise(self) -> Array:
        """A local vector of no pattern, the same on any partition."""
        phases = self.unknowns.places().round(9) @ [12989.8, 7823.3, 3771.9, 1.7]
        return self.unknowns.extend(np.sin(phases**2)[:, None])

    def estimate(self, batch: Batch, wanted: Array) -> ErrorEstimate:
        static, coordinates = self._static(batch)
        u = static.expand(coordinates.T)
        mended = self._system.nominal.solve(self._system.residuals(static, u))
        each = zip(batch.singly(), static.singly(), u.T, mended.T, strict=True)
        return ErrorEstimate.joined(in_step([self._estimate(*sample) for sample in each]))

    def _estimate(
        self, sample: Batch, static: Batch, u: Array, mended: Array
    ) -> Iteration[ErrorEstimate]:
        count, sample = self.count, self._loaded(sample, u)
        values, vectors = self.eigenpairs(sample, count)
        (values,), (vectors,) = self.state(sample, values, vectors).values, vectors
        larger = yield from self._probed(sample)
        (better,), (shapes,) = self.eigenpairs(larger, self.watched)
        if not np.isfinite(values + better[:count]).all():
            return ErrorEstimate(values[None], np.zeros((1, count)), [])
        near = self._comm.bcast(self.near(sample, better[None])[0])
        forces = residuals(larger, larger.expand(shapes[:, near]), better[near])
        larger = self.enlarged(larger, (yield self.nominal, forces))
        (better,), (shapes,) = self.eigenpairs(larger, count)
        shares = np.abs(1 - better / values)
        shapes[: sample.size] = 0
        corrections = [Correction(larger.expand(shapes)[self.unknowns.free], shares)]

        errors, free = self._safety * shares, self._full.static.unknowns.free
        for k in range(count):
            load = self._energy(sample, u, vectors[:, k], values[k]).load()[:, None]
            _, residual = self._system.dual_residuals(static, load)
            share = np.abs(total(self._comm, mended @ residual))
            errors[k] += SAFETY * share[0]
            if share[0] > self._tolerance / 10:
                dual = yield self._system.transposed, residual
                corrections += [Correction(x[free], share, 1) for x in (mended[:, None], dual)]
        return ErrorEstimate(values[None], self._comm.bcast(errors * values)[None], corrections)

    def refine(self, sample: Batch, wish: Wish) -> Iteration[Refined]:
        system, static = self._system, self._prestress.batch(sample.rows, sample.t)
        prestress = system.iteration(static)
        if not (yield from prestress.until(wish.accuracy / 4, 3 * wish.passes)):
            return Refined(np.zeros(self.count), np.inf, {})
        u = prestress.solution
        sample = yield from self._probed(self._loaded(sample, u[:, 0]))
        sample, state, error = yield from self.davidson(sample, wish)
        if (k := wish.output) is None or error == np.inf:
            return Refined(state.values[0], error, {})
        factor = state.values[0, k]
        energy = self._energy(sample, u[:, 0], state.coefficients[0, :, k], factor)
        load, direct = energy.load()[:, None], energy.direct(sample.inputs.with_intervals)
        adjoint = system.adjoint_iteration(static, load)
        yield from adjoint.until(GRADIENT_ACCURACY, 3 * wish.passes)
        through = system.exact_gradient(static, u, adjoint.solution, load)
        return Refined(state.values[0], error, combined((factor, direct), (factor, through)))
