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
from ..parameters.followers import Follower, terminals_in


def belongs_to(mesh: Any, item: Any) -> bool:
    """Whether a form or an expression is on a mesh, but for data on its mapped submeshes."""
    own, known = mesh.ufl_domain(), set()
    if isinstance(item, ufl.Form) and any(x.ufl_domain() != own for x in item.integrals()):
        return False
    for x in terminals_in(item):
        other = x.function_space.mesh if isinstance(x, fem.Function) else getattr(x, "mesh", None)
        if other is not None and is_mapped(mesh, other):
            known.add(other.ufl_domain())
    return set(ufl.domain.extract_domains(item)) <= {own, *known}


def _title(function: fem.Function) -> str:
    return function.title if isinstance(function, Parameter) else f"the Function {function.name!r}"


def on_submeshes(mesh: Any, form: ufl.Form) -> list[fem.Function]:
    """The Functions of other meshes in a form."""
    found = (x for x in terminals_in(form) if isinstance(x, fem.Function))
    return sorted({x for x in found if x.function_space.mesh is not mesh}, key=lambda x: x.count())


def require_mapped(mesh: Any, forms: Sequence[ufl.Form], shaped: bool) -> None:
    """Refuse what cannot be done with other meshes. Collective."""
    for form in forms:
        for x in on_submeshes(mesh, form):
            if not is_mapped(mesh, x.function_space.mesh):
                raise ValueError(f"A form holds {_title(x)} of another mesh. {HOW_TO_MAP}")
            if shaped:
                raise ValueError(
                    f"shape= does not move the submesh of {_title(x)}. Make that on the whole "
                    "mesh, or put your solver in a FunctionProblem."
                )
            if isinstance(x, Parameter | Follower) and x in form.coefficients():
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
    if total(field.function_space.mesh.comm, outside) > 0:
        raise ValueError(
            f"A form uses {_title(field)} outside its submesh. Integrate it over tags that lie "
            "within the submesh. For dh.maximum, make it on the whole mesh."
        )


def obstacle(mesh: Any, forms: Sequence[ufl.Form]) -> str | None:
    """Why the forms cannot be split into cell terms, if a submesh is the cause.

    A factor θ is looked up by the cells of the problem's own mesh.
    """
    for form in forms:
        others = on_submeshes(mesh, form)
        if fields := [x for x in others if isinstance(x, Parameter | Follower)]:
            return f"{_title(fields[0])} is on a submesh"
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
