"""Problems whose solution is unique only up to a null space."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, assert_gradients, ends, hold, line, solved, square, stress
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


def floating(mesh, k, source=0.0, speed=None, **keywords):
    """A rod with a unit flux through it. With no source, u = (x − ½)/k."""
    V, u, v = arguments(mesh, 2)
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)[0]
    a = k * u.dx(0) * v.dx(0) * ufl.dx
    if speed is not None:
        a += speed * u.dx(0) * v * ufl.dx
    L = (2 * x - 1) * v * ufl.ds + fem.Constant(mesh, source) * x * v * ufl.dx
    outputs = {"end": dh.at(w, (1,))}
    return dh.StaticProblem(a, L, w, [], outputs, **{"nullspace": [1.0]} | keywords)


def assert_routes_agree(problem, count=24):
    reduced = dh.sample(problem, count, method="reduced", tolerance=1e-5)
    assert_allclose(ends(reduced), ends(dh.sample(problem, count, method="full")), rtol=1e-4)


@pytest.mark.parametrize("options", [None, {"ksp_type": "cg", "pc_type": "jacobi"}])
def test_a_pure_neumann_problem_has_a_zero_mean_and_a_proof(options):
    mesh = line()
    result = dh.bounds(floating(mesh, dh.IntervalField(mesh, 1, 2), petsc_options=options))
    assert_allclose(ends(result).T, [[0.25, 0.5]])
    low, high = result["end"].outer
    assert 0.2 < low <= 0.25 + 1e-9 and 0.5 - 1e-9 <= high < 0.55
    assert not any("balance" in note for note in result.notes)


def test_a_rank_may_own_no_cell():
    mesh = line(2)
    assert_allclose(solved(floating(mesh, dh.IntervalField(mesh, 1, 3))), 0.25)


def test_what_is_out_of_balance_is_removed_with_a_note():
    """The source 12x acts as 12x − 6, which adds ½ at the end."""
    mesh = line()
    result = dh.bounds(floating(mesh, dh.IntervalField(mesh, 1, 2), 12.0))
    assert_allclose(ends(result).T, [[0.5, 1.0]])
    assert any("out of balance" in note for note in result.notes)


@pytest.mark.parametrize("speed", [2.0, 40.0, -40.0])
def test_advection_has_other_null_vectors_on_the_left(speed):
    """u' = 1 solves −u'' + c u' = c, and the uniform source c is what the multiplier gives."""
    mesh = line(40)
    problem = floating(mesh, dh.IntervalField(mesh, 0.8, 1.2), speed=fem.Constant(mesh, speed))
    assert_allclose(solved(problem), 0.5)
    assert_gradients(problem, 1e-4, 1e-5)


def test_samples_take_the_reduced_routes():
    mesh = line(40)
    k = dh.RandomField(mesh, 1.0, 0.2, dh.Exponential(1.0), "lognormal", 3)
    assert_routes_agree(floating(mesh, k, 12.0))
    assert_routes_agree(floating(mesh, k, 12.0, fem.Constant(mesh, 2.0)))


def test_a_free_body_whose_shape_varies():
    mesh = square(3)
    V, u, v = arguments(mesh, shape=(2,))
    w, x, n = fem.Function(V), ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    p, weight = dh.IntervalVariable(mesh, 0.0, 1.0), fem.Constant(mesh, 0.0)
    a = ufl.inner(stress(u, 1.0, 0.25), ufl.grad(v)) * ufl.dx
    L = ufl.dot(n, v) * ufl.ds + weight * x[0] ** 2 * v[1] * ufl.dx
    problem = dh.StaticProblem(
        *(a, L, w, [], {"corner": dh.at(w[0], (1, 1))}),
        nullspace=[(1, 0), (0, 1), (-x[1], x[0])],
        shape=ufl.as_vector([p * x[0] * x[1], 0]),
    )
    # It swells by 1 − ν about its centroid, and the corner is at 1 + p.
    assert_allclose(ends(dh.bounds(problem)).T, [[0.75 / 2, 0.75 * (2 - 7 / 9)]])
    weight.value = 3.0
    assert_gradients(problem, 1e-4, 1e-6)


def test_the_pressure_of_an_enclosed_flow():
    """Between a wall and a lid, under the force (0, 1): u = (U y, 0) and p = y − ½."""
    mesh = square(3)
    U, Q = arguments(mesh, 2, (2,))[0], arguments(mesh)[0]
    x, nu = ufl.SpatialCoordinate(mesh), dh.RandomVariable(mesh, stats.uniform(1, 1))
    W = fem.functionspace(mesh, basix.ufl.mixed_element([U.ufl_element(), Q.ufl_element()]))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    a = (nu * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    shear = fem.Function(U)
    shear.interpolate(lambda x: np.array([x[1], 0 * x[1]]))
    rim = fem.locate_dofs_geometrical((W.sub(0), U), lambda x: abs(x[:2] - 0.5).max(0) > 0.49)
    bcs, outputs = [fem.dirichletbc(shear, rim, W.sub(0))], {"p": dh.at(w[2], (0.3, 0.9))}
    stir = fem.Constant(mesh, 0.0)
    L = (1 + stir * nu**2 * x[0] ** 3) * v[1] * ufl.dx
    problem = dh.StaticProblem(a, L, w, bcs, outputs, nullspace=[(0, 1)])
    assert_allclose(solved(problem), 0.4)
    stir.value = 1.0
    assert_routes_agree(problem)
    with pytest.raises(ValueError, match="nullspace="):
        dh.StaticProblem(a, L, w, bcs, outputs).solve()


def nonlinear(mesh, k, reaction=0.0):
    """(k + u'²) u' = 2 gives u' = 1 for k = 1, and the uniform source is out of balance."""
    V, _, v = arguments(mesh)
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)[0]
    F = ((k + w.dx(0) ** 2) * w.dx(0) * v.dx(0) + w.dx(0) ** 2 * v - 3 * v) * ufl.dx
    F += fem.Constant(mesh, reaction) * w**3 * v * ufl.dx - 2 * (2 * x - 1) * v * ufl.ds
    return dh.NonlinearProblem(F, w, [], {"end": dh.at(w, (1,))}, nullspace=[1])


