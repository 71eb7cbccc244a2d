"""Nonlinear problems on a reduced basis, against closed forms and full solves."""

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from models import WORLD, arguments, at_root, ends, hold, line, square, strip
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.propagation.full_order import FullOrderModel
from dolfinx_hybrid.reduction.residual import Residual


def lognormal(mesh, mean, terms=3):
    return dh.RandomField(mesh, mean, 0.1 * mean, dh.Exponential(1.0), "lognormal", terms=terms)


def bar(law, k, force):
    """A bar whose stress is law(k, strain), with a force at its tip."""
    V, _, v = arguments(force.mesh)
    u = fem.Function(V)
    residual = law(k, u.dx(0)) * v.dx(0) * ufl.dx - force * v * ufl.ds
    return dh.NonlinearProblem(residual, u, hold(V), {"tip": dh.at(u, 1.0)})


def softening(k, strain):
    return k * ufl.atan(strain)


def draws(count):
    return np.random.default_rng(0).standard_normal(count)


def assert_as_in_full(problem, samples):
    found = dh.sample(problem, samples, method="reduced")
    assert found.notes[0].startswith("Reduced model") and found.solves < 12
    assert_allclose(ends(found), ends(dh.sample(problem, samples, method="full")), rtol=1e-4)


def test_a_bar_with_an_interval_field_resumes_from_a_checkpoint(folder):
    mesh = line(2)  # on three ranks, one has no cell
    force = dh.RandomVariable(mesh, stats.norm(0.8, 0.1))
    problem = bar(softening, dh.IntervalField(mesh, 1, 1.2), force)
    exact = np.tan(np.outer([1 / 1.2, 1], 0.8 + 0.1 * draws(120)))
    options = {"rule": "random", "checkpoint": folder / "checkpoint"}
    first, again = (dh.sample(problem, 120, **options) for _ in range(2))
    assert first.method == again.method == "reduced" and again.solves < first.solves < 40
    assert_allclose(ends(first)[..., 0], exact, rtol=1e-4)
    assert_array_equal(ends(again), ends(first))


def test_an_ensemble_finds_the_moments_and_the_failures_of_a_bar():
    ensemble = dh.Ensemble(WORLD, ranks_per_model=1)
    mesh = line(2, ensemble.model_comm)
    force = stats.norm(0.8, 0.05)
    problem = bar(softening, 1, dh.RandomVariable(mesh, force))
    found = dh.moments(problem, "chaos", ensemble=ensemble)["tip"]
    assert_allclose(list(found.mean), force.expect(np.tan, lb=0.4, ub=1.2), rtol=1e-4)
    failure = dh.reliability(problem, dh.above("tip", np.tan(0.85)), ensemble=ensemble)
    assert_allclose(failure.probability.upper, force.sf(0.85), rtol=0.1)


def test_a_load_beyond_the_limit_gets_no_value():
    mesh = line(2)
    force = dh.RandomVariable(mesh, stats.norm(1.1, 0.3))
    problem = bar(softening, 1, force)
    forces = 1.1 + 0.3 * draws(40)
    found = dh.sample(problem, 40, rule="random", unsolved="widen")
    assert found.method == "reduced"
    expected = np.where(forces < np.pi / 2, np.tan(forces), np.inf)
    assert_allclose(found["tip"].upper, expected, rtol=1e-4)


def test_samples_just_past_a_snap_are_left_to_the_full_solver():
    """The stress ε³ − 3ε² + 2.5ε peaks at 0.636, and then falls to 0.364."""
    mesh = line(1)
    force = dh.RandomVariable(mesh, stats.norm(0.4, 0.3))
    problem = bar(lambda k, e: k * (e**3 - 3 * e**2 + 2.5 * e), 1, force)
    xi, t = np.linspace(-1, 6, 120)[:, None], problem.inputs.midpoint
    forces = 0.4 + 0.3 * xi[:, 0]
    roots = [np.roots([1, -3, 2.5, -f]) for f in forces]
    nearest = np.array([x[x.imag == 0].real.min() for x in roots])
    model = problem.study(xi).reduce(1e-4)
    for change in (lambda: None, lambda: model.prepare([t]), lambda: model.start_correcting(40)):
        change()
        values, _, indicator = model.solve(np.arange(len(xi)), t[None])
        answered = indicator < np.inf
        assert answered[forces < 0.55].all()
        assert not answered[(forces > 0.637) & (forces < 1.1)].any()
        assert_allclose(values[answered, 0], nearest[answered], rtol=1e-4)


