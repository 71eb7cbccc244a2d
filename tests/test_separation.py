"""The separated terms of a form add up to its matrix, and ranges enclose their formulas."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import WORLD, square, tags_by

import dolfinx_hybrid as dh
from dolfinx_hybrid.assembly.dofs import Unknowns
from dolfinx_hybrid.assembly.operators import Operator, inputs_of
from dolfinx_hybrid.forms import formulas as f
from dolfinx_hybrid.forms.interval_arithmetic import IntervalArray

ELEMENTS = {
    "P3": ("triangle", "Lagrange", 3, None),
    "Q1 vector": ("quadrilateral", "Lagrange", 1, (2,)),
    "DG1": ("triangle", "DG", 1, None),
    "Nedelec": ("tetrahedron", "N1curl", 2, None),
}


@pytest.mark.parametrize("element", ELEMENTS)
def test_terms_add_up_to_the_assembled_matrix(element):
    cell, family, degree, shape = ELEMENTS[element]
    mesh = dmesh.create_unit_cube(WORLD, 2, 1, 1) if cell == "tetrahedron" else square(3, cell)
    mesh.geometry.x[:, 1] *= 1 + mesh.geometry.x[:, 0]
    V = fem.functionspace(mesh, basix.ufl.element(family, cell, degree, shape=shape))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(mesh)
    a, b = dh.IntervalField(mesh, 1.0, 2.0), dh.IntervalField(mesh, 0.1, 0.4)
    c = dh.IntervalVariable(mesh, [1, 2], [2, 3])
    dx = ufl.dx(domain=mesh, subdomain_data=tags_by(mesh, lambda x: x[0] > 0.5))
    uv, jumps = ufl.inner(u, v), ufl.inner(ufl.jump(u), ufl.jump(v))
    form = (
        ufl.sqrt(a) / (1 - b**2) * (1 + x[0]) * uv * dx
        + (a + x[1]) ** 2 * ufl.dot(c, c) * uv * dx(1)
        + ufl.conditional(a > 1.5, c[0], ufl.max_value(b, 0.2)) * uv * ufl.ds
        + (a("+") * a("-") / ufl.avg(a) + c[1]) * jumps * ufl.dS
        + ufl.inner(ufl.avg(b * u), v("+")) * ufl.dS
    )
    unknowns, inputs = Unknowns(V, []), inputs_of(mesh, form)
    operator = Operator(form, unknowns, "form")
    terms, t = operator.terms(inputs), inputs.scattered(2)[1:]
    inputs.set(None, t[0])
    probe = unknowns.probes()[:, 0]
    parts = sum(term.assembled(term.theta(inputs, None, t)[0]) @ probe for term in terms)
    w = fem.Function(V)
    w.x.array[:] = probe
    expected = unknowns.restrict(fem.assemble_vector(fem.form(ufl.action(form, w))).array)
    np.testing.assert_allclose(unknowns.restrict(parts), expected, atol=1e-11)


def random_formula(generator, leaf, depth):
    if depth == 0:
        return leaf if generator.random() < 0.7 else float(generator.normal())
    a, b = (random_formula(generator, leaf, depth - 1) for _ in range(2))
    choices = [
        f.add(a, b),
        f.multiply(a, b),
        f.Call(np.maximum, (a, b)),
        f.Call(np.minimum, (a, b)),
    ]
    choices += [f.Call(np.power, (a, n)) for n in (-2.0, -1.0, 2.0, 3.0)]
    choices += [f.Call(g, (a,)) for g in (np.sin, np.cos, np.absolute, np.tanh, np.arctan)]
    return choices[generator.integers(len(choices))]


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(40))
def test_ranges_enclose_values_and_slopes(seed):
    generator, leaf = np.random.default_rng(seed), f.Leaf(None)
    formula = f.add(leaf, random_formula(generator, leaf, 3))
    low = generator.uniform(-4, 4, 50)
    x = low + generator.uniform(0, 2, 50) * np.linspace(0, 1, 30)[:, None]
    values = f.evaluate(formula, lambda _: x)
    # By the mean value theorem, every chord's slope is one of the derivative's values.
    chords = np.diff(values, axis=0) / np.diff(x, axis=0)
    for found, node in ((values, formula), (chords, f.derivative(formula, lambda _: True))):
        limits = IntervalArray.of(f.evaluate(node, lambda _: IntervalArray(x[0], x[-1])))
        slack = 1e-8 * (1 + np.abs(values).max(axis=0))
        assert not np.any((found < limits.lower - slack) | (found > limits.upper + slack))
