"""Where parameters were turned into plain numbers, which no analysis can vary.

A Function remembers the parameters that it was computed from. A number cannot, so the mesh keeps
each reading until a problem shows where it may have gone. Nothing here communicates.
"""

import inspect
import itertools
import weakref
import zlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, wraps
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc

from .._caller import called_by_library, use_in, user_frame, user_line
from .._compat import core
from .._typing import Array
from .base import Parameter
from .followers import Follower, follower_of, shape_of, terminals_in

_WAYS_OUT = {
    "read as a number": "Put the parameter itself, or an expression of it, into the form.",
    "copied into a Function": (
        "Make that Function by dh.interpolate(V, expression), or put the expression in its place."
    ),
    "used in an earlier solve": (
        "Give that solve to this problem as after=[...], and use its Function itself, not a copy. "
        "Or put both solves into one FunctionProblem."
    ),
    "used to define another parameter": (
        "Multiply or add the two in the form, or give an Interval for a mean that is in doubt."
    ),
}
NUMBER, FUNCTION, SOLVE, PARAMETER = _WAYS_OUT
_REMEMBERED = 256  # the Functions of a mesh whose values are recognised in a copy
_ticks = itertools.count()


@dataclass(frozen=True)
class Escape:
    """How and where a parameter was turned into numbers."""

    title: str
    how: str
    line: str

    def __str__(self) -> str:
        return (
            f"{self.title} was {self.how} at {self.line}, and does not vary there, so this range "
            f"may be too narrow. {_WAYS_OUT[self.how]} If it is meant to stay fixed, use its "
            ".nominal."
        )


@dataclass
class Reading:
    """A parameter's values, as a line of the user's read them.

    Attributes:
        values: The least and the greatest of a field, or each of a variable.
        suspects: The data of the first problem that may hold them, once there is one.
        matched: Whether those data equal the values.
    """

    escape: Escape
    values: set[float]
    of_field: bool
    time: int
    suspects: set[object] | None = None
    matched: bool = False


@dataclass(frozen=True)
class Origin:
    """What a Function was computed from: escapes, and the numbers of other Functions.

    Attributes:
        solved: Whether it is the solution of some problem, or was computed from one.
    """

    escapes: frozenset[Escape] = frozenset()
    functions: frozenset[int] = frozenset()
    checksum: int = 0
    address: int = 0
    profile: tuple[float, ...] = ()
    solved: bool = False


def now() -> int:
    """A number that orders readings and other events."""
    return next(_ticks)


def readings_on(mesh: Any) -> dict[Escape, Reading]:
    """The latest reading of each line."""
    return vars(mesh).setdefault("_hybrid_readings", {})


def note_reading(p: Parameter) -> None:
    """Note that the user's line takes a parameter's numbers, unless it only shows or sets them."""
    use = use_in(user_frame()[0])
    if use == "written":
        p.chosen = True
    elif use == "kept" and not p.chosen and len(values := p.present()):
        of_field = p.cells is not None
        seen = {values.min(), values.max()} if of_field else set(values)
        escape = Escape(p.title, NUMBER, user_line())
        readings_on(p.mesh)[escape] = Reading(escape, seen, of_field, now())


def inherited(p: Parameter, *given: Any) -> frozenset[Escape]:
    """The escapes into a parameter that is being made from these arguments."""
    found = set(_traced(data_in(given), PARAMETER).escapes)
    for reading in readings_on(p.mesh).values():
        if reading.suspects is None and reading.escape.line == user_line():
            reading.suspects = set()
            reading.matched = True
            found.add(replace(reading.escape, how=PARAMETER))
    return frozenset(found)


def data_in(item: Any) -> list[Any]:
    """The terminals of forms and expressions, and the values of conditions, in nested lists.

    Those of a follower's expression stand in its place.
    """
    if isinstance(item, list | tuple):
        return [x for part in item for x in data_in(part)]
    if own := expressions_of([item]):
        return [x for x in terminals_in(*own) if not isinstance(x, Follower)]
    return [item.g] if hasattr(item, "dof_indices") else []


def expressions_of(items: Iterable[Any]) -> list[Any]:
    """The forms and expressions among some items, and the variables and followers of conditions."""
    found = []
    for item in items:
        if isinstance(item, fem.Expression):
            item = item.ufl_expression
        elif hasattr(item, "dof_indices"):
            variable = variable_of(item.g)
            item = follower_of(item.g) if variable is None else variable
        if isinstance(item, ufl.Form | ufl.core.expr.Expr):
            found.append(item)
    return found


_PARAMETERS: "weakref.WeakValueDictionary[int, Parameter]" = weakref.WeakValueDictionary()


def register(p: Parameter) -> None:
    """Let a parameter be found by its C++ object, which is all that a condition or a form has."""
    _PARAMETERS[id(core(p))] = p


