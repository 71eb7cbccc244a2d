"""Resuming a large checkpoint, moments of many outputs, and thousands of problems in one process.

`mpirun -n 2 python bench_long_runs.py leaks` runs the last on two ranks.
"""

import gc
import json
import os
import resource
import subprocess
import sys
import tempfile
from contextlib import suppress

from mpi4py import MPI

import numpy as np
import psutil
import ufl
from common import report, run, timed
from dolfinx import fem
from dolfinx.mesh import create_unit_cube, create_unit_square
from scipy import stats

import dolfinx_hybrid as dh

WORLD = MPI.COMM_WORLD
PROBLEMS = int(os.environ.get("PROBLEMS", 3000))


def million(*path):
    """Print the seconds and the peak of memory of one run, which is a process of its own."""
    problem = dh.FunctionProblem(lambda x: 2 * x, {"x": stats.norm(1, 0.1)}, vectorized=True)
    dh.sample(problem, 8)
    seconds, _ = timed(lambda: dh.sample(problem, 10**6, checkpoint=next(iter(path), None)))
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024]))


def resume():
    def job(*path):
        return json.loads(subprocess.check_output([sys.executable, __file__, "million", *path]))

    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/checkpoint"
        first = job(path)
        plain, resumed = np.min([[job(), job(path)] for _ in range(3)], axis=0)
        size = os.path.getsize(path)
    report(
        f"Resuming 1,000,000 samples from {size / 1e6:.0f} MB: time",
        f"{resumed[0]:.2f} s, {resumed[0] / plain[0]:.2f} × a plain run, "
        f"{resumed[0] / first[0]:.2f} × the first",
        "≤ 2 ×",
    )
    report("The same: more memory", f"{(resumed[1] - plain[1]) / size:.1f} × the file", "≤ 5 ×")


def membrane(mesh):
    V = fem.functionspace(mesh, ("Lagrange", 1))
    edge = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    return (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        fem.Function(V),
        [fem.dirichletbc(0.0, edge, V)],
    )


def many_outputs():
    mesh = create_unit_square(WORLD, 8, 8)
    u, v, w, bcs = membrane(mesh)
    k = dh.IntervalField(mesh, 1, 1.2)
    q = dh.RandomField(mesh, 1.0, 0.2, dh.Exponential(1.0), terms=4)
    a, x = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.SpatialCoordinate(mesh)
    solves = []
    for count in (10, 20, 40):
        centres = np.random.default_rng(0).uniform(0.2, 1, (count, 2))
        offsets = [x - fem.Constant(mesh, centre) for centre in centres]
        outputs = {f"y{j}": ufl.exp(-20 * r**2) * w * ufl.dx for j, r in enumerate(offsets)}
        solves.append(dh.moments(dh.StaticProblem(a, q * v * ufl.dx, w, bcs, outputs)).solves)
    report("Moments of 10, 20 and 40 outputs", f"{solves} solves", "linear")


def kinds(mesh):
    u, v, w, bcs = membrane(mesh)
    k = dh.IntervalVariable(mesh, 1, 2)
    K, M, F = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, v * ufl.dx
    mean, motion = {"mean": w * ufl.dx}, (K, M, w, bcs)
    end = {"end": dh.at_time(w * ufl.dx, 1)}
    return {
        "static": lambda: dh.StaticProblem(K, F, w, bcs, mean),
        "modal": lambda: dh.ModalProblem(K, M, bcs, 1),
        "nonlinear": lambda: dh.NonlinearProblem(
            ufl.action(K, w) + (w**3 - 1) * v * ufl.dx, w, bcs, mean
        ),
        "buckling": lambda: dh.BucklingProblem(dh.StaticProblem(K, F, w, bcs), -w * u * v * ufl.dx),
        "harmonic": lambda: dh.HarmonicProblem(
            *motion, damping=(1, 0), load=F, frequencies=[1], outputs=mean
        ),
        "random vibration": lambda: dh.RandomVibrationProblem(
            *motion, (1, 0), [F], lambda omega: 1.0, None, mean
        ),
        "transient": lambda: dh.TransientProblem(
            *motion, duration=1, step=0.5, load=F, outputs=end
        ),
    }


def state():
    """The free communicators, and the megabytes in use."""
    gc.collect()
    taken = []
    with suppress(MPI.Exception):
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    for comm in taken:
        comm.Free()
    return np.array([len(taken), psutil.Process().memory_info().rss / 1e6])


def leaks():
    """Every other problem is on a mesh of its own. The baseline only makes and drops the meshes."""
    lasting = create_unit_cube(WORLD, 2, 2, 1)
    for kind in [None, *kinds(lasting)]:
        states = []
        for count in (100, PROBLEMS):
            for number in range(count):
                mesh = create_unit_cube(WORLD, 2, 2, 1) if number % 2 else lasting
                if kind:
                    kinds(mesh)[kind]().solve()
            gc.collect()
            kinds(lasting)["static"]()  # the next model clears up
            states.append(state())
        free, grown = states[1] - states[0]
        if WORLD.rank == 0:
            report(
                f"{PROBLEMS} {kind or 'rounds with no'} problems on {WORLD.size} ranks",
                f"{-free:.0f} communicators and {grown:.1f} MB more",
                "flat",
            )


if sys.argv[1:2] == ["million"]:
    million(*sys.argv[2:])
else:
    run(resume, many_outputs, leaks)
