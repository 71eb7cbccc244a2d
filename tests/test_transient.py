"""Motion in time."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, assert_gradients, hold, line, solved
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def oscillator(mesh, k, outputs, force=None, **options):
    """A unit mass on a spring."""
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    options = {
        "duration": 2.0,
        "step": 0.02,
        "load": force * v * ufl.ds(mesh) if force else (),
    } | options
    forms = k * u.dx(0) * v.dx(0) * ufl.dx(mesh), u * v * ufl.ds(mesh)
    return dh.TransientProblem(*forms, w, hold(V), outputs=outputs(dh.at(w, 1.0)), **options)


@pytest.mark.parametrize("radius", [1.0, 0.5])
def test_second_order_convergence_with_damping_and_initial_values(radius):
    mesh, errors = line(2), []
    exact = np.exp(-0.2) * (np.cos(4) + 1.55 * np.sin(4))
    for step in (0.02, 0.01):
        start = {"displacement": lambda x: x[0], "velocity": 3 * ufl.SpatialCoordinate(mesh)[0]}
        problem = oscillator(
            mesh,
            4.01,
            lambda y: {"y": dh.at_time(y, 2)},
            step=step,
            damping=(0.2, 0),
            spectral_radius=radius,
            **start,
        )
        errors.append(solved(problem)[0] - exact)
    assert abs(errors[1]) < 3e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.05)


def test_gradients_against_differences():
    mesh = line(4)
    V, u, v = arguments(mesh)
    w, time, x = fem.Function(V), fem.Constant(mesh, 0.0), ufl.SpatialCoordinate(mesh)[0]
    k, p = dh.IntervalField(mesh, 1, 2), dh.IntervalVariable(mesh, 1, 2)
    problem = dh.TransientProblem(
        k * u.dx(0) * v.dx(0) * ufl.dx,
        (k + p) * u * v * ufl.dx,
        w,
        hold(V),
        damping=(0.1 * p, 0.01),
        load=[(ufl.cos(p * time) * k * v * ufl.dx, np.exp)],
        time=time,
        displacement=p**2 * x,
        velocity=p * x,
        duration=1,
        step=0.05,
        spectral_radius=0.6,
        outputs={"peak": dh.peak(k * w**2 * ufl.dx), "late": dh.at_time(dh.at(w, 0.6), 0.83)},
    )
    assert_gradients(problem, 1e-6, rtol=1e-5)


@pytest.mark.serial
@pytest.mark.long
def test_the_envelope_of_a_history(folder):
    mesh = line(1)
    result = dh.bounds(
        oscillator(
            mesh,
            dh.IntervalVariable(mesh, 4, 16),
            lambda y: {"y": dh.history(y, 2), "top": dh.peak(y)},
            1.0,
        )
    )
    times, lower, upper = result.envelope("y")
    k = np.linspace(4, 16, 1001)[:, None]
    exact = (1 - np.cos(np.sqrt(k) * times)) / k
    assert_allclose([lower, upper], [exact.min(axis=0), exact.max(axis=0)], atol=5e-4)
    assert_allclose(list(result["top"]), [2 / 16, 2 / 4], rtol=1e-3)
    assert len(result.plot_envelope("y", folder / "history.png").lines) == 2


@pytest.mark.serial
def test_a_peak_in_the_other_analyses():
    mesh = line(1)
    F, k = dh.RandomVariable(mesh, stats.norm(1, 0.1)), dh.IntervalField(mesh, 4, 5)
    problem = oscillator(mesh, k, lambda y: {"top": dh.peak(y)}, F, step=0.05)
    assert_allclose(list(dh.moments(problem)["top"].std), [0.04, 0.05], rtol=2e-3)
    box = dh.sample(problem, 4)["top"]
    assert_allclose(box.upper / box.lower, 1.25, rtol=2e-3)
    assert_allclose(
        list(dh.reliability(problem, dh.above("top", 0.6), "form").index), [2, 5], rtol=1e-2
    )


def test_bad_time_steps():
    mesh = line(1)
    with pytest.raises(ValueError, match="time step must be a positive"):
        oscillator(mesh, 1.0, lambda y: {"y": dh.peak(y)}, step=0)
    with pytest.raises(ValueError, match="outside 0 to 2"):
        oscillator(mesh, 1.0, lambda y: {"y": dh.at_time(y, 3)})
    with pytest.warns(UserWarning, match="too coarse"):
        oscillator(mesh, 400.0, lambda y: {"y": dh.peak(y)}, 1.0).solve()
