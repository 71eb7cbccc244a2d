"""Transients and sweeps on a reduced basis, against full solves and closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, ends, hold, line, stress, strip
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def sheet(kind, damper=False, intervals=False):
    V, u, v = arguments(mesh := strip(12, 3), shape=(2,))
    w, E = fem.Function(V), dh.RandomField(mesh, 2e11, 2e10, dh.Exponential(2.0), "lognormal", 4)
    rho, push = 7850.0, 1e6
    if intervals:
        rho, push = dh.IntervalField(mesh, 7700, 8000), dh.IntervalVariable(mesh, 0.9e6, 1e6)
        E = E * dh.IntervalVariable(mesh, 0.98, 1.02)
    K, M = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx, rho * ufl.inner(u, v) * ufl.dx
    damping = 1e5 * u[1] * v[1] * ufl.ds + 1e-4 * K if damper else (5.0, 1e-4)
    outputs = {"tip": dh.at(w[1], (4, 0.5)), "stress": dh.at(stress(w, E, 0.3)[0, 0], (0.4, 0.9))}
    model, load = (K, M, w, hold(V)), push * v[1] * ufl.ds
    if kind == "harmonic":
        return dh.HarmonicProblem(
            *model, damping=damping, load=load, frequencies=[30, 200], outputs=outputs
        )
    outputs = {"tip": dh.peak(outputs["tip"]), "stress": dh.at_time(outputs["stress"], 0.0123)}
    span = {"duration": 0.02, "step": 4e-4, "spectral_radius": 0.8, "outputs": outputs}
    return dh.TransientProblem(
        *model, damping=damping, load=[(load, lambda t: min(200 * t, 1))], **span
    )


@pytest.mark.parametrize("damper", [True, False])
@pytest.mark.parametrize("kind", ["harmonic", "transient"])
def test_samples_are_within_the_tolerance_of_full_solves(kind, damper):
    problem = sheet(kind, damper)
    found = dh.sample(problem, 24, method="reduced")
    assert found.method == "reduced" and found.solves < 10
    assert_allclose(ends(found), ends(dh.sample(problem, 24, method="full")), rtol=1e-4)


@pytest.mark.parametrize("damper", [True, False])
@pytest.mark.parametrize("kind", ["harmonic", "transient"])
def test_gradients_agree_with_differences(kind, damper):
    problem = sheet(kind, damper, intervals=True)
    inputs, rows = problem.inputs, np.arange(2)
    model = problem.study(np.random.default_rng(0).normal(size=(2, 4))).reduce(1e-4)
    t, direction = inputs.scattered(2)
    ahead, behind = (model.evaluate(rows, (t + x * direction)[None])[0] for x in (1e-3, -1e-3))
    for k in range(len(problem.names)):
        slopes = inputs.sum(model.evaluate(rows, t[None], k)[1] * direction)
        assert_allclose(slopes, (ahead - behind)[:, k] / 2e-3, rtol=1e-3)


def test_the_range_of_one_mass_under_a_step_and_a_sweep(folder):
    V, u, v = arguments(mesh := line(2))
    w, k = fem.Function(V), dh.RandomVariable(mesh, stats.norm(9, 0.5))
    m = dh.IntervalVariable(mesh, 1, 1.2)
    model = k * u.dx(0) * v.dx(0) * ufl.dx, m * u * v * ufl.ds, w, hold(V)
    given = {"load": v * ufl.ds, "outputs": {"y": dh.at(w, 1.0)}}
    stiffness, mass = 9 + 0.5 * np.random.default_rng(0).standard_normal(10), np.c_[[1, 1.2]]
    options = {"rule": "random", "method": "reduced"}
    sweep = dh.HarmonicProblem(*model, damping=(0, 0.01), frequencies=[1 / np.pi], **given)
    for _ in range(2):
        found = dh.sample(sweep, 10, checkpoint=folder / "checkpoint", **options)
        assert_allclose(ends(found)[..., 0], 1 / np.abs(stiffness * (1 + 0.02j) - 4 * mass))
    given["outputs"] = {"y": dh.at_time(dh.at(w, 1.0), 0.5)}
    found = dh.sample(dh.TransientProblem(*model, duration=0.5, step=0.005, **given), 10, **options)
    expected = (1 - np.cos(0.5 * np.sqrt(stiffness / mass[::-1]))) / stiffness
    assert_allclose(ends(found)[..., 0], expected, rtol=1e-4)


def test_what_has_no_reduced_model_is_refused():
    V, u, v = arguments(mesh := line(4))
    w, M = fem.Function(V), u * v * ufl.dx
    K = dh.RandomVariable(mesh, stats.uniform(1, 1)) * u * v * ufl.dx
    for words, output, more in (
        ("not linear", w**2, {}),
        ("not linear in its variables", w, {"velocity": dh.IntervalVariable(mesh, 1, 2) ** 2}),
    ):
        span = {"duration": 1, "step": 0.5, "outputs": {"y": dh.at_time(output * ufl.dx, 1)}}
        with pytest.raises(ValueError, match=words):
            dh.sample(
                dh.TransientProblem(K, M, w, load=v * ufl.dx, **span, **more), 4, method="reduced"
            )
