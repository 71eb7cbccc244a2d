import tracemalloc

from mpi4py import MPI

import chaospy
import numpy as np
import psutil
import pytest
import ufl
from dolfinx import jit
from models import (
    WORLD,
    at_root,
    bar,
    bar_frequencies,
    by_position,
    ends,
    line,
    sheet,
    solved,
    square,
    strip,
)
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def lognormal(mesh, cov=0.1, terms=8, **more):
    return dh.RandomField(mesh, 1.0, cov, dh.Exponential(2.0), "lognormal", terms, **more)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_every_sample_against_an_independent_solver(method):
    mesh = line(40)
    E, rho = lognormal(mesh, 0.3), dh.IntervalField(mesh, 1.0, 1.5)
    result = dh.sample(bar(mesh, E, rho), 30, seed=3, method=method)
    assert result.method == method
    assert_allclose(by_position(E), 1)
    for i in range(30):
        result.realize("f1", "lower", i)
        assert_allclose(by_position(rho), 1.5)
        expected = [bar_frequencies(by_position(E), density) for density in (1.5, 1.0)]
        assert_allclose(ends(result)[:, i], expected, rtol=1e-4 if method == "reduced" else 1e-10)


@pytest.mark.parametrize("rule", ["sobol", "halton", "latin_hypercube", "random"])
def test_closed_form_pbox(rule):
    mesh = line()
    E, rho = dh.RandomVariable(mesh, chaospy.LogNormal(0, 0.4)), dh.IntervalVariable(mesh, 1, 1.2)
    box = dh.sample(bar(mesh, E, rho, modes=1), 2000, rule=rule)["f1"]
    f = bar_frequencies(np.ones(12), 1.0, 1)[0]
    lower, upper = stats.lognorm(0.2, scale=f / 1.2**0.5), stats.lognorm(0.2, scale=f)
    assert_allclose(list(box.mean), [lower.mean(), upper.mean()], atol=3 * box.mean_error)
    assert dh.Interval(upper.cdf(f), lower.cdf(f)) in box.cdf(f, confidence=0.999)
    assert dh.Interval(lower.ppf(0.9), upper.ppf(0.9)) in box.quantile(0.9, confidence=0.999)


def hybrid_sheet(comm):
    mesh = strip(comm=comm)
    return sheet(mesh, lognormal(mesh, 0.3), dh.IntervalField(mesh, 1.0, lambda x: 1.1 + x[0] / 9))


def free_sheet(comm):
    mesh = strip(comm=comm)
    nu = dh.RandomField(mesh, 0.3, 0.05, dh.Exponential(2.0), terms=5)
    return sheet(mesh, dh.IntervalField(mesh, 2e11, 2.1e11), 7e3 * lognormal(mesh), nu, 5, False)


def plate(comm):
    mesh = square(4, comm=comm)
    model = dh.structures.KirchhoffPlate(mesh, clamped=at_root)
    t = 0.1 * lognormal(mesh, 0.05)
    nu, E = dh.RandomVariable(mesh, stats.uniform(0.2, 0.2)), dh.IntervalField(mesh, 1.0, 1.2)
    return dh.ModalProblem(model.stiffness(E, nu, t), model.mass(1.0, t), model.bcs, modes=3)


def crossing_modes(comm):
    mesh, _ = dh.structures.line_mesh(comm, [(0, 0, 0), (1, 0, 0)], [(0, 1)], divisions=20)
    frame = dh.structures.SpaceFrame(mesh)
    Iy, Iz = lognormal(mesh, 0.3), 1.3 * lognormal(mesh, 0.3)
    forms = frame.stiffness(1.0, 1.0, 1e4, Iy, Iz, 1.0), frame.mass(1.0, 1.0)
    return dh.ModalProblem(*forms, frame.clamp((0, 0, 0)), modes=1)


def interval_area(comm):
    mesh = line(30, comm)
    area = dh.IntervalField(mesh, 0.9, 1.1)
    return bar(mesh, lognormal(mesh, 0.2) * area, area, modes=2)


@pytest.mark.parametrize("model", [hybrid_sheet, free_sheet, plate, crossing_modes, interval_area])
def test_reduced_model_meets_the_tolerance_in_every_sample(model):
    samples = 24 if model is interval_area else 100
    result = dh.sample(model(WORLD), samples, seed=5)
    exact = ends(dh.sample(model(MPI.COMM_SELF), samples, seed=5, method="full"))
    assert result.method == "reduced"
    assert 0 < result.error <= 1e-4
    assert_allclose(ends(result), exact, rtol=1e-4)


@pytest.mark.serial
def test_tight_tolerance_and_the_same_result_on_any_number_of_ranks():
    shared, alone = (dh.sample(hybrid_sheet(c), 40, tolerance=1e-7) for c in (WORLD, MPI.COMM_SELF))
    exact = dh.sample(hybrid_sheet(WORLD), 40, method="full")
    assert_allclose(ends(shared), ends(exact), rtol=1e-7)
    assert_allclose(ends(shared), ends(alone), rtol=1e-9)


