"""A tapered steel tie that is pulled beyond yield, pushed back harder, and released.

It hardens isotropically. Its yield stress is known only within limits at each point. The plastic
strain and its cumulated value live at the quadrature points. The data are synthetic.
"""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_interval

import dolfinx_hybrid as dh

mesh = create_interval(MPI.COMM_WORLD, 16, (0, 1000))  # mm, N and MPa
V = fem.functionspace(mesh, ("Lagrange", 1))
Q = fem.functionspace(mesh, basix.ufl.quadrature_element("interval", degree=1))
dx, (x,) = ufl.dx(degree=1), ufl.SpatialCoordinate(mesh)
foot = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

E, H, area = 210e3, 20e3, 100 + 0.04 * x
yield_stress = dh.IntervalField(mesh, 235.0, 275.0, name="yield stress")

u, v = fem.Function(V, name="u"), ufl.TestFunction(V)
plastic, cumulated = fem.Function(Q, name="plastic"), fem.Function(Q, name="cumulated")
trial = E * (u.dx(0) - plastic)
slip = ufl.max_value(abs(trial) - yield_stress - H * cumulated, 0) / (E + H)
flow = slip * ufl.sign(trial)

t = fem.Constant(mesh, 0.0)
force = (32e3 + 8e3 * t) * ufl.sin(2 * np.pi * t)
F = (trial - E * flow) * v.dx(0) * area * dx - force * v * ufl.ds
times, stretch = np.arange(1, 17) / 16, dh.at(u, (1000,))


def cycle(outputs):
    updates = [(plastic, plastic + flow), (cumulated, cumulated + slip)]
    bcs = [fem.dirichletbc(0.0, foot, V)]
    return dh.TimeSteppingProblem(
        F, u, None, bcs, times=times, time=t, updates=updates, outputs=outputs
    )


result = dh.bounds(cycle({"mean cumulated (%)": cumulated / 10 * dx}))

carried = dh.at(E * (u.dx(0) - plastic) * area / 1e3, (1000,))
path = cycle({"stretch": dh.history(stretch, 16), "force": dh.history(carried, 16)})
for side in ("lower", "upper"):
    result.realize("mean cumulated (%)", side)
    loop = np.reshape(list(path.solve().values()), (2, -1))
    plt.plot(*np.pad(loop, ((0, 0), (1, 0))), ".-", label=f"{side} bound of the cumulated strain")
if mesh.comm.rank == 0:
    print(result)
    plt.gca().set(xlabel="stretch (mm)", ylabel="force (kN)")
    plt.legend(loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    Path("output/elastoplastic_cycle").mkdir(parents=True, exist_ok=True)
    plt.savefig("output/elastoplastic_cycle/loops.png")
