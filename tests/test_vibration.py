"""Harmonic and random vibration."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, assert_gradients, hold, line, solved
from numpy.testing import assert_allclose
from scipy import integrate, signal, stats

import dolfinx_hybrid as dh

WHITE = dh.spectra.white_noise(2.0)


def one_mass(mesh, k):
    """The model of a unit mass on a spring, its load, and its output."""
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    forms = k * u.dx(0) * v.dx(0) * ufl.dx(mesh), u * v * ufl.ds(mesh)
    return (*forms, w, hold(V)), v * ufl.ds(mesh), {"y": dh.at(w, 1.0)}


def shaken(mesh, k, c, spectrum=WHITE, mean=None):
    model, load, outputs = one_mass(mesh, k)
    return dh.RandomVibrationProblem(
        *model, (c, 0), [load], spectrum, mean and mean * load, outputs
    )


@pytest.mark.parametrize(("k", "zeta"), [(1e-6, 0.005), (1e12, 2.0), (9.0, 0.005)])
def test_one_mass_under_white_noise(k, zeta):
    c = 2 * zeta * k**0.5
    problem = shaken(line(2), k, c, mean=3.0)
    assert_allclose(solved(problem), [3 / k, np.pi / (k * c), np.pi / c], rtol=1e-6)
    assert_allclose(problem.response_spectrum("y", k**0.5), 2 / (c**2 * k))


@pytest.mark.serial
def test_ready_made_spectra():
    for spectrum, top in [
        (dh.spectra.kanai_tajimi(1, 15, 0.6), np.inf),
        (dh.spectra.table([2.9, 3, 3.01], [0, 5, 1]), 3.01),
    ]:
        parts = [(0, 2.9), (2.9, 3), (3, top)]
        expected = sum(
            integrate.quad(lambda w, G=spectrum: G(w) / ((9 - w * w) ** 2 + w * w), *x)[0]
            for x in parts
        )
        assert_allclose(solved(shaken(line(1), 9.0, 1.0, spectrum))[1], expected, rtol=1e-6)
    wind = dh.spectra.Davenport(25, [10], [2], drag=0.5, density=1)
    assert_allclose(
        integrate.quad(lambda w: wind(w)[0, 0], 0, np.inf)[0], 25**2 * 6 * 0.03 * 25**2, rtol=1e-6
    )


@pytest.mark.serial
def test_a_simulation_confirms_the_variance_and_the_crossings():
    step, count = 0.02, 4_000_000
    force = np.random.default_rng(0).normal(0, np.sqrt(2 * np.pi / step), count)
    top, bottom, _ = signal.cont2discrete(([1], [1, 1.2, 9]), step)
    y = signal.lfilter(top[0], bottom, force)
    problem = shaken(line(1), 9.0, 1.2)
    assert_allclose(solved(problem)[1], y.var(), rtol=0.02)
    rate = np.mean((y[:-1] < 1) & (y[1:] >= 1)) / step
    assert_allclose(
        -np.log(dh.first_passage(problem, "y", 1.0, 1.0).reliability.lower), rate, rtol=0.03
    )


@pytest.mark.serial
def test_vanmarckes_correction_on_two_sides():
    zeta, beta = 0.02, 3.0
    problem, barrier = shaken(line(1), 1.0, 2 * zeta), beta * np.sqrt(np.pi / (2 * zeta))
    result = dh.first_passage(problem, "y", barrier, 300.0, two_sided=True, crossings="vanmarcke")
    q = np.sqrt(1 - (1 - 2 / np.pi * np.arcsin(zeta)) ** 2 / (1 - zeta**2))
    rate = -np.expm1(-np.sqrt(np.pi / 2) * q**1.2 * beta) / np.expm1(beta**2 / 2) / np.pi
    assert_allclose(list(result.reliability), np.exp(-300 * rate), rtol=1e-5)


def test_two_unequal_barriers_add_their_rates(folder):
    problem, std = shaken(line(1), 1.0, 0.04), np.sqrt(np.pi / 0.04)
    dh.first_passage(problem, "y", (-3 * std, 4 * std), 300.0).save(folder / "passage.npz")
    result = dh.load(folder / "passage.npz")
    for found, betas in (result.reliability, [3, 4]), (result.at((-4 * std, 2.5 * std)), [4, 2.5]):
        rate = np.exp(-np.square(betas) / 2).sum() / (2 * np.pi)
        assert_allclose(list(found), np.exp(-300 * rate), rtol=1e-4)
    assert "[" in str(result)
    with pytest.raises(ValueError, match="lower one first"):
        dh.first_passage(problem, "y", (1.0, -1.0), 300.0)


def test_many_modes_against_differences_and_a_direct_solve():
    mesh = line(80)
    V, u, v = arguments(mesh)
    w, k, p = fem.Function(V), dh.IntervalField(mesh, 1, 2), dh.IntervalVariable(mesh, 1, 2)
    forms = k * u.dx(0) * v.dx(0) * ufl.dx, p * u * v * ufl.dx, w, hold(V)

    def lagged(omega):
        delay = np.array([1, np.exp(-0.3j * omega)])
        return np.outer(delay, delay.conj()) * np.exp(-omega / 3)

    loads, outputs = [p * v * ufl.dx, v * ufl.ds], {"y": dh.at(k * w + p, 0.503)}
    problem = dh.RandomVibrationProblem(
        *forms, 0.2 * p * u * v * ufl.ds, loads, lagged, k * v * ufl.dx, outputs
    )
    assert_gradients(problem, 1e-4, rtol=1e-4)
    problem.study(None)
    assert problem.direct_error < 1e-5


def test_a_damper_that_acts_on_modes_which_the_load_does_not_excite():
    V, u, v = arguments(line(60), shape=(2,))
    w, viscosity = fem.Function(V), fem.Constant(V.mesh, 1e-4)
    forms = ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(u, v) * ufl.dx, w, hold(V)
    damper = viscosity * (u[0] + u[1]) * (v[0] + v[1]) * ufl.ds
    given = {"load": v[0] * ufl.ds, "frequencies": [0.1], "outputs": {"y": w[0] * ufl.ds}}
    problem = dh.HarmonicProblem(*forms, damping=damper, **given)
    dh.bounds(problem)
    viscosity.value, omega = 1.0, 0.2 * np.pi
    with pytest.raises(RuntimeError, match="modes miss a direct solve"):
        dh.bounds(problem)
    # Each bar's end has the dynamic stiffness s. The modes leave out the second bar.
    s, c = omega / np.tan(omega), 1j * omega
    exact = (s + c) / (s * (s + 2 * c))
    assert_allclose(problem.direct_error, abs(1 / (s + c) / exact - 1), rtol=1e-3)


@pytest.mark.parametrize("kind", [dh.IntervalVariable, dh.IntervalField])
def test_a_resonance_inside_the_interval(kind):
    mesh = line(2)
    model, load, outputs = one_mass(mesh, kind(mesh, 30, 55))
    problem = dh.HarmonicProblem(
        *model, damping=(0.02, 0), load=load, frequencies=[1], outputs=outputs
    )
    least = 1 / np.hypot(55 - 4 * np.pi**2, 0.04 * np.pi)
    assert_allclose(list(dh.bounds(problem)["y@1"]), [least, 1 / (0.04 * np.pi)], rtol=1e-6)


def test_first_passage_against_the_closed_form(folder):
    mesh = line(2)
    problem = shaken(mesh, dh.IntervalField(mesh, 8, 10, name="k"), 1.0, mean=9.0)
    result, k = dh.first_passage(problem, "y", 3.0, 50.0), np.array([8, 10])
    count = 50 * np.sqrt(k) / (2 * np.pi)
    assert_allclose(
        list(result.reliability),
        np.exp(-count * np.exp(-((3 - 9 / k) ** 2) * k / (2 * np.pi))),
        rtol=1e-6,
    )
    assert_allclose(
        list(result.fractile(0.9))[::-1],
        9 / k + np.sqrt(2 * np.pi / k * np.log(count / -np.log(0.9))),
        rtol=1e-6,
    )
    assert (
        result.at(0.5) == dh.first_passage(problem, "y", 0.5, 1e-3).reliability == dh.Interval(0, 0)
    )
    result.save(folder / "result")
    assert str(dh.load(folder / "result")) == str(result)
    WORLD.barrier()


@pytest.mark.serial
def test_random_parameters_go_through_sample():
    mesh = line(1)
    box = dh.sample(
        shaken(mesh, dh.RandomVariable(mesh, stats.lognorm(0.1)), 1.0), 5, rule="random"
    )["y.variance"]
    assert_allclose(
        box.lower, np.pi * np.exp(-0.1 * np.random.default_rng(0).standard_normal(5)), rtol=1e-6
    )


@pytest.mark.serial
def test_the_interval_product():
    a, b, c = (dh.Unitary.of(dh.Interval(-r, r)) for r in (2, 1, 1))
    assert ((10 + a + b) * (10 - a + c)).bounds == dh.Interval(71, 121)


def test_bad_input():
    mesh = line(1)
    for arguments_, message in [
        ((1.0, 0), "no damping"),
        ((1.0, 1.0, lambda w: np.eye(2)), r"shape \(1, 1\)"),
        ((1.0, 1.0, lambda w: 1j), "not Hermitian"),
        ((1.0, 1.0, lambda w: 2 - w), "not positive semidefinite"),
        ((1.0, 1.0, lambda w: w), "does not converge"),
        ((1.0, 1.0, lambda w: 1 / w), "does not converge"),
    ]:
        with pytest.raises(ValueError, match=message):
            shaken(mesh, *arguments_).solve()
    problem = shaken(mesh, dh.IntervalField(mesh, 0.9, 1.1), 0.01)
    with pytest.raises(ValueError, match="duration must be a positive"):
        dh.first_passage(problem, "y", 1.0, 0)
    with pytest.raises(ValueError, match="series of IRSE does not converge"):
        dh.bounds(problem, method="irse")
