"""The NAFEMS benchmark LE1, whose stress at (2, 0) is 92.7 MPa, and then with an interval E."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square, locate_entities_boundary, meshtags

import dolfinx_hybrid as dh

# Bend a square into a quarter of the ring, with smaller cells near the point.
mesh = create_unit_square(MPI.COMM_WORLD, 12, 64, CellType.quadrilateral)
outer = np.sort(locate_entities_boundary(mesh, 1, lambda x: np.isclose(x[0], 1)))
s, angle = mesh.geometry.x[:, 0] ** 1.5, np.pi / 2 * mesh.geometry.x[:, 1]
mesh.geometry.x[:, :2] = np.c_[(2 + 1.25 * s) * np.cos(angle), (1 + 1.75 * s) * np.sin(angle)]

sheet = dh.structures.PlaneStress(mesh, degree=2)
u, v = fem.Function(sheet.space, name="u"), ufl.TestFunction(sheet.space)
edge = ufl.ds(1, subdomain_data=meshtags(mesh, 1, outer, 1))
pull = 10e6 * ufl.dot(ufl.FacetNormal(mesh), v) * edge
bcs = sheet.pin(lambda x: np.isclose(x[0], 0), [0]) + sheet.pin(lambda x: np.isclose(x[1], 0), [1])

E = dh.IntervalField(mesh, 0.98 * 210e9, 1.02 * 210e9, name="E")
outputs = {"stress": dh.at(sheet.stress(u, E, 0.3)[1, 1], (2, 0)), "ux": dh.at(u[0], (2, 0))}
problem = dh.StaticProblem(sheet.stiffness(E, 0.3), pull, u, bcs, outputs)

nominal = problem.solve()
result = dh.bounds(problem)

result.write("output/elliptic_membrane/worst_cases.pvd")
if mesh.comm.rank == 0:
    print(f"Nominal stress: {nominal['stress'] / 1e6:.2f} MPa", result, sep="\n\n")
