"""Improved interval analysis: arithmetic with one extra unitary interval for each parameter."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from .interval import Interval


@dataclass(frozen=True)
class Unitary:
    """A sum of products of distinct e_i = [−1, 1], with the rule e_i² = 1.

    That rule holds at the ends only, so `bounds` is an estimate and no enclosure.
    """

    terms: dict[frozenset[object], float]

    @classmethod
    def of(cls, value: Any) -> "Unitary":
        """A number, or an `Interval` with a new e of its own."""
        if isinstance(value, Interval):
            return cls({frozenset(): value.midpoint, frozenset([object()]): value.radius})
        return value if isinstance(value, Unitary) else cls({frozenset(): float(value)})

    def __add__(self, other: Any) -> "Unitary":
        return _collected([*self.terms.items(), *Unitary.of(other).terms.items()])

    def __mul__(self, other: Any) -> "Unitary":
        theirs = Unitary.of(other).terms.items()
        return _collected([(a ^ b, x * y) for a, x in self.terms.items() for b, y in theirs])

    def __sub__(self, other: Any) -> "Unitary":
        return self + Unitary.of(other) * -1

    def __rsub__(self, other: Any) -> "Unitary":
        return self * -1 + other

    __radd__, __rmul__ = __add__, __mul__

    @property
    def bounds(self) -> Interval:
        """The constant term, less and plus the magnitudes of all others."""
        middle = self.terms.get(frozenset(), 0)
        radius = sum(abs(x) for e, x in self.terms.items() if e)
        return Interval(middle - radius, middle + radius)


def _collected(pairs: list[tuple[frozenset[object], float]]) -> Unitary:
    terms: dict[frozenset[object], float] = defaultdict(float)
    for key, value in pairs:
        terms[key] += value
    return Unitary(dict(terms))
