"""Forms that hold Functions in quadrature spaces."""

from typing import Any

from .points import custom_rule, quadrature_rules
from .separation import with_its_quadrature


def with_its_rules(form: Any) -> Any:
    """As `with_its_quadrature`, also where a derivative loses the Function that set the rule.

    The compiler integrates by the points of a quadrature element, whatever the measure says.
    """
    form = with_its_quadrature(form)
    if form.empty() or not quadrature_rules(form):
        return form
    return type(form)([_pinned(integral) for integral in form.integrals()])


def _pinned(integral: Any) -> Any:
    rules = quadrature_rules(integral.integrand())
    if not rules:
        return integral
    return integral.reconstruct(metadata=integral.metadata() | custom_rule(*rules[0]))
