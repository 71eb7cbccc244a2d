"""The times of a loop, and the Constants that follow them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._compat import core
from .._identity import Identity, series
from .._typing import Array
from ..forms.steps import holds_any
from ..interfaces import Caution
from ..parameters.base import Parameter
from ..parameters.followers import Follower, terminals_in

_SAME_LENGTH = 1e-9  # steps that differ by less are equal, and share a factorisation


class Clock:
    """Sets some Constants, and the followers that hold them, for each step.

    Args:
        ends: The times at which the steps end.
        time, dt: The Constants for the end and the length of a step, or None.
        updates: Further Constants, with what they take after each step.

    Attributes:
        times: The start, and then the ends. Step n ends at `times[n]`.
        step_before: The time that lies one step before the first end.
        constants: All that it sets.
        changing: Those that differ between steps.
    """

    def __init__(self, ends: Any, time: Any, dt: Any, updates: Mapping[Any, Any]):
        for label, given in (("time", time), ("dt", dt)):
            if given is not None:
                _require_plain(given, label)
        ends = _checked(ends)
        self._was = 0.0 if time is None else _value(time)
        start = next((x for x in (self._was, 0.0) if x < ends[0]), None)
        self._has_start = start is not None
        self.step_before = before = ends[0] - (ends[1] - ends[0] if len(ends) > 1 else 1.0)
        self.times = np.r_[before if start is None else start, ends]
        lengths = _lengths(self.times)
        self._table = (
            {} if time is None else {time: np.r_[ends[0] if start is None else start, ends]}
        )
        if dt is not None:
            self._table[dt] = np.r_[lengths[0], lengths]
        self._updates = {x: _of_constants(x, given) for x, given in updates.items()}
        self.constants = [x for x in (time, dt, *updates) if x is not None]
        if len(set(self.constants)) < len(self.constants):
            raise ValueError("time, dt and the Constants in updates must all be different ones.")
        self._first = {x: _value(x) for x in updates}
        self.changing = [x for x in self.constants if x is not dt or np.ptp(lengths)]
        self._followers: list[Follower] = []
        self._time = time
        self._heeds_lengths = bool(self.constants) or not np.ptp(
            lengths[1:] if len(ends) > 1 else 0
        )
        self.wind()
        self.set(0)

    def lead(self, followers: Sequence[Follower]) -> None:
        """Keep those of these up to date that change in time."""
        self._followers = [x for x in followers if holds_any(x, self.changing)]

    def wind(self) -> None:
        """Work out the updates from the present data."""
        self._table |= {x: np.full(len(self.times), first) for x, first in self._first.items()}
        held = [x for x in terminals_in(*self._updates.values()) if isinstance(x, fem.Constant)]
        for n in range(1, len(self.times) - 1) if self._updates else ():
            present = {x: self._table[x][n] if x in self._table else _value(x) for x in held}
            for x, expression in self._updates.items():
                self._table[x][n + 1] = expression((), present)

    def set(self, n: int) -> None:
        """Go to step n, or with 0 to the start. Collective."""
        for constant, values in self._table.items():
            constant.value = values[n]
        for follower in self._followers:
            follower.refresh()

    def slips(self, stepped: bool) -> list[str]:
        """What looks like a mistake in a loop with a previous state, which may look `stepped`."""
        first, last = self.times[[1, -1]]
        found = []
        if not self._has_start:
            found.append(
                f"times are the ends of the steps, so a step is taken up to {first:g} too. If that "
                "is the start, pass times[1:]. If not, set the Constant time to the start."
            )
        if not self._heeds_lengths:
            found.append(
                "The steps are uneven, but neither dt nor time tells the forms so. Pass the "
                "Constant of a step's length as dt=."
            )
        if stepped and self._time is not None and np.isclose(self._was, last, 1e-9, 0):
            found.append(
                "u and previous are equal and time is at its end, as a loop of your own leaves "
                "them. That is now the initial state. Reset previous and time, or give initial=."
            )
        return found

    def cautions(self, data: Sequence[Any]) -> list[Caution]:
        """A note if none of a problem's data is the time that it was given."""
        text = (
            "Nothing in the model holds the Constant time. A Function that was interpolated from "
            "it once does not follow it, but one from dh.interpolate does."
        )
        unused = self._time is not None and not any(core(x) is core(self._time) for x in data)
        return [Caution(text, warns=False)] * unused

    def identity(self) -> Identity:
        """See `Problem`."""
        rows = [self.times, *self._table.values()]
        return {"the times": np.vstack([series(row) for row in rows])}


def _value(constant: Any) -> float:
    return float(constant.value.real)


def _require_plain(given: Any, label: str) -> None:
    if not isinstance(given, fem.Constant) or isinstance(given, Parameter) or given.ufl_shape:
        raise TypeError(
            f"{label} must be a scalar fem.Constant that stands in the forms, and that the problem "
            f"may set, not {type(given).__name__}."
        )


def _of_constants(constant: Any, given: Any) -> Any:
    _require_plain(constant, "A Constant in updates")
    expression = ufl.as_ufl(given)
    for x in terminals_in(expression):
        plain = isinstance(x, fem.Constant) and not (isinstance(x, Parameter) or x.ufl_shape)
        if not (plain or isinstance(x, ufl.classes.ScalarValue | ufl.classes.Zero)):
            raise ValueError(
                "In updates, a Constant can take only an expression of plain scalar Constants. For "
                'anything else, make it a Function in the space ("DG", 0).'
            )
    return expression


def _checked(given: Any) -> Array:
    try:
        ends = np.array(given, dtype=float)
    except (TypeError, ValueError):
        ends = np.zeros(0)
    if ends.ndim != 1 or not len(ends) or not np.isfinite(ends).all():
        raise ValueError(
            "times must be a sequence of finite numbers, the ends of the steps, such as "
            "dt * np.arange(1, steps + 1)."
        )
    if len(back := np.flatnonzero(np.diff(ends) <= 0)):
        raise ValueError(
            f"times must increase, but {ends[back[0] + 1]:g} follows {ends[back[0]]:g}. Write a "
            "load that goes up and down as an expression of the Constant time."
        )
    return ends


def _lengths(times: Array) -> Array:
    lengths = np.diff(times)
    for n in range(1, len(lengths)):
        if abs(lengths[n] - lengths[n - 1]) <= _SAME_LENGTH * lengths[n]:
            lengths[n] = lengths[n - 1]
    return lengths
