"""Ensembles, checkpoints, and the solvers of large models."""

import json
import os
import resource
import signal
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import CellType, create_box
from models import WORLD, at_root, bar, ends, line, rod, solved
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.problems import multigrid


def hybrid(comm, cells=16, mean=1.0, kind=bar):
    mesh = line(cells, comm)
    E, rho = (
        dh.RandomField(mesh, mean, 0.2, dh.Exponential(1.0), "lognormal", 4),
        dh.IntervalField(mesh, 1, 1.2),
    )
    return bar(mesh, E, rho, modes=2) if kind is bar else rod(mesh, E * rho, 1.0)


@pytest.fixture(scope="module")
def ensemble():
    return dh.Ensemble(WORLD, ranks_per_model=1)


@pytest.mark.parametrize(("samples", "kind"), [(1, bar), (40, rod), (40, bar)])
def test_an_ensemble_gives_the_results_of_one_rank(ensemble, samples, kind):
    for method in ("full", "auto"):
        shared = dh.sample(
            hybrid(ensemble.model_comm, kind=kind), samples, method=method, ensemble=ensemble
        )
        alone = dh.sample(hybrid(MPI.COMM_SELF, kind=kind), samples, method=method)
        assert_allclose(ends(shared), ends(alone), rtol=1e-9)
        assert shared.solves == alone.solves
        assert shared.timings["sampling"] > 0 == shared.timings["basis"] * (shared.method == "full")
        assert all(other == shared.timings for other in WORLD.allgather(shared.timings))


def test_every_analysis_that_samples_shares_its_calls(ensemble, folder):
    calls = []

    def f(x, a):
        calls.append(len(x))
        return x * (1 + a)

    analyses = [
        lambda p, **more: list(
            dh.reliability(p, dh.above("value", 3), "sampling", cov=0.3, **more).probability
        ),
        lambda p, **more: list(dh.moments(p, "sampling", points=2, **more)["value"].std),
        lambda p, **more: dh.sensitivity(p, 2048, **more)["value"].first["x"],
        lambda p, **more: dh.surrogate(p, dh.PolynomialChaos(2), 200, **more).y,
    ]
    for k, analysis in enumerate(analyses):
        found, counts, kept = [], [], {"ensemble": ensemble, "checkpoint": folder / str(k)}
        for more in ({}, kept, kept):
            found.append(
                analysis(
                    dh.FunctionProblem(f, {"x": stats.norm(), "a": dh.Interval(0, 0.1)}, True),
                    **more,
                )
            )
            counts.append(sum(calls))
            calls.clear()
        assert_array_equal(found[1:], [found[0]] * 2)
        assert counts[1] < counts[0] * (0.7 if WORLD.size > 1 else 1.1)
        assert counts[2] < counts[0] * 0.3


@pytest.mark.parametrize("when", [1, 5, 30])
def test_an_error_in_one_group_stops_all_with_its_cause(ensemble, when):
    calls = []

    def f(x):
        calls.append(x)
        if len(calls) == when and ensemble.group == ensemble.groups - 1:
            raise KeyError("the licence ran out")
        return x

    with pytest.raises(RuntimeError, match="the licence ran out"):
        dh.sample(dh.FunctionProblem(f, {"x": stats.norm()}), 200, ensemble=ensemble)


def test_bad_ensembles(ensemble):
    with pytest.raises(ValueError, match="does not divide"):
        dh.Ensemble(WORLD, 4)
    if WORLD.size > 1:
        with pytest.raises(ValueError, match=r"built on ensemble\.model_comm"):
            dh.sample(hybrid(WORLD), 4, ensemble=ensemble)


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
        (whole[:-20] + b"x" + whole[-19:], hybrid(WORLD), 0, "damaged"),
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
def test_the_files_of_format_version_1(tmp_path):
    stored = Path(__file__).parent / "files"
    assert dh.load(stored / "samples_1.npz")["y"].mean.width == pytest.approx(1)
    (tmp_path / "copy").write_bytes((stored / "checkpoint_1.bin").read_bytes())
    resumed = dh.sample(slow(), 12, rule="random", checkpoint=tmp_path / "copy")
    assert resumed.solves == 0
    assert_allclose(resumed["value"].lower, np.random.default_rng(0).standard_normal(12) ** 3)


@pytest.mark.paired
def test_multigrid_gives_the_direct_solvers_results(monkeypatch):
    mesh = create_box(WORLD, [(0, 0, 0), (2, 1, 0.6)], (8, 4, 3), CellType.hexahedron)
    solid = dh.structures.Solid(mesh)
    E, u = (
        dh.RandomField(mesh, 2e11, 2e10, dh.Exponential(2.0), "lognormal", 3),
        fem.Function(solid.space),
    )
    stiffness, bcs = solid.stiffness(E, 0.3), solid.pin(at_root)
    load = solid.traction(lambda x: np.isclose(x[0], 2), (0, 0, 1e6))

    def problems(**options):
        return (
            dh.ModalProblem(stiffness, solid.mass(7850.0), bcs, 2, **options),
            dh.StaticProblem(stiffness, load, u, bcs, {"tip": dh.at(u[2], (2, 0, 0))}, **options),
        )

    expected = [(solved(x), ends(dh.sample(x, 12, method="full"))) for x in problems()]
    monkeypatch.setattr(multigrid, "LARGE", 0)
    for problem, (nominal, samples) in zip(problems(), expected, strict=True):
        assert_allclose(solved(problem), nominal, rtol=1e-7)
        assert "gamg" in problem.options.defaults.values()
        assert_allclose(ends(dh.sample(problem, 12, method="reduced")), samples, rtol=1e-4)
    for problem in problems(petsc_options={"pc_type": "cholesky"}):
        problem.solve()
        assert not problem.options.defaults
