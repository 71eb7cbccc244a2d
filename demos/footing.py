"""The settlement and the tilt of a strip footing, on a soil that is known from boreholes.

The readings are synthetic. The soil's modulus is a lognormal field that is conditioned on them,
and the footing's pressure is known only within limits. The model is a section in plane strain.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_rectangle

import dolfinx_hybrid as dh

mesh = create_rectangle(MPI.COMM_WORLD, [(-12, -8), (12, 0)], (48, 16), CellType.quadrilateral)

# Six boreholes with a reading every half metre, of a soil that lies in layers.
holes = np.array([(x, y) for x in (-10, -7, -4, 3, 5, 9) for y in np.arange(-7.75, 0, 0.5)])
layered = dh.Exponential((12.0, 1.5))(holes, holes)
moduli = 30 * np.exp(0.35 * np.linalg.cholesky(layered) @ np.random.default_rng(1).normal(size=96))
path = Path("output/footing/boreholes.csv")
if mesh.comm.rank == 0:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, np.c_[holes, moduli], "%.2f", ",", header="x [m],y [m],E [MPa]", comments="")

E = dh.RandomField.from_measurements(mesh, path, distribution="lognormal", name="E")
pressure = dh.IntervalVariable(mesh, 0.18, 0.22, name="pressure")  # MPa
nu = 0.3

V = fem.functionspace(mesh, ("Lagrange", 1, (2,)))
u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
strain = ufl.sym(ufl.grad(u))
stress = E / (1 + nu) * (strain + nu / (1 - 2 * nu) * ufl.tr(strain) * ufl.Identity(2))
under = ufl.conditional(ufl.And(abs(x[0]) < 2, x[1] > -1e-6), 1, 0)
rock = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], -8) | np.isclose(abs(x[0]), 12))

w = fem.Function(V, name="displacement")
problem = dh.StaticProblem(
    ufl.inner(stress, ufl.grad(v)) * ufl.dx,
    -pressure * under * v[1] * ufl.ds,
    w,
    [fem.dirichletbc(np.zeros(2), rock, V)],
    outputs={
        "settlement (mm)": -1000 * w[1] * under / 4 * ufl.ds,
        "tilt (mm/m)": 1000 * w[1] * x[0] * under * 3 / 16 * ufl.ds,
    },
)

result = dh.sample(problem, samples=400)
dh.write("output/footing/soil.pvd", E.realize(np.random.default_rng(0).normal(size=E.terms)))
if mesh.comm.rank == 0:
    print(E.measured)
    print(result)
    result.plot("output/footing/pbox.png")
