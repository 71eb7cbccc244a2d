"""Sums over a large model's matrices and vectors, which tell it from others without a solve."""

import numpy as np

from .._parallel import total
from .._typing import Array
from .dofs import Unknowns
from .operators import Operator, diagonal, multiply


class Fingerprint:
    """Takes sums that are the same on any partition, and far from zero. Collective.

    Attributes:
        probe: A free vector that looks random.
    """

    def __init__(self, unknowns: Unknowns):
        self._comm = unknowns.comm
        waves = np.random.default_rng(0).uniform(50, 150, (4, 2))
        self.probe, self._weights = np.sin((1 + unknowns.places()) ** 2 @ waves).T

    def of_vector(self, values: Array) -> Array:
        """The norm of a free vector, and a sum with weights of either sign."""
        squares, signed = total(self._comm, [values @ values, values @ self._weights])
        return np.sqrt(squares) * np.array([1, 4]) + [0, signed]

    def of_matrix(self, operator: Operator) -> Array:
        """The same of a matrix at the present values. No penalty drowns the other entries."""
        matrix = operator.assemble()
        size = np.abs(diagonal(matrix))
        size[size == 0] = 1
        pushed = multiply(matrix, (self.probe / np.sqrt(size))[:, None])[:, 0] / np.sqrt(size)
        logarithms = np.log(size)
        level = total(self._comm, logarithms.sum()) / operator.unknowns.count
        return np.r_[np.exp(level), self.of_vector(1 + logarithms - level), self.of_vector(pushed)]
