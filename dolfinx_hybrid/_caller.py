"""The user's line that called into the package, and what it does with the answer."""

import dis
import inspect
import time
import warnings
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any, Literal

_LIBRARIES = {
    *("dolfinx_hybrid", "dolfinx", "ufl", "ffcx", "numpy", "scipy", "chaospy"),
    *("contextlib", "functools"),
}
# Calls and attributes through which a number ends up before a reader's eyes, or is not read at all.
_SHOWING = {
    *("print", "Print", "syncPrint", "pprint", "str", "repr", "format", "write", "savetxt", "plot"),
    *("debug", "info", "warning", "error", "isclose", "allclose", "array_equal", "approx"),
    *("len", "size", "shape", "ndim", "dtype", "zeros_like", "ones_like", "empty_like"),
    *("index_map", "block_size", "scatter_forward", "scatter_reverse"),
}
# Calls that only give another number, so what happens to their result decides.
_PASSING = {
    *("float", "default_scalar_type", "round", "abs", "min", "max", "mean", "sum", "std", "sqrt"),
    *("item", "tolist", "list", "copy", "array", "asarray", "real", "allreduce", "join"),
}
_COMPREHENSIONS = ("<listcomp>", "<dictcomp>", "<setcomp>", "<genexpr>")


def frame_above(levels: int) -> FrameType:
    """The frame so many calls above the function that asks."""
    frame: Any = inspect.currentframe()
    for _ in range(levels + 1):
        frame = frame.f_back
    return frame


def in_library(frame: FrameType) -> bool:
    """Whether the code belongs to this package, or to one that it builds on."""
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES


def called_by_library() -> bool:
    """Whether the function that asks was called from such code."""
    return in_library(frame_above(2))


def user_frame() -> tuple[FrameType, int]:
    """The innermost frame of the user's code, and how far above the caller it is."""
    frame, depth = frame_above(1), 0
    while frame.f_back and in_library(frame):
        frame = frame.f_back
        depth += 1
    return frame, depth


def user_line() -> str:
    """That frame's file and line."""
    frame = user_frame()[0]
    return f"{frame.f_code.co_filename}:{frame.f_lineno}"


def named_by_user() -> Iterator[tuple[str, Any]]:
    """The variables of the user's calls that led here, with the attributes of any `self`."""
    frame: FrameType | None = user_frame()[0]
    while frame:
        if not in_library(frame):
            variables = frame.f_globals | dict(frame.f_locals)
            yield from variables.items()
            yield from dict(getattr(variables.get("self"), "__dict__", {})).items()
        frame = frame.f_back


TOLD: deque[tuple[float, str]] = deque(maxlen=500)  # the latest warnings, and when


def warn(message: str) -> None:
    """Warn at the user's line."""
    TOLD.append((time.monotonic(), message))
    warnings.warn(message, stacklevel=1 + user_frame()[1])


def use_in(frame: FrameType) -> str:
    """What becomes of the value that a frame is computing."""
    use = _use_at(frame.f_code, frame.f_lasti)
    if use == "kept" and frame.f_code.co_name in _COMPREHENSIONS and frame.f_back:
        return use_in(frame.f_back)
    return use


@lru_cache(maxsize=1024)
def _use_at(code: CodeType, offset: int) -> Literal["shown", "written", "kept"]:
    """What becomes of the value of one instruction, by the expressions around it."""
    instructions = list(dis.get_instructions(code))
    place = max(k for k, x in enumerate(instructions) if x.offset <= offset)
    start, end = _span(instructions[place])
    for outer in instructions[place + 1 :]:
        first, last = _span(outer)
        if not first <= start < end <= last:
            continue
        operation, name = outer.opname, str(outer.argval)
        if operation in ("CALL", "CALL_KW", "CALL_FUNCTION_EX"):
            name = _callee(instructions, outer)
            if name == "fill" and first == start:
                return "written"
            if name not in _PASSING:
                shows = name.startswith("assert") or name in _SHOWING
                return "shown" if shows else "kept"
        elif operation in ("STORE_SUBSCR", "STORE_SLICE", "STORE_ATTR"):
            return "written" if first == start else "kept"
        elif (
            (operation.startswith("STORE_") and name.startswith("@"))  # a rewritten `assert`
            or operation.startswith(("FORMAT_", "COMPARE_OP"))
            or (operation in ("LOAD_ATTR", "LOAD_METHOD") and name in _SHOWING)
        ):
            return "shown"
    return "kept"


def _span(instruction: dis.Instruction) -> tuple[tuple[int, int], tuple[int, int]]:
    line, end_line, column, end_column = (x or 0 for x in instruction.positions or [0] * 4)
    return (line, column), (end_line, end_column)


def _callee(instructions: list[dis.Instruction], call: dis.Instruction) -> str:
    """The last name that is loaded for the expression with which a call starts."""
    start, end = _span(call)
    names = [
        x.argval
        for x in instructions
        if x.opname.startswith("LOAD_") and _span(x)[0] == start and _span(x)[1] < end
    ]
    return str(names[-1]) if names else ""
