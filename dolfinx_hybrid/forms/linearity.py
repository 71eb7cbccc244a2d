"""How a form depends on a Function, by its structure. A derivative of zero would prove nothing."""

from typing import Any

import ufl
from ufl import classes as u
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal

# Operators that are linear in their operands taken together.
_LINEAR = (
    *(u.Sum, u.Indexed, u.IndexSum, u.ComponentTensor, u.ListTensor, u.Restricted, u.Variable),
    *(u.Grad, u.ReferenceGrad, u.ReferenceValue, u.Conj, u.Real, u.CellAvg, u.FacetAvg),
)
_LEVELLING = (u.Condition, u.Tanh, u.Erf, u.Atan, u.Exp)
_CLIPPING = (u.MaxValue, u.MinValue)
_FREE, _AFFINE, _CURVED, _FLAT = range(4)


def _kind(item: Any, function: Any) -> int:
    def of(node: Any, *kinds: int) -> int:
        if not kinds:
            return _AFFINE if node is function else _FREE
        worst = max(kinds)
        if worst == _FREE or isinstance(node, _LINEAR):
            return worst
        if isinstance(node, _LEVELLING) or (isinstance(node, _CLIPPING) and _FREE in kinds):
            return _FLAT
        scaled = isinstance(node, u.Product) and _FREE in kinds
        divided = isinstance(node, u.Division) and kinds[1] == _FREE
        chosen = isinstance(node, u.Conditional) and kinds[0] == _FREE
        return worst if scaled or divided or chosen else max(worst, _CURVED)

    known: dict[Any, int] = {}
    lowered = ufl.algorithms.expand_derivatives(item)
    roots = (
        [x.integrand() for x in lowered.integrals()] if isinstance(item, ufl.Form) else [lowered]
    )
    for root in roots:
        for node in unique_post_traversal(root):
            known[node] = of(node, *(known[operand] for operand in node.ufl_operands))
    return max((known[root] for root in roots), default=_FREE)


def is_affine(item: Any, function: Any) -> bool:
    """Whether a form or an expression is linear in the Function, but for a constant."""
    return _kind(item, function) <= _AFFINE


def can_level_off(item: Any, function: Any) -> bool:
    """Whether it holds a flag, a clipped value or a saturation of the Function."""
    return _kind(item, function) == _FLAT


class _Unclipped(MultiFunction):
    """Puts the quantity that decides each flag or clip in its place."""

    expr = MultiFunction.reuse_if_untouched

    def __init__(self, function: Any):
        super().__init__()
        self._function = function

    def _share(self, condition: Any) -> Any:
        """What rises as a condition comes nearer to holding."""
        operands = condition.ufl_operands
        if isinstance(condition, u.NotCondition):
            return -self._share(operands[0])
        if isinstance(condition, u.AndCondition | u.OrCondition):
            return sum(map(self._share, operands))
        return (operands[0] - operands[1]) * (-1 if isinstance(condition, u.LT | u.LE) else 1)

    def _varies(self, node: Any) -> bool:
        return self._function in ufl.algorithms.extract_coefficients(node)

    def conditional(self, node: Any, condition: Any, yes: Any, no: Any) -> Any:
        if not self._varies(condition):
            return self.expr(node, condition, yes, no)
        if self._varies(yes) or self._varies(no):
            return (yes + no) / 2
        return (yes - no) * self._share(condition)

    def max_value(self, node: Any, a: Any, b: Any) -> Any:
        if self._varies(a) == self._varies(b):
            return self.expr(node, a, b)
        return a if self._varies(a) else b

    min_value = max_value

    def tanh(self, node: Any, a: Any) -> Any:
        return a if self._varies(a) else node

    erf = atan = exp = tanh


def unclipped(form: Any, function: Any) -> Any:
    """A smooth form that rises where this one, which may be level, comes nearer to rising."""
    return map_integrand_dags(_Unclipped(function), ufl.algorithms.expand_derivatives(form))
