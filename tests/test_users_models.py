"""The kinds of model that FEniCSx users have, each with a closed form, in three analyses."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import WORLD, arguments, at_root, ends, hold, line, square, tags_by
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
    mine, element = (
        slice(None if WORLD.rank == 0 else 0),
        basix.ufl.element("P", "quadrilateral", 2, shape=(3,)),
    )
    return dmesh.create_mesh(
        WORLD, cells[mine], ufl.Mesh(element), np.c_[np.cos(angle), np.sin(angle), z][mine]
    )


@pytest.mark.serial
@pytest.mark.parametrize("model", [heat, advection, stokes, thermal_stress, curved_shell])
def test_a_users_model(model):
    mesh = cylinder() if model is curved_shell else square(4)
    problem, exact = model(
        mesh, dh.IntervalVariable(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(1, 0.1))
    )
    expected = np.sort([exact(1.0), exact(2.0)])
    bound = dh.bounds(problem)["y"]
    assert_allclose(list(bound), expected, rtol=1e-4)
    assert bound.outer is None or dh.Interval(*bound) in bound.outer
    assert_allclose(list(dh.moments(problem)["y"].std), 0.1 * expected, rtol=1e-4)
    loads = np.random.default_rng(0).normal(1, 0.1, 12)
    assert_allclose(
        ends(dh.sample(problem, 12, rule="random"))[..., 0], np.outer(expected, loads), rtol=2e-4
    )


def test_a_block_form_names_the_way_round():
    V, _, _ = arguments(line(2))
    W = ufl.MixedFunctionSpace(V, V.clone())
    (u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = (u * v + p * q) * ufl.dx
    for form in (a, ufl.extract_blocks(a)):
        with pytest.raises(TypeError, match=r"block form.*mixed element.*FunctionProblem"):
            dh.StaticProblem(form, v * ufl.dx, fem.Function(V))
