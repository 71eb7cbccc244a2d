"""Hills and ridges that a sample has and the nominal model lacks, against dense scans."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from numpy.testing import assert_allclose
from scipy import stats
from test_few_calls import assert_whole_ranges

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval

pytestmark = pytest.mark.filterwarnings("error")

TIMES = 0.25 * np.arange(1, 5)


def rod():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 2)
    V = fem.functionspace(domain, ("Lagrange", 1))
    return domain, fem.Function(V), ufl.TestFunction(V)


def relaxing(sigma, read):
    """A uniform state that follows sin(a r t): each step halves its distance from that."""
    domain, u, v = rod()
    before, t = fem.Function(u.function_space), fem.Constant(domain, 0.0)
    rate = dh.IntervalVariable(domain, 0.2, 1) * dh.RandomVariable(domain, stats.lognorm(sigma))
    F = (2 * u - before - ufl.sin(rate * t)) * v + ufl.inner(ufl.grad(u), ufl.grad(v))
    outputs = {"y": read(dh.at(u, (0.5,)))}
    return dh.TimeSteppingProblem(F * ufl.dx, u, before, [], times=TIMES, time=t, outputs=outputs)


def history(sigma, samples):
    """That state by step, sample and value of a."""
    r = np.exp(sigma * np.random.default_rng(3).standard_normal((samples, 1)))
    states = [0]
    for t in TIMES:
        states.append((states[-1] + np.sin(np.linspace(0.2, 1, 4001) * r * t)) / 2)
    return np.array(states[1:])


def assert_ranges(box, values):
    assert_allclose([box.lower, box.upper], [values.min(axis=1), values.max(axis=1)], atol=1e-4)


@pytest.mark.parametrize("peak", [True, False])
def test_a_time_loop_that_oscillates_in_rare_samples(peak):
    found = dh.sample(relaxing(1.3, dh.peak if peak else lambda y: y), 5, 3, "random")
    states = history(1.3, 5)
    assert_ranges(found["y"], np.abs(states).max(axis=0) if peak else states[-1])


@pytest.mark.serial
def test_a_monotone_sample_takes_three_solves():
    problem = relaxing(0.05, lambda y: y)
    few, more = (dh.sample(problem, count, 3, "random", "full") for count in (2, 6))
    assert more.solves - few.solves == 3 * 4
    assert_ranges(more["y"], history(0.05, 6)[-1])


def test_the_hills_of_a_reduced_model():
    domain, u, v = rod()
    a, r = dh.IntervalVariable(domain, 0.2, 1), dh.RandomVariable(domain, stats.lognorm(1.3))
    w = ufl.TrialFunction(u.function_space)
    stiffness = (w * v + ufl.inner(ufl.grad(w), ufl.grad(v))) * ufl.dx
    load = ufl.sin(a * r) * v * ufl.dx
    problem = dh.StaticProblem(stiffness, load, u, [], {"y": dh.at(u, (0.5,))})
    found = dh.sample(problem, 200, 3, "random", "reduced")
    r = np.exp(1.3 * np.random.default_rng(3).standard_normal((200, 1)))
    assert_ranges(found["y"], np.sin(np.linspace(0.2, 1, 4001) * r))


@pytest.mark.serial
def test_waves_in_one_of_three_intervals():
    def f(r, a, b, c):
        return np.sin(r * (0.2 + a)) * (1 + b) + c

    inputs = {"r": stats.lognorm(1, scale=0.8)} | {name: Interval(0, 1) for name in "abc"}
    found = dh.sample(dh.FunctionProblem(f, inputs, True), 100, 3, "random")
    r = 0.8 * np.exp(np.random.default_rng(3).standard_normal((100, 1)))
    line = np.linspace(0, 1, 4001)
    assert_ranges(found["value"], np.hstack([f(r, line, b, c) for b in (0, 1) for c in (0, 1)]))


KINKED = {
    "three planes": lambda x, z, a, b: np.maximum(
        np.maximum(a + 0.1 * x, b + 0.1 * z), 1.2 - a - 0.7 * b
    ),
    "a skew valley": lambda x, z, a, b: np.abs(a - b + 0.2 * x) + 0.2 * (a - 0.4) ** 2 + z * b / 9,
    "a saw": lambda x, z, a, b: np.abs((a * np.exp(1 + x / 2) + z) % 1 - 0.5) + 0.1 * a * b,
}


@pytest.mark.serial
@pytest.mark.parametrize(
    ("kind", "intervals"), [("a saw", 1), ("three planes", 2), ("a skew valley", 2)]
)
def test_kinked_functions(kind, intervals):
    assert_whole_ranges(KINKED[kind], intervals, 10)


@pytest.mark.serial
def test_a_lower_probability_of_zero_needs_no_search_in_each_sample():
    inputs = {"x": stats.uniform(), "a": Interval(0, 1), "b": Interval(0, 1)}
    problem = dh.FunctionProblem(lambda x, a, b: x + a + b, inputs, True)
    zero = dh.reliability(problem, dh.above("value", 2.9))
    assert zero.probability.lower == 0
    assert_allclose(zero.probability.upper, 0.1, rtol=0.15)
    assert zero.solves < 40_000


@pytest.mark.serial
def test_a_deviation_that_is_round_off_is_zero_and_not_searched():
    inputs = {"x": stats.norm(1, 0.1), "a": Interval(1, 2), "b": Interval(1, 2)}
    found = dh.moments(dh.FunctionProblem(lambda x, a, b: (a + b + x) - x, inputs), order=2)
    assert_allclose([*found["value"].mean, *found["value"].std], [2, 4, 0, 0], rtol=1e-12)
    assert found.solves < 300
