"""Each route to "exact" or "proven" recognises what it can prove, and refuses the rest."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from models import WORLD, arguments, at_root, bar, hold, line, rod, square
from numpy.testing import assert_allclose
from petsc4py import PETSc
from scipy import special, stats

import dolfinx_hybrid as dh


@pytest.mark.parametrize("step", [lambda y: ufl.conditional(y > 0, 1.0, -1.0), ufl.sign])
def test_a_flag_is_not_linear_and_is_searched_by_what_lies_beneath(step):
    mesh = line(240)  # so many cells that no blind point comes near the worst one
    k, x = dh.IntervalField(mesh, 1.0, 2.0), ufl.SpatialCoordinate(mesh)[0]
    tent = ufl.conditional(x < 0.5, 1, -1)  # the difference of the halves' stretches, at most 1/4

    def outputs(w):
        return {"flag": dh.at(step(w - 0.72), 1.0), "gap": tent * w.dx(0) * ufl.dx}

    found = dh.bounds(rod(mesh, k * (1 + 0 * x), 1.0, outputs))
    assert (*found["flag"], found["flag"].outer) == (-1, 1, None)
    assert_allclose(list(found["gap"]), [-0.25, 0.25])


def test_a_flag_in_time_is_not_taken_for_linear():
    V, u, v = arguments(line(3))
    w, M = fem.Function(V), u * v * ufl.dx
    outputs = {"flag": dh.at_time(dh.at(ufl.conditional(w > 0.4, 1.0, 0.0), 0.5), 1.0)}
    problem = dh.TransientProblem(M, M, w, duration=1, step=0.1, load=v * ufl.dx, outputs=outputs)
    assert problem.solve()["flag"] == pytest.approx(1)  # 1 − cos(1) = 0.46


def test_a_part_of_the_solution_in_an_output():
    mesh = line()
    parts = [basix.ufl.element("Lagrange", "interval", 1, shape=shape) for shape in (None, (2,))]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    u, v, U = ufl.TrialFunction(W), ufl.TestFunction(W), fem.Function(W)
    end = locate_entities_boundary(mesh, 0, at_root)
    spaces = W.sub(0), W.sub(1).sub(0), W.sub(1).sub(1)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 0, end), V) for V in spaces]
    a = dh.IntervalField(mesh, 1.0, 2.0) * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    outputs = {"a": dh.at(U.sub(1).sub(1) - U[0], 1.0), "b": U.sub(1)[0] * ufl.ds}
    found = dh.bounds(dh.StaticProblem(a, (v[0] + 2 * v[1] + 5 * v[2]) * ufl.ds, U, bcs, outputs))
    assert_allclose([*found["a"].outer, *found["b"].outer], [2, 4, 1, 2])


def test_a_family_is_proven_only_where_its_mean_is_known_to_be_monotone():
    mesh = line(4)
    turning = dh.RandomVariable(mesh, dh.Imprecise(stats.weibull_min, dh.Interval(2, 4)))
    means = special.gamma(1 + 1 / np.linspace(2, 4, 5001))
    found = dh.bounds(rod(mesh, 1.0, turning))
    assert_allclose(list(found["tip"]), [means.min(), means.max()], rtol=1e-7)
    assert found["tip"].outer is None and "only sampled" in str(found)
    assert dh.bounds(bar(mesh, turning, 1.0))["f1"].outer is None
    scaled = dh.RandomVariable(mesh, dh.Imprecise(stats.weibull_min, 2, scale=dh.Interval(2, 4)))
    assert_allclose(
        list(dh.bounds(rod(mesh, 1.0, scaled))["tip"].outer), [2 * means[0], 4 * means[0]]
    )


def test_a_condition_beside_a_second_term():
    V, u, v = arguments(mesh := line(40))
    T, w = dh.IntervalVariable(mesh, 50.0, 150.0), fem.Function(V)
    a = (ufl.conditional(T < 100, 1.0, 1 - 0.004 * (T - 100)) * u.dx(0) * v.dx(0) + u * v) * ufl.dx
    found = dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, hold(V), {"end": w * ufl.ds}))["end"]
    assert_allclose(list(found), 1 - 1 / np.cosh(np.array([1, 0.8]) ** -0.5), rtol=1e-3)


def mast(factor):
    nodes = [(0, 0), (0, 10), (0, 10.1)]
    mesh, tags = dh.structures.line_mesh(WORLD, nodes, [(0, 1), (1, 2)], divisions=4)
    frame, link = dh.structures.PlaneFrame(mesh), 210e9 * factor
    E = dh.IntervalField.by_tag(mesh, tags, {0: 200e9, 1: link}, {0: 220e9, 1: link})
    forms = frame.stiffness(E, A=5e-3, I=8e-5), frame.mass(7850.0, A=5e-3)
    return dh.ModalProblem(*forms, frame.clamp([(0, 0)]), modes=1)


def test_a_clamped_mast_with_a_stiff_link_has_no_exact_zero():
    true = 1.875104**2 / (2 * np.pi * 10.1**2) * np.sqrt(np.array([200e9, 220e9]) * 8e-5 / 39.25)
    assert_allclose(list(dh.bounds(mast(1))["f1"].outer), true, rtol=1e-4)
    with pytest.warns(UserWarning, match="round-off"):
        outer = dh.bounds(mast(3e3))["f1"].outer
    assert outer.lower < true[0] < true[1] < outer.upper
    with pytest.warns(UserWarning, match="round-off"):
        assert dh.bounds(mast(1e6))["f1"].outer is None


def test_a_loose_solver_from_the_database_is_reported_and_inside_the_enclosure():
    V, u, v = arguments(mesh := square(12))
    w, k = fem.Function(V), dh.IntervalVariable(mesh, 1, 1.01)
    a, outputs = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, {"y": dh.at(w, (1, 0.5))}
    loose, database = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.1}, PETSc.Options()
    exact = dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, hold(V), outputs))["y"]
    assert exact.upper == pytest.approx(1 / 2, rel=2e-3)
    for key, value in loose.items():
        database[key] = value
    try:
        with pytest.warns(UserWarning, match="solver's own error reached"):
            found = dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, hold(V), outputs))
    finally:
        for key in loose:
            del database[key]
    assert "ksp_rtol" in str(found) and not found["y"].exact
    assert exact.outer in found["y"].outer


@pytest.mark.parametrize("drift", [0.0, 0.3])
def test_a_resonance_inside_the_interval_is_unbounded(drift):
    V, u, v = arguments(mesh := line())
    w = fem.Function(V)

    def bounds(lowest, highest):  # the first resonance is near π/2
        k = dh.IntervalVariable(mesh, lowest, highest)
        a = (u.dx(0) * v.dx(0) + drift * u.dx(0) * v - k**2 * u * v) * ufl.dx
        return dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, hold(V), {"end": dh.at(w, 1.0)}))

    with pytest.raises((UserWarning, ValueError), match=r"resonance.*unbounded"):
        bounds(1.2, 2.0)
    between = bounds(2.0, 2.5)["end"]
    assert drift or between.lower == pytest.approx((1 / np.cos(2) - 1) / 4, rel=0.01)


def test_an_absolute_tolerance_does_not_stop_the_adjoint():
    V, u, v = arguments(mesh := line())
    w, k = fem.Function(V), dh.IntervalVariable(mesh, 1e11, 2e11)
    options = {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_atol": 1e-8}
    a, tip = k * u.dx(0) * v.dx(0) * ufl.dx, {"tip": dh.at(w, 1.0)}
    found = dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, hold(V), tip, petsc_options=options))
    assert_allclose([*found["tip"], *found["tip"].outer], [0.25e-11, 0.5e-11] * 2)