def test_a_nonlinear_problem():
    mesh = line()
    problem = nonlinear(mesh, dh.IntervalField(mesh, 0.5, 1.5))
    assert_allclose(solved(problem), 0.5)
    assert_gradients(problem, 1e-4, 1e-6)
    k = dh.RandomField(mesh, 1.0, 0.2, dh.Exponential(1.0), "lognormal", 3)
    assert_routes_agree(nonlinear(mesh, k))
    with pytest.raises(ValueError, match="not in the null space"):
        nonlinear(mesh, k, reaction=1.0).solve()


def test_false_null_spaces_are_refused():
    mesh = line()
    k, x = dh.IntervalField(mesh, 1, 2), ufl.SpatialCoordinate(mesh)[0]
    for given, words in [
        ([1.0, x], r"nullspace\[1\] is not in the null space"),
        ([1.0, 2.0], "linearly dependent"),
        ([(1, 0)], r"shape \(2,\), but \(\) is needed"),
    ]:
        with pytest.raises(ValueError, match=words):
            floating(mesh, k, nullspace=given)
    with pytest.raises(TypeError, match="must be a number"):
        floating(mesh, k, nullspace=[np.sin])
    V, u, v = arguments(mesh, 2)
    with pytest.raises(ValueError, match="Dirichlet condition"):
        forms = k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx
        dh.StaticProblem(*forms, fem.Function(V), hold(V), nullspace=[1.0])


def test_the_null_space_is_a_part_of_the_identity():
    mesh = line()
    k = dh.IntervalField(mesh, 1, 2)
    assert "nullspace[0]" in floating(mesh, k).identity()
    assert not any("nullspace" in key for key in floating(mesh, k, nullspace=None).identity())
