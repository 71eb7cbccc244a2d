"""Functions with no gradient: few calls where they are monotone, and right bounds where not."""

import chaospy
import numpy as np
import pytest
from models import ends
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval

pytestmark = pytest.mark.filterwarnings("error")


def sampled(f, intervals, samples, seed=0, **options):
    """The result for f(x, z, a, b), the random values, and the calls of f for each sample."""
    calls = []

    def counted(x, z, a, b=0.5):
        calls.append(np.size(x))
        return f(x, z, a, b)

    inputs = {"x": stats.norm(), "z": stats.norm(), "a": Interval(0, 1), "b": Interval(0, 1)}
    problem = dh.FunctionProblem(counted, dict(list(inputs.items())[: 2 + intervals]), True)
    found = dh.sample(problem, samples, seed, "random", **options)
    return found, np.random.default_rng(seed).standard_normal((samples, 2)), sum(calls) / samples


def assert_whole_ranges(f, intervals, samples, seed=0):
    """No point of a fine grid lies beyond a sample's range. Gives the calls for each sample."""
    found, draws, calls = sampled(f, intervals, samples, seed)
    line = np.linspace(0, 1, 1001 if intervals == 1 else 101)
    grid = (line, 0.5) if intervals == 1 else (line, line[:, None])
    values = (f(x, z, *grid) for x, z in draws)
    expected = np.transpose([(x.min(), x.max()) for x in values])
    beyond = (ends(found)[..., 0] - expected) * [[-1], [1]]
    allowed = 1e-4 * np.abs(expected).max(axis=0)
    assert np.all(beyond >= -allowed), f"{np.sum(beyond < -allowed)} ends are missed"
    assert np.all(beyond <= 100 * allowed)
    return calls


def bump(a, b, centre, width):
    return np.exp(-((a - centre[0]) ** 2 + (b - centre[1]) ** 2) / (2 * width**2))


MONOTONE = {
    "beam": lambda x, z, a, b: (10 + x) / ((1 + a) ** 3 * (1 + b) * np.exp(0.1 * z)),
    "either way": lambda x, z, a, b: x * a + z * b**2,
    "saddle": lambda x, z, a, b: x * (a - 0.3) * (b - 0.6) + 0.1 * z * a,
    "clipped": lambda x, z, a, b: np.maximum(x + a - b, 0),
}
TURNING = {
    "in a tail": lambda x, z, a, b: (a - 2.6 - x) ** 2 + b,
    "a weak interval": lambda x, z, a, b: (3 + z) * np.exp(2 * b) - 0.3 * (a + 1.8 + x) ** 2,
    "with even ends": lambda x, z, a, b: a + b + 0.25 * (x + z) ** 2 * a * (1 - a) / 2,
    "a narrow peak": lambda x, z, a, b: x + 0.3 * (a + b) + bump(a, b, (0.37, 0.5), 0.03),
    "a rare peak": lambda x, z, a, b: a + b + 3 * (x > 1.8) * bump(a, b, (0.5, 0.5), 0.15),
}


@pytest.mark.parametrize("kind", MONOTONE)
@pytest.mark.parametrize(("intervals", "samples"), [(1, 40), (2, 64), (2, 500)])
def test_monotone_samples_take_at_most_six_calls(kind, intervals, samples):
    assert assert_whole_ranges(MONOTONE[kind], intervals, samples) <= 6


@pytest.mark.parametrize("kind", TURNING)
@pytest.mark.parametrize("intervals", [1, 2])
def test_extremes_inside_that_the_nominal_model_hides(kind, intervals):
    assert_whole_ranges(TURNING[kind], intervals, 200)


def composed(generator):
    """A quadratic and a wave, whose coefficients follow the random inputs more or less."""
    sizes = np.r_[1, 1, 10 ** generator.uniform(-2, 0, 4)]
    means = sizes * generator.normal(size=6)
    scatter = sizes * 10 ** generator.uniform(-1.5, 0) * generator.normal(size=(2, 6))
    waves, phase = generator.uniform(-4, 4, 2), generator.uniform(0, 7)

    def f(x, z, a, b):
        terms = a, b, a * b, a**2, b**2, np.sin(waves[0] * a + waves[1] * b + phase)
        factors = (
            mean + x * by_x + z * by_z for mean, by_x, by_z in zip(means, *scatter, strict=True)
        )
        return sum(factor * term for factor, term in zip(factors, terms, strict=True))

    return f


@pytest.mark.serial
@pytest.mark.parametrize("intervals", [1, 2])
def test_random_functions_against_brute_force(intervals):
    calls = [
        assert_whole_ranges(composed(np.random.default_rng(seed)), intervals, 100, seed)
        for seed in range(25)
    ]
    assert min(calls) <= 6 < max(calls)


@pytest.mark.parametrize("f", [MONOTONE["beam"], TURNING["in a tail"]])
def test_screened_samples_are_resumed(f, folder):
    first, again = (sampled(f, 2, 100, checkpoint=folder / "run")[0] for _ in range(2))
    assert again.solves == 0
    assert_allclose(ends(again), ends(first))
    assert again.notes == first.notes


def test_a_sample_that_fails_only_beside_a_corner_is_widened():
    def f(x, z, a, b):
        return np.where((x > 1.5) & (a > 0.998) & (a < 1), np.nan, x + a)

    found, draws, _ = sampled(f, 1, 200, unsolved="widen")
    assert draws[:, 0].argmax() in found.unsolved
    assert np.all(draws[found.unsolved, 0] > 1.5)
    with pytest.raises(ValueError, match="NaN") as caught:
        sampled(f, 1, 200)
    kept = np.isfinite(upper := caught.value.finished["value"].upper)
    assert_allclose(upper[kept], draws[kept, 0] + 1)


def test_the_moments_of_dakotas_short_column():
    calls = []

    def margin(loads, Y, b, h):
        calls.append(1)
        return 1 - 4 * loads[1] / (b * h**2 * Y) - (loads[0] / (b * h * Y)) ** 2

    inputs = {
        "loads": chaospy.MvNormal([500, 2000], [[1e4, 2e4], [2e4, 16e4]]),
        "Y": stats.lognorm(np.log(1.01) ** 0.5, scale=5 / 1.01**0.5),
        "b": Interval(5, 15),
        "h": Interval(15, 25),
    }
    found = dh.moments(dh.FunctionProblem(margin, inputs), "chaos")["value"]
    ratios = found.mean.lower / found.std.upper, found.mean.upper / found.std.lower
    assert_allclose(ratios, [-2.1873, 11.5900], atol=1e-4)
    assert len(calls) <= 1000


def test_moments_that_turn_beside_an_end_or_for_one_statistic_only():
    inputs = {"x": stats.norm(), "a": Interval(0, 1), "b": Interval(0, 1)}
    problem = dh.FunctionProblem(lambda x, a, b: a + b + x * (2 + b - (a - 0.97) ** 2), inputs)
    found = dh.moments(problem)["value"]
    assert_allclose([*found.mean, *found.std], [0, 2, 2 - 0.97**2, 3], atol=1e-7)
