"""Sums over points of the reference cell, as forms."""

from typing import Any

import numpy as np
import ufl

from .._typing import Array


def custom_rule(points: Array, weights: Array) -> dict[str, Any]:
    """The metadata of an integral by these reference points."""
    return {
        "quadrature_rule": "custom",
        "quadrature_points": points,
        "quadrature_weights": weights,
        # UFL's signature rounds arrays, and the compiler's cache must tell near points apart.
        "exact_points": repr(points.tolist()),
    }


def sum_at(expression: Any, mesh: Any, points: Array, *domain: Any, **data: Any) -> Any:
    """The form that sums an expression over these reference points of the cells.

    If it holds a quadrature element, the compiler takes that element's weights in place of ones.
    """
    rule = custom_rule(points, np.ones(len(points)))
    measure = ufl.dx(*domain, domain=mesh, metadata=rule, **data)
    return expression / abs(ufl.JacobianDeterminant(mesh)) * measure


def quadrature_rules(*items: Any) -> list[tuple[Array, Array]]:
    """The points and weights of the quadrature elements among some elements and in expressions."""
    elements = []
    for item in items:
        if isinstance(item, ufl.AbstractFiniteElement):
            elements.append(item)
        else:
            elements += [x.ufl_element() for x in ufl.algorithms.extract_coefficients(item)]
    return [x.custom_quadrature() for x in elements if x.has_custom_quadrature]


def quadrature_of(points: Array, label: str, *items: Any) -> Array:
    """The weights that go with some points in a form that holds such items."""
    rules = quadrature_rules(*items)
    if any(own.shape != points.shape or not np.allclose(own, points) for own, _ in rules):
        raise ValueError(
            f"{label}: a Function in a quadrature space has values at its own points only. Use a "
            "quadrature space of the same degree."
        )
    return rules[0][1] if rules else np.ones(len(points))
