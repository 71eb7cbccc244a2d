"""The sheet and the timing that the benchmarks share. Both sides run on one thread."""

import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from threadpoolctl import threadpool_limits

threadpool_limits(1)


def timed(work):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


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
