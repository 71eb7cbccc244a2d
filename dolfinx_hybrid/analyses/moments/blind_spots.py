"""Checks far out in the random inputs, where a low-order rule or an expansion has no point.

A flag or a clipped value can look like a polynomial near the means, so that two orders agree.
"""

from collections.abc import Callable

import numpy as np

from ..._typing import Array
from ...interfaces import NotReducible
from ...parameters.inputs import Inputs
from .quadrature import gauss_rule

Outputs = Callable[[Array], Array]  # of rows of `xi`

_REACH = 3.5  # standard deviations
_MORE_ORDERS = 6
_MOST_AXES = 8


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
