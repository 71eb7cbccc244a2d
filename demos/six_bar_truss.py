"""A braced panel with an interval modulus for each bar, and an interval load.

The data are those of R. Mullen's `interval_hybrid`.
"""

from itertools import combinations

from mpi4py import MPI

from dolfinx import fem

import dolfinx_hybrid as dh

nodes = [(0, 0), (1, 0), (0, 0.75), (1, 0.75)]
mesh, bars = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, list(combinations(range(4), 2)))
truss = dh.structures.Truss(mesh)

E = dh.IntervalField.by_tag(mesh, bars, 0.98 * 2e8, 1.02 * 2e8, name="E")
F = dh.IntervalVariable(mesh, 9.5, 10.5, name="F")

u = fem.Function(truss.space, name="u")
problem = dh.StaticProblem(
    truss.stiffness(E, 1e-3),
    truss.loads(nodes[2], (F, 0)),
    u,
    bcs=truss.pin(nodes[0]) + truss.pin(nodes[1], axes=[1]),
    outputs={
        "u2x": dh.at(u[0], nodes[1]),
        "u3x": dh.at(u[0], nodes[2]),
        "u3y": dh.at(u[1], nodes[2]),
        "u4x": dh.at(u[0], nodes[3]),
        "top force": dh.at(truss.force(u, E, 1e-3), (0.5, 0.75)),
    },
)

result = dh.bounds(problem)
if mesh.comm.rank == 0:
    print(result)
