"""A tapered steel tie that is pulled beyond yield, pushed back harder, and released.

It hardens isotropically. Its yield stress is known only within limits at each point. The plastic
strain and its cumulated value live at the quadrature points. The data are synthetic.
"""

from mpi4py import MPI

import basix.ufl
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
bcs, stretch = [fem.dirichletbc(0.0, foot, V)], dh.at(u, (1000,))
problem = dh.TimeSteppingProblem(
    F,
    u,
    None,  # the step does not need the last displacement
    bcs,
    times=np.arange(1, 25) / 24,
    time=t,
    updates=[(plastic, plastic + flow), (cumulated, cumulated + slip)],
    outputs={
        "stretch (mm)": dh.history(stretch, points=12),
        "mean cumulated strain (%)": cumulated / 10 * dx,
    },
)

result = dh.bounds(problem)
if mesh.comm.rank == 0:
    print(result)
    result.plot_envelope("stretch (mm)", "output/elastoplastic_cycle/stretch.png", label="cycles")
