"""Broyden's method (1965) for many small systems at once. It gives up wherever it is in doubt."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np

from .._typing import Array

_MOST_STEPS = 16
# A step that finds less of the stiffness that it expected may be near a limit point, or past one.
_LEAST_STIFFNESS = 0.35
_MOST_GROWTH = 2.0  # of one step over the last

Function = Callable[[Array, Array], Array]  # of the numbers of some systems, and their rows of x
Test = Callable[[Array, Array, Array], Array]  # of those, and the steps that led there


def broyden(
    comm: MPI.Comm, residual: Function, x: Array, inverses: Array, settled: Test, step: Array
) -> Array:
    """A row for each system, with its root or NaN. Collective.

    Args:
        x: Where to start. Rows of NaN are left out.
        inverses: Those of approximate Jacobians. They are improved in place.
        step: The steps by those that have led to `x`, or zeros.
    """
    x, step = x.copy(), step.copy()
    going = np.flatnonzero(comm.bcast(np.isfinite(x).all(axis=1)))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        forces = residual(going, x[going])
        with np.errstate(all="ignore"):
            step[going] = [
                _next(inverses[i], step[i], own) for i, own in zip(going, forces, strict=True)
            ]
        x[going] += step[going]
        going = going[comm.bcast(np.isfinite(x[going]).all(axis=1))]
        if len(going):
            going = going[~comm.bcast(settled(going, x[going], step[going]))]
    x[going] = np.nan
    return x


def _next(inverse: Array, last: Array, forces: Array) -> Array:
    """The next step, or NaN. The inverse learns from the last one."""
    step, square = -inverse @ forces, last @ last
    if square == 0:
        return step
    stiffness = 1 - last @ step / square  # also the factor by which the determinant changes
    step /= stiffness
    if not (stiffness >= _LEAST_STIFFNESS and step @ step <= _MOST_GROWTH**2 * square):
        return step * np.nan
    inverse += np.outer(step, last @ inverse / square)
    return step


def within(accuracy: float) -> Test:
    """The test that a step is so short, beside x."""
    return lambda _, x, step: np.linalg.norm(step, axis=1) <= accuracy * np.linalg.norm(x, axis=1)


def inverted(matrices: Array) -> Array:
    """The inverse of each. One that is singular, as for a constraint, gets its pseudo-inverse."""
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(np.nan_to_num(matrices, posinf=0, neginf=0))
