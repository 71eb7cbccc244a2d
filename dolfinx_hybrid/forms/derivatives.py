"""Derivatives of a scalar form by the parameters in it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives

from .._typing import Array
from .separation import parameters_in


class Derivatives:
    """Compiled derivatives of a scalar form by those of some parameters that it holds. Collective.

    A field takes one form, whatever its number of cells, and all variables share one more.
    """

    def __init__(self, functional: Any, parameters: Sequence[Any]):
        held = {id(p) for p in parameters_in(functional)}
        parameters = [p for p in parameters if id(p) in held]
        self._fields = {
            p: _compiled(ufl.derivative(functional, p, ufl.TestFunction(p.function_space)))
            for p in parameters
            if p.cells is not None
        }
        self._variables = [p for p in parameters if p.cells is None]
        self._along = None
        if self._variables:
            mesh = self._variables[0].mesh
            self._directions = [fem.Constant(mesh, np.zeros(p.ufl_shape)) for p in self._variables]
            step = ufl.variable(fem.Constant(mesh, 0.0))
            moved = {
                p: p + step * d for p, d in zip(self._variables, self._directions, strict=True)
            }
            self._along = _compiled(ufl.diff(ufl.replace(functional, moved), step))

    def __call__(self) -> dict[Any, Array]:
        """This rank's part of the derivative by each entry, as one row for each parameter."""
        found = {
            p: fem.assemble_vector(form).array[None, p.cells.dofs]
            for p, form in self._fields.items()
            if form is not None
        }
        if self._along is not None:
            for p, direction in zip(self._variables, self._directions, strict=True):
                found[p] = np.zeros((1, p.entries))
                for i, index in enumerate(np.ndindex(p.ufl_shape)):
                    direction.value[index] = 1
                    found[p][0, i] = fem.assemble_scalar(self._along)
                    direction.value[index] = 0
        return found


def _compiled(form: Any) -> Any:
    form = expand_derivatives(form)
    return None if form.empty() else fem.form(form)
