"""The stretch and the shear of a symmetric laminate whose plies are not laid quite as drawn.

The plies of a [0/45/−45]s coupon are of carbon and epoxy. The 0° plies are misaligned at random.
Of the others, only the shop's tolerance of ± 3° is known.
"""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx.mesh import create_rectangle

import dolfinx_hybrid as dh

E1, E2, G12, nu12, ply = 140e9, 10e9, 5e9, 0.3, 0.25e-3
Q = np.linalg.inv([[1 / E1, -nu12 / E1, 0], [-nu12 / E1, 1 / E2, 0], [0, 0, 1 / G12]])

mesh = create_rectangle(MPI.COMM_WORLD, [(0, 0), (0.2, 0.05)], (8, 2))
sheet = dh.structures.PlaneStress(mesh)
u, v = ufl.TrialFunction(sheet.space), ufl.TestFunction(sheet.space)

angles = [
    dh.RandomVariable(mesh, scipy.stats.norm(0, 2), name="0° plies"),
    dh.IntervalVariable(mesh, 42, 48, name="45° plies"),
    dh.IntervalVariable(mesh, -48, -42, name="−45° plies"),
]


def fibre_strains(w, degrees):
    """Along the fibres, across them, and the engineering shear."""
    c, s = ufl.cos(degrees * np.pi / 180), ufl.sin(degrees * np.pi / 180)
    turn = ufl.as_matrix([[c, s], [-s, c]])
    e = turn * ufl.sym(ufl.grad(w)) * turn.T
    return ufl.as_vector([e[0, 0], e[1, 1], 2 * e[0, 1]])


stiffness = sum(
    2 * ply * ufl.dot(ufl.as_matrix(Q.tolist()) * fibre_strains(u, x), fibre_strains(v, x)) * ufl.dx
    for x in angles
)
w = fem.Function(sheet.space)
problem = dh.StaticProblem(
    stiffness,
    sheet.traction(lambda x: x[0] > 0.199, (4e5, 0)),
    w,
    sheet.pin(lambda x: x[0] < 1e-9, axes=[0]) + sheet.pin((0, 0), axes=[1]),
    outputs={
        "stretch (mm)": dh.at(1e3 * w[0], (0.2, 0)),
        "sideways (mm)": dh.at(1e3 * w[1], (0.2, 0)),
    },
)

result = dh.sample(problem, samples=500)
if mesh.comm.rank == 0:
    print(result)
    result.plot("output/laminate/pbox.png")
