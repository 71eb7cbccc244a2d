"""Natural frequencies and mode shapes."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._checks import whole_number
from .._identity import Identity
from .._memory import require_memory
from .._real import real_function
from .._typing import Array
from ..assembly.dirichlet import listed
from ..assembly.dofs import Unknowns
from ..assembly.fingerprint import Fingerprint
from ..assembly.operators import Operator, is_blocked, is_negated, require_form, space_of
from ..enclosures.eigenvalue import EigenvalueEnclosure
from ..forms.derivatives import Derivatives
from ..forms.quadrature import with_its_quadrature
from ..forms.separation import NotSeparable
from ..interfaces import Decomposition, Gradient, ReducedModel, combined
from ..reduction.eigenvalue import EigenvalueEquations, FittedEigenvalueEquations
from ..reduction.engine import GalerkinModel
from ..reduction.fitting import FittedModel, fit
from ..solvers import multigrid
from ..solvers.eigen import Eigensolver, Modes, frequencies
from ._blocks import Blocks
from ._finite_element import FiniteElementProblem, solving
from ._keywords import Keywords

_CLOSE = 2e-3  # eigenvalues this near one another move as one


class ModalProblem(FiniteElementProblem):
    """The lowest natural frequencies √λ/2π of K φ = λ M φ, named "f1", "f2", … Collective.

    Args:
        stiffness, mass: Symmetric bilinear UFL forms on one space, or block forms.
        bcs: Dirichlet conditions. Their unknowns are removed, and their values do not matter.
        modes: The number of frequencies. Those of rigid motions count, and are zero.
        petsc_options: Options for SLEPc ("eps_…", "st_…"). Those of its linear solver
            ("st_ksp_…", "st_pc_…") may drop the "st_".
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        bcs: Sequence[Any] = (),
        modes: int = 4,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        bcs = listed(bcs)
        if is_blocked(stiffness):
            blocks = Blocks(stiffness)
            stiffness, mass, bcs = blocks.form(stiffness), blocks.form(mass), blocks.conditions(bcs)
        require_form(stiffness, 2, "stiffness")
        require_form(mass, 2, "mass")
        space = space_of([stiffness, mass])
        self.unknowns = Unknowns(space, bcs)
        self._connect([stiffness, mass])
        self.modes = whole_number(modes, "modes")
        if modes > self.unknowns.count:
            raise ValueError(
                f"{modes} modes were asked for, but the model has only {self.unknowns.count} "
                "free unknowns. Ask for fewer modes, or refine the mesh."
            )
        require_memory(
            self.inputs.comm,
            5.0 * modes * (self.unknowns.size + 4 * modes),
            f"{modes} modes of {self.unknowns.count} unknowns",
            "Ask for fewer modes, or use more nodes.",
        )
        self.names = tuple(f"f{k + 1}" for k in range(modes))
        large = self.unknowns.large
        self.stiffness = Operator(stiffness, self.unknowns, "stiffness", keeps_whole=not large)
        self.mass = Operator(mass, self.unknowns, "mass", keeps_whole=not large)
        if is_negated(self.inputs, self.mass, self.stiffness):
            self.stiffness = self.stiffness.negated()
            self.mass = self.mass.negated()
        self.options = self._settings.options("dh_modal_", petsc_options, spectral=True)
        self._modes: Modes | None = None
        multigrid.offer(self.unknowns, self.options, "eps_type", "st_type", "st_ksp_type")
        if self.options.defaults:
            self.options.defaults |= multigrid.LOBPCG

    @cached_property
    def eigensolver(self) -> Eigensolver:
        """The solver of the assembled matrices."""
        return Eigensolver(self.stiffness.matrix, self.mass.matrix, self.options)

    def eigenpairs(self, spare: int = 0) -> Modes:
        """Solve for the modes, and `spare` more if there are so many, on the free unknowns."""
        self._modes = None
        with self.feeds.updated():
            for operator in (self.stiffness, self.mass):
                operator.assemble()
        for operator in (self.stiffness, self.mass):
            if not operator.is_symmetric():
                raise ValueError(f"The {operator.label} form is not symmetric, as it must be.")
        spare = max(spare, self.eigensolver.target > 0)
        try:
            self._modes = self.eigensolver.lowest(self.modes, spare)
        except RuntimeError as error:
            if not self.eigensolver.by_multigrid:
                raise
            multigrid.give_up(self.stiffness.matrix, self.options, error)
            del self.eigensolver
            self._modes = self.eigensolver.lowest(self.modes, spare)
        self.solves += 1
        self.options.warn_of_unused()
        self._assess(self._modes)
        return self._modes

    def _assess(self, modes: Modes) -> None:
        assert modes.errors is not None
        for name, f, error in zip(
            self.names, frequencies(modes.values), modes.errors, strict=False
        ):
            if f:
                self._measured(name, error / (8 * np.pi**2 * f), f)
        if modes.doubtful:
            text = (
                "A frequency is given as 0, but the stiffness is so ill-conditioned that round-off "
                "could hide a real one. Make very stiff parts and penalties less stiff, or use "
                "fewer cells."
            )
            self._find("zero", text, voids_proofs=True)
        target, beyond = self.eigensolver.target, modes.values[self.modes :][:1]
        if np.any(np.abs(beyond - target) < abs(modes.values[0] - target) * (1 - 1e-9)):
            text = (
                f"The outputs are the lowest frequencies, and not those near the target {target:g} "
                "in the options. Ask for enough modes to reach it."
            )
            self._find("target", text)

    @property
    def last(self) -> Modes:
        """The eigenpairs of the last solve."""
        if self._modes is None:
            raise RuntimeError("There are no modes yet. Call solve() first.")
        return self._modes

    @solving
    def solve(self) -> dict[str, float]:
        """The frequencies at the parameters' present values, ascending."""
        return dict(zip(self.names, frequencies(self.eigenpairs().values).tolist(), strict=False))

    @property
    def mode_shapes(self) -> list[Any]:
        """The modes of the last solve as Functions of unit modal mass. Collective."""
        return [self.solution(name) for name in self.names]

    def solution(self, name: str) -> Any:
        k = self.names.index(name)
        shape = fem.Function(self.unknowns.space, name=f"mode {k + 1}")
        values = self.unknowns.extend(self.last.vectors[:, k])
        extremes = self.inputs.comm.allgather(values[np.argsort(-abs(values))[:1]])
        shape.x.array[:] = values * np.sign(max(np.concatenate(extremes), key=abs))
        return shape

    @cached_property
    def _energy(self) -> tuple[Any, Any, Derivatives]:
        """φ, λ, and the derivatives of φᵀ(K − λM)φ, which are those of λ."""
        space = self.unknowns.space
        shape, value = real_function(space), fem.Constant(space.mesh, 0.0)
        K, M = (with_its_quadrature(x.form) for x in (self.stiffness, self.mass))
        form = K - value * M
        energy = ufl.replace(form, dict.fromkeys(form.arguments(), shape))
        return shape, value, Derivatives(energy)

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        k, values = self.names.index(name), self.last.values
        if values[k] == 0:
            return {}
        # To raise one of several equal eigenvalues, those after it must rise too, and to lower
        # it, those before it must fall.
        close = np.flatnonzero(np.abs(values - values[k]) <= _CLOSE * values[k])
        group = close[sense * (close - k) >= 0] if sense else [k]
        factor = 1 / (4 * np.pi * np.sqrt(values[k]) * len(group))
        shape, value, derivatives = self._energy
        parts = []
        for j in group:
            shape.x.array[:], value.value = self.unknowns.extend(self.last.vectors[:, j]), values[j]
            parts.append((factor, derivatives(parameters)))
        return combined(*parts)

    def _own_identity(self) -> Identity:
        return self._identity(
            {"the stiffness": self.stiffness.form, "the mass": self.mass.form}, {}, ()
        )

    def fingerprint(self) -> Array | None:
        if not self.unknowns.large:
            return None
        fingerprint = Fingerprint(self.unknowns)
        return np.r_[fingerprint.of_matrix(self.stiffness), fingerprint.of_matrix(self.mass)]

    def _positive_operators(self) -> list[Operator]:
        return [self.stiffness, self.mass]

    def _study_with_feeds(self, xi: Array | None) -> Decomposition:
        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            forms = {"K": self.stiffness.form, "M": self.mass.form}
            fitted = fit(forms, self.unknowns.space, self.feeds.hidden, self.inputs, xi, tolerance)
            equations = FittedEigenvalueEquations(self, fitted, xi, tolerance)
            return FittedModel(equations, fitted.box, self.inputs, xi, tolerance)

        return Decomposition(self.feeds.obstacle, reduction=reduction)

    def _study(self, xi: Array | None) -> Decomposition:
        operators = self.stiffness, self.mass
        matrices, obstacle = [], None
        for operator in operators:
            try:
                matrices.append(operator.admissible_shares(self.inputs, xi))
            except NotSeparable as error:
                obstacle = f"the {operator.label} does not split into cell terms: {error}"
        if obstacle:
            return Decomposition(obstacle)

        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            stiffness, mass = (own.all_terms for own in matrices)
            equations = EigenvalueEquations(self, stiffness, mass, xi, tolerance)
            return GalerkinModel(equations, self.inputs, xi, tolerance)

        return EigenvalueEnclosure(
            operators, matrices, self.inputs, xi, self._frequencies_of, self.names, reduction
        )

    def _frequencies_of(self, stiffness: PETSc.Mat, mass: PETSc.Mat) -> Array:
        self.solves += 1
        modes = Eigensolver(stiffness, mass, self.options).lowest(self.modes)
        self._assess(modes)
        return frequencies(modes.values[: self.modes])
