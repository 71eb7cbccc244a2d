"""A pinned steel column with a random crookedness, loaded to 60 % of its buckling load.

The mesh is straight, and `shape` bends it by the first three sine waves, of random amplitudes. The
thrust amplifies them, the more so the lower the modulus, of which only limits are known.
"""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem

import dolfinx_hybrid as dh

height, area, inertia, section_modulus, thrust = 5.0, 3.4e-3, 3.2e-6, 5.3e-5, 1.5e5
foot, top = (0, 0), (0, height)
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, [foot, top], [(0, 1)], divisions=48)
frame = dh.structures.PlaneFrame(mesh)

E = dh.IntervalVariable(mesh, 195e9, 210e9, name="E")
waves = [
    dh.RandomVariable(mesh, scipy.stats.norm(0, height / 1000 / n**2), name=f"wave {n}")
    for n in (1, 2, 3)
]
y = ufl.SpatialCoordinate(mesh)[1]
crookedness = sum(a * ufl.sin(n * np.pi * y / height) for n, a in enumerate(waves, 1))
shape = ufl.as_vector([crookedness, 0])

stiffness = frame.stiffness(E, area, inertia)
load, bcs = frame.loads([top], [(0, -thrust)]), frame.pin(foot) + frame.pin(top, axes=[0])

w = fem.Function(frame.space)
prestress = dh.StaticProblem(stiffness, load, w, bcs)
geometric = frame.geometric_stiffness(frame.axial_force(w, E, area))
buckling = dh.bounds(dh.BucklingProblem(prestress, geometric, shape=shape))

# Second-order theory: the thrust softens the column.
bending = abs(frame.moment(w, E, inertia)) / section_modulus
problem = dh.StaticProblem(
    stiffness + frame.geometric_stiffness(-thrust),
    load,
    w,
    bcs,
    outputs={"greatest stress (MPa)": dh.maximum((thrust / area + bending) / 1e6)},
    shape=shape,
)

result = dh.sample(problem, samples=200)
if mesh.comm.rank == 0:
    print(buckling, result, sep="\n\n")
    result.plot("output/crooked_column/pbox.png")
