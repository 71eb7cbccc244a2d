"""The temperature behind a concrete wall, after its front is brought from 20 °C to 600 °C.

The back is insulated. The conductivity is random. The heat capacity depends on the moisture, and is
known only within limits at each depth. The data are synthetic.
"""

from mpi4py import MPI

import numpy as np
import scipy.stats
import ufl
from dolfinx import fem
from dolfinx.mesh import create_interval

import dolfinx_hybrid as dh

thickness, dt, hours = 0.15, 240.0, 4
mesh = create_interval(MPI.COMM_WORLD, 24, (0, thickness))
V = fem.functionspace(mesh, ("Lagrange", 2))
front = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

k = dh.RandomVariable(mesh, scipy.stats.lognorm(0.1, scale=1.4), name="conductivity")
capacity = dh.IntervalField(mesh, 2.0e6, 2.4e6, name="capacity")

T, T_old, v = fem.Function(V, name="T"), fem.Function(V), ufl.TestFunction(V)
F = (capacity * (T - T_old) / dt * v + k * ufl.dot(ufl.grad(T), ufl.grad(v))) * ufl.dx
problem = dh.TimeSteppingProblem(
    F,
    T,
    T_old,
    [fem.dirichletbc(600.0, front, V)],
    times=np.arange(1, 15 * hours + 1) * dt / 3600,  # in hours: only the outputs' names use them
    initial=20.0,
    outputs={"back (°C)": dh.history(dh.at(T, (thickness,)), points=4)},
)

result = dh.sample(problem, samples=128)
if mesh.comm.rank == 0:
    print(result)
    print(f"\nP(the back is below 160 °C after 2 h) lies in {result['back (°C)@2'].cdf(160):.3f}")
    result.plot_envelope("back (°C)", "output/heat_in_a_wall/back.png", label="time (h)")
