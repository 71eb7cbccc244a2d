"""A 24-bar truss in a gusty wind, with an interval modulus for each of its nine diagonals.

The structure is that of Muscolino, Santoro and Sofi (2014), with its layout inferred from their
damping constant. They give no wind data, so those are a substitute.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_hybrid as dh

nodes = np.array([(x, y) for y in (3, 6, 9, 0) for x in (0, 3, 6)])
diagonals = [(10, 2), (11, 1), (12, 2), (1, 5), (2, 4), (3, 5), (5, 7), (5, 9), (6, 8)]
posts = [(k + 9, k) for k in (1, 2, 3)] + [(k, k + 3) for k in range(1, 7)]
floors = [(k, k + 1) for k in (1, 2, 4, 5, 7, 8)]
mesh, bars = dh.structures.line_mesh(
    MPI.COMM_WORLD, nodes, np.array(diagonals + posts + floors) - 1
)
truss = dh.structures.Truss(mesh)

spread = np.where(np.arange(24) < 9, 0.05, 0.0)
E = dh.IntervalField.by_tag(
    mesh, bars, *(dict(enumerate(210e9 * (1 + s * spread))) for s in (-1, 1)), name="bar"
)
stiffness, supports = truss.stiffness(E, 5e-4), truss.pin(nodes[9:])
mass = 500 * ufl.inner(ufl.TrialFunction(truss.space), ufl.TestFunction(truss.space)) * ufl.dP

# 5 % of damping in the first and the third mode.
omega = 2 * np.pi * np.array(list(dh.ModalProblem(stiffness, mass, supports).solve().values()))
c0 = 0.1 * omega[0] * omega[2] / (omega[0] + omega[2])

windward = nodes[[0, 3, 6]]
wind = dh.spectra.Davenport(25.0, heights=windward[:, 1], areas=[9, 9, 4.5])
u = fem.Function(truss.space)
problem = dh.RandomVibrationProblem(
    stiffness,
    mass,
    u,
    supports,
    damping=(c0, 0.000547),
    loads=[truss.loads(node, (1, 0)) for node in windward],
    spectrum=wind,
    mean_load=truss.loads(windward, [(force, 0) for force in wind.mean]),
    outputs={"node 1": dh.at(u[0], nodes[0]), "node 7": dh.at(u[0], nodes[6])},
)

nominal, duration = problem.solve(), 1000 * 2 * np.pi / omega[0]
barrier = nominal["node 1.mean"] + 3.5 * nominal["node 1.variance"] ** 0.5
if __name__ == "__main__":
    attained, series = dh.bounds(problem), dh.bounds(problem, method="irse")
    passage = dh.first_passage(problem, "node 1", barrier, duration)
    first_order = dh.first_passage(problem, "node 1", barrier, duration, method="irse")
    if mesh.comm.rank == 0:
        print(f"c0 = {c0:.6f} 1/s", attained, series, passage, first_order, sep="\n\n")
        passage.plot("output/truss_in_wind/reliability.png")