def variable_of(value: Any) -> Parameter | None:
    """The variable behind the value of a Dirichlet condition, if it is one."""
    found = _PARAMETERS.get(id(core(value)))
    return found if isinstance(found, fem.Constant) else None


def _traced(data: list[Any], how: str, skipped: Any = ()) -> Origin:
    escapes: set[Escape] = set()
    functions: set[int] = set()
    solved = False
    for x in data:
        if isinstance(x, Parameter):
            escapes |= x.frozen if x.chosen else x.frozen | {Escape(x.title, how, user_line())}
        elif hasattr(x, "x") and not any(x is other for other in skipped):
            origin = origin_of(x)
            escapes |= origin.escapes
            solved |= origin.solved
            functions |= origin.functions | ({x.count()} if isinstance(x, fem.Function) else set())
    return Origin(frozenset(escapes), frozenset(functions), solved=solved)


def origin_of(function: Any) -> Origin:
    """That of a Function, or of the bare one in a Dirichlet condition."""
    values = core(function).x.array
    if not len(values):  # this rank could not tell when they are overwritten
        return Origin()
    checksum = zlib.crc32(values)
    uniform = bool(np.all(values == values[0]))
    own = getattr(function, "_hybrid_origin", None)
    if own and (own.checksum == checksum or (own.escapes and not uniform)):
        return own  # as it was left, or scaled since
    profile = _profile(values)
    mesh = _MESHES.get(id(core(function).function_space.mesh))
    for other in reversed(_origins_on(mesh).values()) if mesh else ():
        in_place = other.address == values.ctypes.data and not isinstance(function, fem.Function)
        if other.checksum == checksum and (in_place or not uniform):
            return other
        if len(other.profile) == len(profile) > 0 and _is_image(function, profile, other):
            return other
    return Origin()


def _is_image(function: Any, profile: tuple[float, ...], other: Origin) -> bool:
    """Whether it is the other, shifted and scaled. Any two straight lines are that by chance."""
    if not np.allclose(other.profile, profile, 0, 1e-9):
        return False
    try:
        x = core(function).function_space.tabulate_dof_coordinates()
    except RuntimeError:  # the unknowns are at no points
        return True
    values = core(function).x.array.real.reshape(len(x), -1)
    x = np.c_[x - x.mean(axis=0), np.ones(len(x))]
    return bool(np.ptp(values - x @ np.linalg.lstsq(x, values)[0]) > 1e-9 * np.ptp(values))


