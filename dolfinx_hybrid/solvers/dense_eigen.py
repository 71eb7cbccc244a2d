"""A few eigenpairs of many small pencils A x = μ B x, with a positive B."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from .._parallel import chunks
from .._typing import Array

_STEPS = 3  # of steepest ascent after a condensation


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


def condensed_pairs(A: Array, B: Array, count: int, leading: int, accuracy: float) -> Array:
    """As `greatest_pairs`, for vectors that lie mostly in some leading coordinates.

    The other coordinates are condensed out (Guyan 1965), and then relaxed by their block of
    μB − A for the least μ. If that is positive, no wanted pair can hide among them. A pencil is
    solved as a whole if it is not, or if its residuals show a relative error above the `accuracy`.
    """
    found = np.empty((len(B), 1 + B.shape[1], count))
    for part in chunks(len(B), B.shape[1] ** 2, 2**17):  # these stay in the cache
        found[part] = _condensed(A[part], B[part], count, leading, accuracy)
    failed = np.isnan(found).any(axis=(1, 2))
    found[failed] = greatest_pairs(A[failed], B[failed], count)
    return found


def _condensed(A: Array, B: Array, count: int, leading: int, accuracy: float) -> Array:
    P, Q = slice(leading), slice(leading, None)
    X = -_solver(B[:, Q, Q], leading)(B[:, Q, P])
    X[:, P] = np.eye(leading)
    AX, BX = A @ X, B @ X
    relaxed = None
    for step in range(_STEPS + 1):
        pairs = all_pairs(X.mT @ AX, X.mT @ BX)[..., ::-1]
        values, mixing = pairs[:, :1, :count], np.ascontiguousarray(pairs[:, 1:])
        X, AX, BX = X @ mixing, AX @ mixing, BX @ mixing
        residuals = AX[:, Q, :count] - BX[:, Q, :count] * values
        relaxed = relaxed or _solver(values[..., -1:] * B[:, Q, Q] - A[:, Q, Q], leading)
        moves = relaxed(residuals)
        gains = _dots(moves[:, Q], residuals)
        if step == _STEPS or not np.any(gains > accuracy * values):
            break
        Am, Bm = A @ moves, B @ moves
        lengths = gains / (values * _dots(moves, Bm) - _dots(moves, Am) + 1e-300)
        for whole, change in ((X, moves), (AX, Am), (BX, Bm)):
            whole[..., :count] += lengths * change
    found = np.concatenate([values, X[..., :count]], axis=1)
    found[~np.all((gains <= accuracy * values) & (values > 0), axis=(1, 2))] = np.nan
    return found


def _solver(matrices: Array, leading: int) -> Callable[[Array], Array]:
    """Solves with each matrix, below some rows of zeros. NaN for one that is not positive."""
    factors = [lapack.dpotrf(x.T, lower=True, clean=False) for x in matrices]

    def solve(forces: Array) -> Array:
        found = np.zeros((len(forces), leading + forces.shape[1], forces.shape[2]))
        for own, (factor, failed), force in zip(found, factors, forces, strict=True):
            own[leading:] = np.nan if failed else lapack.dpotrs(factor, force, lower=True)[0]
        return found

    return solve


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("sij,sij->sj", left, right)[:, None]


def krylov_pairs(A: Array, B: Array, held: Array, forces: Array, depth: int) -> Array:
    """As `all_pairs`, on the span of some `held` vectors and of (B⁻¹A)ᵏ B⁻¹ forces, k < depth."""
    size = held.shape[1] + depth * forces.shape[2]
    found = np.full((len(B), 1 + B.shape[1], size), np.nan)
    for pairs, a, b, own in zip(found, A, B, forces, strict=True):
        # With B = LLᵀ, vectors Lᵀx that are orthonormal are so in the energy.
        L, failed = lapack.dpotrf(b.T, lower=True)
        if failed:
            continue
        blocks = [blas.dtrsm(1.0, L, own, lower=True)]
        while len(blocks) < depth:
            moves = blas.dtrsm(1.0, L, blocks[-1], lower=True, trans_a=True)
            blocks.append(blas.dtrsm(1.0, L, a @ moves, lower=True))
        Y = lapack.dorgqr(*lapack.dgeqrf(np.hstack([L.T @ held, *blocks]))[:2])[0]
        X = blas.dtrsm(1.0, L, Y, lower=True, trans_a=True)
        pairs[0], mixing, _ = lapack.dsyevd(X.T @ (a @ X))
        pairs[1:] = X @ mixing
    return found
