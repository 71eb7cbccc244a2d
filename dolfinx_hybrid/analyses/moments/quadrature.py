"""Gaussian quadrature over the random inputs: a tensor rule, or Smolyak's where that is smaller."""

import itertools
import math
from collections import defaultdict
from functools import cache

import numpy as np
from scipy import special

from ..._typing import Array
from ...parameters.inputs import Inputs


def node_count(size: int, order: int) -> int:
    """About how many nodes a rule of this order has for `size` random numbers."""
    return min((order + 1) ** size, math.comb(2 * size + order, order))


def quadrature(inputs: Inputs, order: int) -> tuple[Array, Array]:
    """Nodes `xi` and weights that project exactly on a polynomial chaos of this total order."""
    flat, size = inputs.uniform_columns().tolist(), inputs.random_size
    if node_count(size, order) == (order + 1) ** size:
        levels = [(dict.fromkeys(range(size), order), 1)]
    else:
        levels = [
            (
                {k: chosen.count(k) for k in chosen},
                (-1) ** (order - n) * math.comb(size - 1, order - n),
            )
            for n in range(max(0, order - size + 1), order + 1)
            for chosen in itertools.combinations_with_replacement(range(size), n)
        ]
    found: dict[tuple[tuple[int, float], ...], float] = defaultdict(float)
    for orders, factor in levels:
        for picks in itertools.product(*(gauss_rule(n, flat[k]) for k, n in orders.items())):
            node = tuple((k, x) for k, (x, _) in zip(orders, picks, strict=True) if x)
            found[node] += factor * math.prod(weight for _, weight in picks)
    xi = np.zeros((len(found), size))
    for row, node in zip(xi, found, strict=True):
        row[[k for k, _ in node]] = [x for _, x in node]
    return xi, np.array(list(found.values()))


@cache
def gauss_rule(order: int, uniform: bool) -> list[tuple[float, float]]:
    """Legendre's rule in the probability for a uniform input, and Hermite's for any other."""
    import chaospy  # slow to import

    if uniform:
        nodes, weights = chaospy.quadrature.legendre(order, 0, 1)
        nodes = special.ndtri(nodes)
    else:
        nodes, weights = chaospy.quadrature.hermite(order)
    return list(zip(nodes[0].round(13).tolist(), weights.tolist(), strict=True))
