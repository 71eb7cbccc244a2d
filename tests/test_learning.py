"""Failure probabilities on surrogates, design points, and the second-moment index."""

import warnings

import numpy as np
import pytest
from models import line, rod
from numpy.testing import assert_allclose
from scipy import special, stats

import dolfinx_hybrid as dh

FAILURE, Z = dh.below("value", 0.0), stats.norm()


def plane(margin, **others):
    return dh.FunctionProblem(margin, {"a": Z, "b": Z} | others, vectorized=True)


def four_branch(a, b):
    return np.minimum(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


def behind_a_plateau(a, b):
    return np.minimum(
        np.where(a <= 3.5, 0.85 - a / 10, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - b / 10)
    )


@pytest.mark.parametrize(
    ("margin", "exact"),  # four-branch, RP110 and RP111 of otbenchmark; the last by quadrature
    [
        (four_branch, 2.222795e-3),
        (behind_a_plateau, special.ndtr(-4) + special.ndtr(-5)),
        (lambda a, b: 12.5 - abs(a * b), 8.0351e-7),
    ],
)
def test_every_region_of_failure_is_learned_from_few_runs(margin, exact):
    problem = plane(margin)
    cheap = dh.surrogate(problem, dh.Kriging(), 12, 1, failure=FAILURE)
    risk = dh.reliability(cheap, FAILURE, cov=0.02)
    assert problem.solves <= 120 and "the model bore out" in str(risk)
    assert risk.probability.upper == pytest.approx(exact, rel=0.1)
    assert risk.probability in risk.with_model_error and exact in risk.confidence()


@pytest.mark.serial
def test_a_committee_learns_both_ends_of_a_range():
    problem = plane(lambda a, b, k: k - a - b**2 / 10, k=dh.Interval(2.5, 3.5))
    cheap = dh.surrogate(problem, dh.PolynomialChaos(), 20, failure=FAILURE)
    exact = [Z.expect(lambda b, k=k: special.ndtr(b**2 / 10 - k)) for k in (3.5, 2.5)]
    assert_allclose(list(dh.reliability(cheap, FAILURE, cov=0.02).probability), exact, rtol=0.08)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["second-moment", "auto"])
def test_a_surrogate_of_the_bulk_alone_says_how_little_it_knows_of_the_tail(method):
    with pytest.warns(UserWarning) as told:
        risk = dh.reliability(dh.surrogate(plane(four_branch), dh.Kriging(0), 25), FAILURE, method)
    assert any("this event as failure=" in str(x.message) for x in told)
    assert risk.with_model_error.upper > 2 * risk.with_model_error.lower


@pytest.mark.serial
def test_a_model_that_ends_beyond_the_limit_is_still_learned():
    def margin(a, b):
        return np.where(a < -3.7, np.nan, 3 - a + 0 * b)

    cheap = dh.surrogate(plane(margin), dh.Kriging(), 12, failure=FAILURE)
    assert "has ended where the model does" in str(cheap)
    assert dh.reliability(cheap, FAILURE).index.upper == pytest.approx(3, abs=0.05)


@pytest.mark.parametrize("method", ["form", "subset", "auto"])
def test_the_design_point_of_a_linear_margin(method, folder):
    inputs = {"R": stats.norm(30, 4), "S": stats.norm(10, 3), "extra": dh.Interval(0, 5)}
    problem = dh.FunctionProblem(lambda R, S, extra: R - S - extra, inputs, True)
    dh.reliability(problem, FAILURE, method, cov=0.2).save(folder / "risk.npz")
    risk = dh.load(folder / "risk.npz")
    assert risk.design_point == pytest.approx({"R": 20.4, "S": 15.4, "extra": 5}, rel=1e-4)
    assert risk.importance == pytest.approx({"R": 0.64, "S": 0.36}, abs=1e-4)


