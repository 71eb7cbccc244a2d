"""A three-span truss of 113 bars, with random sections and 29 interval loads.

The data are those of Feng (2019), section 3.4.2. The geometry is a substitute.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import meshtags
from scipy.stats import lognorm, norm

import dolfinx_hybrid as dh

nodes = np.array([(2.5 * i, y) for y in (0, 5) for i in range(29)])
rising = [*range(4, 7), *range(14, 21), *range(24, 28)]
groups = [
    (1.232e-2, [(i, 29 + i) for i in range(29)]),
    (1.361e-2, [(i, 30 + i) if i in rising else (29 + i, i + 1) for i in range(28)]),
    (1.171e-2, [(i, i + 1) for i in range(28)]),
    (1.671e-2, [(i, i + 1) for i in range(29, 57)]),
]
mesh, bars = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, [m for _, own in groups for m in own])
group_of = np.repeat(np.arange(4, dtype=np.int32), [len(own) for _, own in groups])
tags = meshtags(mesh, 1, bars.indices, group_of[bars.values])

E = dh.RandomVariable(mesh, lognorm(np.log(1.01) ** 0.5, scale=200e9 / 1.01**0.5), name="E")
A = dh.RandomField.by_tag(
    mesh, tags, {k: norm(a, 0.05 * a) for k, (a, _) in enumerate(groups)}, name="A"
)
weights = np.repeat([320e3, 400e3, 320e3], [8, 13, 8])
F = dh.IntervalVariable(mesh, 0.9 * weights, 1.1 * weights, name="F")

truss = dh.structures.Truss(mesh)
u = fem.Function(truss.space)
problem = dh.StaticProblem(
    truss.stiffness(E, A),
    truss.loads(nodes[29:], [(0, -f) for f in F]),
    u,
    truss.pin(nodes[[0, 7, 21, 28]]),
    outputs={
        "ux 10 (mm)": dh.at(1e3 * u[0], nodes[9]),
        "-uy 44 (mm)": dh.at(-1e3 * u[1], nodes[43]),
        "force 43-44 (kN)": dh.at(1e-3 * truss.force(u, E, A), nodes[[42, 43]].mean(axis=0)),
    },
)

result = dh.moments(problem)
drivers = dh.sensitivity(problem, samples=1024)
if mesh.comm.rank == 0:
    print(result, drivers, sep="\n\n")
    drivers.plot("output/truss_bridge/sensitivity.png")
