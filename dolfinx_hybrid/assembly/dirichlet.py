"""Dirichlet values, which may be uncertain variables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._compat import core
from .._real import real_part
from .._typing import Array
from ..interfaces import Gradient
from ..parameters.base import restoring
from ..parameters.escapes import variable_of
from ..parameters.inputs import Inputs


def listed(bcs: Any) -> list[Any]:
    """Conditions in a list of their own, which can be gone through more than once."""
    return [] if bcs is None else [bcs] if hasattr(bcs, "dof_indices") else list(bcs)


class DirichletLifting:
    """The fixed unknowns' values, as a certain part plus a shape for each uncertain number.

    Attributes:
        parameters: The variables among the values.
    """

    def __init__(self, bcs: Sequence[Any], unknowns: Any):
        self._bcs, self._unknowns = bcs, unknowns
        found = (variable_of(bc.g) for bc in bcs)
        self.parameters = list(dict.fromkeys(p for p in found if p is not None))

    def values(self) -> Array:
        """The present values, as a local array that is zero on the free unknowns. Collective."""
        values = np.zeros(self._unknowns.size)
        for bc in self._bcs:
            values = _with(bc, values, self._unknowns.comm)
        values[self._unknowns.owned :] = 0
        return self._unknowns.accumulate(values)

    def shapes(self) -> Array:
        """The certain part, and then the derivative by each entry, as columns. Collective."""
        with restoring(self.parameters):
            for p in self.parameters:
                p.assign(np.zeros(p.entries))
            columns = [self.values()]
            for p in self.parameters:
                for unit in np.eye(p.entries):
                    p.assign(unit)
                    columns.append(self.values() - columns[0])
                p.assign(np.zeros(p.entries))
        return np.column_stack(columns)

    def factors(self, inputs: Inputs, xi: Array, t: Array) -> Array:
        """What each sample multiplies the shapes by."""
        return affine_factors(self.parameters, inputs, xi, t)

    def gradient(self, by_shape: Array, parameters: Iterable[Any]) -> Gradient:
        """Share out rows of derivatives by the shapes' factors among the wanted parameters."""
        return affine_gradient(self.parameters, by_shape, parameters)


def affine_factors(variables: Sequence[Any], inputs: Inputs, xi: Array, t: Array) -> Array:
    """A row for each sample: 1, and then the entries of some variables."""
    columns = [np.ones((1, 1)), *(inputs.values(p, xi, t) for p in variables)]
    return np.hstack([np.broadcast_to(c, (len(xi), c.shape[1])) for c in columns])


def affine_gradient(variables: Sequence[Any], by_factor: Array, wanted: Iterable[Any]) -> Gradient:
    """Rows of derivatives by such factors, as those by the wanted ones among the variables."""
    ends = np.cumsum([1, *(p.entries for p in variables)])
    parts = dict(zip(variables, np.split(by_factor, ends, axis=1)[1:], strict=False))
    return {p: parts[p] for p in wanted if p in parts}


def _with(bc: Any, values: Array, comm: Any) -> Array:
    """The values with those of one condition set, whatever its type of number."""
    given = core(bc.g)
    dtype = (given.value if hasattr(given, "value") else given.x.array).dtype
    values = values.astype(dtype, copy=False)
    bc.set(values)
    return np.ascontiguousarray(real_part(comm, values, "A Dirichlet value"), dtype=float)
