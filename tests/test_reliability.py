"""Bounds on failure probabilities."""

import chaospy
import numpy as np
import pytest
from models import WORLD, bar, bar_frequencies, line, rod
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import ndtr

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval

ROOT2 = 2**0.5


def normals(g, size=2, **more):
    inputs = {f"x{i}": stats.norm() for i in range(size)}
    return dh.FunctionProblem(
        lambda **x: g(np.array([x.pop(key) for key in inputs]), **x), inputs | more, True
    )


def four_branch(x):
    along, across = np.abs(x[0] + x[1]), np.abs(x[0] - x[1])
    return np.minimum(3 + 0.1 * across**2 - along / ROOT2, 7 / ROOT2 - across)


# The first four are from otbenchmark, and the others have closed forms.
CASES = {
    "four-branch": (four_branch, 2, 2.222795e-3),
    "RP22": (lambda x: 2.5 - (x[0] + x[1]) / ROOT2 + 0.1 * (x[0] - x[1]) ** 2, 2, 4.207306e-3),
    "RP63": (lambda x: 0.1 * np.sum(x[1:] ** 2, axis=0) - 4.5 - x[0], 100, 3.79e-4),
    "RP107": (lambda x: 5 * 10**0.5 - x.sum(axis=0), 10, 2.8665e-7),
    "rare": (lambda x: 56.12 - x.sum(axis=0), 100, ndtr(-5.612)),
    "corner": (lambda x: 2.6 - x.min(axis=0), 3, ndtr(-2.6) ** 3),
    "steep": (lambda x: np.minimum(4 - x[0], 50 * (4.1 + x[1])), 2, ndtr(-4) + ndtr(-4.1)),
    "shell": (lambda x: 40 - np.sum(x**2, axis=0), 5, stats.chi2(5).sf(40)),
    "likely": (lambda x: x[0] - 1, 1, ndtr(1)),
}
FAILS = dh.below("value", 0)


def assert_near(result, expected):
    assert np.all(
        np.abs(np.subtract(list(result.probability), expected)) <= 3 * np.array(result.errors)
    )


@pytest.mark.serial
@pytest.mark.parametrize("name", CASES)
def test_benchmarks(name):
    g, size, exact = CASES[name]
    result = dh.reliability(normals(g, size), FAILS)
    assert_near(result, exact)
    assert 0 < result.cov <= 0.05
    assert result.evaluations < 100_000 or name == "shell"  # which has no design point


@pytest.mark.serial
@pytest.mark.parametrize(
    ("name", "method"), [("four-branch", "auto"), ("RP107", "auto"), ("RP22", "subset")]
)
def test_confidence_intervals_cover_the_truth(name, method):
    g, size, exact = CASES[name]
    runs = (
        dh.reliability(
            normals(g, size), FAILS, method, seed, cov=0.1 if method == "subset" else 0.05
        )
        for seed in range(100)
    )
    assert sum(exact in result.confidence(0.95) for result in runs) >= 89


@pytest.mark.serial
@pytest.mark.parametrize("intervals", ["per-sample", "fixed"])
def test_the_indices_of_imprecise_inputs(intervals):
    """Both cases are from the tests of UncertaintyQuantification.jl."""
    wide = dh.Imprecise(chaospy.Normal, Interval(-1, 1), Interval(1, 2))
    cases = [
        (Interval(-1, 1), dh.Imprecise(chaospy.Normal, 0, Interval(1, 2)), [4, 10]),
        (wide, wide, [7 / 8**0.5, 11 / ROOT2]),
    ]
    for x, y, expected in cases:
        problem = dh.FunctionProblem(lambda x, y: 9 + x + y, {"x": x, "y": y}, True)
        assert_allclose(
            list(dh.reliability(problem, FAILS, intervals=intervals).index), expected, atol=0.06
        )
        assert_allclose(
            list(dh.reliability(problem, FAILS, "form", intervals=intervals).index),
            expected,
            rtol=1e-5,
        )


@pytest.mark.paired
def test_the_two_readings_differ_where_the_worst_case_moves():
    problem = normals(lambda x, a: x[0] + a, 1, a=Interval(-0.5, 0.5))
    outside = dh.above("value", 3) | dh.below("value", -3)
    assert_near(dh.reliability(problem, outside), [2 * ndtr(-3.5), 2 * ndtr(-2.5)])
    fixed = dh.reliability(problem, outside, intervals="fixed")
    assert_near(fixed, [2 * ndtr(-3), ndtr(-2.5) + ndtr(-3.5)])


