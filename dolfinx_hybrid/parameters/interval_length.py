"""A correlation length that is an interval. A field is smooth in its logarithm."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._parallel import total
from .._typing import Array
from ..results.interval import Interval
from .karhunen_loeve import Expansion, expand
from .region import Domain

_NODES = chebyshev.chebpts2(7)
_SERIES = chebyshev.chebfit(_NODES, np.eye(len(_NODES)), len(_NODES) - 1)


def is_uncertain(correlation: Any) -> bool:
    """Whether its length is an interval."""
    return isinstance(getattr(correlation, "length", None), Interval)


def length_at(interval: Interval, s: float) -> float:
    """The length at a position in the interval."""
    return float(interval.lower * (interval.upper / interval.lower) ** s)


def lengths_in(correlation: Any) -> list[Any]:
    """The correlation, or those of the lengths that stand for its interval, shortest first."""
    if not is_uncertain(correlation):
        return [correlation]
    return [replace(correlation, length=length_at(correlation.length, s)) for s in (_NODES + 1) / 2]


def blend(s: Array, derivative: int = 0) -> Array:
    """For each position, the weights of those lengths, or their derivatives by it."""
    series = chebyshev.chebder(_SERIES, derivative, scl=2)
    return chebyshev.chebvander(2 * s - 1, len(series) - 1) @ series


class Lengths:
    """Writes the field of any length of the interval in the modes of the shortest. Collective.

    Its coefficients are S·ξ, with S the symmetric root of its covariance in those modes.
    """

    def __init__(self, cells: Domain, correlation: Any, shortest: Expansion, title: str):
        roots = []
        weighted = (cells.measures[:, None] * shortest.modes)[: cells.owned]
        for plain in lengths_in(correlation):
            own = expand(cells, plain, len(shortest.eigenvalues), None, title)
            overlaps = total(cells.comm, weighted.T @ own.modes[: cells.owned])
            axes, sizes, _ = np.linalg.svd(overlaps * np.sqrt(own.eigenvalues))
            roots.append(axes * sizes @ axes.T / np.sqrt(shortest.eigenvalues + 1e-300))
        self._roots = np.array(roots)

    def matrices(self, s: Array, derivative: int = 0) -> Array:
        """For each position, what turns ξ into the numbers that the shortest length would need."""
        return np.tensordot(blend(s, derivative), self._roots, 1)

    def turned(self, xi: Array, s: Array, derivative: int = 0) -> Array:
        """Those numbers for rows of samples, or their derivatives by the position."""
        return (xi[:, None] @ self.matrices(s, derivative))[:, 0]
