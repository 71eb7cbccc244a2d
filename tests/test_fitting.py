"""The statistics that readings give a random field, and its conditioning, against dense algebra."""

import numpy as np
import pytest
from dolfinx import mesh as dmesh
from models import WORLD, by_position, line, square
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal, stats
from scipy.spatial.distance import cdist

import dolfinx_hybrid as dh
from dolfinx_hybrid.parameters.fitting import FieldEstimate
from dolfinx_hybrid.parameters.readings import Readings

pytestmark = pytest.mark.filterwarnings("error")


def covariance(x, y, length, std=1.0):
    return std**2 * np.exp(-cdist(x / length, y / length))


def of_readings(x, length, std=1.0, noise=0.0):
    return covariance(x, x, length, std) + (noise**2 + 1e-10 * std**2) * np.eye(len(x))


def drawn(x, length, noise=0.0):
    root = np.linalg.cholesky(of_readings(x, length, noise=noise))
    return 10 + root @ np.random.default_rng(1).normal(size=len(x))


def scattered(count, axes=2):
    return np.random.default_rng(0).random((count, axes))


def boreholes(holes, readings, axes=3):
    depths = np.linspace(0, 1, readings)
    return np.array([(*top, z) for top in scattered(holes, axes - 1) for z in depths])


def fitted(x, y):
    """On a coarse mesh of the readings' box."""
    create = dmesh.create_box if x.shape[1] == 3 else dmesh.create_rectangle
    mesh = create(WORLD, [x.min(axis=0), x.max(axis=0)], [3] * x.shape[1])
    return dh.RandomField.from_measurements(mesh, x, y).measured


@pytest.mark.serial
def test_the_fit_is_the_peak_of_the_likelihood():
    x = scattered(60)
    y = drawn(x, 0.3, noise=0.3)
    x = np.r_[x, x[np.argsort(y)[-5:]].repeat(6, axis=0) + 0.03 * scattered(30)]  # near the highest
    y = drawn(x, 0.3, noise=0.3)

    def surprise(p):
        mean, std, length, noise = p
        return -stats.multivariate_normal.logpdf(y - mean, cov=of_readings(x, length, std, noise))

    peak = optimize.minimize(surprise, [10, 1, 0.3, 0.3], bounds=[(0.01, 20)] * 4).x
    fit = fitted(x, y)
    assert isinstance(fit.length, float)
    assert_allclose([fit.mean, fit.std, fit.length, fit.noise], peak, rtol=0.01)
    assert y.mean() > 1.01 * peak[0]  # so the plain average would not pass


def test_units_origin_and_order_do_not_matter():
    x = scattered(80)
    y = drawn(x, 0.3, noise=0.3)
    fit, other = fitted(x, y), fitted((7e6 + 50 * x)[::-1], 1e-9 * y[::-1])
    assert_allclose(
        [1e9 * other.mean, 1e9 * other.std, other.length / 50, 1e9 * other.noise],
        [fit.mean, fit.std, fit.length, fit.noise],
        rtol=1e-5,
    )
    assert len(set(WORLD.allgather((fit.mean, fit.std, fit.length, fit.noise)))) == 1


@pytest.mark.serial
@pytest.mark.parametrize(("holes", "readings"), [(10, 25), (12, 60)])
def test_boreholes_give_one_length_in_plan_and_one_in_depth(holes, readings):
    x, length = boreholes(holes, readings), np.array([0.5, 0.5, 0.06])
    y = drawn(x, length)

    def surprise(p):
        mean, std, plan, depth = p
        root = linalg.cholesky(of_readings(x, np.array([plan, plan, depth]), std), lower=True)
        z = linalg.solve_triangular(root, y - mean, lower=True)
        return z @ z / 2 + np.log(root.diagonal()).sum()

    peak = optimize.minimize(surprise, [10, 1, 0.5, 0.06], bounds=[(0.01, 20)] * 4)
    fit = fitted(x, y)
    assert fit.length[0] == fit.length[1] > 5 * fit.length[2]
    # Within the 95 % confidence interval of even a single number.
    assert surprise([fit.mean, fit.std, *fit.length[1:]]) < peak.fun + 1.92


@pytest.mark.serial
def test_boreholes_too_far_apart_leave_the_length_in_plan_open():
    x = boreholes(4, 40) * (1000, 1000, 20)
    with pytest.warns(UserWarning, match="do not show the correlation length along x and y"):
        assert fitted(x, drawn(x, 2.0)).length == pytest.approx(2, rel=0.5)


def test_scatter_with_no_correlation_is_not_written_off_as_noise():
    x = boreholes(6, 20)
    y = np.random.default_rng(0).normal(100, 20, len(x))
    with pytest.warns(UserWarning, match="no correlation.*scatter from noise"):
        fit = fitted(x, y)
    assert_allclose([fit.mean, fit.std, fit.noise], [100, 20, 0], rtol=0.03, atol=0.01)


