"""Dirichlet values, which may be uncertain variables, followers or earlier solutions."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from .._compat import core
from .._parallel import everywhere
from .._real import real_part
from .._typing import Array
from ..forms.parts import is_part
from ..interfaces import Gradient, combined
from ..parameters.base import Parameter, restoring
from ..parameters.escapes import variable_of
from ..parameters.followers import Follower, follower_of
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
        self.conditions, self._unknowns = bcs, unknowns
        found = (variable_of(bc.g) for bc in bcs)
        self.parameters = list(dict.fromkeys(p for p in found if p is not None))

    def values(self) -> Array:
        """The present values, as a local array that is zero on the free unknowns. Collective."""
        values = np.zeros(self._unknowns.size)
        for bc in self.conditions:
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

    def holds(self, wanted: Sequence[Any]) -> bool:
        """Whether the values depend on any of these parameters or Functions. Collective."""
        return bool(set(self.parameters) & set(wanted) or self._links(wanted))

    def _links(self, wanted: Sequence[Any]) -> dict[int, fem.Function]:
        """The Functions through which they do, by the numbers of their conditions."""
        functions = [x for x in wanted if not isinstance(x, Parameter)]
        found = {}
        for k, bc in enumerate(self.conditions):
            follower = follower_of(bc.g)
            if follower is not None and follower.source.holds(wanted):
                found[k] = follower
            for x in functions:
                if not everywhere(self._unknowns.comm, not is_part(bc.g, x)):
                    found[k] = x
        return found

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `values`, for this rank's part of a local array. Collective."""
        parts = []
        if set(self.parameters) & set(wanted):
            parts.append(self.gradient(load[None] @ self.shapes(), wanted))
        links, owned = self._links(wanted), self._unknowns.owned
        left = self._unknowns.accumulate(load.copy())[:owned]
        for k, bc in reversed(list(enumerate(self.conditions))):  # a later condition wins
            dofs = bc.dof_indices()[0]
            dofs = dofs[dofs < owned]
            if (x := links.get(k)) is not None:
                own = np.bincount(self._sources(bc, x)[dofs], left[dofs], len(x.x.array)) * 1.0
                followed = isinstance(x, Follower)
                parts.append(x.source.pullback(own, wanted) if followed else {x: own[None]})
            left[dofs] = 0
        return combined(*((1, part) for part in parts))

    def _sources(self, bc: Any, function: fem.Function) -> Array:
        """For each unknown that a condition fixes, the entry of its Function that it takes."""
        array = function.x.array
        kept = array.copy()
        try:
            array[:] = np.arange(len(array))
            return _with(bc, np.zeros(self._unknowns.size), self._unknowns.comm).astype(int)
        finally:
            array[:] = kept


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
