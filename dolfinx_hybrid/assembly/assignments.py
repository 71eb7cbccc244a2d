"""What a Function is given: the values of another, or those of an expression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._typing import Array
from ..interfaces import Gradient, combined
from ..parameters.base import Parameter
from ..parameters.followers import Follower, Source
from .interpolation import Interpolation


def source_for(space: Any, expression: Any, label: str) -> Source:
    """What gives an expression's values in any space, mixed or not. Collective."""
    if isinstance(expression, fem.Function) and expression.function_space == space:
        if isinstance(expression, Follower):
            return expression.source
        if not isinstance(expression, Parameter):
            return Copy(expression)
    if space.ufl_element().is_mixed:
        return Parts(space, expression, label)
    return Interpolation(space, expression, label)


class Copy:
    """The entries of a Function, or some `rows` of them. See `Source`."""

    def __init__(self, function: fem.Function, rows: Array | None = None):
        self.expression = function
        self.rows = slice(None) if rows is None else rows

    def values(self) -> Array:
        return self.expression.x.array.real[self.rows].copy()

    def holds(self, wanted: Sequence[Any]) -> bool:
        return any(x is self.expression for x in wanted)

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        if not self.holds(wanted):
            return {}
        found = np.zeros((1, len(self.expression.x.array)))
        found[0, self.rows] = load
        return {self.expression: found}


class Parts:
    """An expression with all the components of a mixed space, or one for each of its parts."""

    def __init__(self, space: Any, expression: Any, label: str):
        entries = _entries(expression)
        size = int(np.prod(space.value_shape))
        if len(entries) != size:
            raise ValueError(
                f"{label} has {len(entries)} components, but the mixed space has {size}. Give a "
                "UFL vector of them all, or a list with an expression for each part."
            )
        self.expression = ufl.as_vector(entries)
        self._parts: list[tuple[Array, Source]] = []
        for k in range(space.num_sub_spaces):
            part, rows = space.sub(k).collapse()
            own = np.empty(part.value_shape, dtype=object)
            for index in np.ndindex(own.shape):
                own[index] = entries.pop(0)
            source = source_for(part, ufl.as_tensor(own.tolist()) if own.ndim else own[()], label)
            self._parts.append((np.ravel(rows).astype(int), source))

    def values(self) -> Array:
        found = np.zeros(sum(len(rows) for rows, _ in self._parts))
        for rows, source in self._parts:
            found[rows] = source.values()
        return found

    def holds(self, wanted: Sequence[Any]) -> bool:
        return any(source.holds(wanted) for _, source in self._parts)

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        return combined(*((1, x.pullback(load[rows], wanted)) for rows, x in self._parts))


def _entries(given: Any) -> list[Any]:
    if isinstance(given, list | tuple | np.ndarray):
        return [x for part in given for x in _entries(part)]
    given = ufl.as_ufl(given)
    return [given[index] for index in np.ndindex(given.ufl_shape)] if given.ufl_shape else [given]
