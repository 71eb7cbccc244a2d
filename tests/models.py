"""Small models, and references for them that use nothing of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

import dolfinx_hybrid as dh
from dolfinx_hybrid.structures.lines import _destinations

WORLD = MPI.COMM_WORLD
# For tests of something else, which keep few terms so as to be quick.
FEW_TERMS = "ignore:The truncation matters:UserWarning"


def line(cells=12, comm=WORLD):
    def partitioner(_, ranks, __, vertices):  # ParMETIS fails on so few cells
        return _destinations(vertices[0].reshape(-1, 2), ranks)

    return dmesh.create_unit_interval(comm, cells, partitioner=partitioner if cells < 4 else None)


def square(n=6, cell="triangle", comm=WORLD):
    return dmesh.create_unit_square(comm, n, n, dmesh.CellType[cell])


def strip(nx=16, ny=4, comm=WORLD):
    return dmesh.create_rectangle(comm, [(0, 0), (4, 1)], (nx, ny))


def at_root(x):
    return np.isclose(x[0], 0)


def hold(V, where=at_root):
    dofs = fem.locate_dofs_geometrical(V, where)
    return [fem.dirichletbc(np.zeros(V.value_shape), dofs, V)]


def arguments(mesh, degree=1, shape=None):
    V = fem.functionspace(mesh, ("Lagrange", degree, shape))
    return V, ufl.TrialFunction(V), ufl.TestFunction(V)


def bar(mesh, stiffness, mass, modes=3, **options):
    """A bar in linear elements, held at x = 0."""
    V, u, v = arguments(mesh)
    K, M = stiffness * u.dx(0) * v.dx(0) * ufl.dx(mesh), mass * u * v * ufl.dx(mesh)
    return dh.ModalProblem(K, M, hold(V), modes, **options)


def bar_frequencies(stiffness, mass, modes=3):
    """Those of `bar` on the unit interval, from one value of each for each cell."""
    stiffness, mass = np.broadcast_arrays(stiffness, mass)
    n = len(mass)
    K, M = np.zeros((2, n + 1, n + 1))
    for e in range(n):
        K[e : e + 2, e : e + 2] += stiffness[e] * n * np.array([[1, -1], [-1, 1]])
        M[e : e + 2, e : e + 2] += mass[e] / n / 6 * np.array([[2, 1], [1, 2]])
    return np.sqrt(scipy.linalg.eigvalsh(K[1:, 1:], M[1:, 1:])[:modes]) / (2 * np.pi)


def stress(u, E, nu):
    strain = ufl.sym(ufl.grad(u))
    return E / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))


def sheet(mesh, E, rho, nu=0.3, modes=3, held=True, **options):
    """Plane stress in linear elements."""
    V, u, v = arguments(mesh, shape=(2,))
    K = ufl.inner(stress(u, E, nu), ufl.grad(v)) * ufl.dx
    M = rho * ufl.inner(u, v) * ufl.dx
    return dh.ModalProblem(K, M, hold(V) if held else [], modes, **options)


def by_position(field):
    """A cellwise Function's values on all ranks, sorted by the cells' positions."""
    V = field.function_space
    owned = V.dofmap.index_map.size_local
    rows = np.column_stack(
        [V.tabulate_dof_coordinates()[:owned].round(9), field.x.array.real[:owned]]
    )
    rows = np.vstack(V.mesh.comm.allgather(rows))
    return rows[np.lexsort(rows[:, 2::-1].T), 3]


def integral(expression, mesh):
    return mesh.comm.allreduce(fem.assemble_scalar(fem.form(expression * ufl.dx(mesh))).real)


def tags_by(mesh, function):
    dim = mesh.topology.dim
    index_map = mesh.topology.index_map(dim)
    cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
    values = function(dmesh.compute_midpoints(mesh, dim, cells).T)
    return dmesh.meshtags(mesh, dim, cells, values.astype(np.int32))


def solved(problem):
    return np.array(list(problem.solve().values()))


def ends(result):
    """Lower and upper values of all outputs, with the outputs last."""
    return np.moveaxis([[item.lower, item.upper] for item in result.values()], 0, -1)


def rod(mesh, stiffness, load, outputs=None, degree=1, **options):
    """A bar held at x = 0 and pulled at x = 1. `outputs` is a function of the solution."""
    V, u, v = arguments(mesh, degree)
    w = fem.Function(V)
    a, L = stiffness * u.dx(0) * v.dx(0) * ufl.dx(mesh), load * v * ufl.ds(mesh)
    given = outputs(w) if outputs else {"tip": dh.at(w, [1.0])}
    return dh.StaticProblem(a, L, w, hold(V), given, **options)


def pulled(mesh, load):
    """A bar of unit stiffness, held at x = 0, under a distributed load."""
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    forms = u.dx(0) * v.dx(0) * ufl.dx, load * v * ufl.dx
    return dh.StaticProblem(*forms, w, hold(V), {"tip": dh.at(w, [1.0])})


def truss_solution(nodes, members, fixed, rigidities, loads):
    """Displacements and bar forces, by the direct stiffness method. `fixed` lists unknowns."""
    nodes = np.asarray(nodes, dtype=float)
    B = np.zeros((len(members), *nodes.shape))
    for row, (i, j) in zip(B, members, strict=True):
        row[j] = (nodes[j] - nodes[i]) / np.sum((nodes[j] - nodes[i]) ** 2)
        row[i] = -row[j]
    lengths = np.array([np.linalg.norm(nodes[j] - nodes[i]) for i, j in members])
    B, free = B.reshape(len(members), -1), np.setdiff1d(np.arange(nodes.size), fixed)
    K, u = B.T * rigidities * lengths @ B, np.zeros(nodes.size)
    u[free] = np.linalg.solve(K[np.ix_(free, free)], np.ravel(loads)[free])
    return u.reshape(nodes.shape), rigidities * (B @ u)


def hybrid(comm, cells=16, mean=1.0, kind="modal"):
    """A bar with a random and an interval field."""
    mesh = line(cells, comm)
    E = dh.RandomField(mesh, mean, 0.2, dh.Exponential(1.0), "lognormal", 4)
    rho = dh.IntervalField(mesh, 1, 1.2)
    if kind == "transient":  # with no interval
        V, u, v = arguments(mesh)
        forms, w = (E * u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx), fem.Function(V)
        span = {"duration": 1.0, "step": 0.1, "outputs": {"tip": dh.at_time(dh.at(w, 1.0), 1.0)}}
        return dh.TransientProblem(*forms, w, hold(V), load=v * ufl.dx, **span)
    return bar(mesh, E, rho, modes=2) if kind == "modal" else rod(mesh, E * rho, 1.0)


def launched(ranks, script, folder, stderr=None, **environment):
    """Start a script, which can import this module, under mpirun in a process group of its own."""
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    settings = {
        "PYTHONPATH": f"{Path(__file__).parent}:{os.environ.get('PYTHONPATH', '')}",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "20",
    }
    return subprocess.Popen(
        [mpirun, "-n", str(ranks), sys.executable, "-c", f"from models import *\n{script}"],
        cwd=folder,
        env=os.environ | settings | environment,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        start_new_session=True,
    )


def assert_gradients(problem, step, rtol, xi=None):
    """Compare every output's gradient along one direction of the intervals with differences."""
    inputs, found = problem.inputs, []
    t, direction = inputs.scattered(2)
    for move in (step, -step, 0):
        inputs.set(xi, t + move * direction)
        found.append(solved(problem))
    for name, expected in zip(problem.names, (found[0] - found[1]) / (2 * step), strict=True):
        gradient = problem.gradient(name, inputs.parameters)
        slope = inputs.pullback(None if xi is None else xi[None], t[None], gradient)
        np.testing.assert_allclose(inputs.sum(slope * direction), expected, rtol=rtol)
