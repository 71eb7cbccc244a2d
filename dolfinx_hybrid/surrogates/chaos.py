"""Polynomial chaos by least squares."""

import itertools
import math

import numpy as np

from .._checks import whole_number
from .._typing import Array
from .base import Regressor


class PolynomialChaos(Regressor):
    """A sum of products of chaospy's orthonormal Legendre polynomials, up to a total `order`.

    By default the order is the one of least leave-one-out error.

    Attributes:
        order_: The order in use.
    """

    def __init__(self, order: int | None = None):
        self.order = order

    def _fit(self, x: Array, y: Array) -> None:
        size = x.shape[1]
        orders = range(11) if self.order is None else [whole_number(self.order, "order", 0)]
        orders = [
            k for k in orders if math.comb(size + k, k) <= min(len(y) - (self.order is None), 5000)
        ]
        if not orders:
            raise ValueError(
                f"PolynomialChaos: too few points for order {self.order} in {size} inputs."
            )
        fits = []
        for order in orders:
            self._use(order, size)
            U, s, Vt = np.linalg.svd(self._design(x), full_matrices=False)
            U, Vt, s = U[:, s > 1e-10 * s[0]], Vt[s > 1e-10 * s[0]], s[s > 1e-10 * s[0]]
            residuals = (y - U @ (U.T @ y)) / np.maximum(1 - np.sum(U**2, axis=1), 1e-12)
            fits.append((residuals @ residuals + 1e-20, order, Vt.T @ (U.T @ y / s)))
        _, self.order_, self.coef_ = min(fits, key=lambda fit: fit[:2])
        self._use(self.order_, size)

    def _use(self, order: int, size: int) -> None:
        import chaospy  # slow to import

        chosen = itertools.combinations_with_replacement(range(size + 1), order)
        self._degrees = np.array(
            [np.bincount(np.array(c, int), minlength=size + 1)[1:] for c in chosen]
        )
        self._recurrence = chaospy.Uniform(-1, 1).ttr(np.arange(order + 1))[1] ** 0.5

    def _design(self, x: Array) -> Array:
        b, table = self._recurrence, [np.zeros_like(x), np.ones_like(x)]
        for k in range(1, len(b)):
            table.append((x * table[-1] - b[k - 1] * table[-2]) / b[k])
        values, design = np.array(table[1:]), np.ones((len(x), len(self._degrees)))
        for k, degrees in enumerate(self._degrees.T):
            design *= values[degrees, :, k].T
        return design

    def _predict(self, x: Array) -> Array:
        return self._design(x) @ self.coef_
