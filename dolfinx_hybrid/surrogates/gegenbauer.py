"""The generalized Gegenbauer kernel of Feng (2019)."""

import numpy as np

from .._typing import Array


def gegenbauer_kernel(x: Array, y: Array, order: int, alpha: float, sigma: float) -> Array:
    """exp(−σ‖x − y‖²) Σ P_l(x)∘P_l(y) between the rows of `x` and of `y`, for l up to `order`.

    P_l is a scalar g_l for even l, and the vector g_l·x for odd l, with g_l a function of ‖x‖².
    """
    squares, products = [np.sum(points**2, axis=1) for points in (x, y)], x @ y.T
    left, right = (_scalars(s, order, alpha) for s in squares)
    polynomial = left[::2].T @ right[::2] + products * (left[1::2].T @ right[1::2])
    return np.exp(-sigma * np.maximum(np.add.outer(*squares) - 2 * products, 0)) * polynomial


def _scalars(s: Array, order: int, alpha: float) -> Array:
    g = [np.ones_like(s), np.full_like(s, 2 * alpha)]
    for n in range(2, order + 1):
        g.append(
            (2 * (n + alpha - 1) * (1 if n % 2 else s) * g[-1] - (n + 2 * alpha - 2) * g[-2]) / n
        )
    return np.array(g[: order + 1])