@pytest.mark.parametrize("passes", [0, 40])
def test_values_and_gradients_of_a_law_that_does_not_separate(passes):
    mesh = line(6)
    V, _, v = arguments(mesh)
    u = fem.Function(V)
    k = lognormal(mesh, 1.0) * ufl.exp(dh.IntervalField(mesh, 0.3, 0.6) * u)
    residual = k * u.dx(0) * v.dx(0) * ufl.dx + 0.2 * u**4 * v * ufl.ds
    bc = fem.dirichletbc(
        dh.IntervalVariable(mesh, 0.9, 1.2), fem.locate_dofs_geometrical(V, at_root), V
    )
    problem = dh.NonlinearProblem(residual, u, [bc], {"heat": u**2 * ufl.dx})
    xi, rows, t = draws((12, 3)), np.arange(12), problem.inputs.scattered(12)
    model = problem.study(xi).reduce(1e-4)
    if passes:
        model.start_correcting(passes)
    else:
        model.enrich([problem.unknowns.identity()], [], 1e-4)
    values, gradients = model.evaluate(rows, t, 0)
    exact, slopes = FullOrderModel(problem, xi).evaluate(rows, t, 0)
    assert_allclose(values, exact, rtol=1e-4)
    assert_allclose(gradients, slopes, rtol=1e-2, atol=1e-2 * np.median(np.abs(slopes)))


def test_a_hyperelastic_cantilever():
    mesh = strip(8, 2)
    V, _, v = arguments(mesh, shape=(2,))
    u = fem.Function(V)
    F = ufl.Identity(2) + ufl.grad(u)
    stress = lognormal(mesh, 1.0) * F * (F.T * F - ufl.Identity(2))
    weight = dh.RandomVariable(mesh, stats.norm(0.02, 0.003))
    residual = (ufl.inner(stress, ufl.grad(v)) + weight * v[1]) * ufl.dx
    outputs = {"tip": dh.at(u[1], (4, 0.5)), "peak": dh.maximum(stress[0, 0])}
    assert_as_in_full(dh.NonlinearProblem(residual, u, hold(V), outputs), 100)


@pytest.mark.serial
def test_navier_stokes():
    mesh = square(3)
    parts = [element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)]
    W = fem.functionspace(mesh, mixed_element(parts))
    w = fem.Function(W)
    (u, p), (v, q) = ufl.split(w), ufl.TestFunctions(W)
    V = W.sub(0).collapse()[0]
    inflow = fem.Function(V)
    inflow.interpolate(lambda x: np.array([4 * x[1] * (1 - x[1]), 0 * x[0]]))
    walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: x[0] * x[1] * (1 - x[1]) < 1e-9)
    viscous = lognormal(mesh, 0.05) * ufl.inner(ufl.grad(u), ufl.grad(v))
    residual = (viscous + ufl.dot(ufl.grad(u) * u, v) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    bcs = [fem.dirichletbc(inflow, walls, W.sub(0))]
    assert_as_in_full(dh.NonlinearProblem(residual, w, bcs, {"p": dh.at(p, (0.2, 0.5))}), 30)


def test_an_interrupt_leaves_the_last_solution_in_u(monkeypatch):
    mesh = line(2)
    force = dh.RandomVariable(mesh, stats.norm(0.8, 0.1))
    problem = bar(softening, 1, force)
    problem.solve()
    nominal, forces = problem.u.x.array.copy(), Residual.forces

    def interrupted(*given):
        forces(*given)
        assert_allclose(problem.u.x.array, nominal, rtol=1e-9)
        raise KeyboardInterrupt

    monkeypatch.setattr(Residual, "forces", interrupted)
    with pytest.raises(KeyboardInterrupt):
        dh.sample(problem, 20)
    assert_allclose(problem.u.x.array, nominal, rtol=1e-9)
    assert problem.solve()["tip"] == pytest.approx(np.tan(0.8))


def test_a_clipped_output_is_solved_in_full():
    V, _, v = arguments(mesh := line(2))
    u = fem.Function(V)
    residual = softening(1, u.dx(0)) * v.dx(0) * ufl.dx
    residual -= dh.RandomVariable(mesh, stats.norm(0.8, 0.1)) * v * ufl.ds
    problem = dh.NonlinearProblem(residual, u, hold(V), {"y": dh.at(ufl.min_value(u, 1), 1.0)})
    found = dh.sample(problem, 10)
    assert found.method == "full" and "flag or a clipped value" in str(found)
