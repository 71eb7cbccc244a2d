"""Fields from synthetic readings, and spatial dependence."""

import numpy as np
import pytest
import ufl
from models import WORLD, by_position, line, rod
from numpy.testing import assert_allclose
from scipy import signal

import dolfinx_hybrid as dh


@pytest.mark.parametrize("seed", range(3))
def test_the_envelope_holds_every_reading(seed, folder):
    random = np.random.default_rng(seed)
    x = np.repeat(random.random(20), 2)
    y = 200 + 50 * x + random.normal(size=40)
    field = dh.IntervalField.from_measurements(line(10), x, y, margin=0.5)
    lower, upper = (by_position(end)[(10 * x).astype(int)] for end in (field.lower, field.upper))
    assert np.all((lower + 0.5 <= y) & (y <= upper - 0.5))
    assert np.max(upper - lower) < np.ptp(y) / 2  # it follows the trend
    assert len(field.measured.plot(folder / f"{WORLD.rank}.png").lines) == 1


def test_readings_on_a_mesh_of_two_cells():
    """On three ranks, one of them owns no cell."""
    x = (np.arange(40) + 0.5) / 40
    mesh, y = line(2), 5 + x + 0.01 * np.random.default_rng(0).normal(size=40)
    limits = dh.IntervalField.from_measurements(mesh, x, y, length=0.5)
    assert np.all(by_position(limits.lower) <= y.reshape(2, -1).min(axis=1))
    assert np.all(by_position(limits.upper) >= y.reshape(2, -1).max(axis=1))
    field = dh.RandomField.from_measurements(mesh, x, y, terms=2)
    assert_allclose(by_position(field.realize(np.ones(2))), [5.25, 5.75], atol=0.06)


def skewed():
    random = np.random.default_rng(0)
    x = random.random(200)
    return x, np.exp(2 + np.sin(5 * x) + 0.3 * random.normal(size=200))


def limits_at(field, x):
    return (by_position(end)[(12 * x).astype(int)] for end in (field.lower, field.upper))


@pytest.mark.parametrize("cells", [12, 2])
def test_the_envelope_of_positive_readings_is_positive(cells):
    x, y = skewed()
    field = dh.IntervalField.from_measurements(line(cells), x, y)
    lower, upper = (by_position(end)[(cells * x).astype(int)] for end in (field.lower, field.upper))
    assert np.all((0.1 * y.min() < lower) & (lower <= y) & (y <= upper))
    free = dh.IntervalField.from_measurements(line(cells), x, y, floor=-np.inf)
    assert by_position(free.lower).min() < 0


def test_a_floor_and_a_ceiling():
    x, y = skewed()
    field = dh.IntervalField.from_measurements(line(12), x, y, floor=1, ceiling=45, margin=20)
    lower, upper = limits_at(field, x)
    assert (lower.min(), upper.max()) == pytest.approx((1, 45))
    assert np.all((lower <= y) & (y <= upper))
    shifted = dh.IntervalField.from_measurements(line(12), x, y - y.min())
    assert by_position(shifted.lower).min() == 0
    with pytest.raises(ValueError, match="past floor=5 or ceiling=inf"):
        dh.IntervalField.from_measurements(line(12), x, y, floor=5)


def test_statistics_are_estimated_and_the_field_is_conditioned():
    x = (np.arange(0, 400, 2) + 0.5) / 400
    y = 10 + 2 * np.linalg.cholesky(np.exp(-np.abs(x[:, None] - x) / 0.01)) @ np.random.default_rng(
        1
    ).normal(size=200)
    mesh = line(400)
    field = dh.RandomField.from_measurements(mesh, x, y, terms=30)
    assert_allclose([field.measured.mean, field.measured.std], [10, 2], rtol=0.25)
    assert 0.005 < field.measured.length < 0.02
    drawn = by_position(field.realize(np.random.default_rng(0).normal(size=30)))
    assert np.std(drawn[::2] - y) < 0.2 * np.std(y)
    with pytest.warns(UserWarning, match="too few.*IntervalField"):
        dh.RandomField.from_measurements(mesh, x[:12], np.sort(y[:12]), terms=5)


@pytest.mark.serial
def test_thousands_of_readings():
    """An autoregression has an exponential correlation, here of length 0.02."""
    x, step = (np.arange(5000) + 0.5) / 5000, np.exp(-1 / 100)
    shocks = np.random.default_rng(0).normal(0, np.sqrt(1 - step**2), 5000)
    y = 10 + signal.lfilter([1], [1, -step], shocks)
    field = dh.RandomField.from_measurements(line(200), x, y, terms=10)
    assert_allclose([field.measured.std, field.measured.length], [1, 0.02], rtol=0.35)
    assert np.std(by_position(field) - y[12::25]) < 0.05


@pytest.mark.paired
def test_a_length_leads_from_independent_cells_to_one_interval():
    mesh, widths = line(8), []
    sign = ufl.sign(ufl.sin(4 * np.pi * ufl.SpatialCoordinate(mesh)[0]))
    for length in (1e-3, 0.03, 0.3, 1e4):
        give = dh.IntervalField(mesh, 1, 2, length=length)
        widths.append(
            np.ptp(
                list(
                    dh.bounds(
                        rod(mesh, 1 / give, 1.0, lambda w: {"y": sign * w.dx(0) * ufl.dx(degree=0)})
                    )["y"]
                )
            )
        )
    assert_allclose([widths[0], widths[1], widths[3]], [1, 1, 0], atol=1e-4)
    assert 0.05 < widths[2] < 0.8


def test_an_interval_correlation_length():
    mesh = line(40)
    give = dh.RandomField(mesh, 1, 0.1, dh.Exponential(dh.Interval(0.2, 2)), terms=10, name="give")
    item, length = dh.moments(rod(mesh, 1 / give, 1.0))["tip"], np.array([0.2, 2])
    assert_allclose(
        list(item.std), 0.1 * np.sqrt(2 * length * (1 + length * np.expm1(-1 / length))), rtol=2e-3
    )
    assert item.std_at["upper"]["give"]["length"] == pytest.approx(2)
