"""Samples that cannot be solved stop a run with their inputs, or widen its answer."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, ends, line, rod
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh

DRAWS = np.random.default_rng(0).standard_normal(100)
PLAIN = {"rule": "random", "unsolved": "widen"}


def brittle(how="raises", calls=None, limit=1.0, **more):
    """x + a, which fails above a limit of x."""

    def f(x, a=0.0):
        (calls if calls is not None else []).append(x)
        if how != "NaN" and np.any(x > limit):
            raise ArithmeticError("it buckled")
        return np.where(x > limit, np.nan, x + a)

    return dh.FunctionProblem(f, {"x": stats.norm()} | more, vectorized=how != "raises")


@pytest.mark.parametrize("how", ["NaN", "raises for all", "raises"])
def test_widened_samples_enclose(how, folder):
    ensemble = dh.Ensemble(WORLD)
    found = dh.sample(brittle(how, a=dh.Interval(0, 1)), 100, ensemble=ensemble, **PLAIN)
    box, bad = found["value"], DRAWS > 1
    assert found.unsolved == np.flatnonzero(bad).tolist()
    assert_allclose(box.lower, np.where(bad, -np.inf, DRAWS))
    assert_allclose(box.upper, np.where(bad, np.inf, DRAWS + 1))
    assert f"{bad.sum()} samples could not be solved" in str(found)
    assert f"Sample {bad.argmax()}: " in str(found) and f"x = {DRAWS[bad][0]:.6f}"[:-1] in str(
        found
    )
    assert list(box.mean) == [-np.inf, np.inf] and box.quantile(0.95).upper == np.inf
    assert np.median(DRAWS + 0.5) in box.quantile(0.5) and box.cdf(9).lower == 1 - bad.mean()
    if WORLD.rank == 0:
        found.save(folder / "r.npz"), found.to_csv(folder / "r.csv"), found.plot(folder / "r.png")
        assert dh.load(folder / "r.npz").unsolved == found.unsolved
    with pytest.raises(ValueError, match="unsolved samples"):
        box.fit()


def test_the_default_stops_and_loses_nothing(folder):
    path, calls, first = folder / "checkpoint", [], int(np.argmax(DRAWS > 1.5))
    with pytest.raises(
        RuntimeError, match=rf"Sample {first}: .*buckled.*x = 1\.\d.*'widen'"
    ) as told:
        dh.sample(brittle(calls=calls, limit=1.5), 100, rule="random", checkpoint=path)
    assert_allclose(told.value.finished["value"].lower[:first], DRAWS[:first])
    assert first in told.value.finished.unsolved
    finished = sum(x <= 1.5 for x in np.intersect1d(np.round(calls, 9), DRAWS.round(9)))
    found = dh.sample(brittle(limit=1.5), 100, checkpoint=path, **PLAIN)
    assert found.solves == 100 - finished and finished >= first
    again = dh.sample(brittle(limit=1.5), 100, checkpoint=path, **PLAIN)
    assert again.solves == 0 and again.notes[0] == found.notes[0]
    mended = dh.sample(brittle(limit=9), 100, checkpoint=path, **PLAIN)
    assert mended.unsolved == [] and mended.solves == len(found.unsolved)
    assert_allclose(mended["value"].lower, DRAWS)
    with pytest.raises(ValueError, match="unsolved must be one of"):
        dh.sample(brittle(), 2, unsolved="drop")


def test_a_load_beyond_the_limit_of_a_nonlinear_model():
    V, _, v = arguments(mesh := line(4))
    w, load = fem.Function(V), dh.RandomVariable(mesh, stats.norm(0.8, 0.2), "load")
    F = (w / ufl.sqrt(1 + w**2) - load) * v * ufl.dx
    problem = dh.NonlinearProblem(F, w, outputs={"w": w * ufl.dx})
    loads = 0.8 + 0.2 * DRAWS[:8]
    with pytest.raises(RuntimeError, match=r"Sample 6: .*Its inputs: load = 1\.06.*'widen'"):
        dh.sample(problem, 8, rule="random")
    found = dh.sample(problem, 8, **PLAIN)
    assert found.unsolved == [6]
    kept = np.delete(loads, 6)
    assert_allclose(np.delete(found["w"].upper, 6), kept / np.sqrt(1 - kept**2))


def test_a_modulus_that_is_negative_in_some_samples(folder):
    mesh = line()
    E = dh.RandomVariable(mesh, stats.norm(1, 0.5))
    problem, moduli = rod(mesh, E * dh.IntervalField(mesh, 1, 2), 1.0), 1 + DRAWS / 2
    with pytest.raises(ValueError, match=r"Sample 12 makes the stiffness negative.*'widen'"):
        dh.sample(problem, 100, rule="random")
    found = dh.sample(problem, 100, **PLAIN)
    assert_array_equal(found.unsolved, np.flatnonzero(moduli < 0))
    assert_allclose(ends(found)[:, moduli > 0, 0], np.outer([0.5, 1], 1 / moduli[moduli > 0]), 1e-4)
    found.write(folder / "cases.pvd")


def test_a_part_of_an_interval_that_cannot_be_solved(folder):
    problem = dh.FunctionProblem(
        lambda x, a: np.sqrt(x - a), {"x": stats.norm(0.5), "a": dh.Interval(0, 1)}, True
    )
    dh.sample(problem, 50, checkpoint=folder / "checkpoint", **PLAIN)
    found, good = dh.sample(problem, 100, checkpoint=folder / "checkpoint", **PLAIN), DRAWS > 0.5
    assert_array_equal(found.unsolved, np.flatnonzero(~good))
    assert_allclose(found["value"].lower[good], np.sqrt(DRAWS[good] - 0.5))


@pytest.mark.serial
@pytest.mark.parametrize("method", ["auto", "sampling", "subset"])
@pytest.mark.parametrize("intervals", [None, "per-sample", "fixed"])
def test_unsolved_samples_fail_in_the_upper_probability_only(method, intervals):
    more = {"a": dh.Interval(0, 0.2)} if intervals else {}
    options = {"intervals": intervals or "fixed", "unsolved": "widen", "cov": 0.04}
    risk = dh.reliability(brittle("NaN", limit=2, **more), dh.below("value", -2), method, **options)
    expected = stats.norm.cdf(-2.2 if intervals else -2), 2 * stats.norm.cdf(-2)
    assert_allclose(list(risk.probability), expected, rtol=0.15)
    assert risk.unsolved and "could not be solved" in str(risk)


@pytest.mark.serial
def test_the_other_analyses():
    for method in ("sampling", "chaos"):
        found = dh.moments(brittle("NaN", limit=0.9), method, unsolved="widen")
        assert [*found["value"].mean, *found["value"].std] == [-np.inf, np.inf, 0, np.inf]
        assert found.unsolved
    assert "no samples that could be widened" in str(dh.moments(brittle(limit=9), unsolved="widen"))
    with pytest.warns(UserWarning, match="those of the samples that could be solved"):
        found = dh.sensitivity(brittle("NaN", a=dh.Interval(0, 1)), 512, unsolved="widen")
    assert found["value"].total["x"] == pytest.approx(1, abs=0.1) and found.unsolved
    assert found["value"].error["x"] == np.inf and found["value"].pinching["a"] == 1

    cheap = dh.surrogate(brittle("NaN"), dh.PolynomialChaos(1), 256, unsolved="widen")
    assert len(cheap.unsolved) == pytest.approx(256 * stats.norm.sf(1), abs=1)
    with pytest.raises(ValueError, match=r"nearest run could not be solved.*'widen'"):
        dh.sample(cheap, 100)
    with pytest.warns(UserWarning, match=r"fails at a sample that its surrogate gave.*x = 1.00"):
        found = dh.sample(cheap, 100, **PLAIN)
    assert found.unsolved == np.flatnonzero(DRAWS > 1.01).tolist()


@pytest.mark.serial
def test_a_function_that_is_not_vectorized_is_not_widened():
    problem = dh.FunctionProblem(lambda x: 1.0 if x > 0 else 0.0, {"x": stats.norm()}, True)
    with pytest.raises(RuntimeError, match="truth value of an array"):
        dh.sample(problem, 8, unsolved="widen")


def test_a_function_that_fails_at_the_means_only():
    problem = dh.FunctionProblem(lambda x: np.sin(x) / x, {"x": stats.norm()})
    assert_allclose(dh.sample(problem, 8, rule="random")["value"].lower, np.sinc(DRAWS[:8] / np.pi))
