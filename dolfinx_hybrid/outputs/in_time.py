"""Outputs of a motion in time."""

from dataclasses import dataclass
from typing import Any

from .._checks import whole_number


@dataclass(frozen=True, eq=False)
class OverTime:
    """An output, with either the `signs` of its peak, one time, or a number of times."""

    output: Any
    signs: tuple[int, ...] = ()
    time: float | None = None
    points: int = 0


def peak(output: Any, absolute: bool = True) -> OverTime:
    """The greatest magnitude, or value, over time of a scalar form, `at` or `maximum`."""
    return OverTime(output, signs=(1, -1) if absolute else (1,))


def at_time(output: Any, time: float) -> OverTime:
    """The value at one time, interpolated between the steps."""
    return OverTime(output, time=float(time))


def history(output: Any, points: int = 20) -> OverTime:
    """The values at evenly spaced times up to the end, each an output named "name@time"."""
    return OverTime(output, points=whole_number(points, "points"))
