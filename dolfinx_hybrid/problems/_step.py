"""One step of a time loop, as a static or a nonlinear problem that is solved again and again."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from .._typing import Array
from ..assembly.operators import Load, Operator, multiply
from ..forms.linearity import is_affine
from ..forms.quadrature import with_its_rules
from ..forms.steps import holds_any, matrices_of, slope, with_safe_roots, without
from ..interfaces import Gradient
from ..solvers import multigrid
from .nonlinear import NonlinearProblem
from .static import StaticProblem

_PREFIX = "dh_stepping_"


class Changes(Protocol):
    """What differs from step to step: the `carried` Functions, and the `changing` Constants."""

    carried: list[Any]
    changing: list[Any]
    steps: int


class LinearStep(StaticProblem):
    """A u = load, where the load is Σ B_k · carried_k + f if the form allows it. Collective.

    Attributes:
        steady: Whether A is the same in all steps.
        products: The B_k by their Functions, or None if each step assembles its whole load.
        source: f, or else the whole load.
    """

    _prefix = _PREFIX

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
        """Assemble what is the same in all steps."""
        if self.steady:
            self.equations.update()
        if self.steady_source:
            self._source = self.source.assemble()
        for operator in (self.products or {}).values():
            operator.assemble()

    def advance(self) -> Array:
        """The solution for the present data, as a local array."""
        if not self.steady:
            self.equations.update()
        load = (self._source.copy() if self.steady_source else self.source.assemble())[:, None]
        owned = self.unknowns.owned
        for function, operator in (self.products or {}).items():
            load[:owned] += multiply(operator.whole, function.x.array.real[:owned, None])
        return self.response(load, self.prescribed.values()[:, None])[:, 0]

    def reverse(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `u`, which must hold the solution for the present data."""
        if not self.steady:
            self.equations.update()
        return self._through(np.array(load), wanted)


class NonlinearStep(NonlinearProblem):
    """As `LinearStep`, by Newton's method from the present `u`. Collective."""

    _prefix = _PREFIX

    def begin(self) -> None:
        """See `LinearStep`."""

    def advance(self) -> Array:
        """See `LinearStep`."""
        self._left = self._start = self.u.x.array.real.copy()
        return self._solution()

    def reverse(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """See `LinearStep`."""
        self._linearised = False
        return self._through(np.array(load), wanted)

    def require_admissible(self, xi: Array | None) -> None:
        """Refuse a material that is negative at the present `u`."""
        self._left = self._start = self._rest = self.u.x.array.real.copy()
        self._study(xi)


def step_of(
    F: Any, u: Any, bcs: Sequence[Any], loop: Changes, linear: bool, **keywords: Any
) -> LinearStep | NonlinearStep:
    """That of a residual in `u`. It is `linear` if the user wrote it in a trial function."""
    if u not in F.coefficients():
        raise ValueError("The residual F depends neither on the Function u nor on a TrialFunction.")
    affine = is_affine(F, u)
    if linear and not affine:
        raise ValueError("F is not linear in its TrialFunction. Write it in the Function u.")
    F = with_safe_roots(F, [u, *loop.carried])
    # A user's loop integrates a residual by one rule, but the sides of an equation each by its own.
    F = F if linear else with_its_rules(F)
    if not affine:
        return NonlinearStep(F, u, bcs, **keywords)
    a, L = with_its_rules(slope(F, u)), without(F, [u])
    return LinearStep(a, L if L.empty() else with_its_rules(-L), u, bcs, loop, **keywords)
