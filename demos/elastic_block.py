"""An ordinary 3-D elasticity model. Only the two marked lines and the last block are new."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_box

import dolfinx_hybrid as dh

mesh = create_box(MPI.COMM_WORLD, [(0, 0, 0), (2, 0.2, 0.1)], (20, 2, 2), CellType.hexahedron)
V = fem.functionspace(mesh, ("Lagrange", 2, (3,)))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(np.zeros(3), root, V)

E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(1.0), "lognormal", 20, name="E")  # was 210e9
rho = dh.IntervalField(mesh, 7700.0, 8000.0, name="rho")  # was 7850.0
nu = 0.3


def sigma(u):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(3))


stiffness = ufl.inner(sigma(u), ufl.grad(v)) * ufl.dx
mass = rho * ufl.inner(u, v) * ufl.dx

result = dh.sample(dh.ModalProblem(stiffness, mass, [bc], modes=4), samples=2000)
if mesh.comm.rank == 0:
    print(result)
    print(f"P(f1 <= 19.5 Hz) lies in {result['f1'].cdf(19.5):.3f}")
    result["f1"].plot("output/elastic_block/f1.png")
