"""Regressors, and problems that stand in for others."""

import tracemalloc

import numpy as np
import pytest
from models import bar, bar_frequencies, by_position, ends, line, rod
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import qmc
from sklearn.base import clone
from sklearn.linear_model import LinearRegression

import dolfinx_hybrid as dh

MODELS = [dh.XSVR(trials=6), dh.XSVR("linear", trials=6), dh.Kriging(), dh.PolynomialChaos()]


def borehole(u):
    low = np.array([0.05, 100, 63070, 990, 63.1, 700, 1120, 9855])
    x = (low + u * ([0.15, 50000, 115600, 1110, 116, 820, 1680, 12045] - low)).T
    ratio = np.log(x[1] / x[0])
    leak = 2 * x[6] * x[2] / (ratio * x[0] ** 2 * x[7])
    return 2 * np.pi * x[2] * (x[3] - x[5]) / (ratio * (1 + leak + x[2] / x[4]))


def bowl(u):
    return 1 - np.exp(-0.01 * np.sum(u**2, axis=1))


@pytest.mark.serial
class TestRegressors:
    def test_the_kernel(self):
        x, y = np.array([[[0.3, -0.5]], [[-0.2, 0.7]]])
        found = [dh.gegenbauer_kernel(x, y, order, 0.5, 0.25)[0, 0] for order in range(1, 7)]
        classical = [
            0.3866896901,
            0.3886231385,
            0.3580566293,
            0.4571668456,
            0.4291166707,
            0.3994539733,
        ]
        assert_allclose(found, classical, atol=1e-9, rtol=0)

    def test_xsvr_against_the_primal_programme(self):
        x = np.linspace(-1, 1, 5)
        model = dh.XSVR(
            order=2,
            alpha=0.5,
            sigma=1,
            lambda_a=0.1,
            lambda_b=0.05,
            c=100,
            epsilon=0.01,
            scale=False,
        )
        model.fit(x[:, None], np.exp(x))
        expected = [0.0323362, 0.0699762, 0.2691773, 0.4284762, 0.6965648, 0.1065835, 1.2582056]
        assert_allclose(
            [*model.coef_, model.intercept_, *model.predict([[0.25]])], expected, atol=1e-6
        )

    @pytest.mark.parametrize(
        ("f", "size", "points", "demand"),
        [(borehole, 8, *x) for x in [(25, 0.9), (50, 0.97), (100, 0.995), (200, 0.999)]]
        + [(bowl, 50, *x) for x in [(50, 0.5), (75, 0.7), (100, 0.9), (150, 0.98)]],
    )
    def test_the_functions_of_feng_2019(self, f, size, points, demand):
        x = qmc.Sobol(size, rng=1).random(256)[:points]
        other = np.random.default_rng(0).random((5000, size))
        assert dh.XSVR(trials=8).fit(x, f(x)).score(other, f(other)) > demand

    @pytest.mark.parametrize("model", MODELS, ids=str)
    def test_duplicates_constants_units_and_bad_input(self, model):
        x = np.random.default_rng(0).random((20, 2))
        X = np.c_[1e9 * x[:, 0], np.full(20, 3.0), 1e-9 * x[:, 1]]
        y, model = 1e-6 * (x @ [1, 2]), clone(model)
        with pytest.raises(ValueError, match="not fitted"):
            model.predict(X)
        assert_allclose(model.fit(X, np.full(20, 7.0)).predict(X), 7)
        twice = np.r_[:15, :5]
        assert_allclose(model.fit(X[twice], y[twice]).predict(X), y, rtol=2e-2)
        assert np.array_equal(clone(model).fit(X[twice], y[twice]).predict(X), model.predict(X))
        with pytest.warns(UserWarning, match="far outside"):
            model.predict(10 * X)
        for given, message in [
            ((X, y[1:]), "shape"),
            ((X * np.nan, y), "NaN"),
            ((X, y * np.nan), "NaN"),
            ((X[:1], y[:1]), "too few"),
        ]:
            with pytest.raises(ValueError, match=message):
                model.fit(*given)

    def test_a_million_predictions_take_little_memory(self):
        x = np.random.default_rng(0).random((1_000_000, 2))
        model = dh.Kriging().fit(x[:50], np.sin(3 * x[:50, 0]) * x[:50, 1])
        tracemalloc.start()
        found = model.predict(x)
        assert tracemalloc.get_traced_memory()[1] < 20e6
        tracemalloc.stop()
        assert_allclose(found, np.sin(3 * x[:, 0]) * x[:, 1], atol=1e-2)


def test_a_field_of_intervals_goes_through_its_worst_cases():
    mesh = line(6)
    E, rho = dh.RandomVariable(mesh, stats.uniform(1, 1)), dh.IntervalField(mesh, 1, 1.2)
    stand_in = dh.surrogate(bar(mesh, E, rho, modes=2), dh.PolynomialChaos(), 40)
    assert max(stand_in.error.values()) < 1e-3
    result = dh.bounds(stand_in)
    assert_allclose(ends(result), [bar_frequencies(np.full(6, 1.5), m, 2) for m in (1.2, 1)])
    assert "surrogate itself gave" in str(result)
    result.realize("f1", "lower")
    assert_allclose(by_position(rho), 1.2)
    samples = dh.sample(stand_in, 16)
    assert "Solved again" in str(samples)
    assert_allclose(ends(samples), ends(dh.sample(stand_in.original, 16)), rtol=1e-4)


def test_outputs_with_worst_cases_of_their_own_are_refused():
    mesh = line(4)
    k = dh.IntervalField(mesh, 1, 2)
    problem = rod(mesh, k, 1.0, lambda w: {"a": dh.at(w, 1.0), "b": dh.at(-w, 0.5)})
    with pytest.raises(ValueError, match="too many intervals"):
        dh.surrogate(problem, dh.Kriging(), 20)


@pytest.mark.serial
def test_any_regressor_serves_and_a_poor_one_warns():
    problem = dh.FunctionProblem(
        lambda x, a: x * x + a, {"x": stats.norm(), "a": dh.Interval(0, 1)}
    )
    with pytest.warns(UserWarning, match="poor"):
        dh.surrogate(problem, LinearRegression(), 32)
    item = dh.moments(dh.surrogate(problem, dh.PolynomialChaos(2), 32), order=2)["value"]
    assert_allclose([*item.mean, *item.variance], [1, 2, 2, 2], rtol=1e-5)


@pytest.mark.serial
def test_runs_near_the_limit_mend_a_small_probability():
    problem = dh.FunctionProblem(
        lambda x, y: np.sinh((x + y) / 2), {"x": stats.norm(), "y": stats.norm()}
    )
    failure = dh.above("value", np.sinh(4 / 2**0.5))
    stand_in = dh.surrogate(problem, dh.Kriging(), 16, failure=failure)
    assert "settled" in str(stand_in)
    assert_allclose(list(dh.reliability(stand_in, failure).index), 4, atol=0.04)