@pytest.mark.parametrize("method", ["form", "auto"])
def test_the_design_point_of_a_system_and_of_a_field(method):
    problem = plane(lambda a, b: {"first": a, "second": b})
    risk = dh.reliability(problem, dh.above("first", 3.5) | dh.below("second", -2.5), method)
    assert risk.design_point == pytest.approx({"a": 0, "b": -2.5}, abs=1e-3)

    k = dh.RandomField(mesh := line(20), 1.0, 0.1, dh.Exponential(5.0), variance=1.0, name="k")
    problem = rod(mesh, k, dh.RandomVariable(mesh, stats.norm(1, 1e-4), name="F"))
    risk = dh.reliability(problem, dh.above("tip", 1.3), method, cov=0.2)
    k.realize(risk.design_point["k"])
    assert problem.solve()["tip"] == pytest.approx(1.3, rel=1e-3) and risk.importance["k"] > 0.999


def test_the_second_moment_index_is_one_function_of_the_intervals():
    problem = plane(lambda a, b, k: k * (3 - a) + 0 * b, k=dh.Interval(1, 2))
    assert_allclose(list(dh.reliability(problem, FAILURE, "second-moment").index), 3, rtol=1e-6)
    problem = plane(lambda a, b, k: 1 + k - a - k * b, k=dh.Interval(0, 3))
    found = dh.reliability(problem, FAILURE, "second-moment").index
    assert_allclose(list(found), [1, 2**0.5], rtol=1e-6)


@pytest.mark.parametrize("method", ["form", "auto"])
def test_the_design_point_of_a_parallel_system_is_its_corner(method):
    problem = dh.FunctionProblem(lambda **x: x, {f"x{k}": Z for k in range(8)}, True)
    failure = (dh.above("x0", 2) & dh.below("x1", -1.5) & dh.below("x2", 3)) | dh.above("x3", 4.5)
    risk = dh.reliability(problem, failure, method, cov=0.2)
    assert_allclose(list(risk.design_point.values()), [2, -1.5, *[0] * 6], atol=1e-6)
    assert_allclose(list(risk.importance.values()), [0.64, 0.36, *[0] * 6], atol=1e-6)


@pytest.mark.serial
def test_the_edge_of_what_can_be_solved_is_learned():
    problem = plane(lambda a, b: np.where(b > 2, np.nan, 3 - a))
    cheap = dh.surrogate(problem, dh.Kriging(), 12, failure=FAILURE, unsolved="widen")
    risk, exact = dh.reliability(cheap, FAILURE, unsolved="widen"), 1 - Z.cdf(3) * Z.cdf(2)
    assert risk.probability.upper == pytest.approx(exact, rel=0.2) and exact in risk.confidence()


@pytest.mark.serial
def test_a_regressor_that_smooths_over_failed_runs_has_not_settled():
    problem = plane(lambda a, b: 3 - a - 6 * (abs(b - 1) < 0.04))  # 2 % of the samples
    with pytest.warns(UserWarning, match="not settled.*smooths over"):
        dh.surrogate(problem, dh.PolynomialChaos(1), 256, failure=FAILURE, added=8)


@pytest.mark.serial
def test_the_scatter_that_a_regressor_smooths_away_is_put_back():
    """A plane cannot follow the ripple, and by itself would be 3 % too low."""
    problem = plane(lambda a, b: 2 - a + 0.15 * np.sin(40 * b))
    exact = np.mean(special.ndtr(0.15 * np.sin(np.linspace(0, 2 * np.pi, 99, False)) - 2))
    found = []
    for seed in range(3):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            cheap = dh.surrogate(problem, dh.PolynomialChaos(1), 40, seed, failure=FAILURE)
            risk = dh.reliability(cheap, FAILURE, cov=0.01)
        plain = cheap.models["value"].predict(Z.rvs((10**6, 2), random_state=0))
        found.append(risk.probability.upper / np.mean(plain < 0))
    assert np.median(found) == pytest.approx(exact / special.ndtr(-2), abs=0.02)
