"""Bounds on the mean and the scatter of a stepped beam's deflection, for three mixes of inputs.

The data are those of Feng (2019), section 3.4.1. The two lengths are inferred from its results.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.stats import lognorm, norm

import dolfinx_hybrid as dh


def lognormal(mean, std):
    s = np.sqrt(np.log1p((std / mean) ** 2))
    return lognorm(s, scale=mean * np.exp(-(s**2) / 2))


limits = {
    "E1": (180e9, 220e9),
    "E2": (62.1e9, 75.9e9),
    "b1": (0.054, 0.066),
    "h1": (0.0736, 0.0864),
    "b2": (0.036, 0.044),
    "h2": (0.0552, 0.0648),
    "F": (42.5e3, 57.5e3),
}
cases = [
    {"F": lognormal(50e3, 7.5e3)},
    {"E1": norm(200e9, 20e9), "E2": norm(69e9, 6.9e9)},
    {
        "E2": lognormal(69e9, 6.9e9),
        "b2": norm(0.04, 0.002),
        "h2": norm(0.06, 0.003),
        "F": norm(50e3, 7.5e3),
    },
]

nodes = [(0, 0), (0.4, 0), (0.7, 0)]
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, [(0, 1), (1, 2)])
beam, at_root = dh.structures.PlaneFrame(mesh), ufl.SpatialCoordinate(mesh)[0] < 0.4
w = fem.Function(beam.space)
deflections = {f"u{k + 1}": dh.at(1e3 * w[1], nodes[k]) for k in (1, 2)}  # in mm

first_order, exact = [], []
for random in cases:
    E1, E2, b1, h1, b2, h2, F = (
        dh.RandomVariable(mesh, random[name], name)
        if name in random
        else dh.IntervalVariable(mesh, *ends, name)
        for name, ends in limits.items()
    )
    EI = ufl.conditional(at_root, E1 * b1 * h1**3, E2 * b2 * h2**3) / 12
    stiffness = beam.stiffness(EI, 1e3, 1.0)  # nothing stretches the beam, so any area will do
    problem = dh.StaticProblem(
        stiffness, beam.loads(nodes[2], (0, F)), w, beam.clamp(nodes[0]), deflections
    )
    first_order.append(dh.moments(problem))
    exact.append(dh.moments(problem, method="chaos"))
    if mesh.comm.rank == 0:
        print(f"\nRandom: {', '.join(random)}", first_order[-1], exact[-1], sep="\n")

distributions = exact[-1].identify()
if mesh.comm.rank == 0:
    print(distributions)
    distributions.plot("output/stepped_cantilever/cdf.png")
    distributions.plot("output/stepped_cantilever/pdf.png", kind="pdf")
