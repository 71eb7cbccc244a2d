"""A neo-Hookean block that is stretched and bent, with a random modulus and an interval load."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_box

import dolfinx_hybrid as dh

mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (0.1, 0.04, 0.04)], (6, 2, 2), CellType.hexahedron)
V = fem.functionspace(mesh, ("Lagrange", 1, (3,)))
u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
bc = fem.dirichletbc(np.zeros(3), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)

mu = dh.RandomField(mesh, 1e6, 1e5, dh.Exponential(0.1), "lognormal", terms=6, name="mu")
pull = dh.IntervalVariable(mesh, 0.9e6, 1.1e6, name="pull")

F = ufl.variable(ufl.Identity(3) + ufl.grad(u))
volume = ufl.ln(ufl.det(F))
energy = mu * ((ufl.inner(F, F) - 3) / 2 - volume + volume**2)
end = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.0999, 1, 0) * ufl.as_vector([1, 0, -0.3])
residual = (
    ufl.inner(ufl.diff(energy, F), ufl.grad(v)) * ufl.dx(degree=2) - pull * ufl.dot(end, v) * ufl.ds
)

problem = dh.NonlinearProblem(residual, u, [bc], {"stretch": dh.at(u[0], (0.1, 0.02, 0.02))})
at_means, result = dh.bounds(problem), dh.moments(problem)
at_means.write("output/rubber_block/worst_cases.pvd")
if mesh.comm.rank == 0:
    print(at_means, result, sep="\n\n")
