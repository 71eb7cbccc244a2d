"""The steps A u_n = B u_(n−1) + loads of some samples, on a few columns. Nothing communicates."""

from dataclasses import dataclass, replace

import numpy as np

from .._parallel import chunks
from .._typing import Array

_IN_CACHE = 2**17  # numbers of the matrices that are stepped together


@dataclass(frozen=True)
class Recurrence:
    """The samples come first, and the times last. The start is the first of the times.

    Attributes:
        A, B: The matrices, whose first `size` columns are unknown.
        loads, outputs: The linear forms, as columns.
        courses: A row of factors for each load, the same in all samples.
        known: The coefficients of the other columns.
    """

    A: Array
    B: Array
    loads: Array
    outputs: Array
    courses: Array
    known: Array
    size: int

    def part(self, own: slice) -> "Recurrence":
        """Some of the samples."""
        arrays = ("A", "B", "loads", "outputs", "known")
        return replace(self, **{name: getattr(self, name)[own] for name in arrays})

    def states(self) -> Array:
        """The coefficients of all columns."""
        size, known = self.size, self.known
        sides = np.concatenate([self.loads, self.B[..., size:], -self.A[..., size:]], 2)[:, :size]
        courses = np.broadcast_to(self.courses[:, 1:], (len(known), *self.courses[:, 1:].shape))
        factors = np.concatenate([courses, known[..., :-1], known[..., 1:]], axis=1)
        found = _marched(self.A[:, :size, :size], self.B[:, :size, :size], sides, factors)
        return np.concatenate([np.pad(found, ((0, 0), (0, 0), (1, 0))), known], axis=1)

    def adjoints(self, sides: Array, factors: Array) -> Array:
        """Those of Aᵀ z_n = Bᵀ z_(n+1) + sides · factors_n. They are zero at the start."""
        size = self.size
        A, B = self.A[:, :size, :size].mT, self.B[:, :size, :size].mT
        found = _marched(A, B, sides[:, :size], factors[..., :0:-1])[..., ::-1]
        return np.pad(found, ((0, 0), (0, self.A.shape[1] - size), (1, 0)))


def _marched(A: Array, B: Array, sides: Array, factors: Array) -> Array:
    """The x_n of A x_n = B x_(n−1) + sides · factors_n, from rest."""
    count, size = A.shape[:2]
    found = np.empty((count, factors.shape[2], size))
    factors = np.broadcast_to(factors, (count, *factors.shape[1:]))
    for own in chunks(count, size**2, _IN_CACHE):
        solved = np.linalg.solve(A[own], np.concatenate([B[own], sides[own]], axis=2))
        step = np.ascontiguousarray(solved[..., :size])
        x = (factors[own].mT @ solved[..., size:].mT).swapaxes(0, 1)[..., None].copy()
        for n in range(1, len(x)):
            x[n] += step @ x[n - 1]
        found[own] = x[..., 0].swapaxes(0, 1)
    return found.mT