def _profile(values: Array) -> tuple[float, ...]:
    """Some values, in a form that no shift or factor changes. Empty if they are too alike."""
    some = values.real[:: len(values) // 24 + 1]
    if len(np.unique(some)) < 6 or not np.isfinite(some).all():
        return ()
    some = some - some[0]
    return tuple((some / some[np.abs(some).argmax()]).tolist())


_MESHES: "weakref.WeakValueDictionary[int, Any]" = weakref.WeakValueDictionary()  # by C++ mesh


def _origins_on(mesh: Any) -> dict[int, Origin]:
    return vars(mesh).setdefault("_hybrid_origins", {})


def _stamp(function: fem.Function, origin: Origin) -> None:
    values = core(function).x.array
    origin = replace(
        origin, checksum=zlib.crc32(values), address=values.ctypes.data, profile=_profile(values)
    )
    function._hybrid_origin = origin
    mesh = function.function_space.mesh
    origins = _origins_on(mesh)
    origins.pop(origin.address, None)
    if origin.escapes:
        origins[origin.address] = origin
        _MESHES[id(core(function).function_space.mesh)] = mesh
    if len(origins) > _REMEMBERED:
        del origins[next(iter(origins))]


_TELLTALES: dict[float, frozenset[Escape]] = {}


def note_numbers(numbers: Iterable[float], escapes: frozenset[Escape]) -> None:
    """Note results that depend on parameters. Only those of many digits can be recognised."""
    for number in numbers:
        if escapes and float(f"{number:.12g}") != number:
            _TELLTALES[abs(float(number))] = escapes
    for number in list(_TELLTALES)[:-_REMEMBERED]:
        del _TELLTALES[number]


def note_outputs(outputs: Iterable[float], parameters: Iterable[Parameter]) -> None:
    """The same for what the user has got from a solve."""
    note_numbers(outputs, _traced(list(parameters), SOLVE).escapes)


def escapes_into(numbers: Array) -> set[Escape]:
    """Those of any noted results among a few numbers."""
    return {x for number in np.abs(numbers[:16]).tolist() for x in _TELLTALES.get(number, ())}


def note_solution(solutions: Any, data: list[Any]) -> None:
    """Note that one Function, or a list of them, was solved for from the `data_in` some forms."""
    solutions = solutions if isinstance(solutions, list | tuple) else [solutions]
    shape = shape_of(solutions[0].function_space.mesh)
    escapes = _traced([*data, *data_in(shape and shape.expression)], SOLVE, solutions).escapes
    for function in solutions:
        _stamp(function, Origin(escapes, solved=True))
        _SOLUTIONS[id(core(function))] = function


_SOLUTIONS: "weakref.WeakValueDictionary[int, fem.Function]" = weakref.WeakValueDictionary()


def solution_of(value: Any) -> fem.Function | None:
    """The Function that was solved for, if a Function or a Dirichlet value is that or its part."""
    values = core(value).x.array
    return next((u for u in list(_SOLUTIONS.values()) if np.shares_memory(values, u.x.array)), None)


def _interpolating(method: Callable[..., Any]) -> Callable[..., Any]:
    signature = inspect.signature(method)

    def interpolate(self: fem.Function, *args: Any, **kwargs: Any) -> Any:
        _, source, *cells = signature.bind(self, *args, **kwargs).arguments.values()
        in_part = any(x is not None for x in cells)
        origin = _traced(data_in(source), FUNCTION)
        if in_part and not isinstance(self, Parameter):
            origin = replace(origin, escapes=origin.escapes | origin_of(self).escapes)
        found = method(self, *args, **kwargs)
        if isinstance(self, Parameter):
            self.chosen = True
        else:
            _stamp(self, origin)
        return found

    return interpolate


def _copying(method: Callable[..., Any]) -> Callable[..., Any]:
    def copy(self: fem.Function) -> fem.Function:
        found = method(self)
        _stamp(found, replace(_traced(data_in(self), FUNCTION), functions=frozenset()))
        return found

    return copy


def _building(method: Callable[..., Any]) -> Callable[..., Any]:
    def build(self: Any, *args: Any, **kwargs: Any) -> None:
        self._hybrid_given = [*args, *kwargs.values()]
        method(self, *args, **kwargs)

    return build


def _keeping(method: Callable[..., Any]) -> Callable[..., Any]:
    def build(self: fem.DirichletBC, *args: Any, **kwargs: Any) -> None:
        method(self, *args, **kwargs)
        self._hybrid_kept = variable_of(self.g), follower_of(self.g)

    return build


def _holding(method: Callable[..., Any]) -> Callable[..., Any]:
    def build(self: fem.Form, *args: Any, **kwargs: Any) -> None:
        method(self, *args, **kwargs)
        # A compiled form has only the C++ object, and a follower that was dropped is not refreshed.
        self._hybrid_kept = [follower_of(x) for x in core(self).coefficients]

    return build


def _integrating(function: Callable[..., Any]) -> Callable[..., Any]:
    def assemble(form: Any, *args: Any, **kwargs: Any) -> Any:
        found = function(form, *args, **kwargs)
        if not called_by_library():
            held = [_PARAMETERS.get(id(x), x) for x in core(form).coefficients]
            note_numbers([np.real(found)], _traced(held, NUMBER).escapes)
        return found

    return assemble


def _solving(method: Callable[..., Any]) -> Callable[..., Any]:
    def solve(self: Any, *args: Any, **kwargs: Any) -> Any:
        found = method(self, *args, **kwargs)
        note_solution(self.u, data_in(getattr(self, "_hybrid_given", [])))
        return found

    return solve


def _refusing(method: Callable[..., Any]) -> Callable[..., Any]:
    def build(self: fem.Constant, domain: Any, c: Any) -> None:
        if held := [x for x in data_in(c) if isinstance(x, Parameter)]:
            raise TypeError(
                f"A Constant cannot follow {held[0].title}. Leave the Constant out, and use the "
                "expression itself in the form. If it is meant to stay fixed, use its .nominal."
            )
        method(self, domain, c)

    return build


@cache
def watch_dolfinx() -> None:
    """Wrap the few methods of DOLFINx that turn a parameter into numbers. They work as before."""
    wrappers = [
        (fem.Function, ["interpolate", "interpolate_nonmatching"], _interpolating),
        (fem.Function, ["copy", "collapse"], _copying),
        (fem.Constant, ["__init__"], _refusing),
        (fem.DirichletBC, ["__init__"], _keeping),
        (fem.Form, ["__init__"], _holding),
        (fem, ["assemble_scalar"], _integrating),
    ]
    for solver in (petsc.LinearProblem, petsc.NonlinearProblem):
        wrappers += [(solver, ["__init__"], _building), (solver, ["solve"], _solving)]
    for owner, names, wrapper in wrappers:
        for name in names:
            method = getattr(owner, name)
            setattr(owner, name, wraps(method)(wrapper(method)))
