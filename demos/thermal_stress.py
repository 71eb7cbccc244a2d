"""The hoop stress in a thick pipe that is heated from within.

One solve feeds another: the temperature, under a conductivity that is a random field, and then the
stress, under a modulus that is known only within limits. The model is a radius of the pipe.
"""

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import create_interval

import dolfinx_hybrid as dh

inner, outer, flux = 0.05, 0.10, 4e4
nu, alpha = 0.3, 1.2e-5
mesh = create_interval(MPI.COMM_WORLD, 40, (inner, outer))
V = fem.functionspace(mesh, ("Lagrange", 3))
trial, v, r = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)[0]

k = dh.RandomField(mesh, 25.0, 2.5, dh.Exponential(0.03), "lognormal", terms=8, name="k")
E = dh.IntervalVariable(mesh, 190e9, 210e9, name="E")

T = fem.Function(V, name="temperature")
cooled = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > outer - 1e-9), V)
heat = dh.StaticProblem(k * trial.dx(0) * v.dx(0) * r * ufl.dx, flux * v * r * ufl.ds, T, [cooled])


def strain(u):
    return ufl.as_vector([u.dx(0), u / r])


def stress(u):
    """Radial and hoop stress in plane strain, without the thermal part."""
    volume = (u.dx(0) + u / r) * ufl.as_vector([1, 1])
    return E / (1 + nu) * (strain(u) + nu / (1 - 2 * nu) * volume)


thermal = E * alpha * T / (1 - 2 * nu)
w = fem.Function(V, name="displacement")
problem = dh.StaticProblem(
    ufl.inner(stress(trial), strain(v)) * r * ufl.dx(degree=8),
    thermal * (v.dx(0) * r + v) * ufl.dx,
    w,
    outputs={
        "hoop stress (MPa)": dh.at((stress(w)[1] - thermal) / 1e6, (outer,)),
        "bore temperature (K)": dh.at(T, (inner,)),
    },
    after=[heat],
)

result = dh.sample(problem, samples=1000)
if mesh.comm.rank == 0:
    print(result)
    result.plot("output/thermal_stress/pbox.png")
