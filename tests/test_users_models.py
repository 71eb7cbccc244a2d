"""The kinds of model that FEniCSx users have, each with a closed form, in three analyses."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from dolfinx.io.gmsh import model_to_mesh
from models import WORLD, arguments, at_root, bar_frequencies, ends, hold, line, square, tags_by
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def heat(mesh, k, load):
    """Two materials in series, cooled at the far side, with tagged cells and facets."""
    V, u, v = arguments(mesh)
    far = np.sort(dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] > 0.999))
    dx = ufl.Measure("dx", mesh, subdomain_data=tags_by(mesh, lambda x: 1 + (x[0] > 0.5)))
    ds, w = ufl.Measure("ds", mesh, subdomain_data=dmesh.meshtags(mesh, 1, far, 7)), fem.Function(V)
    flow = ufl.dot(ufl.grad(u), ufl.grad(v))
    a = k * flow * dx(1) + 4 * flow * dx(2) + 3 * u * v * ds(7)
    problem = dh.StaticProblem(a, 3 * load * v * ds(7), w, hold(V), {"y": w * ds(7)})
    return problem, lambda k: 1 - 1 / (1 + 3 * (0.5 / k + 0.125))


def advection(mesh, k, load):
    V, u, v = arguments(mesh, 3)
    w, a = fem.Function(V), (k * ufl.dot(ufl.grad(u), ufl.grad(v)) + u.dx(0) * v) * ufl.dx
    problem = dh.StaticProblem(a, load * v * ufl.dx, w, hold(V), {"y": dh.at(w, (1, 0.3))})
    return problem, lambda k: 1 + k * np.expm1(-1 / k)


def stokes(mesh, k, load):
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    V = W.sub(0).collapse()[0]
    walls = fem.locate_dofs_geometrical((W.sub(0), V), lambda x: abs(x[1] - 0.5) > 0.499)
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) + q * ufl.div(u)) * ufl.dx
    bc = fem.dirichletbc(fem.Function(V), walls, W.sub(0))
    return dh.StaticProblem(
        a, load * v[0] * ufl.dx, w, [bc], {"y": w[0] * ufl.dx}
    ), lambda k: 1 / (12 * k)


def stokes_in_blocks(mesh, k, load):
    (V, u, v), (Q, p, q) = arguments(mesh, 2, (2,)), arguments(mesh)
    a = [
        [k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, -p * ufl.div(v) * ufl.dx],
        [-ufl.div(u) * q * ufl.dx, None],
    ]
    L, w = [load * v[0] * ufl.dx, ufl.ZeroBaseForm((q,))], [fem.Function(V), fem.Function(Q)]
    walls = hold(V, lambda x: abs(x[1] - 0.5) > 0.499)
    return dh.StaticProblem(a, L, w, walls, {"y": w[0][0] * ufl.dx}), lambda k: 1 / (12 * k)


def darcy_forms(W, k, load):
    """Flow under the pressure load · (1 − x) on the boundary."""
    (u, p), (v, q), mesh = ufl.TrialFunctions(W), ufl.TestFunctions(W), k.mesh
    pressure = load * (1 - ufl.SpatialCoordinate(mesh)[0])
    a = (ufl.dot(u, v) / k - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    return a, -pressure * ufl.dot(v, ufl.FacetNormal(mesh)) * ufl.ds


FLUX_AND_PRESSURE = basix.ufl.element("BDM", "triangle", 1), basix.ufl.element("DG", "triangle", 0)


def darcy(mesh, k, load):
    W = fem.functionspace(mesh, basix.ufl.mixed_element(list(FLUX_AND_PRESSURE)))
    w = fem.Function(W)
    return dh.StaticProblem(*darcy_forms(W, k, load), w, [], {"y": w[0] * ufl.dx}), lambda k: k


def darcy_in_blocks(mesh, k, load):
    spaces = [fem.functionspace(mesh, element) for element in FLUX_AND_PRESSURE]
    w, forms = (
        list(map(fem.Function, spaces)),
        darcy_forms(ufl.MixedFunctionSpace(*spaces), k, load),
    )
    return dh.StaticProblem(*forms, w, [], {"y": dh.at(w[0][0], (0.3, 0.4))}), lambda k: k


def with_a_minus(mesh, k, load):
    V, u, v = arguments(mesh, 2)
    F, w = (load * v - k * ufl.dot(ufl.grad(u), ufl.grad(v))) * ufl.dx, fem.Function(V)
    return dh.StaticProblem(*ufl.system(F), w, hold(V), {"y": w * ufl.dx}), lambda k: 1 / (3 * k)


def thermal_stress(mesh, k, load):
    sheet = dh.structures.PlaneStress(mesh)
    u, v = fem.Function(sheet.space), ufl.TestFunction(sheet.space)
    bcs = sheet.pin(lambda x: abs(x[0] - 0.5) > 0.499, [0]) + sheet.pin([(0, 0)], [1])
    swell = k * load / 0.7
    stress = dh.at(swell - sheet.stress(u, k, 0.3)[0, 0], (0.3, 0.4))
    return dh.StaticProblem(
        sheet.stiffness(k, 0.3), swell * ufl.div(v) * ufl.dx, u, bcs, {"y": stress}
    ), lambda k: k


def curved_shell(mesh, k, load):
    """Conduction along a quarter of a cylinder."""
    V, u, v = arguments(mesh, 2)
    w, a = fem.Function(V), k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=4)
    outputs = {"y": dh.at(w, (1, 0, 0.5))}
    return dh.StaticProblem(
        a, load * v * ufl.dx(degree=4), w, hold(V, at_root), outputs
    ), lambda k: np.pi**2 / (8 * k)


def cylinder():
    angle, z = (x.ravel() for x in np.meshgrid(np.linspace(0, np.pi / 2, 25), np.linspace(0, 1, 3)))
    cells = 2 * np.arange(12)[:, None] + [0, 2, 50, 52, 1, 25, 27, 51, 26]
    mine = slice(None if WORLD.rank == 0 else 0)
    element = basix.ufl.element("P", "quadrilateral", 2, shape=(3,))
    return dmesh.create_mesh(
        WORLD, cells[mine], ufl.Mesh(element), np.c_[np.cos(angle), np.sin(angle), z][mine]
    )


def assert_three_analyses(problem, expected):
    """The output is in the expected range, times a load of mean 1 and scatter 0.1."""
    bound = dh.bounds(problem)["y"]
    assert_allclose(list(bound), expected, rtol=1e-4)
    assert bound.outer is None or dh.Interval(*bound) in bound.outer
    assert_allclose(list(dh.moments(problem)["y"].std), 0.1 * expected, rtol=1e-4)
    loads = np.random.default_rng(0).normal(1, 0.1, 12)
    assert_allclose(
        ends(dh.sample(problem, 12, rule="random"))[..., 0], np.outer(expected, loads), rtol=2e-4
    )


@pytest.mark.serial
@pytest.mark.parametrize(
    "model",
    [
        heat,
        advection,
        with_a_minus,
        stokes,
        stokes_in_blocks,
        darcy,
        darcy_in_blocks,
        thermal_stress,
        curved_shell,
    ],
)
def test_a_users_model(model):
    mesh = cylinder() if model is curved_shell else square(4)
    problem, exact = model(
        mesh, dh.IntervalVariable(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(1, 0.1))
    )
    assert_three_analyses(problem, np.sort([exact(1.0), exact(2.0)]))


def test_blocks_with_an_uncertain_dirichlet_value_fill_the_users_functions():
    """u is linear between its ends, and p is its square."""
    mesh = line(2)
    (V, _, v), (Q, _, q) = arguments(mesh), arguments(mesh, 2)
    u, p, far = (
        fem.Function(V),
        fem.Function(Q),
        fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.99),
    )
    bcs = [*hold(V), fem.dirichletbc(dh.IntervalVariable(mesh, 1, 3), far, V)]
    F = [u.dx(0) * v.dx(0) * ufl.dx, (p - u**2) * q * ufl.dx]
    problem = dh.NonlinearProblem(F, [u, p], bcs, {"y": p * ufl.dx, "top": dh.maximum(p)})
    assert_allclose(ends(dh.bounds(problem)), [[1 / 3, 1], [3, 9]], rtol=1e-9)
    problem.solve()
    assert_allclose(p.x.array, (2 * Q.tabulate_dof_coordinates()[:, 0]) ** 2, atol=1e-9)


def test_frequencies_of_blocks():
    mesh = line(6)
    V, k = arguments(mesh)[0], dh.IntervalField(mesh, 1, 2)
    W = ufl.MixedFunctionSpace(V, Q := V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    K, M = (k * u.dx(0) * v.dx(0) + 3 * p.dx(0) * q.dx(0)) * ufl.dx, (u * v + p * q) * ufl.dx
    problem = dh.ModalProblem(ufl.extract_blocks(K), ufl.extract_blocks(M), hold(V) + hold(Q), 2)
    lowest = bar_frequencies(np.ones(6), 1.0)[0]
    assert_allclose(ends(dh.bounds(problem)), lowest * np.sqrt([[1, 3], [2, 3]]), rtol=1e-9)
    with pytest.raises(TypeError, match="u must be a list"):
        dh.StaticProblem(K, v * ufl.dx, fem.Function(V))
    with pytest.raises(TypeError, match="u must be a list"):
        dh.RandomVibrationProblem(K, M, fem.Function(V), loads=[v * ufl.dx], spectrum=abs)
    other, *trial_and_test = arguments(line(2))
    blocks = [[u * v * ufl.dx, None], [None, ufl.inner(*trial_and_test) * ufl.dx]]
    with pytest.raises(ValueError, match=r"several meshes.*FunctionProblem"):
        dh.StaticProblem(blocks, [], [fem.Function(V), fem.Function(other)])


def two_layers(gmsh):
    """The unit square in two physical surfaces, 10 and 20, with its sides 1 and 2."""
    shapes = gmsh.model.occ
    shapes.fragment(*([(2, shapes.addRectangle(x, 0, 0, 0.5, 1))] for x in (0, 0.5)))
    shapes.synchronize()
    for dim, tag, low, high in [(2, 10, 0, 0.5), (2, 20, 0.5, 1), (1, 1, 0, 0), (1, 2, 1, 1)]:
        found = gmsh.model.getEntitiesInBoundingBox(low - 0.01, -1, -1, high + 0.01, 2, 1, dim)
        gmsh.model.addPhysicalGroup(dim, [number for _, number in found], tag)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.3)
    gmsh.model.mesh.generate(2)
    gmsh.model.mesh.setOrder(2)


def test_a_gmsh_mesh_with_physical_tags():
    try:
        gmsh = pytest.importorskip("gmsh")
    except OSError as error:
        pytest.skip(f"Gmsh needs the system's OpenGL libraries: {error}")
    gmsh.initialize(interruptible=False)
    if WORLD.rank == 0:
        two_layers(gmsh)
    data = model_to_mesh(gmsh.model, WORLD, 0, gdim=2)
    gmsh.finalize()
    mesh, (V, u, v) = data.mesh, arguments(data.mesh)
    k = dh.IntervalField.by_tag(mesh, data.cell_tags, {10: 1, 20: 4}, {10: 2, 20: 5})
    flux, ds = (
        dh.RandomVariable(mesh, stats.norm(1, 0.1)),
        ufl.ds(2, subdomain_data=data.facet_tags),
    )
    bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(V, 1, data.facet_tags.find(1)), V)
    a, w = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, fem.Function(V)
    problem = dh.StaticProblem(a, flux * v * ds, w, [bc], {"y": w * ds})
    assert_three_analyses(problem, np.array([0.5 / 2 + 0.5 / 5, 0.5 / 1 + 0.5 / 4]))