@pytest.mark.serial
@pytest.mark.parametrize("method", ["auto", "sampling", "importance", "subset", "form"])
def test_a_nested_system_keeps_its_dependence(method):
    problem = normals(lambda x: {"a": x[0], "b": 1e6 * x[1], "c": -x[0]})
    failure = (dh.above("a", 2) & (dh.above("b", 0) | dh.below("c", -2.5))) | dh.below("b", -3e6)
    exact = ndtr(-2.5) + (ndtr(-2) - ndtr(-2.5)) / 2 + ndtr(-3) * ndtr(2.5)
    assert_near(dh.reliability(problem, failure, method), exact)


@pytest.mark.serial
def test_the_closed_system_formulas():
    """Unit values for the four systems of Wang, Gao, Yang and Song."""
    safe = {"a": (0.9, 0.95), "b": (0.8, 0.9), "c": (0.7, 0.85), "d": (0.95, 0.99)}
    a, b, c, d = (dh.above(name, 0) for name in safe)
    for system, expected in [
        (a | b | c | d, [0.4788, 0.7194825]),
        (a & b & c & d, [0.9997, 0.9999925]),
        ((a | b) & (c | d), [0.9062, 0.9770175]),
        ((a & c) | (b & d), [0.9603, 0.9915075]),
    ]:
        found = system.independent(
            {name: (1 - high, 1 - low) for name, (low, high) in safe.items()}
        )
        assert_allclose([1 - found.upper, 1 - found.lower], expected, rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "form", "second-moment"])
def test_a_random_strength_against_a_static_problem(method):
    mesh = line(2)
    problem = rod(mesh, dh.IntervalField(mesh, 1, 1.25), dh.RandomVariable(mesh, stats.norm(10, 1)))
    result = dh.reliability(problem, dh.above("tip", stats.norm(15, 1)), method)
    exact = [5 / ROOT2, 7 / np.hypot(1, 0.8)]
    if method == "auto":
        assert_near(result, ndtr(-np.array(exact[::-1])))
        assert "Reduced model" in str(result)
        assert result.solves < 200
    else:
        assert_allclose(list(result.index), exact, rtol=1e-6)
    assert ("assuming independence" in str(result)) == (method == "second-moment")


@pytest.mark.paired
def test_a_frequency_below_an_interval_limit(folder):
    mesh = line(4)
    problem = bar(
        mesh, dh.RandomVariable(mesh, stats.lognorm(0.2)), dh.IntervalField(mesh, 1, 1.21), 1
    )
    f = bar_frequencies(np.ones(4), 1.0, 1)[0]
    for limit in (Interval(0.7 * f, 0.75 * f), 0.7 * f):
        result = dh.reliability(problem, dh.below("f1", limit))
        highest = 0.75 if isinstance(limit, Interval) else 0.7
        assert_near(result, ndtr(np.log([0.7, highest * 1.1]) / 0.1))
    result.save(folder / "result")
    assert str(dh.load(folder / "result")) == str(result)
    WORLD.barrier()


@pytest.mark.serial
def test_no_failure_seen_gives_an_upper_limit():
    problem = dh.FunctionProblem(lambda x: x, {"x": stats.uniform(1, 1)}, True)
    result = dh.reliability(problem, FAILS, "sampling", samples=10_000)
    assert_allclose(list(result.probability), [0, 3e-4], rtol=2e-3)
    result = dh.reliability(problem, FAILS)
    assert 0 == result.probability.lower < result.probability.upper < 1e-12
    assert "No failure was seen" in str(result)


@pytest.mark.serial
def test_a_margin_that_only_says_yes_or_no_and_one_with_nothing_random():
    assert_near(dh.reliability(normals(lambda x: np.sign(2 - x[0])), FAILS), ndtr(-2))
    problem = dh.FunctionProblem(lambda a: a, {"a": Interval(-1, 1)})
    assert dh.reliability(problem, FAILS).probability == Interval(0, 1)


def test_bad_events():
    problem = normals(lambda x: x[0])
    with pytest.raises(ValueError, match=r"unknown output 'tip'.*value"):
        dh.reliability(problem, FAILS | dh.above("tip", 1))
    with pytest.raises(TypeError, match="not with `or`"):
        dh.reliability(problem, FAILS or FAILS)
    with pytest.warns(UserWarning, match="stopped at a coefficient"):
        dh.reliability(problem, dh.above("value", 2), "sampling", samples=1000)
    with pytest.raises(RuntimeError, match=r"FORM did not converge.*auto"):
        dh.reliability(normals(lambda x: 1 + x[0] ** 2), FAILS, "form")