@pytest.mark.serial
def test_tails_on_a_mesh_large_enough_to_interpolate():
    mesh = strip(96, 24)
    problem = sheet(mesh, lognormal(mesh, 0.2), dh.IntervalField(mesh, 1.0, 1.1))
    result = dh.sample(problem, 1500)
    assert result.solves < 12
    for name, box in result.items():
        for i in np.argsort(box.lower)[[0, 1, 700, -1]]:
            result.realize(name, "lower", i)
            assert_allclose(ends(result)[0, i], solved(problem), rtol=1e-4)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["full", "reduced"])
def test_a_worst_case_that_moves_with_the_sample(method):
    mesh = line(4)
    phase, p = dh.RandomVariable(mesh, stats.uniform(0, 7)), dh.IntervalVariable(mesh, 0.0, 6.0)
    problem = bar(mesh, 9 + p * ufl.cos(2 * p - phase), 1.0, modes=1)
    result, x = dh.sample(problem, 12, method=method), np.linspace(0, 6, 10_001)
    for i in range(12):
        result.realize("f1", "upper", i)
        k = 9 + x * np.cos(2 * x - phase.value)
        expected = np.sqrt([k.min(), k.max()]) * bar_frequencies(np.ones(4), 1.0, 1)
        assert_allclose(ends(result)[:, i, 0], expected, rtol=1e-4)


def test_a_fallback_is_never_silent():
    mesh = line()
    p = dh.RandomVariable(mesh, stats.norm(0, 0.1))
    problem = bar(mesh, ufl.exp(p * ufl.SpatialCoordinate(mesh)[0]), 1.0)
    with pytest.warns(UserWarning, match="solved in full"):
        result = dh.sample(problem, 10)
    assert (result.method, result.solves) == ("full", 10)
    assert "does not split" in str(result)
    with pytest.raises(ValueError, match="No reduced model"):
        dh.sample(problem, 10, method="reduced")
    with pytest.warns(UserWarning, match="above the tolerance"):
        assert dh.sample(bar(mesh, lognormal(mesh), 1.0), 10, tolerance=1e-17).method == "full"


@pytest.mark.parametrize("method", ["full", "auto"])
def test_the_first_negative_sample_is_named(method):
    mesh = line()
    E = dh.RandomField(mesh, 1.0, 0.45, dh.Exponential(1.0), terms=6, name="E")
    draws = np.random.default_rng(0).standard_normal((300, 6))
    first = next(i for i, xi in enumerate(draws) if by_position(E.realize(xi)).min() < 0)
    with pytest.raises(
        ValueError, match=rf"Sample {first} makes the stiffness neg.*'E'.*lognormal"
    ):
        dh.sample(bar(mesh, E, 1.0), 300, rule="random", method=method)
    assert_allclose(by_position(E), 1)


def test_a_negative_sample_of_a_form_that_does_not_separate():
    mesh = line()
    p = dh.RandomVariable(mesh, stats.norm(0, 1), name="p")
    problem = bar(mesh, 1.0, ufl.cos(p * ufl.SpatialCoordinate(mesh)[0]))
    with pytest.raises(ValueError, match=r"Sample \d+: the mass is negative.*'p'.*lognormal"):
        dh.sample(problem, 64, method="full")


def test_bad_requests():
    mesh = line()
    problem = bar(mesh, lognormal(mesh), 1.0)
    for key, value in [("samples", 0), ("rule", "grid"), ("method", "fast"), ("tolerance", -1)]:
        with pytest.raises(ValueError, match=key):
            dh.sample(problem, **{"samples": 4, key: value})
    with pytest.raises(MemoryError, match="fewer samples"):
        dh.sample(problem, 10**13)


@pytest.mark.serial
def test_memory_does_not_grow_with_samples_times_cells():
    mesh = line(5000)
    problem = bar(mesh, lognormal(mesh), dh.IntervalField(mesh, 1.0, 1.1), modes=1)
    tracemalloc.start()
    dh.sample(problem, 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000 * 5000 * 8 / 10


@pytest.mark.serial
@pytest.mark.long
def test_many_solves_compile_nothing_and_leak_nothing(monkeypatch):
    mesh = line(4)
    problem = bar(mesh, lognormal(mesh, terms=2), dh.IntervalField(mesh, 1.0, 1.1), modes=1)
    dh.sample(problem, 50, method="full")
    monkeypatch.setattr(jit, "ffcx_jit", None)
    before = psutil.Process().memory_info().rss
    assert dh.sample(problem, 2500, method="full").solves == 5000  # MPI has 2,048 communicators
    assert psutil.Process().memory_info().rss - before < 20e6
