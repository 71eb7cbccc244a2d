"""Functions that follow parameters, as coefficients and as Dirichlet values."""

import gc

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from models import WORLD, arguments, assert_gradients, at_root, ends, hold, line, rod, square

import dolfinx_hybrid as dh
from dolfinx_hybrid.assembly.interpolation import Interpolation

ELEMENTS = {
    "cubic": lambda: basix.ufl.element("Lagrange", "triangle", 3),
    "vector": lambda: basix.ufl.element("Lagrange", "triangle", 2, shape=(2,)),
    "moments": lambda: basix.ufl.element(
        "DG", "triangle", 1, basix.LagrangeVariant.legendre, shape=(2,)
    ),
    "symmetric": lambda: basix.ufl.element("DG", "triangle", 1, shape=(2, 2), symmetry=True),
    "quadrature": lambda: basix.ufl.quadrature_element("triangle", (2,), degree=2),
    "curl": lambda: basix.ufl.element("N1curl", "triangle", 2),
    "flux": lambda: basix.ufl.element("RT", "triangle", 2),
}


@pytest.mark.parametrize("kind", ELEMENTS)
def test_values_are_those_of_dolfinx_and_derivatives_those_of_differences(kind):
    mesh = square(3)
    V, x = fem.functionspace(mesh, ELEMENTS[kind]()), ufl.SpatialCoordinate(mesh)
    p = dh.IntervalVariable(mesh, 1.0, 2.0)
    a, b = ufl.sin(p * x[0]) + x[1], p**2 * x[0] * x[1]
    expression = {0: a, 1: ufl.as_vector([a, b]), 2: ufl.as_matrix([[a, b], [b, a * b]])}[
        len(V.value_shape)
    ]
    expected = fem.Function(V)
    expected.interpolate(fem.Expression(expression, V.element.interpolation_points))
    expected.x.scatter_forward()
    np.testing.assert_allclose(dh.interpolate(V, expression).x.array, expected.x.array, atol=1e-12)

    interpolation = Interpolation(V, expression, "test")
    load = np.random.default_rng(WORLD.rank).normal(size=len(expected.x.array))
    found = WORLD.allreduce(interpolation.pullback(load, [p])[p].item())
    works = []
    for p.value in (1.5 + 1e-6, 1.5 - 1e-6):
        works.append(WORLD.allreduce(load @ interpolation.values()))
    assert found == pytest.approx((works[0] - works[1]) / 2e-6, rel=1e-6)


def test_a_node_takes_the_mean_of_its_cells():
    mesh = line(4)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    field = dh.IntervalField(mesh, lambda x: x[0], lambda x: x[0])
    x = V.tabulate_dof_coordinates()[:, 0]
    np.testing.assert_allclose(dh.interpolate(V, field).x.array, np.clip(x, 0.125, 0.875))


def test_bounds_follow_a_coefficient_and_no_proof_is_claimed():
    mesh = line()
    p = dh.IntervalVariable(mesh, 1.0, 2.0)
    Q = fem.functionspace(mesh, ("Lagrange", 1))
    stiffness = dh.interpolate(Q, dh.interpolate(Q, p) ** 2)
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    a, L = stiffness * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.dx
    result = dh.bounds(dh.StaticProblem(a, L, w, hold(V), {"end": dh.at(w, (1,))}))
    np.testing.assert_allclose(ends(result).T, [[0.5 / 4, 0.5]])
    assert result["end"].outer is None
    np.testing.assert_allclose(stiffness.x.array, 1.5**2)


def heated_edge(mesh, amplitude, conductivity):
    """u = amplitude · x·y on the boundary, and so inside too if the conductivity is even."""
    V, u, v = arguments(mesh, 2)
    x, w = ufl.SpatialCoordinate(mesh), fem.Function(V)
    edge = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    bcs = [fem.dirichletbc(dh.interpolate(V, amplitude * x[0] * x[1]), edge), *hold(V, at_root)]
    a = conductivity * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    outputs = {"middle": dh.at(w, (0.5, 0.5)), "square": w**2 * ufl.dx}
    return dh.StaticProblem(a, 0 * v * ufl.dx(mesh), w, bcs, outputs)


