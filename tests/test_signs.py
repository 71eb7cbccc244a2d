"""An equation that is written with an overall minus sign."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, ends, hold, line
from numpy.testing import assert_allclose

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
