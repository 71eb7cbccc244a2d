"""Roots of small systems, by methods that give up where they might leave their branch."""

from collections.abc import Callable
from itertools import pairwise

from mpi4py import MPI

import numpy as np

from .._typing import Array

_MOST_STEPS, _MOST_TANGENTS = 16, 10
_NEAR = 0.02  # a step of Newton's, beside x, after which its Jacobian will serve
# A step that meets less of the first Jacobian's stiffness may be near a limit point, or past one.
_LEAST_STIFFNESS = 0.2
_MOST_GROWTH = 2.0  # of a step over all before it, or it might leap to another branch

Function = Callable[[Array, Array], Array]  # of the numbers of some systems, and their rows of x
Test = Callable[[Array, Array, Array], Array]  # of those, and the steps that led there


def broyden(
    comm: MPI.Comm, residual: Function, x: Array, inverses: Array, settled: Test, step: Array
) -> Array:
    """Broyden's method (1965): a row for each system, with its root or NaN. Collective.

    Args:
        x: Where to start. Rows of NaN are left out.
        inverses: Those of approximate Jacobians.
        step: The steps by those that have led to `x`, or zeros.
    """
    x = x.copy()
    secants = [_Secant(*own) for own in zip(inverses, step, strict=True)]
    going = np.flatnonzero(comm.bcast(np.isfinite(x).all(axis=1)))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        forces = residual(going, x[going])
        with np.errstate(all="ignore"):
            step = np.array([secants[i].next(own) for i, own in zip(going, forces, strict=True)])
        x[going] += step
        sound = comm.bcast(np.isfinite(step).all(axis=1))
        going = going[sound]
        if len(going):
            going = going[~comm.bcast(settled(going, x[going], step[sound]))]
    x[going] = np.nan
    return x


class _Secant:
    """One system's steps, which hold all updates of its inverse Jacobian."""

    def __init__(self, inverse: Array, step: Array):
        self._inverse = inverse
        self._plain = step  # the last step, as the first Jacobian would have taken it
        self._steps = [step] if step.any() else []

    def next(self, forces: Array) -> Array:
        """The next step, or NaN."""
        before, steps = self._plain, self._steps
        step = self._plain = -self._inverse @ forces
        if steps:
            for earlier, later in pairwise(steps):
                step = step + later * (earlier @ step / (earlier @ earlier))
            last = steps[-1]
            step = step / (1 - last @ step / (last @ last))
            stiffness = last @ (before - self._plain) / (last @ last)
            growth = np.sqrt(step @ step / max(x @ x for x in steps))
            if not (stiffness >= _LEAST_STIFFNESS and growth <= _MOST_GROWTH):
                return step * np.nan
        steps.append(step)
        return step


def newton(
    comm: MPI.Comm,
    residual: Callable[[Array], Array],
    inverse_at: Callable[[Array], Array],
    first: Array,
) -> tuple[Array, Array]:
    """Newton's method for one system, from zero and with a `first` inverse Jacobian. Collective.

    The result is a point near the root, or NaN, and the last inverse.
    """
    x = np.zeros(len(first))
    inverse = first
    lengths: list[float] = []
    for _ in range(_MOST_TANGENTS):
        forces = residual(x)
        step = -inverse @ forces
        length = float(np.linalg.norm(step))
        # A structure that turns takes long and short steps in turn.
        longest = max(lengths[-2:], default=np.inf) * (_MOST_GROWTH if len(lengths) == 1 else 1)
        if not comm.bcast(
            length <= min(longest, np.linalg.norm(first @ forces) / _LEAST_STIFFNESS)
        ):
            break
        x += step
        if comm.bcast(max([length, *lengths[-1:]]) <= _NEAR * np.linalg.norm(x)):
            return x, inverse
        lengths.append(length)
        inverse = inverse_at(x)
    return x * np.nan, first


def within(accuracy: float) -> Test:
    """The test that a step is so short, beside x."""
    return lambda _, x, step: np.linalg.norm(step, axis=1) <= accuracy * np.linalg.norm(x, axis=1)


def inverted(matrices: Array, nominal: Array) -> Array:
    """The inverse of each, or NaN if its determinant has the other sign than the nominal one's."""
    with np.errstate(invalid="ignore"):
        signs = np.linalg.slogdet(matrices).sign * np.linalg.slogdet(nominal).sign
    try:
        found = np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # as for a constraint, until the basis has grown
        found = np.linalg.pinv(np.nan_to_num(matrices, posinf=0, neginf=0))
    found[signs < 0] = np.nan
    return found
