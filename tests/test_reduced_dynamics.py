"""Transients and sweeps on a reduced basis, against closed forms."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, ends, hold, line
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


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
        ("clipped value", ufl.max_value(w, 0), {}),
        ("not linear in its variables", w, {"velocity": dh.IntervalVariable(mesh, 1, 2) ** 2}),
    ):
        span = {"duration": 1, "step": 0.5, "outputs": {"y": dh.at_time(output * ufl.dx, 1)}}
        with pytest.raises(ValueError, match=words):
            dh.sample(
                dh.TransientProblem(K, M, w, load=v * ufl.dx, **span, **more), 4, method="reduced"
            )
