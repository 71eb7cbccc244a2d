"""Interval arithmetic on arrays. A NaN end means that nothing is known."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

_RISING = {np.exp, np.log, np.tanh, np.arctan, np.sign, special.erf, np.maximum, np.minimum, np.add}


@dataclass(frozen=True)
class IntervalArray:
    """Limits for each entry of an array. The numpy functions of a formula accept it."""

    lower: Any
    upper: Any

    @classmethod
    def of(cls, value: Any) -> "IntervalArray":
        """The value itself if it is a range, else a range of no width."""
        return value if isinstance(value, IntervalArray) else cls(value, value)

    def __array_ufunc__(self, function: Any, method: str, *operands: Any) -> "IntervalArray":
        ranges = [IntervalArray.of(operand) for operand in operands]
        a, b = ranges[0], ranges[-1]
        if function in _RISING:
            return IntervalArray(
                *(function(*ends) for ends in zip(*map(_ends, ranges), strict=True))
            )
        if function is np.multiply:
            return _hull(*(np.multiply(x, y) for x in _ends(a) for y in _ends(b)))
        if function is np.absolute:
            return a._even(np.abs(a.lower), np.abs(a.upper))
        if function is np.power:
            return a._power(operands[1])
        if function is np.cos:
            return a._cosine(0.0)
        if function is np.sin:
            return a._cosine(np.pi / 2)
        return NotImplemented

    def __add__(self, other: Any) -> "IntervalArray":
        return self.__array_ufunc__(np.add, "__call__", self, other)

    def __mul__(self, other: Any) -> "IntervalArray":
        return self.__array_ufunc__(np.multiply, "__call__", self, other)

    @property
    def holds_zero(self) -> Any:
        """Where zero is, or may be, in the range."""
        return np.logical_not((self.lower > 0) | (self.upper < 0))

    def _even(self, *at_ends: Any) -> "IntervalArray":
        hull = _hull(*at_ends)
        return IntervalArray(np.where(self.holds_zero, 0 * hull.lower, hull.lower), hull.upper)

    def _power(self, exponent: float) -> "IntervalArray":
        at_ends = np.power(self.lower, exponent), np.power(self.upper, exponent)
        if exponent > 0 and exponent % 2 == 0:
            return self._even(*at_ends)
        hull, pole = _hull(*at_ends), self.holds_zero & (exponent < 0)
        return IntervalArray(np.where(pole, np.nan, hull.lower), np.where(pole, np.nan, hull.upper))

    def _cosine(self, lag: float) -> "IntervalArray":
        turns = [(end - lag) / (2 * np.pi) for end in _ends(self)]
        hull = _hull(*(np.cos(end - lag) for end in _ends(self)))
        return IntervalArray(
            np.where(np.floor(turns[1] - 0.5) >= turns[0] - 0.5, -1.0, hull.lower),
            np.where(np.floor(turns[1]) >= turns[0], 1.0, hull.upper),
        )


def _ends(a: IntervalArray) -> tuple[Any, Any]:
    return a.lower, a.upper


def _hull(*values: Any) -> IntervalArray:
    stacked = np.array(np.broadcast_arrays(*values))
    return IntervalArray(stacked.min(axis=0), stacked.max(axis=0))


def impulse(x: Any) -> Any:
    """The derivative of sign(x): zero at almost any point, and unbounded on a range over zero."""
    if not isinstance(x, IntervalArray):
        return np.zeros_like(x)
    jump = np.where(x.holds_zero & (x.lower < x.upper), np.nan, 0.0)
    return IntervalArray(jump, jump)
