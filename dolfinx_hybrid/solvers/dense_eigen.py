"""A few eigenpairs of many small pencils A x = μ B x, with a positive B."""

import numpy as np
from scipy.linalg import lapack

from .._typing import Array


def greatest_pairs(A: Array, B: Array, count: int) -> Array:
    """For each pencil the greatest μ, descending, above vectors with xᵀBx = 1. NaN if it fails."""
    size = B.shape[1]
    found = np.full((len(B), 1 + size, count), np.nan)
    for pairs, a, b in zip(found, A, B, strict=True):
        values, vectors, *_, info = lapack.dsygvx(a, b, range="I", il=size - count + 1, iu=size)
        if not info:
            pairs[0] = values[:count][::-1]
            pairs[1:] = vectors[:, ::-1]
    return found


def all_pairs(A: Array, B: Array) -> Array:
    """The same for all μ, ascending."""
    found = np.full((len(B), 1 + B.shape[1], B.shape[1]), np.nan)
    for pairs, a, b in zip(found, A, B, strict=True):
        values, vectors, info = lapack.dsygvd(a, b)
        if not info:
            pairs[0] = values
            pairs[1:] = vectors
    return found
