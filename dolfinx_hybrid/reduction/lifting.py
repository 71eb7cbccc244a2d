"""A motion with steady Dirichlet values g, as one that is held at zero.

With u = w + g, the load of w gains −K g, and the outputs are read from w + g.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from .._parallel import everywhere, total
from .._real import real_function
from ..assembly.dirichlet import DirichletLifting
from ..assembly.operators import Load, Operator
from ..forms.kernels import cell_dofs
from ..forms.quadrature import with_its_quadrature
from ..outputs.functionals import Output, SpatialMaximum


class SteadyLifting:
    """g as a certain Function, plus one for each entry of its variables. Collective."""

    def __init__(self, prescribed: DirichletLifting, stiffness: Operator, u: Any):
        self._prescribed = prescribed
        self._stiffness = stiffness
        self._u = u
        self._space = u.function_space
        variables: list[Any] = prescribed.parameters
        entries = [p[index] if index else p for p in variables for index in np.ndindex(p.ufl_shape)]
        self._factors = [1.0, *entries]
        self._loads: dict[int, Load] = {}
        self._outputs: dict[Output, Output] = {}

    @cached_property
    def _shapes(self) -> list[Any]:
        return [real_function(self._space) for _ in self._factors]

    def lifted(self, outputs: Sequence[Output]) -> tuple[list[Load], list[Output]]:
        """The further loads, and the outputs in terms of w, for the present values."""
        comm, shapes = self._space.mesh.comm, self._prescribed.shapes()
        used = np.flatnonzero(total(comm, np.abs(shapes).sum(axis=0))).tolist()
        if not used:
            return [], list(outputs)
        for function, values in zip(self._shapes, shapes.T, strict=True):
            function.x.array[:] = values
        touched = shapes.any(axis=1)[cell_dofs(self._space)].any(axis=1)
        found = [x if everywhere(comm, ~touched[x.cells]) else self._output(x) for x in outputs]
        return [self._load(k) for k in used], found

    def _load(self, k: int) -> Load:
        if k not in self._loads:
            form = with_its_quadrature(self._stiffness.form)
            form = ufl.replace(form, {form.arguments()[1]: self._shapes[k]})
            scaled = [x.reconstruct(-self._factors[k] * x.integrand()) for x in form.integrals()]
            self._loads[k] = Load(ufl.Form(scaled), self._stiffness.unknowns)
        return self._loads[k]

    def _output(self, output: Output) -> Output:
        if output not in self._outputs:
            u = self._u
            g = sum(x * shape for x, shape in zip(self._factors, self._shapes, strict=True))
            if isinstance(output, SpatialMaximum):
                found: Output = SpatialMaximum(ufl.replace(output.definition[1], {u: u + g}), u)
            else:
                found = Output(ufl.replace(with_its_quadrature(output.form), {u: u + g}), u)
            self._outputs[output] = found
        return self._outputs[output]
