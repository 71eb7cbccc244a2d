"""Solutions, outputs and gradients of linear problems."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import WORLD, arguments, assert_gradients, hold, line, rod, solved, square, strip
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_outputs_of_an_exact_solution(cell):
    mesh = square(2, cell)
    V, u, v = arguments(mesh, 2)
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)
    outputs = {
        "vertex": dh.at(w, (0.5, 0.5)),
        "inside": dh.at(w, (0.3, 0.1, 0)),
        "corner": dh.at(w.dx(0) + x[1], (0, 1)),
        "mean": w * ufl.dx,
        "peak": dh.maximum(w),
    }
    problem = dh.StaticProblem(
        ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, 2 * v * ufl.dx, w, hold(V), outputs
    )
    assert_allclose(solved(problem), [0.75, 0.51, 3, 2 / 3, 1], rtol=1e-10)  # of 2x − x²


def test_a_jump_at_a_point_gives_the_mean_of_its_sides():
    mesh = line(2)
    k = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] < 0.5, 1.0, 4.0)
    assert_allclose(solved(rod(mesh, k, 1.0, lambda w: {"y": dh.at(w.dx(0), 0.5)})), 0.625)


def test_gradients_against_differences_in_a_model_that_is_not_symmetric():
    mesh = square(3)
    V, u, v = arguments(mesh)
    w, k = fem.Function(V), dh.IntervalField(mesh, 0.5, 1.5)
    speed, edge = dh.IntervalVariable(mesh, [-1, -2], [1, 2]), dh.IntervalVariable(mesh, 1, 2)
    source = dh.RandomField(
        mesh, dh.Interval(1, 2), dh.Interval(0.1, 0.4), dh.Exponential(2), "lognormal", 3
    )
    robin = dh.RandomVariable(mesh, dh.Imprecise(stats.gamma, dh.Interval(2, 3), scale=0.5))
    a = (k**2 * ufl.dot(ufl.grad(u), ufl.grad(v)) + ufl.dot(speed, ufl.grad(u)) * v) * ufl.dx
    bc = fem.dirichletbc(edge, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    outputs = {"energy": edge * k * w**2 * ufl.dx, "flux": dh.maximum(k * w.dx(0))}
    problem = dh.StaticProblem(
        a + robin * u * v * ufl.ds, source * edge * v * ufl.dx, w, [bc], outputs
    )
    problem.solve()  # which is symmetric, at no speed
    assert_gradients(problem, 1e-6, rtol=1e-6, xi=np.array([0.3, -1.0, 0.8, 1.5]))


def test_a_mixed_problem():
    mesh = square(3)
    parts = [basix.ufl.element("RT", "triangle", 1), basix.ufl.element("DG", "triangle", 0)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (q, p), (r, s), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    k, x = dh.IntervalField(mesh, 1.0, 2.0), ufl.SpatialCoordinate(mesh)
    drop, n = dh.RandomVariable(mesh, stats.uniform(1, 2)), ufl.FacetNormal(mesh)
    a = (ufl.dot(q, r) / k - p * ufl.div(r) - s * ufl.div(q)) * ufl.dx
    problem = dh.StaticProblem(
        a, drop * x[0] * ufl.dot(r, n) * ufl.ds, w, [], {"flow": w[0] * ufl.dx}
    )
    assert_allclose(list(dh.bounds(problem)["flow"]), [2, 4], rtol=1e-8)
    result = dh.sample(problem, 64)
    assert result.method == "reduced"
    assert_allclose(list(result["flow"].mean), [2, 4], rtol=1e-3)


def test_a_matrix_that_does_not_change_is_factorised_once():
    mesh = line()
    k = fem.Constant(mesh, 2.0)
    problem = rod(mesh, k, dh.IntervalVariable(mesh, 1, 3))
    assert_allclose(list(dh.bounds(problem)["tip"]), [0.5, 1.5])
    assert problem.equations.factorisations == 1
    k.value = 4.0
    assert_allclose(solved(problem), 0.5)


def test_forms_are_assembled_again_when_any_ranks_data_change():
    mesh = line(4)
    k = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    k.x.array[:] = 1
    problem = rod(mesh, k, 1.0, lambda w: {"tip": w * ufl.ds})
    assert_allclose(solved(problem), 1)
    k.interpolate(lambda x: np.where(x[0] > 0.75, 0.5, 1))
    assert_allclose(solved(problem), 1.25)
    mesh.geometry.x[:] *= 2
    assert_allclose(solved(problem), 2.5)


def test_an_iterative_solver():
    mesh = line(30)
    k = dh.IntervalField(mesh, 1, 2)
    problem = rod(mesh, k, 1.0, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})
    assert_allclose(list(dh.bounds(problem)["tip"]), [0.5, 1])
    with pytest.raises(RuntimeError, match="did not converge"):
        rod(mesh, k, 1.0, petsc_options={"pc_type": "none", "ksp_max_it": 2}).solve()


@pytest.mark.parametrize("unit", [1e-6, 2e11])
def test_a_missing_support_is_refused_even_under_a_balanced_load(unit):
    sheet = dh.structures.PlaneStress(strip(8, 2))
    u = fem.Function(sheet.space)
    pull = sheet.traction(lambda x: np.isclose(x[0], 4), (1, 0))
    for bcs in ([], sheet.pin(lambda x: np.isclose(x[0], 0), [0])):
        problem = dh.StaticProblem(sheet.stiffness(unit, 0.3), pull, u, bcs, {"y": u[0] * ufl.dx})
        with pytest.raises(ValueError, match="mechanism or lacks a support"):
            problem.solve()


@pytest.mark.parametrize("top", [[(1, 1), (0, 1)], [(1.3, 0.9), (0.2, 1.1)]])
def test_a_mechanism_is_refused(top):
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0), (1, 0), *top], [(1, 2), (2, 3), (3, 0)])
    truss = dh.structures.Truss(mesh)
    u = fem.Function(truss.space)
    forms = truss.stiffness(2e11, 1e-3), truss.loads(top[0], (0, -1))
    with pytest.raises(ValueError, match="mechanism"):
        dh.StaticProblem(*forms, u, truss.pin([(0, 0), (1, 0)]), {"y": u[0] * ufl.dx}).solve()


def test_a_stiffness_that_reaches_zero_or_less_is_refused():
    mesh = line(4)
    with pytest.raises(ValueError, match="singular"):
        dh.bounds(rod(mesh, dh.IntervalField(mesh, 0, 1), 1.0))
    with pytest.raises(ValueError, match=r"negative.*'k'"):
        dh.bounds(rod(mesh, dh.IntervalField(mesh, -0.1, 1, name="k"), 1.0))


def test_bad_outputs():
    mesh = line(2)
    V, u, _ = arguments(mesh)
    elsewhere = fem.Function(arguments(dmesh.create_unit_interval(WORLD, 3))[0])
    for outputs, message in [
        (lambda w: {"y": dh.at(w, 1.001)}, "'y': the point .* is outside the mesh"),
        (lambda w: {"y": dh.at(w, (0.5, 0.2))}, "outside the mesh"),
        (lambda w: {"y": dh.at(ufl.grad(w), 0.5)}, "must be scalar"),
        (lambda w: {"y": dh.maximum(ufl.grad(w))}, "must be scalar"),
        (lambda w: {"y": w * u * ufl.dx}, "must be a scalar form"),
        (lambda w: {"y": w}, "must be a scalar form, dh.at"),
        (lambda w: {"y": dh.at(u, 0.5)}, "does not belong"),
        (lambda w: {"y": fem.Function(V) * ufl.dx}, "does not belong"),
        (lambda w: {"y": dh.at(elsewhere, 0.5)}, "does not belong"),
        (lambda w: [w * ufl.dx], "outputs must be a dict"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            rod(mesh, 1.0, 1.0, outputs)
    with pytest.raises(KeyError, match=r"Unknown output 'top'.*tip"):
        dh.bounds(rod(mesh, 1.0, 1.0)).realize("top", "lower")
