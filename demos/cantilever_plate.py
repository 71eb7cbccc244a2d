"""A tapered cantilever plate with random E and ν, and a density known only within limits.

The data are those of Feng (2019), sections 4.4.3 and 5.4.1. The outline is a substitute.
"""

from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from numpy import cos, pi, sin

import dolfinx_hybrid as dh

with XDMFFile(MPI.COMM_WORLD, Path(__file__).parents[1] / "meshes/cantilever_plate.xdmf", "r") as f:
    mesh = f.read_mesh()

# Both fields share one Karhunen-Loève expansion, and are independent of each other.
correlation = dh.SeparableExponential((7.5, 3.0))
E = dh.RandomField(mesh, 73.084e9, 7.3084e9, correlation, terms=40, name="E")
nu = dh.RandomField(mesh, 0.3, 0.03, correlation, terms=40, name="nu")


def published_densities(point):
    x, y = point[:2]
    return [
        2730
        + 70 * cos(x / (2 * pi) + y / 1.8)
        - 100 * sin(y / 2.5 - x / 4.3)
        - 40 * cos(pi * (y - 2 * x) / 45),
        2800
        + 60 * sin(x / 12 + 0.6 * pi)
        + 100 * cos(y / 4.5 + 1.2)
        - 50 * sin((x * y + 4 * x) / 6.5 + 0.1),
    ]


# The two functions cross on 3 % of the plate, which IntervalField would refuse. So sort them.
rho = dh.IntervalField(
    mesh,
    lower=lambda x: np.minimum(*published_densities(x)),
    upper=lambda x: np.maximum(*published_densities(x)),
    name="rho",
)

thickness = 0.198
plate = dh.structures.KirchhoffPlate(mesh, clamped=lambda x: np.isclose(x[0], 0))
problem = dh.ModalProblem(
    plate.stiffness(E, nu, thickness), plate.mass(rho, thickness), plate.bcs, modes=4
)

at_means = dh.bounds(problem)
result = dh.sample(problem, samples=1000, seed=1)

problem.solve()
dh.write("output/cantilever_plate/modes.pvd", problem.mode_shapes, rho.lower, rho.upper)
result.write("output/cantilever_plate/worst_cases.pvd")
if mesh.comm.rank == 0:
    print(at_means, result, sep="\n\n")
    print(f"\nP(f1 <= 0.8 Hz) lies in {result['f1'].cdf(0.8):.3f}")
    result.plot("output/cantilever_plate/pbox.png")
    print("The figure and the ParaView files are in output/cantilever_plate/")
