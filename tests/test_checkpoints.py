"""Runs that are killed, and resume."""

import json
import os
import resource
import signal
import time
from contextlib import suppress
from functools import partial

from mpi4py import MPI

import numpy as np
import psutil
import pytest
import ufl
from dolfinx import fem, jit
from models import (
    WORLD,
    ends,
    hybrid,
    launched,
    line,
    rod,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid import _compiler
from dolfinx_hybrid.reduction.engine import GalerkinModel


def test_a_run_resumes_on_other_ranks_and_extends(folder):
    path = folder / "checkpoint"
    if WORLD.rank == 0:
        dh.sample(hybrid(MPI.COMM_SELF), 10, method="full", checkpoint=path)
    WORLD.barrier()
    longer = dh.sample(hybrid(WORLD), 14, method="full", checkpoint=path)
    assert longer.solves == 8
    assert_allclose(ends(longer), ends(dh.sample(hybrid(WORLD), 14, method="full")), rtol=1e-10)


def test_checkpoints_that_do_not_fit_are_refused_and_left(folder):
    path = folder / "checkpoint"
    dh.sample(hybrid(WORLD), 4, checkpoint=path)
    WORLD.barrier()
    whole = path.read_bytes()
    newer = json.dumps({"format": "dolfinx_hybrid checkpoint", "version": 9}).encode() + b"\n"
    for data, problem, seed, message in [
        (whole, hybrid(WORLD), 1, "its seed differs"),
        (whole, hybrid(WORLD, cells=17), 0, "differs"),
        (whole, hybrid(WORLD, mean=1.001), 0, "model or parameter set differs"),
        (b"my notes", hybrid(WORLD), 0, "not a checkpoint"),
        (newer, hybrid(WORLD), 0, "version 9, newer"),
    ]:
        WORLD.barrier()
        if WORLD.rank == 0:
            path.write_bytes(data)
        with pytest.raises(ValueError, match=message):
            dh.sample(problem, 4, seed, checkpoint=path)
        assert path.read_bytes() == data
    problem = hybrid(WORLD)
    with pytest.raises(OSError, match="checkpoint"):
        dh.sample(problem, 4, checkpoint=path / "below")
    assert problem.solves == 0


def slow(pause=0.0):
    return dh.FunctionProblem(lambda x: time.sleep(pause) or x**3, {"x": stats.norm()})


@pytest.mark.serial
def test_a_checkpoint_that_is_cut_short_anywhere(tmp_path):
    path = tmp_path / "checkpoint"
    expected = ends(dh.sample(slow(), 12, checkpoint=path))
    whole = path.read_bytes()
    for size in range(0, len(whole), 7):
        path.write_bytes(whole[:size])
        assert_array_equal(ends(dh.sample(slow(), 12, checkpoint=path)), expected)


@pytest.mark.serial
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_run_that_is_killed_twenty_times(tmp_path):
    path, generator = tmp_path / "checkpoint", np.random.default_rng(0)
    expected = ends(dh.sample(slow(), 2000))
    for k, moment in enumerate(generator.uniform(0, 0.15, 20)):
        if not (child := os.fork()):
            try:
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                dh.sample(slow(1e-3), 2000, checkpoint=path)
            finally:
                os._exit(0)
        time.sleep(moment)
        os.kill(child, signal.SIGKILL if k % 2 else signal.SIGTERM)
        os.waitpid(child, 0)
    resumed = dh.sample(slow(), 2000, checkpoint=path)
    assert resumed.solves < 2000
    assert_array_equal(ends(resumed), expected)


@pytest.mark.serial
def test_a_full_disk(tmp_path):
    path, limits = tmp_path / "checkpoint", resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, limits[1]))
    problem = dh.FunctionProblem(lambda x: x, {"x": stats.norm()}, vectorized=True)
    try:
        with pytest.raises(OSError, match="Make room"):
            dh.sample(problem, 40_000, checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    resumed = dh.sample(problem, 40_000, checkpoint=path)
    assert resumed.solves < 40_000
    assert_array_equal(ends(resumed), ends(dh.sample(problem, 40_000)))


@pytest.mark.serial
@pytest.mark.parametrize("kind", ["modal", "static"])
def test_a_reduced_run_that_is_cut_short_anywhere(kind, tmp_path):
    path, problem = tmp_path / "checkpoint", hybrid(WORLD, 40, kind=kind)
    unbroken = dh.sample(problem, 40, tolerance=1e-6)
    dh.sample(problem, 40, tolerance=1e-6, checkpoint=path)
    whole, solves = path.read_bytes(), []
    for size in np.linspace(0, len(whole), 16, dtype=int):
        path.write_bytes(whole[:size])
        resumed = dh.sample(problem, 40, tolerance=1e-6, checkpoint=path)
        assert_allclose(ends(resumed), ends(unbroken), rtol=1e-11)
        assert resumed.notes == unbroken.notes
        solves.append(resumed.solves)
    assert solves == sorted(solves, reverse=True)
    assert solves[-1] <= 2 < solves[0]


def frame(comm):
    mesh, _ = dh.structures.line_mesh(comm, [(0, 0), (0, 1), (1, 1)], [(0, 1), (1, 2)], 8)
    parts = dh.structures.PlaneFrame(mesh)
    E = dh.RandomField(mesh, 1.0, 0.2, dh.Exponential(1.0), "lognormal", 4)
    return dh.ModalProblem(parts.stiffness(E, 50, 1), parts.mass(1, 1), parts.clamp((0, 0)), 2)


@pytest.mark.parametrize("build", [frame, lambda comm: hybrid(comm, 40, kind="static")])
def test_a_basis_moves_to_other_ranks_and_serves_more_samples(build, folder, monkeypatch):
    path, first = folder / "checkpoint", None
    if WORLD.rank == 0:
        first = ends(dh.sample(build(MPI.COMM_SELF), 40, tolerance=1e-6, checkpoint=path))
    first, problem = WORLD.bcast(first), build(WORLD)
    exact = ends(dh.sample(problem, 44, method="full"))
    monkeypatch.setattr(GalerkinModel, "estimate", None)
    assert_array_equal(ends(dh.sample(problem, 40, tolerance=1e-6, checkpoint=path)), first)
    monkeypatch.undo()
    longer = ends(dh.sample(problem, 44, tolerance=1e-6, checkpoint=path))
    assert_allclose(longer[:, :40], first, rtol=1e-10)  # the basis is the same
    assert_allclose(longer, exact, rtol=1e-6)


def test_damaged_vectors_are_computed_again(folder):
    path, problem = folder / "checkpoint", hybrid(WORLD, kind="static")
    expected = ends(dh.sample(problem, 12, checkpoint=path))
    for file in (folder / "checkpoint.vectors").iterdir() if WORLD.rank == 0 else ():
        file.write_bytes(file.read_bytes()[:-9])
    WORLD.barrier()
    with pytest.warns(UserWarning, match="damaged.*computed again"):
        assert_allclose(ends(dh.sample(problem, 12, checkpoint=path)), expected, rtol=1e-11)


@pytest.mark.serial
def test_a_disk_that_is_too_full_for_the_vectors(tmp_path):
    path, problem = tmp_path / "checkpoint", hybrid(WORLD, 3000)
    study = partial(dh.sample, problem, 12, tolerance=1e-6)
    expected, limits = ends(study()), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, limits[1]))
    try:
        with pytest.raises(OSError, match="Make room"):
            study(checkpoint=path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert_allclose(ends(study(checkpoint=path)), expected, rtol=1e-9)


@pytest.mark.serial
def test_a_parallel_job_that_is_killed(tmp_path):
    path, problem = tmp_path / "checkpoint", hybrid(WORLD)
    expected = dh.sample(problem, 400, method="full")
    job = launched(
        2, "dh.sample(hybrid(WORLD), 400, method='full', checkpoint='checkpoint')", tmp_path
    )
    while job.poll() is None and not (path.exists() and path.stat().st_size > 1000):
        time.sleep(0.01)
    for process in [*psutil.Process(job.pid).children(recursive=True), job]:
        with suppress(psutil.NoSuchProcess):
            process.kill()
    job.communicate()
    resumed = dh.sample(problem, 400, method="full", checkpoint=path)
    assert 0 < resumed.solves < expected.solves
    assert_allclose(ends(resumed), ends(expected), rtol=1e-10)


@pytest.mark.paired
def test_the_lock_of_a_job_that_was_killed_while_it_compiled(folder, monkeypatch):
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (folder, ""))
    monkeypatch.setattr(_compiler, "PATIENCE", 1)
    rod(line(4), 2.0, 1.0).solve()
    WORLD.barrier()
    if WORLD.rank == 0:
        ready = next(folder.glob("*.c.cached"))
        ready.unlink()
        os.utime(ready.with_suffix(""), (0, 0))
    assert rod(line(4), 2.0, 1.0).solve()["tip"] == pytest.approx(0.5)
    assert WORLD.rank or not ready.with_suffix("").exists()  # so old a lock has no owner


