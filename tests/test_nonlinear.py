"""Nonlinear problems and buckling."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, ends, hold, line, square
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def softening(mesh, k, force):
    """A bar whose stress is k · atan(strain)."""
    V, _, v = arguments(mesh)
    u = fem.Function(V)
    residual = k * ufl.atan(u.dx(0)) * v.dx(0) * ufl.dx - force * v * ufl.ds
    return dh.NonlinearProblem(residual, u, hold(V), {"tip": dh.at(u, 1.0)})


def test_a_nonlinear_bar_in_the_analyses():
    mesh = line(2)
    problem = softening(
        mesh, dh.IntervalField(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(1.4, 0.001))
    )
    exact = np.tan([0.7, 1.4])
    assert_allclose(list(dh.bounds(problem)["tip"]), exact, rtol=1e-8)
    assert_allclose(
        list(dh.moments(problem)["tip"].std), 0.001 * (1 + exact**2) / [2, 1], rtol=1e-6
    )
    force = np.random.default_rng(0).normal(1.4, 0.001, 2)
    assert_allclose(
        ends(dh.sample(problem, 2, rule="random"))[..., 0], np.tan([force / 2, force]), rtol=1e-8
    )


@pytest.mark.serial
def test_a_nonlinear_bars_failure_and_surrogate():
    mesh = line(2)
    force = stats.norm(1.0, 0.05)
    problem = softening(mesh, dh.IntervalVariable(mesh, 1, 1.1), dh.RandomVariable(mesh, force))
    found = dh.reliability(problem, dh.above("tip", np.tan(1.1)), method="form")
    assert_allclose(list(found.probability), force.sf([1.21, 1.1]), rtol=1e-3)
    cheap = dh.surrogate(problem, dh.Kriging(), 30)
    assert_allclose(list(dh.bounds(cheap)["tip"]), np.tan([1 / 1.1, 1]), rtol=5e-3)


def test_a_load_beyond_the_limit_is_an_error():
    with pytest.raises((RuntimeError, ValueError), match=r"did not converge"):
        softening(line(2), 1.0, 2.0).solve()


def test_a_nonlinear_problem_with_an_uncertain_dirichlet_value():
    mesh = line(8)
    V, _, v = arguments(mesh)
    u, right = fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.99)
    bcs = [*hold(V), fem.dirichletbc(dh.IntervalVariable(mesh, 1, 3), right, V)]
    problem = dh.NonlinearProblem(
        (1 + u) * u.dx(0) * v.dx(0) * ufl.dx, u, bcs, {"y": dh.at(u, 0.5)}
    )
    assert_allclose(list(dh.bounds(problem)["y"]), np.sqrt([2.5, 8.5]) - 1, rtol=1e-8)


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_negative_material_is_refused_and_a_softening_term_is_not(sign):
    mesh = line(2)
    V, _, v = arguments(mesh)

    def bounds(k, reaction):
        u = fem.Function(V)
        F = (k * u.dx(0) * v.dx(0) + reaction * ufl.sin(u) * v) * ufl.dx - 1e-6 * v * ufl.ds
        return dh.bounds(dh.NonlinearProblem(sign * F, u, hold(V), {"tip": dh.at(u, 1.0)}))

    with pytest.raises(ValueError, match=r"stiffness negative.*'k' is -1"):
        bounds(dh.IntervalField(mesh, -1, 5, name="k"), 0.0)
    K, M = np.array([[4, -2], [-2, 2]]), np.array([[4, 1], [1, 2]]) / 12
    expected = [np.linalg.solve(K + r * M, [0, 1e-6])[1] for r in (-15, -16)]
    assert_allclose(
        list(bounds(1.0, dh.IntervalVariable(mesh, -16, -15))["tip"]), np.sort(expected), 1e-6
    )


def column(sign):
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0, 0), (0, 0, 2)], [(0, 1)], divisions=8)
    frame = dh.structures.SpaceFrame(mesh)
    E = dh.IntervalField(mesh, 9, 11)
    F = dh.IntervalVariable(mesh, 1, 2)
    w = fem.Function(frame.space)
    forms = frame.stiffness(E, 4.0, 100.0, 1.0, 1.0, 2.0), frame.loads((0, 0, 2), (0, 0, sign * F))
    static = dh.StaticProblem(*forms, w, frame.clamp((0, 0, 0)))
    return dh.BucklingProblem(
        static, frame.geometric_stiffness(frame.axial_force(w, E, 100.0)), modes=2
    )


def test_eulers_column_buckles_both_ways_alike():
    euler = np.pi**2 / 16 * np.array([[9 / 2], [11]])
    assert_allclose(ends(dh.bounds(column(-1))), euler * [1, 1], rtol=1e-5)
    with pytest.raises(ValueError, match="compress nothing"):
        column(1).solve()


@pytest.mark.serial
def test_a_simply_supported_plate():
    mesh = square(6)
    sheet = dh.structures.PlaneStress(mesh)
    plate = dh.structures.KirchhoffPlate(mesh, supported=lambda x: np.full(x.shape[1], True))
    E = dh.RandomVariable(mesh, stats.lognorm(0.1, scale=1e7))
    t = dh.IntervalVariable(mesh, 0.01, 0.012)
    u = fem.Function(sheet.space)
    bcs = sheet.pin(lambda x: x[0] < 1e-9, [0]) + sheet.pin([(0, 0)], [1])
    static = dh.StaticProblem(
        sheet.stiffness(E, 0.3, t), sheet.traction(lambda x: x[0] > 0.999, (-1, 0)), u, bcs
    )
    prestress = plate.geometric_stiffness(t * sheet.stress(u, E, 0.3))
    problem = dh.BucklingProblem(
        static, prestress, stiffness=plate.stiffness(E, 0.3, t), bcs=plate.bcs
    )
    moduli = 1e7 * np.exp(0.1 * np.random.default_rng(0).standard_normal(3))
    expected = 4 * np.pi**2 * np.outer([1e-6, 0.012**3], moduli) / (12 * 0.91)
    assert_allclose(ends(dh.sample(problem, 3, rule="random"))[..., 0], expected, rtol=2e-3)
