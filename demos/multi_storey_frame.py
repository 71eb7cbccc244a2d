"""A frame of 13 storeys: first with random inputs, then with an interval for each member and load.

The data are those of Feng (2019), section 3.4.3. The geometry is a substitute.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import meshtags
from scipy.stats import lognorm, norm

import dolfinx_hybrid as dh

joints = [(5.0 * i, 3.0 * j) for j in range(14) for i in range(12)]
midspans = [(5.0 * i + 2.5, 3.0 * j) for j in range(1, 14) for i in range(11)]
columns = [(k, k + 12) for k in range(156)]
halves = [(168 + k, 12 + k + k // 11 + end) for k in range(143) for end in (0, 1)]
mesh, parts = dh.structures.line_mesh(MPI.COMM_WORLD, joints + midspans, columns + halves)
numbers = np.where(parts.values < 156, parts.values, 78 + parts.values // 2)
members = meshtags(mesh, 1, parts.indices, numbers)

frame = dh.structures.PlaneFrame(mesh)
is_column = abs(frame.tangent[1]) > 0.5
E = dh.RandomVariable(mesh, lognorm(np.log(1.0036) ** 0.5, scale=200e9 / 1.0036**0.5), name="E")


def problem_for(A, wind, on_joints, on_beams):
    I = ufl.conditional(
        is_column, 0.5238 * A**2 + 0.0114 * A - 3e-5, -0.8876 * A**2 + 0.0288 * A - 4e-5
    )
    forces = [(f, 0) for f in wind] + [(0, -f) for f in [*on_joints, *on_beams]]
    load = frame.loads(joints[12::12] + joints[12:] + midspans, forces)
    w = fem.Function(frame.space)
    outputs = {"sway (mm)": dh.at(1e3 * w[0], (0, 39)), "sag (mm)": dh.at(-1e3 * w[1], (27.5, 39))}
    return dh.StaticProblem(frame.stiffness(E, A, I), load, w, frame.clamp(joints[:12]), outputs)


def normal(mean, cov):
    return dh.RandomVariable(mesh, norm(mean, cov * mean))


loads = [(5.5e3, 13), (60e3, 156), (80e3, 143)]
random_area = ufl.conditional(is_column, normal(150e-4, 0.05), normal(40.8e-4, 0.05))
random_loads = [[normal(mean, 0.1)] * count for mean, count in loads]
area = ufl.conditional(is_column, 150e-4, 40.8e-4) * dh.IntervalField.by_tag(
    mesh, members, 0.94, 1.06
)
interval_loads = [dh.IntervalVariable(mesh, np.full(count, 0.9 * f), 1.1 * f) for f, count in loads]

if __name__ == "__main__":
    random = dh.moments(problem_for(random_area, *random_loads))
    hybrid = dh.moments(problem_for(area, *interval_loads))
    if mesh.comm.rank == 0:
        print(random, "\nWith 299 interval areas and 312 interval loads:", hybrid, sep="\n")
