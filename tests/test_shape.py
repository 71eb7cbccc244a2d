"""Meshes whose nodes follow parameters."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import arguments, assert_gradients, ends, hold, line, square, stress, strip

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


def hanging(mesh, **keywords):
    """A bar under its own weight, whose end sinks by L²/2."""
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    outputs = {"end": dh.at(w, (1,)), "length": 1 * ufl.dx(mesh)}
    return dh.StaticProblem(u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, w, hold(V), outputs, **keywords)


def stretch(mesh, length):
    return (length - 1) * ufl.SpatialCoordinate(mesh)


def test_a_length_moves_the_point_of_an_output_and_the_mesh_is_put_back():
    mesh = line()
    nodes = mesh.geometry.x.copy()
    problem = hanging(mesh, shape=stretch(mesh, dh.IntervalVariable(mesh, 2.0, 3.0)))
    result = dh.bounds(problem)
    np.testing.assert_allclose(ends(result).T, [[2.0, 4.5], [2.0, 3.0]])
    assert result["end"].outer is None
    np.testing.assert_array_equal(mesh.geometry.x, nodes)


def test_a_membrane_of_two_uncertain_sides():
    mesh = square(6, "quadrilateral")
    a, b = dh.IntervalVariable(mesh, 1.0, 1.5), dh.IntervalVariable(mesh, 0.5, 0.8)
    V, u, v = arguments(mesh, 3)
    x = ufl.SpatialCoordinate(mesh)
    rim = hold(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx
    shape = ufl.as_vector([(a - 1) * x[0], (b - 1) * x[1]])
    expected = np.hypot(1 / np.array([1.5, 1.0]), 1 / np.array([0.8, 0.5])) / 2
    found = dh.bounds(dh.ModalProblem(*forms, rim, 1, shape=shape))
    np.testing.assert_allclose(ends(found).T, [expected], rtol=1e-6)


def warped(kind, cell):
    mesh = square(3, cell)
    x, n = ufl.SpatialCoordinate(mesh), ufl.FacetNormal(mesh)
    p, bumps = dh.IntervalVariable(mesh, 0.1, 0.3), dh.IntervalField(mesh, -0.02, 0.04)
    shape = ufl.as_vector([p * x[0] * (1 + x[1]), bumps + p**2 * ufl.sin(3 * x[0])])
    V, u, v = arguments(mesh, shape=(2,))
    w, bcs = fem.Function(V), hold(V)
    E = dh.interpolate(fem.functionspace(mesh, ("Lagrange", 1)), 10 + p * x[0] ** 2)
    K, M = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    load = -x[0] * ufl.dot(n, v) * ufl.ds
    if kind == "modal":
        return dh.ModalProblem(K, M, bcs, 2, shape=shape)
    if kind == "transient":
        outputs = {"tip": dh.peak(dh.at(w[0], (1, 1)))}
        given = {"load": load, "duration": 1.0, "step": 0.02, "outputs": outputs}
        return dh.TransientProblem(K, M, w, bcs, **given, shape=shape)
    if kind == "buckling":
        geometric = ufl.inner(ufl.grad(u) * stress(w, E, 0.3), ufl.grad(v)) * ufl.dx
        return dh.BucklingProblem(dh.StaticProblem(K, load, w, bcs), geometric, shape=shape)
    shear = stress(w, E, 0.3)[0, 1]
    outputs = {"shear": dh.at(shear, (0.4, 0.9)), "peak": dh.maximum(shear), "all": w[0] * ufl.ds}
    return dh.StaticProblem(K, load, w, bcs, outputs, shape=shape)


@pytest.mark.parametrize(
    ("kind", "cell"),
    [
        ("static", "triangle"),
        ("buckling", "triangle"),
        ("transient", "triangle"),
        ("modal", "quadrilateral"),
    ],
)
def test_gradients_by_the_shape(kind, cell):
    assert_gradients(warped(kind, cell), 1e-4, 1e-5)


@pytest.mark.parametrize("given_to", ["first", "second", "both"])
def test_a_chain_shares_its_shape(given_to):
    mesh = line()
    shape = stretch(mesh, dh.IntervalVariable(mesh, 2.0, 3.0))
    V, u, v = arguments(mesh, 2)
    T, w, a = fem.Function(V), fem.Function(V), u.dx(0) * v.dx(0) * ufl.dx
    own = {"shape": shape}
    heat = dh.StaticProblem(a, v * ufl.dx, T, hold(V), **own if given_to != "second" else {})
    forms = a, T * v.dx(0) * ufl.dx, w, hold(V), {"end": dh.at(w, (1,))}
    problem = dh.StaticProblem(*forms, after=[heat], **own if given_to != "first" else {})
    np.testing.assert_allclose(ends(dh.bounds(problem)).T, [[8 / 3, 9]])
    assert_gradients(problem, 1e-5, 1e-6)


def test_a_solve_at_rest_may_give_the_shape():
    mesh = line()
    V, u, v = arguments(mesh)
    far = fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999)
    bcs = [*hold(V), fem.dirichletbc(dh.IntervalVariable(mesh, 1.0, 2.0), far, V)]
    move = fem.Function(V)
    spread = dh.StaticProblem(u.dx(0) * v.dx(0) * ufl.dx, 0 * v * ufl.dx(mesh), move, bcs)
    problem = hanging(mesh, after=[spread], shape=ufl.as_vector([move]))
    np.testing.assert_allclose(ends(dh.bounds(problem)).T, [[2.0, 4.5], [2.0, 3.0]])
    assert_gradients(problem, 1e-5, 1e-6)


def test_an_inverted_cell_is_an_error_and_the_mesh_is_put_back():
    mesh = line()
    nodes = mesh.geometry.x.copy()
    problem = hanging(mesh, shape=stretch(mesh, dh.IntervalVariable(mesh, -3.0, 1.0, name="L")))
    with pytest.raises(ValueError, match=r"inverts.* 12 of 12 cells.*'L' is -1"):
        problem.solve()
    np.testing.assert_array_equal(mesh.geometry.x, nodes)


def test_faulty_shapes_are_refused():
    mesh = strip(4, 2)
    V, u, v = arguments(mesh)
    x, forms = ufl.SpatialCoordinate(mesh), (u * v * ufl.dx, v * ufl.dx)
    with pytest.raises(ValueError, match=r"shape \(\), but \(2,\) is needed"):
        dh.StaticProblem(*forms, fem.Function(V), shape=x[0])
    first = dh.StaticProblem(*forms, fem.Function(V), shape=x)
    with pytest.raises(ValueError, match="different shapes"):
        dh.StaticProblem(*forms, fem.Function(V), after=[first], shape=2 * x)


def test_an_edge_that_is_picked_by_its_coordinates_gives_a_warning():
    mesh = line()
    V, u, v = arguments(mesh)
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)
    forms = u.dx(0) * v.dx(0) * ufl.dx, ufl.conditional(x[0] > 0.999, 1, 0) * v * ufl.ds
    shape = stretch(mesh, dh.IntervalVariable(mesh, 0.9, 1.1))
    with pytest.warns(UserWarning, match="Use MeshTags"):
        dh.bounds(dh.StaticProblem(*forms, w, hold(V), {"end": dh.at(w, (1,))}, shape=shape))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_gradients_pass_through_the_sizes_of_cells(cell):
    mesh = square(2, cell)
    V = fem.functionspace(mesh, ("DG", 0))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x, p = ufl.SpatialCoordinate(mesh), dh.IntervalVariable(mesh, 0.2, 0.4)
    other = ufl.Circumradius(mesh) if cell == "triangle" else ufl.MinCellEdgeLength(mesh)
    a = (
        ufl.jump(u) * ufl.jump(v) / ufl.avg(ufl.CellDiameter(mesh)) * ufl.dS
        + other * u * v * ufl.dx
    )
    shape = p * ufl.as_vector([x[0] * (1 + x[1]), x[0] ** 2])
    problem = dh.StaticProblem(a, x[0] * v * ufl.dx, w, [], {"w": w**2 * ufl.dx}, shape=shape)
    assert_gradients(problem, 1e-5, 1e-6)


def test_a_point_outside_the_unmoved_mesh():
    mesh = line()
    V, u, v = arguments(mesh)
    w, shape = fem.Function(V), stretch(mesh, dh.IntervalVariable(mesh, 2.0, 3.0))
    given = u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx, w, hold(V), {"end": dh.at(w, (2,))}
    for keywords in ({"shape": shape}, {"after": [hanging(mesh, shape=shape)]}):
        with pytest.raises(ValueError, match=r"outside the mesh.*on the unmoved mesh"):
            dh.StaticProblem(*given, **keywords)
    with pytest.raises(ValueError, match=r"a little inside.$"):
        dh.StaticProblem(*given)


def test_a_solution_that_does_not_feel_the_shape():
    mesh = line()
    V, u, v = arguments(mesh)
    T, w, a = fem.Function(V, name="T"), fem.Function(V), u.dx(0) * v.dx(0) * ufl.dx
    shape = stretch(mesh, dh.IntervalVariable(mesh, 2.0, 3.0))
    heat = dh.StaticProblem(a, v * ufl.dx, T, hold(V))
    heat.solve()

    def notes(load, bcs, **keywords):
        given = a, load * v.dx(0) * ufl.dx, w, bcs, {"end": dh.at(w, (1,))}
        return " ".join(dh.bounds(dh.StaticProblem(*given, shape=shape, **keywords)).notes)

    plain, root = fem.Function(V), hold(V)[0].dof_indices()[0]
    for load, bcs in [(T, hold(V)), (plain, [fem.dirichletbc(T, root)])]:
        with pytest.warns(UserWarning, match="'T' comes from a solve on the unmoved mesh"):
            notes(load, bcs)
    assert "unmoved mesh" in notes(T.copy(), hold(V))
    assert "unmoved mesh" not in notes(plain, hold(V)) + notes(T, hold(V), after=[heat])


def test_an_overwritten_solution_is_plain_data_where_a_rank_owns_no_cell():
    mesh = line(2)
    shape = stretch(mesh, dh.IntervalVariable(mesh, 2.0, 3.0))
    first = hanging(mesh, shape=shape)
    first.solve()
    first.u.x.array[:] = 1.0
    V, u, v = arguments(mesh)
    forms = u.dx(0) * v.dx(0) * ufl.dx, first.u * v * ufl.dx
    assert not dh.StaticProblem(*forms, fem.Function(V), hold(V), shape=shape).cautions_before()
