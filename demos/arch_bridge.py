"""Four steel arches, each with a lognormal density, a Gaussian ν and an interval modulus.

The material data are those of Feng (2019), section 5.4.2. The geometry and the sections are a
substitute, so the frequencies are not the published ones.
"""

from mpi4py import MPI

import numpy as np
import ufl
from numpy import cos, exp, pi, sin

import dolfinx_hybrid as dh

# Each arch's y, span and rise, in the source's order: the inner pair, then the outer pair.
L1, L2 = 158.0, 150.0
arches = [(-6, L1, 32), (6, L1, 32), (-12, L2, 28), (12, L2, 28)]
s = np.linspace(-1, 1, 101)
nodes = [(79 + L * a / 2, y, rise * (1 - a**2)) for y, L, rise in arches for a in s]
ribs = [(101 * k + i, 101 * k + i + 1) for k in range(4) for i in range(100)]
pairs = [(2, 0), (0, 1), (1, 3)]
braces = [(101 * a + i, 101 * b + i) for a, b in pairs for i in range(10, 100, 10)]
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, ribs + braces)


def on_arch(x, k):
    return np.isclose(x[1], arches[k][0])


def moduli(point):
    """The lower and the upper modulus: that of the arch a point is on, else that of the braces."""
    x = point[0]
    lower = [
        195 - 2.48 * cos(8 * (100 - 3 * x) / L1) + 0.81 * sin(25 * pi * x / L1),
        200 - 0.5 * exp(-3 * sin(2 * x / L1 + 3.2) + 0.6 * (cos(3 * pi * x / 28) + 1.2)),
        195 + 0.8 * exp(sin(L2 + pi * x / L2 + 3.2) + 1.2) - exp(0.9 * cos(pi * x / 62 + 4.2)),
        195 + 1.5 * sin(1.5 * pi * x / 34) - 2.5 * cos(pi * x / 22) - 0.9 * sin(pi * x / L2),
    ]
    upper = [
        205 + 2.48 * sin(8 * (100 - 5 * x) / L1) + 0.81 * cos(15 * pi * x / L1),
        202 + 0.9 * exp(-2 * cos(3 * x / L1 + 2.3) + 0.9 * (sin(2 * pi * x / 22) + 1.2)),
        202 + 1.6 * (sin(pi * x / 54) + 3.2) - 0.7 * exp(-3 * (cos(L2 - pi * x / L2) + 1.2)),
        205 + 3.5 * cos(2.5 * x / L2) + 1.5 * sin(pi * x / 12) - 2.5 * cos(pi * x / 22),
    ]
    places = [on_arch(point, k) for k in range(4)]
    return [1e9 * np.select(places, ends, 200.0) for ends in (lower, upper)]


def field(name, mean, std, length, distribution):
    """One independent field along x for each arch. The braces stay at the mean."""
    along_x = dh.Exponential((length, 1e9, 1e9))
    fields = [
        dh.RandomField(
            mesh,
            mean,
            lambda x, k=k: std * on_arch(x, k),
            along_x,
            distribution,
            40,
            name=f"{name}{k + 1}",
        )
        for k in range(4)
    ]
    return sum(fields) - 3 * mean


E = dh.IntervalField(mesh, lambda x: moduli(x)[0], lambda x: moduli(x)[1], name="E")
rho = field("rho", 7850.0, 785.0, 40.0, "lognormal")
nu = field("nu", 0.303, 0.0303, 50.0, "gaussian")

# Arches are boxes of 2.0 × 1.5 × 0.03 m, and braces are tubes of 500 × 12 mm.
frame = dh.structures.SpaceFrame(mesh)
box, tube = (0.2064, 0.12266, 0.078826, 0.14627), (0.018397, 5.4798e-4, 5.4798e-4, 1.096e-3)
is_brace = ufl.gt(abs(frame.tangent[1]), 0.1)
A, Iy, Iz, J = (ufl.conditional(is_brace, b, a) for a, b in zip(box, tube, strict=True))

stiffness = frame.stiffness(E, E / (2 * (1 + nu)), A, Iy, Iz, J)
feet = frame.clamp(lambda x: np.isclose(x[2], 0))
problem = dh.ModalProblem(stiffness, frame.mass(rho, A, Iy + Iz), feet, modes=3)

result = dh.sample(problem, samples=1000)
if mesh.comm.rank == 0:
    print(result, result["f1"].fit(), sep="\n\n")
    result.plot("output/arch_bridge/densities.png", kind="pdf")
