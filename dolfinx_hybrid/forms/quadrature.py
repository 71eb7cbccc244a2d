"""Forms that hold Functions in quadrature spaces."""

from typing import Any

from .points import quadrature_rules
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
    points, weights = rules[0]
    rule = {
        "quadrature_rule": "custom",
        "quadrature_points": points,
        "quadrature_weights": weights,
        "exact_points": repr(points.tolist()),  # see `sum_at`
    }
    return integral.reconstruct(metadata=integral.metadata() | rule)
