"""Dirichlet values, which may be uncertain variables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from .._typing import Array
from ..forms.derivatives import Gradient
from ..parameters.inputs import Inputs
from ..parameters.variables import variable_of


class Prescribed:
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
            bc.set(values)
        values[self._unknowns.owned :] = 0
        return self._unknowns.accumulate(values)

    def shapes(self) -> Array:
        """The certain part, and then the derivative by each entry, as columns. Collective."""
        kept = [p.value.copy() for p in self.parameters]
        for p in self.parameters:
            p.assign(np.zeros(p.entries))
        columns = [self.values()]
        for p in self.parameters:
            for unit in np.eye(p.entries):
                p.assign(unit)
                columns.append(self.values() - columns[0])
            p.assign(np.zeros(p.entries))
        for p, value in zip(self.parameters, kept, strict=True):
            p.value = value
        return np.column_stack(columns)

    def factors(self, inputs: Inputs, xi: Array, t: Array) -> Array:
        """What each sample multiplies the shapes by."""
        columns = [np.ones((1, 1)), *(inputs.values(p, xi, t) for p in self.parameters)]
        return np.hstack([np.broadcast_to(c, (len(xi), c.shape[1])) for c in columns])

    def gradient(self, by_shape: Array, parameters: Iterable[Any]) -> Gradient:
        """Share out rows of derivatives by the shapes' factors among the wanted parameters."""
        ends = np.cumsum([1, *(p.entries for p in self.parameters)])
        parts = dict(zip(self.parameters, np.split(by_shape, ends, axis=1)[1:], strict=False))
        return {p: parts[p] for p in parameters if p in parts}
