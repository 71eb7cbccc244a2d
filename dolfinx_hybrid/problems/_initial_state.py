"""The displacement or the velocity with which a transient starts, and its derivatives."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._compiler import Compiled
from .._guards import users_code
from .._parallel import everywhere
from .._real import real_part
from .._typing import Array
from ..assembly.interpolation import Interpolation
from ..forms.parts import is_part
from ..forms.separation import parameters_in
from ..interfaces import Gradient, combined
from ..parameters.base import Parameter
from ..parameters.followers import Follower
from ._blocks import Blocks
from ._feeds import Feeds


def expressions_in(given: Any) -> list[Any]:
    """The UFL expressions of an initial value, which may be a list."""
    if isinstance(given, list | tuple):
        return [x for part in given for x in expressions_in(part)]
    return [given] if isinstance(given, ufl.core.expr.Expr) else []


class InitialValue:
    """A user's initial value, which for block forms is a list. Collective.

    Args:
        label: The name of its keyword.
    """

    def __init__(self, given: Any, label: str, u: Any, blocks: Blocks | None, feeds: Feeds):
        self._size = len(u.x.array)
        places: list[tuple[Any, Any]] = [(u, slice(None))]
        if blocks is None or given is None or getattr(given, "ufl_shape", None) == u.ufl_shape:
            given = [given]
        elif isinstance(given, list | tuple) and len(given) == len(blocks.functions):
            places = [(f, _rows_of(f, blocks)) for f in blocks.functions]
        else:
            raise TypeError(
                f"For block forms, {label} must be a list with a value, or None, for each of the "
                f"{len(blocks.functions)} blocks."
            )
        self._parts = [
            (_part(x, f.function_space, label, feeds), rows)
            for x, (f, rows) in zip(given, places, strict=True)
            if x is not None
        ]

    def values(self) -> Array:
        """The present values, as a local array."""
        found = np.zeros(self._size)
        for part, rows in self._parts:
            found[rows] = part.values()
        return found

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `values`, for this rank's part of a local array."""
        held = [(part, rows) for part, rows in self._parts if part.holds(wanted)]
        return combined(*((1, part.pullback(load[rows].copy(), wanted)) for part, rows in held))


def _rows_of(function: fem.Function, blocks: Blocks) -> Array:
    """The mixed space's number of each unknown of one block."""
    numbers = blocks.joined({function: 1.0 + np.arange(len(function.x.array))[None]})
    rows = np.flatnonzero(numbers)
    return rows[np.argsort(numbers[rows])]


class _Part(ABC):
    """As much of an `Interpolation` as is needed here."""

    @abstractmethod
    def values(self) -> Array: ...

    def holds(self, wanted: Sequence[Any]) -> bool:
        return False

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        return {}


def _part(given: Any, space: Any, label: str, feeds: Feeds) -> _Part | Interpolation:
    if _fits(given, space):
        return _Copied(given)
    expressions = expressions_in(given)
    if callable(given) and not expressions:
        if feeds.shape:
            raise ValueError(
                f"A callable {label} has no derivative by the shape. Write it in "
                "ufl.SpatialCoordinate(mesh), or give a Function, which moves with the nodes."
            )
        return _Certain(given, space)
    try:
        return Interpolation(space, given, label)
    except ValueError:
        varies = feeds.shape or parameters_in(*expressions) or feeds.reach(expressions)
        possible = isinstance(given, fem.Function) or not space.ufl_element().is_mixed
        if varies or not possible or getattr(given, "ufl_shape", None) != tuple(space.value_shape):
            raise
    return _Certain(given, space)  # DOLFINx fills more kinds of element


def _fits(given: Any, space: Any) -> bool:
    """Whether it is a Function with the same unknowns as the space."""
    if not isinstance(given, fem.Function) or isinstance(given, Parameter):
        return False
    own = given.function_space
    alike = own.mesh is space.mesh and own.ufl_element() == space.ufl_element()
    return (
        alike
        and not len(own.component())
        and everywhere(space.mesh.comm, np.array_equal(own.dofmap.list, space.dofmap.list))
    )


class _Copied(_Part):
    """The values of a Function, which may be a follower or an earlier solution."""

    def __init__(self, function: fem.Function):
        self._function = function
        self._comm = function.function_space.mesh.comm

    def values(self) -> Array:
        return real_part(self._comm, self._function.x.array, "An initial condition")

    def _among(self, wanted: Sequence[Any]) -> list[Any]:
        functions = (x for x in wanted if not isinstance(x, Parameter))
        return [x for x in functions if not everywhere(self._comm, not is_part(self._function, x))]

    def holds(self, wanted: Sequence[Any]) -> bool:
        if isinstance(self._function, Follower):
            return self._function.source.holds(wanted)
        return bool(self._among(wanted))

    def pullback(self, load: Array, wanted: Sequence[Any]) -> Gradient:
        if isinstance(self._function, Follower):
            return self._function.source.pullback(load, wanted)
        return {x: load[None] for x in self._among(wanted)}


class _Certain(_Part):
    """What DOLFINx interpolates. No parameter reaches it."""

    def __init__(self, given: Any, space: Any):
        self._given = given
        self._comm = space.mesh.comm
        self._compiled = None
        dtype: Any = np.complex128  # which lets a callable show that it is complex
        if isinstance(given, fem.Function):
            dtype = given.dtype
        elif isinstance(given, ufl.core.expr.Expr):
            self._compiled = Compiled(given, space.element.interpolation_points, self._comm)
            dtype = np.float64
        self._target = fem.Function(space, dtype=dtype)

    def values(self) -> Array:
        source = self._compiled.current() if self._compiled else self._given
        with users_code(self._comm):
            self._target.interpolate(source)
        return real_part(self._comm, self._target.x.array, "An initial condition")
