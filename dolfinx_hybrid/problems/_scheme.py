"""A user's step, updates and initial state, checked and written in one solution."""

from collections.abc import Mapping, Sequence
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .._guards import users_code
from .._parallel import everywhere
from .._real import real_function
from ..assembly.assignments import Copy, source_for
from ..assembly.dirichlet import listed
from ..assembly.operators import is_blocked, refuse_compiled, require_form
from ..forms.parts import holds_values_of, is_part, with_components
from ..forms.steps import holds_any, replaced, trial_functions, with_safe_roots
from ..parameters.base import Parameter
from ..parameters.followers import Follower, Source
from ._blocks import Blocks


def paired(updates: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The updates of Functions, and those of Constants."""
    pairs = list(updates.items() if isinstance(updates, Mapping) else updates or ())
    for pair in pairs:
        target = pair[0] if isinstance(pair, list | tuple) and len(pair) == 2 else None
        if not isinstance(target, fem.Function | fem.Constant) or isinstance(target, Parameter):
            raise TypeError(
                "updates must be a list of pairs: a Function that is no parameter, and the UFL "
                "expression that it takes after each step."
            )
    if len(dict(pairs)) < len(pairs):
        raise ValueError("updates gives two expressions for one Function. Join them into one.")
    pairs = [
        (x, new.ufl_expression if isinstance(new, fem.Expression) else new) for x, new in pairs
    ]
    constants = {x: new for x, new in pairs if isinstance(x, fem.Constant)}
    return {x: new for x, new in pairs if x not in constants}, constants


class Scheme:
    """The arguments of a `TimeSteppingProblem`, but for its times and outputs. Collective.

    Attributes:
        u: The solution. For block forms it is on one mixed element, like `F` and `bcs`.
        solutions, previous: The user's, one for each block.
        linear: Whether `F` was written in a trial function.
        updates, initial: As in `Loop`. The `previous` come first.
    """

    def __init__(
        self, F: Any, u: Any, previous: Any, bcs: Any, initial: Any, updates: dict[Any, Any]
    ):
        F = _equation(F, u)
        blocked = isinstance(u, list | tuple)
        self.solutions = list(u) if blocked else [u]
        given = self._checked(previous, blocked)
        self._require_apart([*self.solutions, *dict.fromkeys([*given, *updates])], given, updates)
        # A follower keeps its expression, which is the initial state of a plain Function.
        self._plain = {
            x: real_function(x.function_space, x.name)
            for x in (*given, *updates)
            if isinstance(x, Follower)
        }
        self.previous = [self._plain.get(x, x) for x in given]
        self.carried = [self._plain.get(x, x) for x in dict.fromkeys([*given, *updates])]
        self.linear = bool(trial_functions(F))
        self.blocks: Blocks | None
        if _is_pair(F, u):
            F, self.blocks = _of_block_sides(self._in_previous(F, given), u)
        else:
            F = self._in_solutions(F, given) if self.linear else F
            self.blocks = Blocks(F, u) if blocked or is_blocked(F) else None
            F = self.blocks.form(F) if self.blocks else F
        self.u = self.blocks.u if self.blocks else u
        bcs = listed(bcs)
        self.bcs = self.blocks.conditions(bcs) if self.blocks else bcs
        held = [holds_values_of(bcs, x) for x in self.solutions]
        if not everywhere(self.u.function_space.mesh.comm, not any(held)):
            raise ValueError("A Dirichlet value is u itself. Give it previous, or a copy of u.")
        require_form(F, 1, "F")
        self.F = self.own(F)
        self.updates = self._copies() | dict(self._update(*pair) for pair in updates.items())
        self._require_one_reading([self._plain.get(x, x) for x in updates])
        self.initial: dict[Any, Source] = {new: x.source for x, new in self._plain.items()}
        self.initial |= self._initial(initial, blocked)

    def _checked(self, previous: Any, blocked: bool) -> list[Any]:
        if not all(type(x) is not Follower and isinstance(x, fem.Function) for x in self.solutions):
            raise TypeError(
                "u must be the plain Function that takes each step's solution, or for block forms "
                "a list of them."
            )
        spaces = [x.function_space for x in self.solutions]
        if previous is None:
            previous = [None] * len(spaces) if blocked else None
        given = list(previous) if blocked and isinstance(previous, list | tuple) else [previous]
        if len(given) == len(spaces):
            given = [
                real_function(V) if x is None else x for x, V in zip(given, spaces, strict=True)
            ]
        plain = [x for x in given if isinstance(x, fem.Function) and not isinstance(x, Parameter)]
        if [x.function_space for x in plain] != spaces or len(plain) < len(given):
            raise TypeError(
                "previous must be a Function in the space of u, or for block forms a list with "
                "one for each block."
            )
        return given

    def _require_apart(self, functions: list[Any], given: list[Any], updates: Any) -> None:
        mesh = functions[0].function_space.mesh
        if any(x.function_space.mesh is not mesh for x in updates):
            raise ValueError("A Function in updates is on another mesh than u.")
        shared = [is_part(x, y) for k, x in enumerate(functions) for y in functions[:k]]
        if not everywhere(mesh.comm, not any(shared) and len(set(given)) == len(given)):
            raise ValueError(
                "u, previous and the Functions in updates must each be a Function of its own, and "
                "none a part of another."
            )

    def _in_solutions(self, F: Any, previous: list[Any]) -> Any:
        """With u in place of the trial function."""
        mapping = {}
        for trial in trial_functions(F):
            spaces = [x.function_space for x in self.solutions]
            k = trial.part() or 0
            if trial.part() is None and spaces.count(trial.ufl_function_space()) == 1:
                k = spaces.index(trial.ufl_function_space())
            elif trial.part() is None and len(spaces) > 1:
                k = len(spaces)
            if k >= len(spaces) or spaces[k] != trial.ufl_function_space():
                raise ValueError(
                    "u must be a Function in the space of the TrialFunction. Write block forms in "
                    "the Functions u, or on a MixedFunctionSpace."
                )
            mapping[trial] = self.solutions[k]
        return replaced(self._in_previous(F, previous), mapping)

    def _in_previous(self, item: Any, previous: list[Any]) -> Any:
        """Beside a trial function, u is still the last step's."""
        if isinstance(item, list | tuple):
            return [self._in_previous(x, previous) for x in item]
        for u in self.solutions if isinstance(item, ufl.Form) else ():
            item = with_components(item, u)
        return replaced(item, dict(zip(self.solutions, previous, strict=True)))

    def own(self, item: Any) -> Any:
        """A form or an expression in terms of `u` and the `carried` Functions themselves."""
        if isinstance(item, list | tuple):
            return [self.own(x) for x in item]
        if not isinstance(item, ufl.Form | ufl.core.expr.Expr):
            return item
        for function in (self.u, *self.carried, *self._plain):
            item = with_components(item, function)
        return replaced(self.blocks.of_solution(item) if self.blocks else item, self._plain)

    def _copies(self) -> dict[Any, Source]:
        if not self.blocks:
            return {self.previous[0]: Copy(self.u)}
        return {
            x: Copy(self.u, rows) for x, rows in zip(self.previous, self.blocks.rows, strict=True)
        }

    def _update(self, function: Any, given: Any) -> tuple[Any, Source]:
        function = self._plain.get(function, function)
        for u, copy in zip(self.solutions, self._copies().values(), strict=True):
            if given is u and u.function_space == function.function_space:
                return function, copy
        expression = self.own(given)
        if isinstance(expression, ufl.core.expr.Expr):
            expression = with_safe_roots(expression, [self.u, *self.carried])
        label = f"The update of {function.name!r}"
        return function, source_for(function.function_space, expression, label)

    def _require_one_reading(self, order: Sequence[Any]) -> None:
        """Refuse a Function that only later updates read: a loop would give them its new value."""
        for k, function in enumerate(order):
            readers = [holds_any(self.updates[x].expression, [function]) for x in order]
            if any(readers) and not any(readers[: k + 1]) and not holds_any(self.F, [function]):
                raise ValueError(
                    f"All updates are worked out before any is made, but update {k + 1} seems to "
                    f"prepare {function.name!r} for a later one. Write its expression in that "
                    "one. If the old value is meant, list it last."
                )

    def _initial(self, given: Any, blocked: bool) -> dict[Any, Source]:
        if given is None:
            return {}
        parts = given if blocked else [given]
        if not isinstance(parts, list | tuple) or len(parts) != len(self.previous):
            raise TypeError("For block forms, initial is a list: an expression or None for each.")
        found = {}
        for function, part in zip(self.previous, parts, strict=True):
            if part is not None:
                part = _as_expression(part, function.function_space)
                found[function] = source = source_for(function.function_space, part, "initial")
                if holds_any(self.own(source.expression), [self.u]):
                    raise ValueError("initial holds u, which each solve fills. Use a copy of it.")
        return found


def _equation(F: Any, u: Any) -> Any:
    """A residual, or the pair of a matrix of blocks and its load."""
    if isinstance(F, bool):
        raise TypeError("a == L compares two lists. Give block forms as the pair (a, L).")
    if any(isinstance(x, ufl.Form | fem.Form) for x in (u if isinstance(u, list | tuple) else [u])):
        raise TypeError(
            "The second argument is u, and not a form. Give the step's two sides as one argument, "
            "as in TimeSteppingProblem((a, L), u, previous, ...)."
        )
    if isinstance(F, ufl.equation.Equation):
        return F.lhs - F.rhs
    refuse_compiled(F, "F")
    if _is_pair(F, u) and isinstance(F[0], ufl.Form):
        return F[0] - F[1]
    return F


def _is_pair(F: Any, u: Any) -> bool:
    """Whether it is (a, L), and not the two rows of a block residual."""
    if not (isinstance(F, list | tuple) and len(F) == 2):
        return False
    a, L = F
    if not trial_functions(a) or trial_functions(L):
        return False
    if isinstance(a, list | tuple):
        return True
    tests = [x for x in extract_type(a, ufl.Argument) if x.number() == 0]
    return isinstance(L, ufl.Form) and (len(tests) > 1 or not isinstance(u, list | tuple))


def _of_block_sides(sides: Sequence[Any], u: Any) -> tuple[Any, Blocks]:
    """The residual of (a, L) on one mixed space."""
    blocks = Blocks(sides[0], u)
    a, L = map(blocks.form, sides)
    left = ufl.replace(a, {ufl.TrialFunction(blocks.space): blocks.u})
    return left if L.empty() else left - L, blocks


def _as_expression(given: Any, space: Any) -> Any:
    """A function of x is interpolated once, and zero fits any shape."""
    if isinstance(given, int | float) and given == 0:
        return real_function(space)
    if isinstance(given, ufl.core.expr.Expr) or not callable(given):
        return given
    function = fem.Function(space)
    with users_code(space.mesh.comm):
        function.interpolate(given)
    return function
