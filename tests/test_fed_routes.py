"""Reduced models of problems with a shape, followers or earlier solves, against full solves."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import FEW_TERMS, arguments, ends, hold, stress, strip
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.forms import polynomials

pytestmark = pytest.mark.filterwarnings("error", FEW_TERMS)


def lognormal(mesh, mean):
    return dh.RandomField(mesh, mean, 0.1 * mean, dh.Exponential(2.0), "lognormal", terms=4)


def model(kind):
    mesh = strip(12, 4)
    V, u, v = arguments(mesh, shape=(2,))
    S, T, q = arguments(mesh)
    x, w, bcs, keywords = ufl.SpatialCoordinate(mesh), fem.Function(V), hold(V), {}
    random, interval = (
        dh.RandomVariable(mesh, stats.norm(1, 0.03)),
        dh.IntervalVariable(mesh, 1, 1.2),
    )
    E, load = lognormal(mesh, 2e11), -1e6 * v[1] * ufl.dx
    tip = {"tip": dh.at(w[1], (4, 0.5))}
    if kind in ("frequencies", "stress"):
        keywords["shape"] = ufl.as_vector([(random - 1) * x[0], (interval - 1) * x[1]])
    elif kind == "support":
        keywords["shape"] = ufl.as_vector([(interval - 1) * x[0], 0])
        end = fem.locate_dofs_geometrical(V, lambda x: x[0] > 3.999)
        turn = dh.interpolate(V, 1e-3 * ufl.as_vector([random * (x[1] - 0.5), interval]))
        bcs.append(fem.dirichletbc(turn, end))
        tip = {"middle": dh.at(w[1], (2, 0.5))}
    else:
        k = lognormal(mesh, 50.0) if kind == "thermal" else 50 * random
        conduction = k * ufl.inner(ufl.grad(T), ufl.grad(q)) * ufl.dx
        cold = [fem.dirichletbc(20.0, fem.locate_dofs_geometrical(S, lambda x: x[1] < 1e-9), S)]
        heat = dh.StaticProblem(conduction, 1e4 * q * ufl.dx, fem.Function(S), cold)
        keywords["after"] = [heat]
        E *= interval if kind == "thermal" else interval * (1 - heat.u / 500)
        load += 1e-5 * E * heat.u * ufl.div(v) * ufl.dx
    K = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx
    if kind == "frequencies":
        return dh.ModalProblem(K, 7800 * ufl.inner(u, v) * ufl.dx, bcs, 3, **keywords)
    if kind == "stress":
        tip["peak"] = dh.maximum(stress(w, E, 0.3)[0, 0])
    if kind == "thermal":
        tip["hot"] = dh.at(heat.u, (2, 1))
    return dh.StaticProblem(K, load, w, bcs, tip, **keywords)


@pytest.mark.parametrize("kind", ["frequencies", "stress", "support", "softening", "thermal"])
def test_reduced_samples_are_within_the_tolerance(kind):
    problem = model(kind)
    found = dh.sample(problem, 10, method="reduced")
    assert "Reduced model of" in str(found) and "solved in full" not in str(found)
    np.testing.assert_allclose(ends(found), ends(dh.sample(problem, 10, method="full")), rtol=1e-4)


def test_a_sample_beyond_the_fit_is_left_to_a_full_solve():
    problem = model("frequencies")
    xi = np.random.default_rng(0).normal(size=(10, problem.inputs.random_size))
    reduced = problem.study(xi).reduce(1e-4)
    reduced.resample(np.vstack([xi[0], np.full(xi.shape[1], 4.0)]))
    indicators = reduced.solve(np.arange(2), problem.inputs.midpoint[None])[2]
    assert np.isfinite(indicators).tolist() == [True, False]


def test_a_field_in_a_shape_is_solved_in_full_with_a_note():
    mesh = strip(4, 2)
    V, u, v = arguments(mesh)
    shape = ufl.as_vector([0, lognormal(mesh, 0.1)])
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
    result = dh.sample(dh.ModalProblem(*forms, hold(V), 1, shape=shape), 10)
    assert result.method == "full" and "does not stand in the forms" in str(result)


def test_an_earlier_problem_refuses_its_own_negative_samples():
    mesh = strip(4, 2)
    V, u, v = arguments(mesh)
    k = dh.RandomVariable(mesh, stats.norm(1, 1), name="k")
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    first = dh.StaticProblem(k * a, v * ufl.dx, fem.Function(V), hold(V))
    w = fem.Function(V)
    second = dh.StaticProblem(a, first.u * v * ufl.dx, w, hold(V), {"w": w * ufl.dx}, after=first)
    with pytest.raises(ValueError, match="'k' is -"):
        dh.sample(second, 50)


def test_a_polynomial_and_its_slopes():
    points = np.random.default_rng(0).uniform([1, -2], [2, 3], (30, 2))
    values = points[:, :1] ** 2 * points[:, 1:] + 1
    (found,), misses = polynomials.fitted(np.array([[1, -2], [2, 3.0]]), 3, points, values)
    assert np.abs(misses).max() < 1e-12
    slopes = [x.function(1.5, 2.0) for x in found.slopes(0.0, 0.0)]
    np.testing.assert_allclose([found(1.5, 2.0), *slopes], [5.5, 6.0, 2.25])


@pytest.mark.parametrize("kind", ["frequencies", "stress"])
def test_reduced_gradients_agree_with_the_full_model(kind):
    problem = model(kind)
    inputs = problem.inputs
    xi, t = np.random.default_rng(0).normal(size=(2, inputs.random_size)), inputs.midpoint[None]
    reduced = problem.study(xi).reduce(1e-5)
    reduced.start_correcting(60)
    for k, name in enumerate(problem.names):
        found = reduced.evaluate(np.arange(1), t, k)[1]
        inputs.set(xi[0], t[0])
        problem.solve()
        exact = inputs.pullback(xi[:1], t, problem.gradient(name, inputs.parameters))
        np.testing.assert_allclose(found, exact, rtol=0.02, atol=1e-3 * problem.solve()[name])
