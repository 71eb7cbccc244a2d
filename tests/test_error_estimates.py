"""A stated error or confidence is one that the method has, also on flags and clipped values."""

import numpy as np
import pytest
import ufl
from models import ends, line, rod
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def normal(f, size=1):
    inputs = {f"x{k}": stats.norm() for k in range(size)}
    return dh.FunctionProblem(lambda **x: f(np.array(list(x.values()))), inputs, vectorized=True)


def test_a_clipped_output_is_solved_in_full():
    mesh = line(20)
    k = dh.RandomField(mesh, 1.0, 0.3, dh.Exponential(0.5), "lognormal", 6)
    stretch = ends(dh.sample(rod(mesh, k, 1.0), 40, method="full"))[0, :, 0]
    problem = rod(mesh, k, 1.0, lambda w: {"excess": dh.at(ufl.max_value(w - 1.3, 0), 1.0)})
    found = dh.sample(problem, 40)
    assert_allclose(found["excess"].lower, np.maximum(stretch - 1.3, 0), atol=1e-12)
    assert 0 < np.count_nonzero(found["excess"].lower) < 10
    with pytest.raises(ValueError, match="flag or a clipped value"):
        dh.sample(problem, 40, method="reduced")


@pytest.mark.serial
@pytest.mark.parametrize(
    ("f", "size", "mean", "std"),
    [  # with φ and Φ at 2: 1 − Φ; Φ(1 − Φ); and the moments of a normal that is censored there
        (lambda x: 1.0 * (x[0] > 2), 1, 0.0227501, 0.149106),
        (lambda x: np.minimum(x[0], 2), 1, -0.0084907, 0.979896),
        (lambda x: x[0] + x[1] - np.minimum(x[1], 2), 2, 0.0084907, 1.002844),
        (lambda x: np.minimum(x.sum(axis=0) / 2, 2), 4, -0.0084907, 0.979896),
    ],
)
def test_a_quadrature_does_not_state_an_error_of_zero(f, size, mean, std, recwarn):
    found = dh.moments(normal(f, size), "chaos")
    stated = float(found.notes[0].split(" by ")[-1].split()[0])
    missed = max(abs(found["value"].mean.lower - mean), abs(found["value"].std.lower - std)) / std
    assert stated > 0
    assert missed < 3 * stated or "not converged" in str(recwarn.pop().message)


@pytest.mark.serial
def test_an_expansion_and_a_sample_that_see_no_change_say_so():
    rare = normal(lambda x: 1.0 * (x[0] > 3))
    with pytest.warns(UserWarning, match="cannot see the changes"):
        dh.moments(rare)
    assert "probability below about 0.03" in str(dh.sample(rare, 100))
    assert dh.moments(normal(lambda x: 2 + 0 * x[0]))["value"].std.upper == 0


@pytest.mark.serial
@pytest.mark.parametrize("method", ["auto", "subset"])
def test_a_failure_that_the_margin_gives_no_hint_of(method):
    inputs = {"u": stats.uniform(), "x": stats.norm()}
    problem = dh.FunctionProblem(lambda u, x: u + 20 * np.maximum(x - 3.5, 0), inputs, True)
    exact = stats.norm.sf(3.5 + (2 - np.linspace(0, 1, 1001)) / 20).mean()
    for seed in range(4):
        risk = dh.reliability(problem, dh.above("value", 2.0), method, seed, cov=0.1)
        assert exact in risk.confidence(0.999) and risk.cov < 0.11
    hidden = normal(lambda x: np.where(np.abs(x[0] - 1) < 1e-6, 9.0, np.tanh(x[0])))
    risk = dh.reliability(hidden, dh.above("value", 2.0), method)
    assert 2e-6 * stats.norm.pdf(1) < risk.confidence().upper < 1e-3


@pytest.mark.serial
@pytest.mark.parametrize(("size", "around"), [(6, 6), (12, 5)])
def test_failure_all_around_the_mean(size, around):
    problem = normal(lambda x: np.sum(x[:around] ** 2, axis=0), size)
    failure = dh.above("value", stats.chi2.isf(1e-4, around))
    risks = [dh.reliability(problem, failure, seed=seed, cov=0.1) for seed in range(20)]
    assert sum(1e-4 in risk.confidence(0.95) for risk in risks) >= 17


@pytest.mark.serial
def test_a_surrogates_error_covers_its_tails():
    def lognormal(mean, cov):
        return stats.lognorm(np.sqrt(np.log1p(cov**2)), scale=mean / np.sqrt(1 + cov**2))

    def response(k, m, z):
        return ((k - 0.75 * m) ** 2 + z**2) ** -0.5

    inputs = {"k": lognormal(1, 0.08), "m": lognormal(1, 0.05), "z": lognormal(0.05, 0.2)}
    cheap = dh.surrogate(dh.FunctionProblem(response, inputs, True), dh.Kriging(), 60)
    x = np.array([law.rvs(4000, random_state=k) for k, law in enumerate(inputs.values())])
    actual = np.sqrt(np.mean((cheap.models["value"].predict(x.T) - response(*x)) ** 2))
    assert cheap.error["value"] > 0.5 * actual / response(*x).std()


@pytest.mark.serial
@pytest.mark.parametrize(
    ("limit", "added", "words"), [(2.0, 10, "still moved"), (50.0, 30, "is 0")]
)
def test_a_surrogate_that_has_not_settled_warns(limit, added, words):
    problem = normal(lambda x: np.abs(np.sin(3 * x[0])) + np.tanh(x[1]) * 1.2, 2)
    with pytest.warns(UserWarning) as told:
        cheap = dh.surrogate(
            problem, dh.Kriging(0), 20, failure=dh.above("value", limit), added=added
        )
    assert any(f"not settled: its failure probability {words}" in str(x.message) for x in told)
    assert "not settled" in str(dh.moments(cheap, "sampling", samples=8))
