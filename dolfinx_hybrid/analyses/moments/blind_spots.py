"""Checks far out in the random inputs, where a low-order rule or an expansion has no point.

A flag or a clipped value can look like a polynomial near the means, so that two orders agree.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ..._typing import Array
from ...interfaces import NotReducible
from ...parameters.inputs import Inputs
from .quadrature import gauss_rule

Outputs = Callable[[Array], Array]  # of rows of `xi`

_REACH = 3.5  # standard deviations
_MORE_ORDERS = 6
_MOST_AXES = 8
_DRAWS = 32


def _directions(size: int) -> Array:
    return np.vstack([np.eye(size)[:_MOST_AXES], np.full((int(size > 1), size), size**-0.5)])


def moves_far_out(outputs: Outputs, size: int) -> Array:
    """Which outputs differ anywhere between the means and points along the axes and a diagonal."""
    steps = _REACH * _directions(size)
    try:
        values = outputs(np.vstack([np.zeros(size), steps, -steps]))
    except (ValueError, RuntimeError, NotReducible):  # so far out, the model need not be valid
        return np.zeros(1, dtype=bool)
    return np.ptp(values, axis=0) > 1e-6 * np.abs(values).max(axis=0)


def missed_along_lines(
    outputs: Outputs, inputs: Inputs, order: int, trends: Array, scales: Array
) -> float:
    """How far the moments along some lines change from a rule of this order to a far higher one.

    Args:
        trends: The direction in which each output rises most, as rows.
        scales: What counts as large, for the mean and for the standard deviation of each output.
    """
    uniform = inputs.uniform_columns()
    sizes = np.linalg.norm(trends * ~uniform, axis=1)
    lines = [trend * ~uniform / size for trend, size in zip(trends, sizes, strict=True) if size]
    if len(lines) < len(trends):
        lines += list(_directions(len(uniform)) * ~uniform)
    else:  # an input that seems to have no effect may have one further out
        idle = np.abs(lines).max(axis=0) < 0.01
        lines += list(np.eye(len(uniform))[idle & ~uniform][:_MOST_AXES])
    lines = [x for x in lines if x.any()] + list(np.eye(len(uniform))[uniform][:_MOST_AXES])
    missed = 0.0
    for line in np.unique(np.round(lines, 2), axis=0):
        moments = []
        # At a kink the error swings with the order, so that two orders may agree by chance.
        for points in (max(order - 1, 1), order, order + _MORE_ORDERS):
            nodes, weights = np.transpose(gauss_rule(points, bool(line[uniform].any())))
            try:
                values = outputs(np.outer(nodes, line))
            except (ValueError, RuntimeError, NotReducible):
                return missed
            if not np.isfinite(values).all():
                return missed
            mean = weights @ values
            moments.append([mean, np.sqrt(weights @ (values - mean) ** 2)])
        scale = np.maximum(scales, moments[-1][1]) + 1e-300
        missed = max(missed, np.max(np.abs(np.subtract(moments, moments[-1])) / scale))
    return float(missed)


def missed_at_random(
    outputs: Outputs, inputs: Inputs, moments: Array, trends: Array, scales: Array
) -> float:
    """How far some random samples put the moments of a rule of order 1 off.

    Args:
        moments: Its means and standard deviations.
        trends, scales: As above.
    """
    uniform = inputs.uniform_columns()
    xi = np.random.default_rng(0).standard_normal((_DRAWS, len(uniform)))
    plain = np.where(uniform, 12**0.5 * (special.ndtr(xi) - 0.5), xi)  # of unit variance
    slopes = trends / np.where(uniform, abs(gauss_rule(1, True)[0][0]), 1)
    try:
        rest = outputs(xi) - moments[0] - plain @ slopes.T
    except (ValueError, RuntimeError, NotReducible):
        return 1.0
    shift = np.maximum(np.abs(rest.mean(axis=0)) - 2 * rest.std(axis=0) / _DRAWS**0.5, 0)
    std = np.sqrt(np.sum(slopes**2, axis=1) + rest.var(axis=0))
    missed = np.array([shift, np.abs(std - moments[1])]) / (np.maximum(scales, std) + 1e-300)
    return float(np.nan_to_num(missed, nan=1.0).max())
