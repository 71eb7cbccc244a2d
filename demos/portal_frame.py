"""A portal frame of round bars whose diameter is an interval, to first and to second order.

The data are those of Wang, Gao, Yang and Song. The geometry is a substitute.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.stats import norm

import dolfinx_hybrid as dh

nodes = [(0, 0), (0, 1), (2, 1), (2, 0)]
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, [(0, 1), (1, 2), (2, 3)])
frame = dh.structures.PlaneFrame(mesh)

d = dh.IntervalVariable(mesh, 0.039, 0.041, name="d")
E = dh.RandomVariable(mesh, norm(210e9, 4.2e9), name="E")
F = dh.RandomVariable(mesh, norm(60e3, 0.6e3), name="F")

w = fem.Function(frame.space)
problem = dh.StaticProblem(
    frame.stiffness(E, np.pi * d**2 / 4, np.pi * d**4 / 64),
    frame.loads(nodes[2], (0, -F)),
    w,
    frame.clamp([nodes[0], nodes[3]]),
    outputs={"deflection (µm)": dh.at(-1e6 * w[1], nodes[2])},
)

first, second = dh.moments(problem), dh.moments(problem, order=2)
if mesh.comm.rank == 0:
    print(first, second, sep="\n\n")
    print("The mean is greatest at", first["deflection (µm)"].mean_at["upper"])
