"""Minimise a function of distributed variables between 0 and 1, by a quasi-Newton method."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from scipy import optimize

from .._guards import pass_on_interrupt
from .._parallel import gathered, offset
from .._typing import Array

# From this rank's variables: the value, and this rank's part of the gradient.
Function = Callable[[Array], tuple[float, Array]]

_FLAT = 1e-12  # a gradient that is round-off


def minimise(comm: MPI.Comm, function: Function, start: Array, done: Callable[[], bool]) -> None:
    """Call the function on the way to a local minimum, until that or `done`. Collective."""
    from petsc4py import PETSc  # an analysis of a plain function may never need it

    if np.issubdtype(PETSc.ScalarType, np.complexfloating):  # such a build has no TAO
        _by_scipy(comm, function, start, done)
    else:
        _by_tao(comm, function, start, done)


def _by_tao(comm: MPI.Comm, function: Function, start: Array, done: Callable[[], bool]) -> None:
    from petsc4py import PETSc

    raised: list[BaseException] = []

    def objective(_: PETSc.TAO, x: PETSc.Vec, gradient: PETSc.Vec) -> float:
        try:
            value, gradient.array[:] = function(np.clip(x.array_r, 0, 1))
        except BaseException as error:
            raised.append(error)
            raise
        return value

    def monitor(tao: PETSc.TAO) -> None:
        if done():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    x = PETSc.Vec().createMPI((len(start), None), comm=comm)
    low, high, work = (x.duplicate() for _ in range(3))
    tao = PETSc.TAO().create(comm)
    try:
        x.array[:] = start
        low.set(0)
        high.set(1)
        tao.setType("bqnls")
        tao.setObjectiveGradient(objective, work)
        tao.setVariableBounds(low, high)
        tao.setTolerances(gatol=_FLAT, grtol=0, gttol=0)
        tao.setMonitor(monitor)
        tao.solve(x)
    except PETSc.Error as error:
        if raised:  # PETSc has put an error of its own in that one's place
            raise raised.pop() from None
        pass_on_interrupt(error)
        raise
    finally:
        for item in (tao, x, low, high, work):
            item.destroy()


def _by_scipy(comm: MPI.Comm, function: Function, start: Array, done: Callable[[], bool]) -> None:
    """Every rank holds all the variables, and takes the same steps."""
    first = offset(comm, len(start))
    own = slice(first, first + len(start))

    def objective(x: Array) -> tuple[float, Array]:
        value, gradient = function(x[own])
        return value, gathered(comm, gradient)

    def monitor(_: Array) -> None:
        if done():
            raise StopIteration

    optimize.minimize(
        objective,
        gathered(comm, start),
        method="L-BFGS-B",
        jac=True,
        bounds=optimize.Bounds(0, 1),
        callback=monitor,
        options={"ftol": 0, "gtol": _FLAT},
    )
