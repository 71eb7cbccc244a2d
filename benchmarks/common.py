"""Models, baselines and timing that the benchmarks share. Both sides run on one thread."""

import sys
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


class PlainStatics:
    """Hand-written adjoint searches over an interval field, each from its last worst case.

    Every cell moves to the end that its gradient points to, for as long as the first-order gain is
    above 1e-4 of the width.
    """

    def __init__(self, a, L, u, bcs, output, field):
        self.u, self.z, self.bcs, self.field = u, fem.Function(u.function_space), bcs, field
        energy = ufl.replace(a, dict(zip(a.arguments(), (self.z, u), strict=True)))
        self.forms = fem.form([a, output, ufl.derivative(output, u), ufl.derivative(energy, field)])
        held = field in output.coefficients()
        self.direct = fem.form(ufl.derivative(output, field)) if held else None
        self.matrix, self.load = petsc.create_matrix(self.forms[0]), self.vector(fem.form(L))
        self.ksp = PETSc.KSP().create()
        self.ksp.setType("preonly")
        self.ksp.getPC().setType("cholesky")
        self.ksp.getPC().setFactorSolverType("mumps")
        self.ends = field.lower.x.array, field.upper.x.array
        self.starts = {sense: np.mean(self.ends, axis=0) for sense in (-1, 1)}

    def vector(self, form):
        vector = petsc.assemble_vector(form)
        petsc.set_bc(vector, self.bcs, alpha=0.0)
        return vector

    def solve(self, values):
        self.field.x.array[:] = values
        self.matrix.zeroEntries()
        petsc.assemble_matrix(self.matrix, self.forms[0], bcs=self.bcs)
        self.matrix.assemble()
        self.ksp.setOperators(self.matrix)
        self.ksp.solve(self.load, self.u.x.petsc_vec)
        self.ksp.solve(self.vector(self.forms[2]), self.z.x.petsc_vec)
        direct = fem.assemble_vector(self.direct).array if self.direct else 0
        return fem.assemble_scalar(self.forms[1]), direct - fem.assemble_vector(self.forms[3]).array

    def extreme(self, sense):
        (low, high), best, trial = self.ends, -np.inf, self.starts[sense]
        while (found := self.solve(trial))[0] * sense > best:
            best, slope, self.starts[sense] = sense * found[0], sense * found[1], trial
            trial = np.where(slope > 0, high, low)
            if slope @ (trial - self.starts[sense]) < 1e-4 * np.abs(slope) @ (high - low):
                break
        return sense * best

    def bounds(self):
        return np.array([self.extreme(-1), self.extreme(1)])
