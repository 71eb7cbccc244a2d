"""What tells one model from another, in a form that no partition or round-off changes."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ._parallel import total
from ._typing import Array

# By the name of each part: a text, or rows of a number and the size against which it is judged.
Identity = dict[str, Any]

_SAME = 1e-6


def listing(values: Any) -> Array:
    """A few numbers that all ranks share, each on its own scale."""
    values = np.nan_to_num(np.ravel(values).real.astype(float), posinf=1e300, neginf=-1e300)
    return np.c_[values, np.abs(values) + 1e-9 * np.abs(values).max(initial=0)]


def summary(comm: MPI.Comm, values: Array, noise: Array) -> Array:
    """Many numbers as their norm and two sums, with weights from `noise` in [0, 1). Collective.

    The weights have either sign, so one changed value among n shows as 1/√n of the norm.
    """
    values = np.nan_to_num(values.real.ravel(), posinf=1e100, neginf=-1e100)
    angles = 2 * np.pi * noise.ravel()
    sums = total(comm, [values @ values, values @ np.sin(angles), values @ np.cos(angles)])
    sums[0] **= 0.5
    return np.c_[sums, np.full(3, sums[0])]


def series(values: Any) -> Array:
    """The `summary` of numbers that all ranks share."""
    values = np.ravel(values)
    return summary(MPI.COMM_SELF, values, np.random.default_rng(0).random(len(values)))


def difference(old: Identity, new: Identity) -> str | None:
    """The name of the first part that differs. Names may hold a counter, so the order decides."""
    for before, (name, now) in zip(old.values(), new.items(), strict=False):
        if isinstance(before, str) or isinstance(now, str):
            if str(before) != str(now):
                return name
            continue
        before = np.reshape(before, (-1, 2))
        if before.shape != now.shape or np.any(
            np.abs(before - now)[:, 0] > _SAME * np.maximum(before, now)[:, 1]
        ):
            return name
    return None if len(old) == len(new) else "the number of its parts"
