"""Frequency bounds of a cantilever whose modulus and density are interval fields.

The data are those of Feng (2019), section 4.4.1. The span and the section are inferred from the
published frequencies, and the lower density is a substitute.
"""

from mpi4py import MPI

from numpy import cos, exp, pi, sin

import dolfinx_hybrid as dh

mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, [(0, 0), (1.5, 0)], [(0, 1)], divisions=100)


def peaks(height, wave):
    return exp(-height * (wave + 1.2))


def E_lower(x):
    return 1e9 * (
        195 + 1.2 * peaks(3, sin(pi * x[0] / 0.22)) - 2 * peaks(1.5, sin(pi * x[0] / 0.28))
    )


def E_upper(x):
    return 1e9 * (205 - 1.5 * peaks(2, sin(pi * x[0] / 0.25)) + 2 * peaks(3, sin(pi * x[0] / 0.22)))


def rho_upper(x):
    s = pi * (x[0] + 0.5)
    return 7800 + 400 * peaks(1.5, cos(s / 0.23)) + 300 * peaks(2.5, sin(s / 0.24))


E = dh.IntervalField(mesh, E_lower, E_upper, name="E")
rho = dh.IntervalField(mesh, 7704.0, rho_upper, name="rho")

# Only the radius of gyration of the section matters. The beam bends and does not stretch.
A, I = 0.01, 0.01 * 0.193391**2
beam = dh.structures.PlaneFrame(mesh)
bcs = beam.clamp((0, 0)) + beam.pin(lambda x: x[0] > 0, axes=[0])

result = dh.bounds(dh.ModalProblem(beam.stiffness(E, A, I), beam.mass(rho, A), bcs, modes=2))
if mesh.comm.rank == 0:
    print(result)
