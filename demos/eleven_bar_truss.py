"""A Warren truss that fails when any bar does: the closed series formula, and sampling.

The data are those of Wang, Gao, Yang and Song. The geometry is a substitute.
"""

import operator
from functools import reduce

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.stats import norm

import dolfinx_hybrid as dh

spread = 0.05  # the loads' coefficient of variation, and the area's relative half-width
nodes = np.array([(0, 0), (4, 0), (8, 0), (12, 0), (2, 1), (6, 1), (10, 1)])
bars = [(0, 1), (1, 2), (2, 3), (4, 5), (5, 6), (0, 4), (4, 1), (1, 5), (5, 2), (2, 6), (6, 3)]
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, bars)
truss = dh.structures.Truss(mesh)

E = 210e9  # the stresses of a determinate truss do not depend on it
A = dh.IntervalVariable(mesh, 4e-4 * (1 - spread), 4e-4 * (1 + spread), name="A")
loads = [dh.RandomVariable(mesh, norm(mean, spread * mean)) for mean in (12e3, 20e3, 15e3)]

u = fem.Function(truss.space)
stress = abs(truss.stress(u, E)) / 1e6
problem = dh.StaticProblem(
    truss.stiffness(E, A),
    truss.loads(nodes[4:], [(0, -load) for load in loads]),
    u,
    truss.pin(nodes[0]) + truss.pin(nodes[3], axes=[1]),
    {f"bar {k + 1}": dh.at(stress, nodes[list(bar)].mean(axis=0)) for k, bar in enumerate(bars)},
)

# Each bar has a strength of its own, in MPa.
failure = reduce(operator.or_, [dh.above(name, norm(300, 30)) for name in problem.names])
formula = dh.reliability(problem, failure, method="second-moment")
sampled = dh.reliability(problem, failure)
if mesh.comm.rank == 0:
    print(formula, sampled, sep="\n\n")