@pytest.mark.serial
def test_much_noise_is_doubted_unless_repeated_readings_show_it():
    x = scattered(300)
    with pytest.warns(UserWarning, match="most of the readings' scatter is taken as noise"):
        fitted(x, drawn(x, 0.3, noise=1.5))
    x = x[:100].repeat(3, axis=0)
    assert fitted(x, drawn(x, 0.3, noise=1.5)).noise == pytest.approx(1.5, rel=0.15)


@pytest.mark.serial
def test_rows_that_are_listed_twice_do_not_hide_the_noise():
    x = scattered(150)
    y = drawn(x, 0.3, noise=0.5)
    assert fitted(np.r_[x, x[:50]], np.r_[y, y[:50]]).noise == pytest.approx(0.5, rel=0.3)


def test_too_few_readings_are_refused_on_every_rank():
    with pytest.raises(ValueError, match="4 distinct points"):
        dh.RandomField.from_measurements(line(2), np.arange(8) // 2 / 4, np.arange(8.0))


@pytest.mark.serial
def test_a_length_far_below_the_spacing_of_any_subsample():
    """An autoregression has an exponential correlation, here over 5 of 30,000 steps."""
    count, step = 30_000, np.exp(-1 / 5)
    shocks = np.random.default_rng(0).normal(0, np.sqrt(1 - step**2), count)
    y = signal.lfilter([1], [1, -step], shocks)
    fit = dh.RandomField.from_measurements(line(4), np.arange(count) / count, y).measured
    assert_allclose([fit.std, fit.length * count], [1, 5], rtol=0.15)
    assert fit.mean == pytest.approx(y.mean(), abs=0.005)


def kriging(fit, cells):
    """The textbook's mean and covariance."""
    x, length = fit.readings.points, np.array(fit.length)
    links = covariance(x, cells, length, fit.std)
    weights = linalg.cho_solve(linalg.cho_factor(of_readings(x, length, fit.std, fit.noise)), links)
    mean = fit.mean + (fit.readings.values - fit.mean) @ weights
    return mean, covariance(cells, cells, length, fit.std) - links.T @ weights


def centres(field):
    """In the order of `by_position`."""
    x = field.cells.centres
    return np.column_stack([by_position(field.cells.function(along, "x")) for along in x.T])


@pytest.mark.parametrize(
    ("distribution", "terms"), [("gaussian", 72), ("gaussian", None), ("lognormal", None)]
)
def test_a_conditioned_field_has_krigings_covariance(distribution, terms):
    x = np.r_[scattered(60), scattered(10)]  # some are read twice
    y = drawn(x, 0.3, noise=0.2)
    to_field, to_gaussian = (np.exp, np.log) if distribution == "lognormal" else (np.array,) * 2
    field = dh.RandomField.from_measurements(
        square(6), x, to_field(y), distribution=distribution, terms=terms
    )
    mean, expected = kriging(field.measured, centres(field))
    assert_allclose(to_gaussian(by_position(field.realize(np.zeros(72)))), mean)
    parts = np.array([to_gaussian(by_position(field.realize(xi))) - mean for xi in np.eye(72)])
    assert_allclose(parts.T @ parts, expected, atol=1e-7)


SURVEYS = {
    "1,500 readings, few cells": (scattered(1500), 0.2, 6),
    "2,400 readings, few cells": (scattered(2400), 0.2, 6),
    "2,400 in boreholes": (boreholes(6, 400, axes=2), (0.5, 0.05), 36),
    "100 readings": (scattered(100), 0.2, 36),
}


@pytest.mark.parametrize("survey", SURVEYS)
def test_krigings_covariance_with_many_readings_or_cells(survey, monkeypatch):
    x, length, n = SURVEYS[survey]
    fit = FieldEstimate(10.0, 1.0, length, 0.4, Readings(x, drawn(x, np.array(length), 0.4)))
    monkeypatch.setattr("dolfinx_hybrid.parameters.random_field.statistics_of", lambda *_: fit)
    field = dh.RandomField.from_measurements(square(n), x, fit.readings.values)
    own = field.cells.centres[: field.cells.owned]
    cells = np.vstack(WORLD.allgather(own))
    mean, expected = kriging(fit, cells)
    found = np.hstack(WORLD.allgather(field.present()[: len(own)]))
    assert np.abs((found - mean) / np.sqrt(expected.diagonal())).max() < 0.05

    # The average, and some single cells.
    weights = np.vstack([np.ones(len(cells)), np.eye(len(cells))[:: len(cells) // 20]])
    start = WORLD.scan(len(own)) - len(own)
    gradients = np.zeros((len(weights), field.cells.count))
    gradients[:, : len(own)] = weights[:, start : start + len(own)]
    xi, t = np.zeros((1, field.terms)), np.zeros((1, 0))
    slopes = WORLD.allreduce(field.pullback_random(xi, t, gradients))
    stds = np.sqrt(np.einsum("ki,ij,kj->k", weights, expected, weights))
    assert_allclose(np.linalg.norm(slopes, axis=1), stds, rtol=0.02)
