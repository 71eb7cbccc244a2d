"""What users bring along from DOLFINx: field splits, real numbers, submeshes and its keywords."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit
from dolfinx import mesh as dmesh
from models import arguments, assert_gradients, ends, hold, line, solved, square
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


def coupled(mesh, k, nonlinear=False, **keywords):
    """−k u'' = 1 and p = u, so that p is 1/2k at the end. The matrix is not symmetric."""
    (V, u, v), (Q, p, q) = arguments(mesh), arguments(mesh, 2)
    w = [fem.Function(V, name="u"), fem.Function(Q, name="p")]
    a = [[k * u.dx(0) * v.dx(0) * ufl.dx, None], [-u * q * ufl.dx, p * q * ufl.dx]]
    if keywords.pop("diagonal", False):
        keywords["P"] = [[a[0][0], None], [None, a[1][1]]]
    rest = w, hold(V), {"end": dh.at(w[1], (1,))}
    if nonlinear:
        F = [(k * w[0].dx(0) * v.dx(0) - v) * ufl.dx, (w[1] - w[0]) * q * ufl.dx]
        return dh.NonlinearProblem(F, *rest, **keywords)
    return dh.StaticProblem(a, [v * ufl.dx, None], *rest, **keywords)


@pytest.mark.parametrize(
    ("names", "kind", "keywords"),
    [
        (("u_0", "p_1"), "additive", {"kind": "nest", "diagonal": True}),
        (("u", "p"), "multiplicative", {"nonlinear": True}),
        (("u", "p"), "additive", {"nonlinear": True, "diagonal": True}),
        (("0", "1"), "schur", {}),
    ],
)
def test_field_splits(names, kind, keywords):
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": kind}
    options |= {f"fieldsplit_{name}_pc_type": "lu" for name in names}
    options |= {"pc_fieldsplit_schur_precondition": "selfp"} if kind == "schur" else {}
    mesh = line()
    problem = coupled(mesh, dh.IntervalField(mesh, 1, 3), petsc_options=options, **keywords)
    assert_allclose(solved(problem), 0.25)
    assert_gradients(problem, 1e-4, 1e-5)


def test_a_factorised_preconditioner_does_not_pass_for_a_solve():
    mesh = line()
    k = dh.IntervalField(mesh, 1, 3)
    assert_allclose(solved(coupled(mesh, k, diagonal=True)), 0.25)
    with pytest.raises(ValueError, match="does not solve"):
        coupled(mesh, k, diagonal=True, petsc_options={"ksp_type": "preonly"}).solve()


@pytest.mark.skipif(dolfinx.__version__.startswith("0.10"), reason="new in 0.11")
@pytest.mark.parametrize("cells", [2, 12])
def test_a_real_multiplier(cells):
    """With a unit flux and a mean of 1, u = 1 + (x − ½)/k. The multiplier takes the source."""
    mesh = line(cells)
    V, R = arguments(mesh)[0], fem.functionspace(mesh, basix.ufl.real_element("interval", ()))
    both, x = ufl.MixedFunctionSpace(V, R), ufl.SpatialCoordinate(mesh)[0]
    (u, c), (v, d) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    k, source = dh.IntervalField(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(3, 1))
    a = (k * u.dx(0) * v.dx(0) + c * v + u * d) * ufl.dx
    L, w = (source * v + d) * ufl.dx + (2 * x - 1) * v * ufl.ds, [fem.Function(V), fem.Function(R)]
    outputs = {"end": dh.at(w[0], (1,)), "c": w[1] * ufl.dx}
    problem = dh.StaticProblem(a, L, w, [], outputs)
    assert_allclose(ends(dh.bounds(problem)).T, [[1.25, 1.5], [3, 3]])
    if cells > 2:
        found = dh.sample(problem, 9, method="reduced")["end"]
        assert_allclose([found.lower, found.upper], np.outer([1.25, 1.5], np.ones(9)), rtol=1e-3)
    problem.solve()
    assert_allclose(w[1].x.array, 3)


def test_the_compilers_options_reach_every_form(monkeypatch):
    mesh, seen = line(), []
    k = dh.IntervalField(mesh, 1, 2)
    given = {"jit_options": {"cffi_verbose": False}, "form_compiler_options": {"table_atol": 1e-9}}
    solved(coupled(mesh, k))  # the package wraps the compiler once
    original = jit.ffcx_jit

    def watched(comm, item, form_compiler_options=None, jit_options=None):
        seen.append(("cffi_verbose" in jit_options, "table_atol" in form_compiler_options))
        return original(comm, item, form_compiler_options, jit_options)

    monkeypatch.setattr(jit, "ffcx_jit", watched)
    dh.bounds(coupled(mesh, k, **given))
    assert set(seen) == {(True, True)}
    seen.clear()
    dh.bounds(coupled(mesh, k))
    assert set(seen) == {(False, False)}


def test_faulty_keywords_and_compiled_forms_are_refused():
    mesh = line()
    V, u, v = arguments(mesh)
    w, k = fem.Function(V), dh.IntervalField(mesh, 1, 2)
    a, L = k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.conj(v) * ufl.dx
    for build in [
        lambda: dh.StaticProblem(fem.form(a), L, w),
        lambda: dh.StaticProblem([[a]], fem.form([L]), [w]),
        lambda: dh.StaticProblem(a, L, w, [], {"y": fem.form(w * ufl.dx)}),
        lambda: dh.ModalProblem(fem.form([[a]]), [[a]]),
    ]:
        with pytest.raises(TypeError, match=r"compiled by fem\.form.*Pass the UFL form"):
            build()
    with pytest.raises(ValueError, match="kind='is'"):
        dh.StaticProblem(a, L, w, kind="is")
    with pytest.raises(ValueError, match="several fields"):
        dh.StaticProblem(a, L, w, petsc_options={"pc_type": "fieldsplit"})
    with pytest.warns(UserWarning, match="quadrature_degree"):
        dh.StaticProblem(a, L, w, form_compiler_options={"quadrature_degree": 2})


def tagged_part(mesh, dim, where):
    """A submesh, its map, and the measure of its entities in the whole mesh."""
    entities = dmesh.locate_entities(mesh, dim, where)
    part, entity_map = dmesh.create_submesh(mesh, dim, entities)[:2]
    kind = "dx" if dim == mesh.topology.dim else "ds"
    return (
        part,
        entity_map,
        ufl.Measure(kind, mesh, 1, subdomain_data=dmesh.meshtags(mesh, dim, entities, 1)),
    )


def test_coefficients_and_variables_on_a_submesh():
    """A source g in the left half lifts the end by g/8k."""
    mesh = line()
    V, u, v = arguments(mesh)
    part, entity_map, dx = tagged_part(mesh, 1, lambda x: x[0] < 0.51)
    g, w = fem.Function(fem.functionspace(part, ("DG", 0))), fem.Function(V)
    g.x.array[:] = 8
    a, p = (
        dh.IntervalField(mesh, 1, 2) * u.dx(0) * v.dx(0) * ufl.dx,
        dh.IntervalVariable(part, 1, 3),
    )
    rest = w, hold(V), {"end": dh.at(w, (1,))}
    result = dh.bounds(dh.StaticProblem(a, p * g * v * dx, *rest, entity_maps=[entity_map]))
    assert_allclose(ends(result).T, [[0.5, 3]])
    assert result["end"].outer is not None
    problem = dh.StaticProblem(a, ufl.sqrt(p + g) * v * dx, *rest, entity_maps=[entity_map])
    assert_allclose(ends(dh.bounds(problem)).T, [[3 / 16, 11**0.5 / 8]])
    with pytest.raises(ValueError, match=r"entity_maps=.*FunctionProblem"):
        dh.StaticProblem(a, g * v * dx, *rest)


def test_fields_on_a_submesh_of_facets():
    """A flux f through the right edge gives it the mean temperature f."""
    mesh = square(3)
    V, u, v = arguments(mesh)
    part, entity_map, ds = tagged_part(mesh, 1, lambda x: x[0] > 0.99)
    flux, w = dh.IntervalField(part, 1, 2), fem.Function(V)
    a, rest = ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx, (w, hold(V), {"edge": w * ds})
    problem = dh.StaticProblem(a, flux * v * ds, *rest, entity_maps=[entity_map])
    assert_allclose(ends(dh.bounds(problem)).T, [[1, 2]])
    assert_gradients(problem, 1e-4, 1e-6)
    assert problem.identity()
    with pytest.raises(ValueError, match="outside its submesh"):
        dh.StaticProblem(a, flux * v * ufl.ds(mesh), *rest, entity_maps=[entity_map])
