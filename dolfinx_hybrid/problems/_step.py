"""One step of a time loop, as a static or a nonlinear problem that is solved again and again."""

from abc import abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._typing import Array
from ..assembly.operators import Load, Operator, multiply
from ..forms.admissibility import require_admissible, sign_of, with_sign
from ..forms.definiteness import ElementMatrices
from ..forms.linearity import is_affine
from ..forms.quadrature import with_its_quadrature
from ..forms.separation import NotSeparable
from ..forms.steps import holds_any, matrices_of, slope, with_safe_roots, without
from ..interfaces import Caution, Gradient
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from ..solvers import multigrid
from ._stationary import StationaryProblem
from .nonlinear import NonlinearProblem
from .static import StaticProblem


@dataclass(frozen=True)
class Changes:
    """What differs from step to step: the `carried` Functions, and the `changing` Constants."""

    carried: list[Any]
    changing: list[Any]
    steps: int


class Step(StationaryProblem):
    """The solution for the present data, and the way back for its derivatives. Collective.

    Args:
        names: Those of the blocks that its mixed space stands in for.
    """

    _prefix = "dh_stepping_"

    def __init__(self, *arguments: Any, names: Sequence[str], **keywords: Any):
        self._names = names
        super().__init__(*arguments, **keywords)

    def _field_names(self) -> Sequence[str]:
        return self._names

    def begin(self) -> None:
        """Assemble what is the same in all steps."""

    @abstractmethod
    def _next(self) -> Array:
        """The solution, as a local array."""

    @abstractmethod
    def _linearise(self) -> None:
        """Let `adjoint` solve for the present data."""

    def advance(self) -> Array:
        """The solution, which is left in `u` too."""
        self.u.x.array[:] = self._last = solution = self._next()
        if self.null_space:
            self._multipliers = self.null_space.work(self._unbalanced())
            matrix = self.equations.operator.matrix
            share = self.null_space.imbalance(self._multipliers, matrix, solution)
            self._removed = max(self._removed, share)
        return solution

    def reverse(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `u`, which must hold the solution for the present data."""
        self._last = self.u.x.array.real.copy()
        self._linearise()
        if self.null_space:
            self._multipliers = self.null_space.work(self._unbalanced())
        return self._through(np.array(load), wanted)

    def require_admissible(self, inputs: Inputs, xi: Array | None) -> None:
        """Refuse a negative stiffness or conductivity, which a short step's capacity would hide."""
        with suppress(NotSeparable):
            terms = self.equations.operator.terms(inputs)
            cells = Cells.of(self.unknowns.space.mesh)
            shares = ElementMatrices(terms, cells, symmetric=False).of_gradients()
            sign = sign_of(shares, inputs)
            label = with_sign("stiffness", sign)
            require_admissible(shares.times(sign).traces(), inputs, xi, label)

    def cautions_before(self) -> list[Caution]:
        """The loop reviews the data. A step only tells of what its null space has removed."""
        StationaryProblem.cautions_before(self)
        return []

    def cautions_after(self) -> list[Caution]:
        return StationaryProblem.cautions_after(self) if self.null_space else []


class LinearStep(Step, StaticProblem):
    """A u = load, where the load is Σ B_k · carried_k + f if the form allows it. Collective.

    Attributes:
        steady: Whether A is the same in all steps.
        products: The B_k by their Functions, or None if each step assembles its whole load.
        source: f, or else the whole load.
    """

    def __init__(self, a: Any, L: Any, u: Any, bcs: Sequence[Any], loop: Changes, **keywords: Any):
        super().__init__(a, L, u, bcs, **keywords)
        varying = [*loop.carried, *loop.changing]
        self.steady = not holds_any(a, varying)
        self.products: dict[Any, Operator] | None = None
        self.source = self.load
        forms = matrices_of(L, loop.carried, loop.changing, u.function_space)
        if forms is not None:
            self.products = {x: Operator(B, self.unknowns, "load") for x, B in forms.items()}
            self.source = Load(without(L, loop.carried), self.unknowns) if forms else self.load
        self.steady_source = not holds_any(self.source.form, varying)
        options = self.options
        if self.steady and options.defaults and multigrid.factor_pays(self.unknowns, loop.steps):
            self.equations.options = options.without_defaults()

    def begin(self) -> None:
        if self.steady:
            self.equations.update()
        if self.steady_source:
            self._source = self.source.assemble()
        for operator in (self.products or {}).values():
            operator.assemble()

    def _next(self) -> Array:
        self._linearise()
        load = (self._source.copy() if self.steady_source else self.source.assemble())[:, None]
        owned = self.unknowns.owned
        for function, operator in (self.products or {}).items():
            load[:owned] += multiply(operator.whole, function.x.array.real[:owned, None])
        return self.response(load, self.prescribed.values()[:, None])[:, 0]

    def _linearise(self) -> None:
        if not self.steady:
            self.equations.update()

    def require_admissible(self, inputs: Inputs, xi: Array | None) -> None:
        with suppress(NotSeparable):  # each assembly is then checked instead
            self.stiffness.admissible_shares(inputs, xi, either_sign=True)
            super().require_admissible(inputs, xi)


class NonlinearStep(Step, NonlinearProblem):
    """By Newton's method, from the present `u`."""

    def _next(self) -> Array:
        self._left = self._start = self.u.x.array.real.copy()
        return self._solution()

    def _linearise(self) -> None:
        self._linearised = False

    def _newton(self, start: Array) -> tuple[Array, str | None]:
        """Deuflhard's line search comes first: where a material yields, the usual one crawls."""
        if self.options.chooses("snes_type", "snes_linesearch_type"):
            return super()._newton(start)
        for search in ("nleqerr", "bt"):
            self._snes.getLineSearch().setType(search)
            found, reason = super()._newton(start)
            if reason is None or reason.startswith("DIVERGED_LINEAR_SOLVE"):
                break
        return found, reason

    def _newton_by_steps(self, start: Array) -> tuple[Array, str | None]:
        return start, "DIVERGED_MAX_IT"  # that has been tried


def step_of(
    F: Any, u: Any, bcs: Sequence[Any], loop: Changes, linear: bool, **keywords: Any
) -> Step:
    """That of a residual in `u`. It is `linear` if the user wrote it in a trial function."""
    if u not in F.coefficients():
        raise ValueError("The residual F depends neither on the Function u nor on a TrialFunction.")
    affine = is_affine(F, u)
    if linear and not affine:
        raise ValueError("F is not linear in its TrialFunction. Write it in the Function u.")
    F = with_safe_roots(F, [u, *loop.carried])
    # A user's loop integrates a residual by one rule, but the sides of an equation each by its own.
    F = F if linear else with_its_quadrature(F)
    if not affine:
        return NonlinearStep(F, u, bcs, **keywords)
    a, L = with_its_quadrature(slope(F, u)), without(F, [u])
    return LinearStep(a, L if L.empty() else with_its_quadrature(-L), u, bcs, loop, **keywords)
