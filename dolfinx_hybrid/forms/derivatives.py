"""Derivatives of a scalar form by the parameters in it."""

from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_coefficients, extract_type

from .._compat import assemble_packed
from .._compiler import Compiled
from .._typing import Array
from ..interfaces import Gradient, combined
from ..parameters.base import Parameter
from ..parameters.followers import Follower, shape_of
from .node_derivative import NodeDerivative
from .parts import with_components
from .quadrature import with_its_quadrature


class Derivatives:
    """Derivatives of a scalar form, compiled when first asked for. Collective.

    They are by parameters, and by any other Functions that are asked for, whose entries are those
    of a local array. They pass through followers, and through the shape that moves the mesh.

    A Function takes one form, whatever its size. Variables that stand in the same kinds of
    integral share one more, which holds only those integrals.
    """

    def __init__(self, functional: Any):
        self._functional = functional
        self._held = extract_type(functional, Parameter)
        self._followers = [x for x in extract_coefficients(functional) if isinstance(x, Follower)]
        self._mesh = None if functional.empty() else functional.integrals()[0].ufl_domain()
        self._written_in: dict[Any, Any] = {}
        self._slopes: dict[Any, Compiled | None] = {}
        self._by_nodes: NodeDerivative | None = None
        self._along: dict[Any, tuple[Any, Any]] = {}

    def holds(self, wanted: Iterable[Any]) -> bool:
        """Whether the form depends on any of these parameters or Functions."""
        wanted = list(wanted)
        return any([*map(self._stands_in, wanted), *self._links(wanted), self._shape(wanted)])

    def _stands_in(self, x: Any) -> bool:
        if isinstance(x, Parameter):
            return x in self._held
        if x not in self._written_in:
            self._written_in[x] = with_components(self._functional, x)
        return x in self._written_in[x].coefficients()

    def _links(self, wanted: Sequence[Any]) -> list[Any]:
        return [x for x in self._followers if x.source.holds(wanted)]

    def _shape(self, wanted: Sequence[Any]) -> Any:
        shape = None if self._mesh is None else shape_of(self._mesh)
        return shape if shape and shape.holds(wanted) else None

    def __call__(self, wanted: Iterable[Any]) -> Gradient:
        """This rank's part of the derivative by each entry, as one row for each that it holds."""
        wanted = list(wanted)
        found, packed = {}, cache(fem.pack_coefficients)
        for x in filter(self._stands_in, wanted):
            if isinstance(x, fem.Constant):
                found[x] = self._by_variable(x, packed)[None]
            else:
                slope = self._by_function(x)
                found[x] = slope[None, x.cells.dofs] if isinstance(x, Parameter) else slope[None]
        further = [x.source.pullback(self._by_function(x), wanted) for x in self._links(wanted)]
        if shape := self._shape(wanted):
            self._by_nodes = self._by_nodes or NodeDerivative(self._functional, shape)
            further.append(shape.pullback(self._by_nodes(), wanted))
        return combined(*((1, x) for x in (found, *further))) if further else found

    def _by_function(self, x: fem.Function) -> Array:
        space = x.function_space
        if x not in self._slopes:
            form = with_its_quadrature(self._written_in.get(x, self._functional))
            self._slopes[x] = compiled(ufl.derivative(form, x, ufl.TestFunction(space)))
        found = np.zeros(len(x.x.array))
        if slope := self._slopes[x]:
            fem.assemble_vector(found, slope.current())
        return found

    def _by_variable(self, p: Any, packed: Any) -> Array:
        if not self._along:
            self._compile_variables()
        (derivative, direction), found = self._along[p], np.zeros(p.entries)
        if derivative is not None:
            form = derivative.current()
            for i, index in enumerate(np.ndindex(p.ufl_shape)):
                direction.value[index] = 1
                found[i] = assemble_packed(form, packed(form))
                direction.value[index] = 0
        return found

    def _compile_variables(self) -> None:
        kinds: dict[Any, set[str]] = {}
        for integral in self._functional.integrals():
            for p in sorted(extract_type(integral, Parameter), key=lambda p: p.number):
                kinds.setdefault(p, set()).add(integral.integral_type())
        groups: dict[frozenset[str], list[Any]] = {}
        for p in kinds:
            if p.cells is None:
                groups.setdefault(frozenset(kinds[p]), []).append(p)
        for variables in groups.values():
            mesh = variables[0].mesh
            directions = {p: fem.Constant(mesh, np.zeros(p.ufl_shape)) for p in variables}
            step = ufl.variable(fem.Constant(mesh, 0.0))
            moved = {p: p + step * direction for p, direction in directions.items()}
            form = compiled(ufl.diff(ufl.replace(self._functional, moved), step))
            self._along |= {p: (form, direction) for p, direction in directions.items()}


def compiled(form: Any) -> Compiled | None:
    """The compiled form, or None if it vanishes."""
    form = expand_derivatives(form)
    return None if form.empty() else Compiled(form)
