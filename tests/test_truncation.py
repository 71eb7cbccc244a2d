"""What a truncation loses, against dense algebra on the whole field."""

import warnings

import numpy as np
import pytest
from models import WORLD, line, pulled, rod
from scipy import special

import dolfinx_hybrid as dh

CELLS = 100
X = (np.arange(CELLS) + 0.5) / CELLS
WHOLE = np.exp(-abs(X[:, None] - X) / 0.5)


@pytest.fixture(autouse=True)
def no_false_alarm():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The truncation")
        yield


def kept(terms):
    sizes, modes = np.linalg.eigh(WHOLE)
    return modes[:, -terms:] * sizes[-terms:] @ modes[:, -terms:].T


def weakest(mesh, **options):
    """The greatest strain of a bar under unit stress."""
    E = dh.RandomField(mesh, 1.0, 0.3, dh.Exponential(0.5), "lognormal", name="E", **options)
    return rod(mesh, E, 1.0, lambda w: {"tip": dh.at(w, [1.0]), "peak": dh.maximum(w.dx(0))})


def peaks(covariance):
    sizes, modes = np.linalg.eigh(covariance)
    g = np.random.default_rng(0).normal(size=(40_000, CELLS)) * np.sqrt(abs(sizes)) @ modes.T
    s = np.sqrt(np.log1p(0.3**2))
    return np.exp(s**2 / 2 - s * g.min(axis=1))


@pytest.mark.parametrize(
    "analysis", [dh.moments, lambda p: dh.sensitivity(p, 256), lambda p: dh.sample(p, 256)]
)
def test_an_average_loses_little_and_raises_no_alarm(analysis):
    mesh = line(CELLS)
    load = dh.RandomField(mesh, 1.0, 0.001, dh.Exponential(0.5), terms=4)
    result = analysis(pulled(mesh, load))
    lost = np.sqrt(X @ (WHOLE - kept(4)) @ X / (X @ kept(4) @ X))
    assert result.truncation["tip"] == pytest.approx(lost, rel=0.05)
    assert "truncation" in result.rows()[0] and not any("truncat" in x for x in result.notes)


def test_a_peak_is_warned_of_and_the_whole_field_mends_it(folder):
    mesh, whole, cut = line(CELLS), peaks(WHOLE), peaks(kept(4))
    with pytest.warns(UserWarning, match=r"matters to 'peak'.*RandomField 'E'.*variance=1\.0"):
        result = dh.sample(weakest(mesh, terms=4), 400)
    shift = (whole.mean() - cut.mean()) / cut.std()
    assert shift / 2 < result.truncation["peak"] < 2 * shift and result.truncation["tip"] < 0.15
    result.save(folder / "result.npz")
    WORLD.barrier()
    assert dh.load(folder / "result.npz").truncation == result.truncation
    mended = dh.sample(weakest(mesh, variance=1.0), 400)
    assert mended["peak"].mean.upper == pytest.approx(whole.mean(), abs=3 * whole.std() / 20)


@pytest.mark.serial
@pytest.mark.parametrize("terms", [4, 12])
def test_the_factor_on_the_probability_of_a_peak(terms):
    whole, cut = peaks(WHOLE), peaks(kept(terms))
    limit = np.quantile(whole, 0.99)
    E = dh.RandomField(line(CELLS), 1.0, 0.3, dh.Exponential(0.5), "lognormal", terms)
    problem = dh.FunctionProblem(lambda E: 1 / E.x.array.min(), {"E": E})
    with pytest.warns(UserWarning, match="times as large"):
        found = dh.reliability(problem, dh.above("value", limit), cov=0.2)
    assert 0.5 < found.truncation["probability"] * np.mean(cut > limit) / 0.01 < 2


@pytest.mark.parametrize("method", ["second-moment", "form"])
def test_the_factor_on_the_probability_of_a_sum(method):
    mesh = line(CELLS)
    load = dh.RandomField(mesh, 1.0, 0.001, dh.Exponential(0.5), terms=2)
    std, whole = (0.001 * np.sqrt(X @ c @ X) / CELLS for c in (kept(2), WHOLE))
    found = dh.reliability(pulled(mesh, load), dh.above("tip", 0.5 + 4 * std), method)
    factor = special.ndtr(-4 * std / whole) / special.ndtr(-4)
    assert found.truncation["probability"] == pytest.approx(factor, rel=0.02)


@pytest.mark.serial
def test_a_model_that_fails_on_the_whole_field_keeps_its_answer():
    def smooth_only(g):
        if np.abs(np.diff(g.x.array, 2)).max() > 0.1:
            raise ValueError("too rough")
        return g.x.array.mean()

    g = dh.RandomField(line(CELLS), 0.0, 1.0, dh.Exponential(0.5), terms=2)
    with pytest.warns(UserWarning, match="may matter"):
        result = dh.sample(dh.FunctionProblem(smooth_only, {"g": g}), 256)
    assert result["value"].upper.std() == pytest.approx(kept(2).mean() ** 0.5, rel=0.05)
