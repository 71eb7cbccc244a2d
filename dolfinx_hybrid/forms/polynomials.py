"""Polynomials of a few variables on a box, fitted to values, for use in formulas."""

import itertools
from dataclasses import dataclass, replace
from math import comb

import numpy as np
from numpy.polynomial import chebyshev

from .._typing import Array
from .formulas import Call, Formula


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Σ coefficient · Π T_degree(variable), or a derivative of that. It is level outside its box.

    Attributes:
        box: Each variable's least and greatest value, as two rows.
        degrees: A row for each coefficient.
        orders: Those of the derivative by each variable.
    """

    box: Array
    degrees: Array
    coefficients: Array
    orders: Array

    @property
    def __name__(self) -> str:
        return "polynomial"

    def __call__(self, *variables: Array) -> Array:
        points = np.stack(np.broadcast_arrays(*variables), axis=-1)
        return _design(points, self.box, self.degrees, self.orders) @ self.coefficients

    def slopes(self, *operands: Formula) -> tuple[Formula, ...]:
        """The derivative by each operand."""
        units = np.eye(len(operands), dtype=int)
        return tuple(Call(replace(self, orders=self.orders + unit), operands) for unit in units)


def size(variables: int, degree: int) -> int:
    """The number of coefficients."""
    return comb(variables + degree, degree)


def fitted(box: Array, degree: int, points: Array, values: Array) -> tuple[list[Polynomial], Array]:
    """One polynomial for each column of values, and its misses where each point is left out."""
    count = box.shape[1]
    picks = itertools.combinations_with_replacement(range(count + 1), degree)
    degrees = np.array([np.bincount(np.array(x, int), minlength=count + 1)[1:] for x in picks])
    orders = np.zeros(count, dtype=int)
    Q, R = np.linalg.qr(_design(points, box, degrees, orders))
    coefficients = np.linalg.solve(R, Q.T @ values)
    misses = (values - Q @ (Q.T @ values)) / (1 - np.sum(Q**2, axis=1))[:, None]
    return [Polynomial(box, degrees, own, orders) for own in coefficients.T], misses


def _design(points: Array, box: Array, degrees: Array, orders: Array) -> Array:
    found, top = np.ones((*points.shape[:-1], len(degrees))), degrees.max(initial=0)
    for k, (low, high) in enumerate(box.T):
        scale = 2 / ((high - low) or 1.0)
        x = np.clip((points[..., k] - low) * scale - 1, -1, 1)
        series = chebyshev.chebder(np.eye(top + 1), orders[k], scale)
        values = chebyshev.chebvander(x.ravel(), len(series) - 1) @ series
        found *= values[:, degrees[:, k]].reshape(found.shape)
    return found
