"""The sheet, the timing and the checks that the benchmarks share. Both sides run on one thread."""

import inspect
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from threadpoolctl import threadpool_limits

threadpool_limits(1)

LEAST_SOLVES = 20  # to time a baseline on


def timed(work):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def extremes(result):
    """The least and greatest samples of each output that scatters, as (name, side, index)."""
    boxes = [box for box in result.values() if np.ptp(box.lower)]
    depth = int(np.ceil(LEAST_SOLVES / (2 * len(boxes))))
    for box in boxes:
        for side, order in (("lower", box.lower.argsort()), ("upper", box.upper.argsort()[::-1])):
            for index in np.resize(order, depth):
                yield box.name, side, index


def check(baseline, result):
    """The seconds of one plain solve, and our greatest relative error at the extreme samples."""
    baseline()  # the first solve orders the unknowns
    times = []
    errors = []
    for name, side, index in extremes(result):
        result.realize(name, side, index)
        seconds, values = timed(baseline)
        exact = dict(zip(result, np.atleast_1d(values), strict=True))
        times.append(seconds)
        errors.append(abs(getattr(result[name], side)[index] / exact[name] - 1))
    return np.median(times), np.max(errors)


def lines(*functions):
    """The lines in the bodies of functions and classes, without the blank ones."""
    return sum(bool(x.strip()) for f in functions for x in inspect.getsource(f).splitlines()[1:])


def report(work, figure, target=""):
    print(f"{work:<62} {figure:<58} {target}", flush=True)


def run(*parts):
    """Run the parts that the command line names, or all."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()


def sheet(rows):
    """A 4 m × 1 m cantilever in linear triangles: its mesh, space and clamp."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * rows, rows))
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return domain, V, fem.dirichletbc(np.zeros(2), root, V)


def plane_stress(u, E, nu=0.3):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
