"""Derivatives of a scalar form by the parameters in it."""

from collections.abc import Iterable
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from .._compat import assemble_packed
from .._compiler import Compiled
from .._typing import Array
from ..interfaces import Gradient
from .separation import parameters_in


class Derivatives:
    """Derivatives of a scalar form, compiled when first asked for. Collective.

    A field takes one form, whatever its number of cells. Variables that stand in the same kinds of
    integral share one more, which holds only those integrals.
    """

    def __init__(self, functional: Any):
        self._functional, self._held = functional, set(parameters_in(functional))
        self._fields: dict[Any, Any] = {}
        self._along: dict[Any, tuple[Any, Any]] = {}

    def holds(self, parameters: Iterable[Any]) -> bool:
        """Whether any of these parameters is in the form."""
        return not self._held.isdisjoint(parameters)

    def __call__(self, parameters: Iterable[Any]) -> Gradient:
        """This rank's part of the derivative by each entry, as one row for each parameter."""
        found, packed = {}, cache(fem.pack_coefficients)
        for p in filter(self._held.__contains__, parameters):
            found[p] = (self._by_variable(p, packed) if p.cells is None else self._by_field(p))[
                None
            ]
        return found

    def _by_field(self, p: Any) -> Array:
        if p not in self._fields:
            test = ufl.TestFunction(p.function_space)
            self._fields[p] = compiled(ufl.derivative(self._functional, p, test))
        if self._fields[p] is None:
            return np.zeros(p.entries)
        return fem.assemble_vector(self._fields[p].current()).array[p.cells.dofs]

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
            for p in parameters_in(integral):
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
