"""Frequency bounds of an L-shaped plate on five point supports, with two interval fields.

The data are those of Feng (2019), section 4.4.2. The supports and the thickness are inferred from
the published frequencies.
"""

from pathlib import Path

from mpi4py import MPI

import ufl
from dolfinx.io import XDMFFile
from ufl import cos, pi, sin

import dolfinx_hybrid as dh

with XDMFFile(MPI.COMM_WORLD, Path(__file__).parents[1] / "meshes/l_shaped_plate.xdmf", "r") as f:
    mesh = f.read_mesh()

x, y = ufl.SpatialCoordinate(mesh)
trend, spread = 73.084 + 1.5 * sin(2.083 * pi * (x + y)), 1 + 1.5 * cos(0.766 * pi * (x - y))
ripple = 80 + 15 * sin(8.267 * pi * (x - y)) + 15 * cos(0.766 * pi * (x + y))
E = dh.IntervalField(mesh, 1e9 * (trend - spread), 1e9 * (trend + spread), name="E")
rho = dh.IntervalField(mesh, 2800 - ripple, 2800 + ripple, name="rho")

thickness = 0.010362
corners = [(0, 0), (0.8, 0), (0.8, 0.4), (0.4, 0.8), (0, 0.8)]
plate = dh.structures.KirchhoffPlate(mesh, supported=corners, degree=4)
problem = dh.ModalProblem(
    plate.stiffness(E, 0.3, thickness), plate.mass(rho, thickness), plate.bcs, modes=6
)

result = dh.bounds(problem)
problem.solve()
dh.write("output/l_shaped_plate/modes.pvd", problem.mode_shapes)
if mesh.comm.rank == 0:
    print(result)