def test_a_dirichlet_profile_follows_its_amplitude():
    mesh = square(4)
    speed = dh.RandomVariable(mesh, scipy.stats.norm(2, 0.1))
    factor = dh.IntervalVariable(mesh, 1.0, 3.0)
    problem = heated_edge(mesh, speed * factor, 1.0)
    result = dh.sample(problem, 12, seed=3)
    plain = dh.sample(
        dh.FunctionProblem(lambda s, f: s * f / 4, {"s": speed, "f": factor}), 12, seed=3
    )
    np.testing.assert_allclose(result["middle"].lower, plain["value"].lower, rtol=1e-9)
    np.testing.assert_allclose(result["middle"].upper, plain["value"].upper, rtol=1e-9)


def test_gradients_pass_through_dirichlet_values_and_fields():
    mesh = square(3)
    field = dh.IntervalField(mesh, 1.0, 2.0)
    smooth = dh.interpolate(fem.functionspace(mesh, ("Lagrange", 1)), field**2)
    assert_gradients(heated_edge(mesh, field * dh.IntervalVariable(mesh, 1, 2), smooth), 1e-5, 1e-6)


def test_a_checkpoint_tells_expressions_apart(folder):
    mesh = line()
    p = dh.RandomVariable(mesh, scipy.stats.uniform(1, 1))
    Q = fem.functionspace(mesh, ("DG", 0))
    first = dh.sample(rod(mesh, dh.interpolate(Q, p**2), 1.0), 6, checkpoint=folder / "run")
    again = dh.sample(rod(mesh, dh.interpolate(Q, p**2), 1.0), 6, checkpoint=folder / "run")
    np.testing.assert_array_equal(ends(first), ends(again))
    with pytest.raises(ValueError, match="expression 1 in shape or"):
        dh.sample(rod(mesh, dh.interpolate(Q, p**3), 1.0), 6, checkpoint=folder / "run")


def test_what_cannot_be_followed_is_refused():
    mesh = square(2)
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
    with pytest.raises(TypeError, match="SpatialCoordinate"):
        dh.interpolate(V, lambda x: x[0])
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        dh.interpolate(V, ufl.grad(w))
    with pytest.raises(ValueError, match="collapse"):
        dh.interpolate(W.sub(0), 1.0)
    with pytest.raises(ValueError, match="own solution"):
        outputs = {"square": dh.interpolate(V, w**2) * ufl.dx}
        dh.StaticProblem(u * v * ufl.dx, v * ufl.dx, w, [], outputs)


def test_a_part_follows_too():
    mesh = line()
    k = dh.IntervalVariable(mesh, 1.0, 3.0)
    both = dh.interpolate(fem.functionspace(mesh, ("Lagrange", 1, (2,))), [k, k**2])
    for part, expected in ((both.sub(0).collapse(), [1, 3]), (both.split()[1], [1, 9])):
        np.testing.assert_allclose(ends(dh.bounds(rod(mesh, 1.0, part)))[:, 0], expected)


def test_no_fit_passes_over_a_narrow_condition():
    mesh = line()
    z = dh.RandomVariable(mesh, scipy.stats.norm(0, 1))
    load = 1 + 0.05 * z + ufl.conditional(abs(z - 0.53) < 0.03, 1, 0)
    Q = fem.functionspace(mesh, ("DG", 0))
    assert dh.sample(rod(mesh, 1.0, dh.interpolate(Q, load)), 128)["tip"].upper.max() > 2


def test_a_compiled_form_keeps_its_follower_for_a_function():
    mesh = line()
    k = dh.IntervalVariable(mesh, 1.0, 3.0)
    form = fem.form(dh.interpolate(fem.functionspace(mesh, ("DG", 0)), k**2) * ufl.dx)
    gc.collect()
    problem = dh.FunctionProblem(lambda k: WORLD.allreduce(fem.assemble_scalar(form)), {"k": k})
    np.testing.assert_allclose(ends(dh.bounds(problem))[:, 0], [1, 9])
