"""A tower crane as a space truss, with a random modulus and load, and an interval area.

The data are those of Wang, Gao, Yang and Song. The geometry is a substitute.
"""

from itertools import combinations, product

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy.stats import norm

import dolfinx_hybrid as dh

# Cubes of 2 m, with a bar along every edge and one diagonal of every face.
cubes = np.array([(0, 0, k) for k in range(10)] + [(i, 0, 9) for i in range(-2, 7)])
steps = [
    (a, b) for a, b in combinations(product((0, 1), repeat=3), 2) if np.all(np.less_equal(a, b))
]
bars = np.array([cube + step for cube in cubes for step in steps if np.ptp(step, axis=0).sum() < 3])
grid, ends = np.unique(bars[bars[:, 1, 2] > 0].reshape(-1, 3), axis=0, return_inverse=True)
mesh, _ = dh.structures.line_mesh(
    MPI.COMM_WORLD, 2.0 * grid, np.unique(ends.reshape(-1, 2), axis=0)
)
truss = dh.structures.Truss(mesh)

E = dh.RandomVariable(mesh, norm(210e9, 10.5e9), name="E")
A = dh.IntervalVariable(mesh, 0.0095, 0.0105, name="A")
F = dh.RandomVariable(mesh, norm(50e3, 2.5e3), name="F")

hooks, counterweights = [(14, 0, 18), (14, 2, 18)], [(-4, 0, 18), (-4, 2, 18)]
u = fem.Function(truss.space)
problem = dh.StaticProblem(
    truss.stiffness(E, A),
    truss.loads(hooks + counterweights, [(0, 0, -share * F) for share in (1, 1, 0.5, 0.5)]),
    u,
    truss.pin(lambda x: np.isclose(x[2], 0)),
    outputs={"sag (mm)": dh.at(-1e3 * u[2], hooks[0])},
)

result = dh.moments(problem)
risk = dh.reliability(problem, dh.above("sag (mm)", 60.0))
if mesh.comm.rank == 0:
    print(result, risk, sep="\n\n")
