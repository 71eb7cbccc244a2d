"""The residual of a time step: its unknown, its linear parts, and derivatives that exist."""

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from ..parameters.followers import terminals_in
from .linearity import is_affine


def holds_any(item: Any, data: Sequence[Any]) -> bool:
    """Whether a form or an expression holds one of some Functions and Constants."""
    return not terminals_in(item).isdisjoint(data)


def trial_functions(item: Any) -> list[Any]:
    """Those of a form, or of nested lists of forms."""
    if isinstance(item, list | tuple):
        return [x for part in item for x in trial_functions(part)]
    if not isinstance(item, ufl.Form):
        return []
    return [x for x in ufl.algorithms.extract_type(item, ufl.Argument) if x.number() == 1]


def replaced(item: Any, mapping: dict[Any, Any]) -> Any:
    """The same as `ufl.replace`, also in nested lists."""
    if isinstance(item, list | tuple):
        return [replaced(part, mapping) for part in item]
    known = mapping and isinstance(item, ufl.Form | ufl.core.expr.Expr)
    return ufl.replace(item, mapping) if known else item


def slope(form: Any, function: Any) -> Any:
    """A linear form's derivative by a Function, as a bilinear form."""
    trial = ufl.TrialFunction(function.function_space)
    return expand_derivatives(ufl.derivative(form, function, trial))


def without(form: Any, functions: Sequence[Any]) -> Any:
    """What is left of a form where some Functions are zero."""
    if form.empty():
        return form
    zeros = {x: ufl.zero(x.ufl_shape) for x in functions}
    return expand_derivatives(ufl.replace(expand_derivatives(form), zeros))


def matrices_of(
    load: Any, states: Sequence[Any], changing: Sequence[Any], space: Any
) -> dict[Any, Any] | None:
    """The B_k of a load Σ B_k · state_k + f, if there are such that never change, on one space."""
    held = [x for x in states if x in load.coefficients()]
    if not all(x.function_space == space and is_affine(load, x) for x in held):
        return None
    found = {x: slope(load, x) for x in held}
    if any(holds_any(form, [*states, *changing]) for form in found.values()):
        return None
    return {x: form for x, form in found.items() if not form.empty()}


class _SafeRoots(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def __init__(self, functions: Sequence[Any]):
        super().__init__()
        self._functions = set(functions)

    def _guarded(self, root: Any, base: Any) -> Any:
        if self._functions.isdisjoint(extract_coefficients(base)):
            return root
        return ufl.conditional(ufl.eq(base, 0), 0, root)

    def sqrt(self, node: Any, base: Any) -> Any:
        return self._guarded(self.expr(node, base), base)

    def power(self, node: Any, base: Any, exponent: Any) -> Any:
        root = isinstance(exponent, ufl.classes.RealValue) and 0 < float(exponent) < 1
        node = self.expr(node, base, exponent)
        return self._guarded(node, base) if root else node


def with_safe_roots(item: Any, functions: Sequence[Any]) -> Any:
    """The same values, in which a root of these Functions has the derivative 0 where it is 0.

    An equivalent stress is such a root. Its NaN at rest would survive any factor of zero.
    """
    return map_integrand_dags(_SafeRoots(functions), expand_derivatives(item))
