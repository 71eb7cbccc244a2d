"""The demos of coupled solves, geometry and soil, against closed forms and brute force."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import by_position, ends, solved
from numpy.testing import assert_allclose
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist

pytestmark = pytest.mark.serial


def test_thermal_stress(demo):
    """At the outside, σ = αE/(1 − ν) times the mean temperature (Timoshenko and Goodier)."""
    run = demo("thermal_stress")
    result, (a, b) = run["result"], (run["inner"], run["outer"])
    assert result.method == "reduced"
    edges = np.linspace(a, b, 41)
    found = ends(result)
    for i in (0, found[0, :, 0].argmin(), found[0, :, 0].argmax()):
        result.realize("hoop stress (MPa)", "lower", i)
        resistance = run["flux"] * a / by_position(run["k"])
        bore = resistance @ np.diff(np.log(edges))
        mean = resistance @ (np.diff(edges**2) / 2 - a**2 * np.diff(np.log(edges))) / (b**2 - a**2)
        hoop = run["alpha"] * np.array([190e3, 210e3]) / (1 - run["nu"]) * mean
        assert_allclose(found[:, i], np.c_[hoop, [bore, bore]], rtol=1e-4)


def test_plate_with_hole(demo):
    """Each end is that of a mesh made for its radius, and the smaller hole is near Kirsch's."""
    run = demo("plate_with_hole")
    factors = [solved(run["pulled"](run["quarter"](r), 1e6, r))[0] for r in (0.008, 0.02)]
    assert_allclose(ends(run["at_mean"])[:, 0], 50 * np.array(factors), rtol=1e-7)
    assert_allclose(factors[0], 3, rtol=0.03)
    lower, upper = ends(run["result"])[..., 0]
    assert_allclose(upper / lower, factors[1] / factors[0], rtol=2e-4)
    assert_allclose(lower.mean(), 50 * factors[0], rtol=2e-3)


@pytest.mark.long
def test_laminate(demo):
    """Classical lamination theory, on a grid of the two intervals."""
    run = demo("laminate")

    def tip(angles):
        A = np.zeros((3, 3))
        for c, s in zip(np.cos(np.radians(angles)), np.sin(np.radians(angles)), strict=True):
            T = np.array([[c * c, s * s, c * s], [s * s, c * c, -c * s], [0, 0, c * c - s * s]])
            T[2, :2] = -2 * c * s, 2 * c * s
            A += 2 * run["ply"] * T.T @ run["Q"] @ T
        return 200 * np.linalg.solve(A, [4e5, 0, 0])[[0, 2]]

    result, offsets = run["result"], np.linspace(-3, 3, 25)
    found = ends(result)
    for i in (0, 1, found[0, :, 1].argmin(), found[1, :, 1].argmax()):
        result.realize("stretch (mm)", "lower", i)
        first = float(run["angles"][0])
        grid = [tip([first, 45 + x, -45 + y]) for x, y in itertools.product(offsets, repeat=2)]
        assert_allclose(found[:, i], [np.min(grid, axis=0), np.max(grid, axis=0)], rtol=2e-4)


@pytest.mark.long
def test_crooked_column(demo):
    """Euler's load, and the wave n amplified by 1/(1 − P/n²P_E)."""
    run = demo("crooked_column")
    result, thrust = run["result"], run["thrust"]
    euler = np.pi**2 * np.array([195e9, 210e9]) * run["inertia"] / run["height"] ** 2
    assert_allclose(ends(run["buckling"])[:, 0], euler / thrust, rtol=1e-4)
    found, n = ends(result)[..., 0], np.arange(1, 4)
    sines = np.sin(np.outer(n, np.linspace(0, np.pi, 49)))
    for i in (0, found[0].argmin(), found[0].argmax()):
        result.realize("greatest stress (MPa)", "lower", i)
        bows = [float(x) for x in run["waves"]] / (1 - thrust / np.outer(euler, n**2)) @ sines
        stress = thrust / run["area"] + thrust * np.abs(bows).max(axis=1) / run["section_modulus"]
        assert_allclose(found[:, i], np.sort(stress) / 1e6, rtol=2e-3)


@pytest.mark.long
def test_footing(demo):
    """A plain loop over dense Kriging draws, with the fit's estimates."""
    run = demo("footing")
    mesh, fit, u, v = run["mesh"], run["E"].measured, run["u"], run["v"]
    E = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    x = np.r_[run["holes"], E.function_space.tabulate_dof_coordinates()[:, :2]] / fit.length
    C = fit.std**2 * np.exp(-cdist(x, x))
    weights = np.linalg.solve(C[:96, :96] + fit.noise**2 * np.eye(96), C[:96, 96:]).T
    mean = fit.mean + weights @ (np.log(run["moduli"].round(2)) - fit.mean)
    covariance = C[96:, 96:] - weights @ C[:96, 96:]
    strain = ufl.sym(ufl.grad(u))
    stress = E / 1.3 * (strain + 0.75 * ufl.tr(strain) * ufl.Identity(2))
    a, under = fem.form(ufl.inner(stress, ufl.grad(v)) * ufl.dx), run["under"] * v[1] * ufl.ds
    load = fem.assemble_vector(fem.form(under)).array
    free = np.setdiff1d(np.arange(len(load)), 2 * run["rock"][:, None] + [0, 1])
    unit = []
    for g in np.random.default_rng(2).multivariate_normal(mean, covariance, 400):
        E.x.array[:] = np.exp(g)
        K = fem.assemble_matrix(a).to_scipy().tocsc()[free][:, free]
        unit.append(250 * load[free] @ spsolve(K, load[free]))
    found, expected = ends(run["result"])[..., 0], np.outer([0.18, 0.22], unit)
    error = np.sqrt(2 / 400) * expected.std(axis=1)
    assert (np.abs(found.mean(axis=1) - expected.mean(axis=1)) < 4 * error).all()
    assert_allclose(found.std(axis=1), expected.std(axis=1), rtol=4 / np.sqrt(400))
