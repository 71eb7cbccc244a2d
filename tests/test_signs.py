"""An equation that is written with an overall minus sign."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, bar, bar_frequencies, ends, hold, line
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


def hanging(mesh, k, sign, load=1.0, held=True, **keywords):
    """A bar under its weight. Held at x = 0, its end sinks by load/2k."""
    V, u, v = arguments(mesh)
    w, sign = fem.Function(V), fem.Constant(mesh, float(sign))
    a, L = sign * k * u.dx(0) * v.dx(0) * ufl.dx, sign * load * v * ufl.dx
    return dh.StaticProblem(a, L, w, hold(V) * held, {"end": dh.at(w, (1,))}, **keywords)


@pytest.mark.parametrize("cells", [12, 420])  # a load field in so many has a proof of its own
def test_a_minus_keeps_the_proof(cells):
    mesh = line(cells)
    k, load = dh.IntervalField(mesh, 1, 2), dh.IntervalField(mesh, 1, 1.5)
    plus, minus = (dh.bounds(hanging(mesh, k, sign, load)) for sign in (1, -1))
    assert_allclose(ends(minus).T, [[0.25, 0.75]])
    assert_allclose([*minus["end"].outer], [*plus["end"].outer], rtol=1e-6)


@pytest.mark.parametrize("held", [True, False])
def test_a_minus_keeps_the_reduced_model(held):
    mesh = line(40)
    k = dh.RandomField(mesh, 1.0, 0.3, dh.Exponential(0.5), "lognormal", 6)
    load, nullspace = ufl.SpatialCoordinate(mesh)[0], None if held else [1.0]
    plus, minus = (hanging(mesh, k, sign, load, held, nullspace=nullspace) for sign in (1, -1))
    found = dh.sample(minus, 24, method="reduced", tolerance=1e-5)
    assert_allclose(ends(found), ends(dh.sample(plus, 24, method="full")), rtol=1e-4)


def test_a_minus_before_a_difference():
    mesh = line()
    problem = hanging(mesh, 2 - dh.IntervalVariable(mesh, 0, 1), -1)
    assert_allclose(ends(dh.bounds(problem)).T, [[0.25, 0.5]])
    with pytest.raises(ValueError, match=r"reversed stiffness negative.*'p' is 3"):
        dh.bounds(hanging(mesh, 2 - dh.IntervalVariable(mesh, 0, 3, name="p"), -1))


@pytest.mark.parametrize("fed", [True, False])
def test_a_minus_where_each_assembly_is_watched(fed):
    def problem(mesh, lowest):
        k = dh.IntervalVariable(mesh, lowest, 2)
        if fed:
            return hanging(mesh, dh.interpolate(arguments(mesh)[0], k), -1)
        return hanging(mesh, ufl.max_value(k, ufl.SpatialCoordinate(mesh)[0] - 9), -1)

    assert_allclose(ends(dh.bounds(problem(line(), 1))).T, [[0.25, 0.5]])
    with pytest.raises(ValueError, match="reversed stiffness is negative"):
        dh.bounds(problem(line(), -0.5))


def test_a_nonlinear_residual_with_a_minus():
    """u + u³/3 = 1/2k at the end."""
    mesh = line()
    V, _, v = arguments(mesh)
    w, k = fem.Function(V), 2 - dh.IntervalVariable(mesh, 0, 1)
    F = (v - k * (1 + w**2) * w.dx(0) * v.dx(0)) * ufl.dx
    found = ends(dh.bounds(dh.NonlinearProblem(F, w, hold(V), {"end": dh.at(w, (1,))})))
    assert_allclose(found + found**3 / 3, np.array([[0.25], [0.5]]))


def spring(k, sign):
    """The stiffness, the mass, the load and the solution of a unit mass on a spring."""
    V, u, v = arguments(k.mesh)
    sign = fem.Constant(k.mesh, float(sign))
    K, M, f = sign * k * u.dx(0) * v.dx(0) * ufl.dx, sign * u * v * ufl.ds, sign * v * ufl.ds
    return K, M, f, fem.Function(V)


@pytest.mark.parametrize("order", [1, 2])
def test_a_transient_with_a_minus(order):
    k = dh.RandomVariable(line(2), stats.uniform(4, 1))
    K, M, f, w = spring(k, -1)
    outputs = {"end": dh.at_time(dh.at(w, (1,)), 0.5)}
    given = {"load": f, "duration": 0.5, "step": 0.01, "outputs": outputs}
    mass, damping = (None, M) if order == 1 else (M, None)
    problem = dh.TransientProblem(K, mass, w, hold(w.function_space), damping=damping, **given)
    s = dh.sample(dh.FunctionProblem(lambda k: k, {"k": stats.uniform(4, 1)}), 9)["value"].lower
    expected = (1 - (np.exp(-s / 2) if order == 1 else np.cos(s**0.5 / 2))) / s
    for method in ("full", "reduced"):
        assert_allclose(dh.sample(problem, 9, method=method)["end"].lower, expected, rtol=2e-4)


def test_frequencies_with_a_minus():
    K, M, f, w = spring(dh.IntervalVariable(line(2), 4, 5), -1)
    bcs = hold(w.function_space)
    given = {"damping": (1, 0), "load": f, "outputs": {"end": dh.at(w, (1,))}}
    sweep = dh.HarmonicProblem(K, M, w, bcs, frequencies=[0.5 / np.pi], **given)
    assert_allclose(ends(dh.bounds(sweep)).ravel(), 1 / np.abs([4 + 1j, 3 + 1j]))
    found = ends(dh.bounds(bar(mesh := line(), -dh.IntervalVariable(mesh, 4, 5), -1.0, 1)))
    assert_allclose(found, [bar_frequencies(k, np.ones(12), 1) for k in (4, 5)])
    area = dh.IntervalVariable(mesh, -2, -1)
    with pytest.raises(ValueError, match="the stiffness negative"):
        dh.bounds(bar(mesh, area, area))
    with pytest.raises(ValueError, match="the stiffness negative"):
        dh.bounds(
            dh.TransientProblem(
                K, -M, w, bcs, duration=1, step=0.5, outputs={"w": dh.peak(w * ufl.dx)}
            )
        )


def test_buckling_after_a_static_problem_with_a_minus():
    """K + λ K_G is (k − λ) times one matrix, under a unit compression."""
    mesh = line()
    k = dh.IntervalVariable(mesh, 1, 2)
    K, _, f, w = spring(k, -1)
    u, v = K.arguments()[::-1]
    static = dh.StaticProblem(K, -f, w, hold(w.function_space))
    problem = dh.BucklingProblem(static, k * w.dx(0) * u.dx(0) * v.dx(0) * ufl.dx)
    assert_allclose(ends(dh.bounds(problem)).ravel(), [1, 2])
