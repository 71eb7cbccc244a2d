"""A correlation length that is an interval."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import chebyshev

from .._parallel import total
from .._typing import Array
from .cells import Cells
from .karhunen_loeve import Expansion, expand

_NODES = 7


class Lengths:
    """Writes the field of any length of the interval in the modes of the shortest. Collective.

    Its coefficients are S·ξ, with S the symmetric root of its covariance in those modes. S is
    smooth in the logarithm of the length, and is interpolated in that.
    """

    def __init__(self, cells: Cells, correlation: Any, shortest: Expansion, title: str):
        self.interval, roots = correlation.length, []
        nodes = chebyshev.chebpts2(_NODES)
        weighted = (cells.measures[:, None] * shortest.modes)[: cells.owned]
        for length in self.interval.lower * (self.interval.upper / self.interval.lower) ** (
            (nodes + 1) / 2
        ):
            own = expand(
                cells,
                replace(correlation, length=float(length)),
                len(shortest.eigenvalues),
                None,
                title,
            )
            overlaps = total(cells.comm, weighted.T @ own.modes[: cells.owned])
            axes, sizes, _ = np.linalg.svd(overlaps * np.sqrt(own.eigenvalues))
            roots.append((axes * sizes @ axes.T / np.sqrt(shortest.eigenvalues + 1e-300)).ravel())
        self._series = chebyshev.chebfit(nodes, roots, _NODES - 1)

    def length(self, t: float) -> float:
        """The length at a position in the interval."""
        return float(self.interval.lower * (self.interval.upper / self.interval.lower) ** t)

    def matrices(self, t: Array, derivative: int = 0) -> Array:
        """For each position, what turns ξ into the numbers that the shortest length would need."""
        series = chebyshev.chebder(self._series, derivative, scl=2)
        size = round(series.shape[1] ** 0.5)
        return (chebyshev.chebvander(2 * t - 1, len(series) - 1) @ series).reshape(-1, size, size)

    def turned(self, xi: Array, t: Array, derivative: int = 0) -> Array:
        """Those numbers for rows of samples, or their derivatives by the position."""
        return (xi[:, None] @ self.matrices(t, derivative))[:, 0]
