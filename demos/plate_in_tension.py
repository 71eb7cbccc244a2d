"""A sheet in tension, with a random E whose mean is an interval, and an interval field ν.

The materials follow a published example of static X-UISS. The geometry and load are a substitute.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import dolfinx_hybrid as dh

mesh = create_unit_square(MPI.COMM_WORLD, 8, 8)
sheet = dh.structures.PlaneStress(mesh)


def poisson(a, b):
    """a·sin(r)/r + b·r."""
    return lambda x: a * np.sinc(np.hypot(*x[:2]) / np.pi) + b * np.hypot(*x[:2])


mean = dh.Interval(193.58e9, 206.42e9)
E = dh.RandomField(mesh, mean, 30e9, dh.SeparableExponential(1.0), terms=128, name="E")
nu = dh.IntervalField(mesh, poisson(0.285, 0.060), poisson(0.315, 0.062), name="nu")

u = fem.Function(sheet.space, name="u")
problem = dh.StaticProblem(
    sheet.stiffness(E, nu),
    sheet.traction(lambda x: np.isclose(x[0], 0), (-100e6, 0)),
    u,
    bcs=sheet.pin(lambda x: np.isclose(x[0], 1), axes=[0]) + sheet.pin([(1, 0)], axes=[1]),
    outputs={
        "displacement": dh.at(-u[0], (0, 1)),
        "stress": dh.at(sheet.stress(u, E, nu)[0, 0], (0.58333, 0.54167)),
    },
)

at_mean = dh.bounds(problem)
result = dh.sample(problem, samples=512)

at_mean.write("output/plate_in_tension/worst_cases.pvd")
if mesh.comm.rank == 0:
    print(at_mean, result, sep="\n\n")
    print(f"P(stress <= 110 MPa) lies in {result['stress'].cdf(110e6):.3f}")
    result.plot("output/plate_in_tension/pbox.png")
