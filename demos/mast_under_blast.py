"""The peak deflection of a concrete mast that a blast strikes from the side.

Its modulus is a random field. Its mass, with whatever is fixed to it, is known only within limits
at each height. The pressure is Friedlander's pulse, which ends in suction.
"""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

import dolfinx_hybrid as dh

foot, top = (0, 0), (0, 6)
mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, [foot, top], [(0, 1)], divisions=12)
frame = dh.structures.PlaneFrame(mesh)
area, inertia = 0.4**2, 0.4**4 / 12

E = dh.RandomField(mesh, 30e9, 3e9, dh.Exponential(3.0), "lognormal", terms=8, name="E")
rho = dh.IntervalField(mesh, 2300.0, lambda x: 2500 + 100 * x[1], name="rho")


def pulse(time):
    return (1 - time / 0.02) * np.exp(-time / 0.02)


w = fem.Function(frame.space)
problem = dh.TransientProblem(
    frame.stiffness(E, area, inertia),
    frame.mass(rho, area),
    w,
    frame.clamp(foot),
    damping=(2.0, 2e-4),
    load=[(frame.line_load((40e3, 0)), pulse)],
    duration=0.16,
    step=2e-3,
    outputs={"peak deflection (mm)": dh.peak(dh.at(1e3 * w[0], top))},
)

result = dh.sample(problem, samples=128)
if mesh.comm.rank == 0:
    print(result)
    print(f"\nP(peak <= 38 mm) lies in {result['peak deflection (mm)'].cdf(38):.3f}")
    result.plot("output/mast_under_blast/pbox.png")
