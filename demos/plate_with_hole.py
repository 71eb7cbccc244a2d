"""The stress at the edge of a hole whose radius is known only within limits.

A quarter of a square plate is pulled by a random traction. The mesh is made once, for the drawing's
radius, and `shape` moves its nodes: fully at the hole, and not at all at the outer edges.
"""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx.mesh import CellType, create_unit_square

import dolfinx_hybrid as dh

HALF_WIDTH, DRAWN = 0.1, 0.01


def quarter(radius):
    """Cells between the hole and the edges, smaller near the hole."""
    mesh = create_unit_square(MPI.COMM_WORLD, 16, 24, CellType.quadrilateral)
    outwards, angle = mesh.geometry.x[:, 0] ** 2, np.pi / 2 * mesh.geometry.x[:, 1]
    ray = np.array([np.cos(angle), np.sin(angle)])
    mesh.geometry.x[:, :2] = (ray * (radius + outwards * (HALF_WIDTH / ray.max(0) - radius))).T
    return mesh


def pulled(mesh, traction, radius, **keywords):
    plate = dh.structures.PlaneStress(mesh, degree=2)
    bcs = plate.pin(lambda x: x[0] < 1e-9, axes=[0]) + plate.pin(lambda x: x[1] < 1e-9, axes=[1])
    load = plate.traction(lambda x: x[0] > HALF_WIDTH - 1e-9, (traction, 0))
    u = fem.Function(plate.space)
    outputs = {"edge stress (MPa)": dh.at(plate.stress(u, 70e9, 0.3)[0, 0] / 1e6, (0, radius))}
    return dh.StaticProblem(plate.stiffness(70e9, 0.3), load, u, bcs, outputs, **keywords)


mesh = quarter(DRAWN)
radius = dh.IntervalVariable(mesh, 0.008, 0.02, name="radius")
traction = dh.RandomVariable(mesh, scipy.stats.norm(50e6, 4e6), name="traction")

x = ufl.SpatialCoordinate(mesh)
r = ufl.sqrt(ufl.dot(x, x))
edge = HALF_WIDTH * r / ufl.max_value(x[0], x[1])  # how far the plate reaches along this ray
shape = (radius - DRAWN) * (edge - r) / (edge - DRAWN) * x / r

problem = pulled(mesh, traction, DRAWN, shape=shape)
at_mean = dh.bounds(problem)
result = dh.sample(problem, samples=200)
if mesh.comm.rank == 0:
    print(at_mean, result, sep="\n\n")
    result.plot("output/plate_with_hole/pbox.png")