@pytest.mark.serial
def test_damage_anywhere_after_the_header(tmp_path):
    path, generator = tmp_path / "checkpoint", np.random.default_rng(0)
    expected = ends(dh.sample(slow(), 100, checkpoint=path))
    whole = path.read_bytes()
    for start in generator.integers(whole.index(b"\n") + 1, len(whole), 60):
        size = min(len(whole) - start, generator.choice([1, 9, 300, 10**6]))
        junk = generator.bytes(size) if start % 2 else bytes(size)
        path.write_bytes(whole[:start] + junk + whole[start + size :])
        resumed = dh.sample(slow(), 100, checkpoint=path)
        assert_array_equal(ends(resumed), expected)
        assert resumed.solves <= 64 or size > 1  # the other records were used
        assert dh.sample(slow(), 100, checkpoint=path).solves == 0
    path.write_bytes(bytes(len(whole)))
    assert dh.sample(slow(), 100, checkpoint=path).solves == 100


def test_a_checkpoint_in_use_is_refused(folder):
    path, told = folder / "checkpoint", []

    def f(x):
        if path.exists() and not told:
            with pytest.raises(RuntimeError, match="in use by another job") as caught:
                dh.sample(slow(), 2, checkpoint=path)
            told.append(caught)
        return x

    problem = dh.FunctionProblem(f, {"x": stats.norm()})
    problem.solve()
    WORLD.barrier()
    dh.sample(problem, 4, checkpoint=path)
    assert told and dh.sample(problem, 4, checkpoint=path).solves == 0


@pytest.mark.paired
def test_stale_locks_on_another_node(folder, monkeypatch):
    own = folder / f"node{WORLD.rank}"
    monkeypatch.setitem(jit.DOLFINX_DEFAULT_JIT_OPTIONS, "cache_dir", (own, ""))
    monkeypatch.setattr(_compiler, "PATIENCE", 1)
    monkeypatch.setattr(_compiler, "_WAITS", (1, 1))
    dh.Ensemble(WORLD)
    for _ in range(3):  # the last has no folder left but one of its own
        form = fem.form(3 * ufl.dx(line(4)))
        assert WORLD.allreduce(fem.assemble_scalar(form)) == pytest.approx(3)
        for ready in own.rglob("*.c.cached") if WORLD.rank else ():
            ready.unlink()
