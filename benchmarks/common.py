"""Models, baselines and timing that the benchmarks share. Both sides run on one thread."""

import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from petsc4py import PETSc
from slepc4py import SLEPc
from threadpoolctl import threadpool_limits

threadpool_limits(1)


def timed(work):
    """Seconds taken, and the result."""
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def report(work, figure, target=""):
    print(f"{work:<62} {figure:<58} {target}", flush=True)


def sheet(rows):
    """A 4 m × 1 m cantilever in linear triangles: its mesh, space and clamp."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (4, 1)], (4 * rows, rows))
    V = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    return domain, V, fem.dirichletbc(np.zeros(2), root, V)


def plane_stress(u, E, nu=0.3):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))


class PlainModes:
    """A careful hand-written solver: compiled once, refilled in place, Cholesky shift-invert."""

    def __init__(self, stiffness, mass, bcs, modes=4):
        self.forms, self.bcs, self.modes = fem.form([stiffness, mass]), bcs, modes
        self.matrices = [petsc.create_matrix(form) for form in self.forms]
        self.eps = SLEPc.EPS().create()
        self.eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        self.eps.setDimensions(modes)
        self.eps.setTarget(0.0)
        self.eps.getST().setType("sinvert")
        ksp = self.eps.getST().getKSP()
        ksp.setType("preonly")
        ksp.getPC().setType("cholesky")
        ksp.getPC().setFactorSolverType("mumps")

    def solve(self):
        for matrix, form, diagonal in zip(self.matrices, self.forms, (1.0, 0.0), strict=True):
            matrix.zeroEntries()
            petsc.assemble_matrix(matrix, form, bcs=self.bcs, diag=diagonal)
            matrix.assemble()
            matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        self.eps.setOperators(*self.matrices)
        self.eps.solve()
        values = [self.eps.getEigenvalue(k).real for k in range(self.modes)]
        return np.sqrt(values) / (2 * np.pi)
