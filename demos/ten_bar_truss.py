"""Moments of a ten-bar truss with random areas and five intervals, by POD-Kriging.

The data are those of Li and Chang. The geometry is the classical one.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.stats import norm

import dolfinx_hybrid as dh

nodes = [(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)]
bars = (
    np.array([(5, 3), (3, 1), (6, 4), (4, 2), (3, 4), (1, 2), (5, 4), (6, 3), (3, 2), (4, 1)]) - 1
)
mesh, tags = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, bars)
truss = dh.structures.Truss(mesh)

A = dh.RandomField.by_tag(mesh, tags, norm(1e-3, 5e-5), name="A")
L = dh.IntervalVariable(mesh, 0.9, 1.1, name="L")  # scales the whole truss, and so its stiffness
E = dh.IntervalVariable(mesh, 14e9, 26e9, name="E")
F = dh.IntervalVariable(mesh, [75e3, 9e3, 9e3], [95e3, 11e3, 11e3], name="F")

u = fem.Function(truss.space)
load = truss.loads([nodes[3], nodes[1]], [(0, -F[0]), (F[2], -F[1])])
problem = dh.StaticProblem(
    truss.stiffness(E / L, A), load, u, truss.pin(nodes[4:]), {"sag": dh.at(-u[1], nodes[1])}
)

result = dh.moments(problem, method="pod-kriging", points=47)
if mesh.comm.rank == 0:
    print(result)
    result["sag"].pbox.plot("output/ten_bar_truss/pbox.png")
