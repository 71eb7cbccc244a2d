"""Coefficients and parameters that live on a submesh of a problem's mesh."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import ufl
from dolfinx import fem

from .._compiler import HOW_TO_MAP, Compiled, is_mapped
from .._parallel import total
from .._real import real_function
from ..forms import formulas
from ..forms.separation import NotSeparable, is_field, separate
from ..parameters.base import Parameter
from ..parameters.escapes import data_in


def on_submeshes(mesh: Any, item: Any) -> list[fem.Function]:
    """The Functions of other meshes in a form, an expression or a list of them."""
    found = (x for x in data_in(item) if isinstance(x, fem.Function))
    return sorted({x for x in found if x.function_space.mesh is not mesh}, key=lambda x: x.count())


def require_mapped(mesh: Any, forms: Sequence[ufl.Form], shaped: bool) -> None:
    """Refuse what cannot be done with other meshes. Collective."""
    for form in forms:
        for x in on_submeshes(mesh, form):
            label = x.title if isinstance(x, Parameter) else f"The Function {x.name!r}"
            if not is_mapped(mesh, x.function_space.mesh):
                raise ValueError(f"{label} is on another mesh than the problem's. {HOW_TO_MAP}")
            if shaped:
                raise ValueError(
                    f"{label} is on a submesh, which shape= does not move. Make it on the whole "
                    "mesh, or put your solver in a FunctionProblem."
                )
            if isinstance(x, Parameter):
                _require_inside(x, form)


def _require_inside(field: Any, form: ufl.Form) -> None:
    """DOLFINx takes a coefficient for zero outside its submesh, but a derivative has no place."""
    inside = real_function(field.function_space)
    inside.x.array[:] = 1
    integrals = []
    for integral in form.integrals():
        if field in ufl.algorithms.extract_coefficients(integral):
            two_sided = integral.integral_type() == "interior_facet"
            present = ufl.max_value(inside("+"), inside("-")) if two_sided else inside
            rule = {"quadrature_degree": 0}
            integrals.append(integral.reconstruct(1 - present, metadata=rule))
    outside = fem.assemble_scalar(Compiled(ufl.Form(integrals)).current())
    if total(field.comm, outside) > 0:
        raise ValueError(
            f"{field.title} is used outside its submesh. Integrate it over tags that lie within "
            "the submesh. For dh.maximum, make it on the whole mesh."
        )


def obstacle(mesh: Any, forms: Sequence[ufl.Form]) -> str | None:
    """Why the forms cannot be split into cell terms, if a submesh is the cause.

    A factor θ is looked up by the cells of the problem's own mesh.
    """
    for form in forms:
        others = on_submeshes(mesh, form)
        if fields := [x for x in others if isinstance(x, Parameter)]:
            return f"{fields[0].title} is on a submesh"
        if any(x.is_cellwise_constant() for x in others) and not _factors_avoid(form, others):
            return "a nonlinear function of a parameter holds a Function on a submesh"
    return None


def _factors_avoid(form: ufl.Form, functions: Sequence[fem.Function]) -> bool:
    with suppress(NotSeparable):
        leaves = [
            x for factors in separate(form) for x in formulas.leaves(formulas.product(factors))
        ]
        return not any(is_field(x) and x.source is f for x in leaves for f in functions)
    return False
