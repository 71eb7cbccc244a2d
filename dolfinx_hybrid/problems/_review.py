"""What may be amiss with a finite element model, though every solve of it succeeds."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._compat import core
from .._parallel import everywhere
from .._typing import Array
from ..forms.parts import is_part
from ..interfaces import Caution
from ..parameters.base import Parameter
from ..parameters.escapes import Origin, Reading, data_in, escapes_into, now, origin_of, readings_on

_PLAIN = {0.0, 0.5, 1.0, -0.5, -1.0}  # numbers that stand in forms for their own sake


class Review:
    """Watches the data of a problem from when it is built. Collective.

    Args:
        items: Its forms and expressions, and any Dirichlet conditions whose values matter.
        solutions: The Functions that it solves for.
    """

    def __init__(self, mesh: Any, items: Sequence[Any], solutions: Sequence[Any] = ()):
        self._mesh = mesh
        self._solutions = solutions
        for u in solutions:
            u._hybrid_solved_for = True
        self._data = [x for x in data_in(items) if not any(is_part(x, u) for u in solutions)]
        self._checksums = {id(x): zlib.crc32(_numbers(x)) for x in self._data}
        self._started = now()
        self._escapes = {x.escape for x in readings_on(mesh).values() if _reaches(x, self._data)}
        self._built = self._started
        self._initial = Origin()

    def start_from(self, origin: Origin) -> None:
        """Count where the initial values of a solution came from."""
        self._initial = origin

    def before(self) -> list[Caution]:
        """The parameters that have dropped out of the data, on any rank."""
        self._started = now()
        changed = [x for x in self._data if zlib.crc32(_numbers(x)) != self._checksums[id(x)]]
        escapes = self._escapes | self._initial.escapes
        for reading in readings_on(self._mesh).values():
            if reading.time > self._built and _reaches(reading, changed):
                escapes.add(reading.escape)
        texts = set()
        for x in self._data:
            escapes |= escapes_into(_numbers(x)) if not hasattr(x, "x") else set()
            if isinstance(x, Parameter):
                escapes |= x.frozen
                texts |= _moved(x)
                if x.altered():
                    texts.add(
                        f"The limits or the distribution of {x.title} were changed after it was "
                        "made, which has no effect. Make a new parameter, and a new problem."
                    )
            elif hasattr(x, "x"):
                origin = origin_of(x)
                escapes |= origin.escapes
                if any(u.count() in origin.functions for u in self._solutions):
                    texts.add(
                        f"The Function {x.name!r} was interpolated from the solution once, and "
                        "does not follow it. Write its expression in its place. For the solution "
                        "of an earlier problem, dh.interpolate(V, expression) follows it too."
                    )
        return self._agreed(texts | self._unsolved() | set(map(str, escapes)))

    def _unsolved(self) -> set[str]:
        claimed = sorted(
            (x for x in self._data if hasattr(x, "_hybrid_solved_for")), key=lambda x: x.count()
        )
        return {
            f"The Function {x.name!r} is the solution of another problem, and is still zero. To "
            "have that problem solved first, give it to this one as after=[...]."
            for x in claimed
            if everywhere(self._mesh.comm, x.x.array == 0)
        }

    def after(self) -> list[Caution]:
        """Those that the user's callables read while the problem was being solved."""
        readings = readings_on(self._mesh)
        during = [escape for escape, reading in readings.items() if reading.time > self._started]
        for escape in during:
            del readings[escape]
        return self._agreed(set(map(str, during)))

    def _agreed(self, texts: set[str]) -> list[Caution]:
        everyone = set().union(*self._mesh.comm.allgather(texts))
        return [Caution(text, voids_proofs=True) for text in sorted(everyone)]


def _moved(p: Parameter) -> set[str]:
    if not (p.spatial and p.cells.moved):
        return set()
    return {
        f"The mesh has moved since {p.title} was made, and its lengths and positions are still "
        "those of the old one. Make it after moving the mesh."
    }


def _numbers(x: Any) -> Array:
    """Those of a literal, a Constant or a Function that is not a parameter."""
    if isinstance(x, ufl.classes.FloatValue):
        return np.array([float(x)])
    if isinstance(x, Parameter) or (isinstance(x, ufl.core.expr.Expr) and core(x) is x):
        return np.zeros(0)
    return np.ravel(core(x).x.array if hasattr(x, "x") else core(x).value)


def _reaches(reading: Reading, data: Sequence[Any]) -> bool:
    """Whether some data may hold what was read.

    Arithmetic can turn a number into any other, so the first data to follow a variable's reading
    always may. Later ones do if they share something with those, or hold the very number.
    """
    equal: set[object] = set()
    others: set[object] = set()
    for x in data:
        numbers = _numbers(x)
        named = isinstance(x, fem.Function | fem.Constant)
        key = (type(x), x.count()) if named else numbers.tobytes()
        cellwise = isinstance(x, fem.Function) and x.is_cellwise_constant() and numbers.any()
        if np.isin(numbers, list(reading.values - _PLAIN)).any():
            equal.add(key)
        elif isinstance(x, Parameter):
            others |= {key} if x.created > reading.time and not reading.of_field else set()
        elif cellwise or not (reading.of_field or np.isin(numbers, list(_PLAIN)).all()):
            others.add(key)
    if equal and not reading.matched:
        reading.suspects = equal | (reading.suspects or set())
        reading.matched = True
    elif reading.suspects is None and (others or (data and not reading.of_field)):
        reading.suspects = others
        return True
    return bool(reading.suspects and reading.suspects & (equal | others))
