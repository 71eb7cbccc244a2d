"""Memory, communicators and messages stay within their limits."""

import gc
import resource
import weakref

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, ends, hybrid, line, rod
from numpy.testing import assert_allclose
from scipy import stats
from test_identity import other

import dolfinx_hybrid as dh
from dolfinx_hybrid import _memory, _parallel
from dolfinx_hybrid.runtime import vector_files

KINDS = "modal", "nonlinear", "buckling", "harmonic", "spectrum", "start"


def free_communicators():
    taken = []
    try:
        while len(taken) < 3000:
            taken.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in taken:
        comm.Free()
    return len(taken)


def test_dropped_models_leave_nothing_behind():
    counts = []
    for _ in range(3):
        gone = []
        for kind in KINDS:
            problem = other(kind, WORLD)
            dh.sample(problem, 1)
            gone += [weakref.ref(problem), weakref.ref(problem.unknowns.space.mesh)]
        del problem
        gc.collect()
        assert not any(reference() for reference in gone)
        rod(line(3), 1.0, 1.0)  # the next model clears up
        gc.collect()
        counts.append(free_communicators())
    assert counts[2] >= counts[1]


def test_a_variable_lives_as_long_as_its_condition():
    V, u, v = arguments(mesh := line())
    w, dropped = fem.Function(V), weakref.ref(dh.IntervalVariable(mesh, 0, 1))
    root = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    bc = fem.dirichletbc(dh.IntervalVariable(mesh, 1, 2), root, V)
    gc.collect()
    problem = dh.StaticProblem(
        u.dx(0) * v.dx(0) * ufl.dx, v * ufl.ds, w, [bc], {"y": dh.at(w, 1.0)}
    )
    assert_allclose(list(dh.bounds(problem)["y"]), [2, 3])
    assert dropped() is None


def test_every_size_passes_the_memory_guard():
    problem = dh.FunctionProblem(
        lambda x, a: x * a, {"x": stats.norm(), "a": dh.Interval(1, 2)}, True
    )
    V, u, v = arguments(mesh := line())
    w, M, huge = fem.Function(V), u * v * ufl.dx, 10**13

    def transient(step, points):
        outputs = {"y": dh.history(w * ufl.dx, points)}
        return dh.TransientProblem(M, M, w, duration=1, step=step, outputs=outputs)

    for work in (
        lambda: dh.sample(problem, huge),
        lambda: dh.sensitivity(problem, huge),
        lambda: dh.moments(problem, "sampling", samples=huge),
        lambda: dh.moments(problem, "sampling", points=huge),
        lambda: dh.moments(problem, "pod-kriging", points=huge),
        lambda: dh.moments(problem).identify(huge),
        lambda: dh.surrogate(problem, dh.PolynomialChaos(1), huge),
        lambda: dh.surrogate(problem, dh.Kriging(), 10**6),
        lambda: dh.structures.line_mesh(mesh.comm, [(0, 0), (1, 0)], [(0, 1)], huge),
        lambda: transient(1 / huge, 2),
        lambda: transient(0.5, huge),
        lambda: dh.HarmonicProblem(
            M,
            M,
            w,
            damping=(1, 0),
            load=v * ufl.dx,
            frequencies=range(huge),
            outputs={"y": w * ufl.dx},
        ),
    ):
        with pytest.raises(MemoryError, match="would need about"):
            work()


@pytest.mark.serial
def test_the_guard_heeds_ulimit_and_a_schedulers_cgroup(tmp_path, monkeypatch):
    problem = dh.FunctionProblem(lambda x: x, {"x": stats.norm()}, True)
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, limits[1]))
    try:
        with pytest.raises(MemoryError, match=r"ulimit leaves 0\.(1|09)"):
            dh.sample(problem, 10**7)
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)

    monkeypatch.setattr(_memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(_memory, "MEMBERSHIP", tmp_path / "own")
    for line_, top, limit, use, cached in (
        ("0::/job/step", "", "memory.max", "memory.current", "inactive_file"),
        (
            "3:memory:/job/step",
            "memory",
            "memory.limit_in_bytes",
            "memory.usage_in_bytes",
            "total_inactive_file",
        ),
    ):
        job = tmp_path / top / "job"
        (job / "step").mkdir(parents=True)
        files = {limit: 900_000_000, use: 800_000_000, "memory.stat": f"{cached} 200000000"}
        for name, text in (files | {f"step/{limit}": "max"}).items():
            (job / name).write_text(f"{text}\n")
        (tmp_path / "own").write_text(f"5:cpu:/\n{line_}\n")
        with pytest.raises(MemoryError, match=r"job or container that has 0\.3 GB"):
            dh.sample(problem, 10**7)


def test_large_messages_go_in_pieces(folder, monkeypatch):
    expected, path = ends(dh.sample(hybrid(MPI.COMM_SELF), 12)), folder / "checkpoint"
    for module in (_parallel, vector_files):
        monkeypatch.setattr(module, "MESSAGE", 256)
    ensemble = dh.Ensemble(WORLD)
    shared = dh.sample(hybrid(ensemble.model_comm), 12, ensemble=ensemble, checkpoint=path)
    resumed = dh.sample(hybrid(WORLD), 12, checkpoint=path)
    assert_allclose([ends(shared), ends(resumed)], [expected] * 2, rtol=1e-9)
    assert resumed.solves == 1
    assert_allclose(_parallel.total(WORLD, np.eye(9)), WORLD.size * np.eye(9))
