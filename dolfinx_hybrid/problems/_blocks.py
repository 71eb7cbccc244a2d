"""Block forms, rewritten on one mixed element, so that all else sees a single space."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl

from .._compat import constrains
from .._parallel import everywhere
from .._real import real_function
from .._typing import Array
from ..assembly.operators import refuse_compiled
from ..assembly.stacking import mixed_space
from ..forms.parts import with_components
from ..outputs.functionals import At, Maximum


def _blocks(item: Any, place: tuple[int, ...] = ()) -> Iterator[tuple[Any, dict[Any, int]]]:
    """Each form in nested lists, with the block of each of its arguments."""
    if isinstance(item, list | tuple):
        for k, part in enumerate(item):
            yield from _blocks(part, (*place, k))
    elif isinstance(item, ufl.Form):
        arguments = item.arguments()
        if not all(a.number() < len(place) if place else a.part() is not None for a in arguments):
            raise TypeError(
                "Block forms are nested lists, with a level for each argument, or forms on a "
                "MixedFunctionSpace. All the forms of a problem must be so."
            )
        yield item, {a: place[a.number()] if place else a.part() for a in arguments}
    elif item is not None and not isinstance(item, ufl.ZeroBaseForm):
        refuse_compiled(item, "A block")
        raise TypeError(f"A block must be a UFL form or None, not {type(item).__name__}.")


class Blocks:
    """The spaces of a block form as one mixed space. Collective.

    Args:
        form: A block form in which every block has a test function.
        functions: The user's solution: one Function for each block, if the problem has any.

    Attributes:
        u: The solution in the mixed space.
        functions: The user's.
        rows: For each block, the mixed space's number of each of its local unknowns.
    """

    def __init__(self, form: Any, functions: Any = None):
        found = {k: a.ufl_function_space() for _, own in _blocks(form) for a, k in own.items()}
        self._spaces = [found[k] for k in sorted(found)]
        if not found or sorted(found) != list(range(len(found))):
            raise ValueError("Every row of a block form needs at least one form.")
        mesh = self._spaces[0].mesh
        if any(space.mesh is not mesh for space in self._spaces):
            raise ValueError(
                "Blocks on several meshes are not supported. Put your solver in a FunctionProblem."
            )
        self.space, self.rows = mixed_space(self._spaces)
        self.u = real_function(self.space)
        self.functions = [] if functions is None else self._checked(functions)
        self._shared = np.full(len(self.u.x.array), np.nan)
        self.take_up_changes()

    @property
    def names(self) -> list[str]:
        """Those of the user's Functions."""
        return [x.name for x in self.functions]

    def take_up_changes(self) -> None:
        """Copy what the user has set in the Functions into the mixed solution."""
        for function, rows in zip(self.functions, self.rows, strict=False):
            if not everywhere(self.space.mesh.comm, function.x.array == self._shared[rows]):
                self.u.x.array[rows] = self._shared[rows] = function.x.array.real

    def _checked(self, functions: Any) -> list[Any]:
        given = list(functions) if isinstance(functions, list | tuple) else []
        if [getattr(f, "function_space", None) for f in given] != self._spaces:
            raise TypeError(
                "For a block form, u must be a list with a Function in each block's space. Or "
                "write the form on one mixed element, or put your solver in a FunctionProblem."
            )
        return given

    def of_solution(self, item: Any) -> Any:
        """A form or an expression with the mixed solution in place of the user's Functions."""
        for function in self.functions:
            item = with_components(item, function)
        return ufl.replace(item, dict(zip(self.functions, ufl.split(self.u), strict=False)))

    def form(self, item: Any) -> Any:
        """A block form as one form."""
        parts, whole = [ufl.TestFunctions(self.space), ufl.TrialFunctions(self.space)], ufl.Form([])
        for block, places in _blocks(item):
            for a, k in places.items():
                if k >= len(self._spaces) or a.ufl_function_space() != self._spaces[k]:
                    raise ValueError(f"The forms of block {k} do not all have the same space.")
            whole += ufl.replace(block, {a: parts[a.number()][k] for a, k in places.items()})
        return self.of_solution(whole)

    def outputs(self, given: Any) -> Any:
        """Outputs in terms of the mixed solution. What is no output is left to be refused."""

        def rewritten(item: Any) -> Any:
            if isinstance(item, At | Maximum):
                return replace(item, expression=self.of_solution(item.expression))
            return self.of_solution(item) if isinstance(item, ufl.Form) else item

        return {k: rewritten(x) for k, x in given.items()} if isinstance(given, Mapping) else given

    def conditions(self, bcs: Sequence[Any]) -> list[Any]:
        """Dirichlet conditions on the mixed space. Those of no block are left to be refused."""
        found = []
        for bc in bcs:
            own = [
                _Condition(bc, rows, self.space)
                for space, rows in zip(self._spaces, self.rows, strict=True)
                if hasattr(bc, "dof_indices") and constrains(bc, space)
            ]
            found += own or [bc]
        return found

    def joined(self, loads: Mapping[Any, Array]) -> Array:
        """A local array of the mixed space, from rows for some of the user's Functions."""
        found = np.zeros(len(self._shared))
        for function, rows in zip(self.functions, self.rows, strict=False):
            if function in loads:
                found[rows] = loads[function][0]
        return found

    def share_out(self) -> None:
        """Copy the mixed solution into the user's Functions."""
        for function, rows in zip(self.functions, self.rows, strict=False):
            function.x.array[:] = self._shared[rows] = self.u.x.array[rows]


@dataclass(frozen=True)
class _Condition:
    """As much of a Dirichlet condition as problems use, moved to the mixed space."""

    bc: Any
    rows: Array
    function_space: Any

    @property
    def g(self) -> Any:
        return self.bc.g

    def dof_indices(self) -> tuple[Array]:
        return (self.rows[self.bc.dof_indices()[0]],)

    def set(self, values: Array) -> None:
        own = values[self.rows]
        self.bc.set(own)
        values[self.rows] = own
