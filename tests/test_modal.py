import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import (
    WORLD,
    arguments,
    bar,
    bar_frequencies,
    hold,
    integral,
    line,
    sheet,
    solved,
    square,
    strip,
)
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh


@pytest.mark.parametrize(("E", "rho"), [(210e9, 7850.0), (210e3, 7.85e-9), (1e-6, 1e3)])
def test_bar_in_any_units_has_no_false_modes(E, rho):
    mesh = line()
    problem = bar(mesh, fem.Constant(mesh, E), fem.Constant(mesh, rho))
    assert_allclose(solved(problem), bar_frequencies(np.full(12, E), rho), rtol=1e-10)


@pytest.mark.parametrize("cells", [1, 2, 5])
def test_as_many_modes_as_unknowns_and_ranks_without_cells(cells):
    expected = bar_frequencies(np.ones(cells), 1.0, cells)
    assert_allclose(solved(bar(line(cells), 1.0, 1.0, cells)), expected, rtol=1e-10)


@pytest.mark.parametrize("scale", [1.0, 1e18])
def test_free_cube_with_repeated_frequencies(scale):
    mesh = dmesh.create_unit_cube(WORLD, 4, 4, 4, dmesh.CellType.hexahedron)
    _, u, v = arguments(mesh, 2)
    K = fem.Constant(mesh, scale) * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    found = solved(dh.ModalProblem(K, u * v * ufl.dx, modes=8)) / np.sqrt(scale)
    assert_allclose(2 * found, np.sqrt([0, 1, 1, 1, 2, 2, 2, 3]), rtol=5e-4)


def test_six_identical_bars_give_six_copies():
    V, u, v = arguments(line(40), shape=(6,))
    K, M = ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    expected = np.repeat(bar_frequencies(np.ones(40), 1.0, 2), 6)[:8]
    assert_allclose(solved(dh.ModalProblem(K, M, hold(V), modes=8)), expected, rtol=1e-9)


def test_free_sheet_has_three_rigid_motions_at_any_count():
    mesh = strip()
    found = solved(sheet(mesh, 210e9, 7850.0, modes=5, held=False))
    assert list(found == 0) == [True, True, True, False, False]
    assert not solved(sheet(mesh, 210e9, 7850.0, modes=2, held=False)).any()


def test_point_mass_on_a_massless_bar():
    V, u, v = arguments(line())
    forms = 4 * u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.ds
    assert_allclose(solved(dh.ModalProblem(*forms, hold(V), modes=1)), 1 / np.pi)
    with pytest.raises(ValueError, match="only 1 unknowns have mass"):
        dh.ModalProblem(*forms, hold(V), modes=2).solve()


def test_mixed_formulation_of_a_membrane():
    mesh = square(6)
    parts = [basix.ufl.element("RT", "triangle", 2), basix.ufl.element("DG", "triangle", 1)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (s, u), (t, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    K = -(ufl.inner(s, t) + ufl.div(s) * v + ufl.div(t) * u) * ufl.dx
    rho = dh.IntervalField(mesh, 1.0, 4.0)
    result = dh.bounds(dh.ModalProblem(K, rho * u * v * ufl.dx, modes=3))
    assert result.method == "monotone"
    assert_allclose([2 * b.upper for b in result.values()], np.sqrt([2, 5, 5]), rtol=2e-3)


def test_mode_shapes_have_unit_mass():
    mesh = line(50)
    problem = bar(mesh, 1.0, 2.0)
    with pytest.raises(RuntimeError, match="solve"):
        problem.mode_shapes  # noqa: B018
    problem.solve()
    wave = ufl.sin(np.pi / 2 * ufl.SpatialCoordinate(mesh)[0])
    assert integral((problem.mode_shapes[0] - wave) ** 2, mesh) < 1e-7


OPTIONS = [
    {"st_pc_type": "lu", "eps_tol": 1e-12},
    {"ksp_type": "cg", "pc_type": "gamg"},
    {"st_pc_type": "gamg"},
    {"eps_type": "lobpcg", "st_pc_type": "gamg", "eps_tol": 1e-7},
    {"eps_type": "lapack"},
]


@pytest.mark.parametrize("options", OPTIONS)
def test_petsc_options(options):
    found = solved(bar(line(100), 1.0, 1.0, petsc_options=options))
    assert_allclose(found, bar_frequencies(np.ones(100), 1.0), rtol=1e-8)


def test_unused_options_are_reported():
    with pytest.warns(UserWarning, match="eps_tool"):
        bar(line(), 1.0, 1.0, petsc_options={"eps_tool": 1}).solve()


@pytest.mark.parametrize(
    "options",
    [
        {"eps_max_it": 1, "eps_ncv": 4, "eps_tol": 1e-14},
        {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2},
    ],
)
def test_a_solver_that_does_not_converge_is_an_error(options):
    with pytest.raises(RuntimeError, match="did not converge"):
        bar(line(100), 1.0, 1.0, petsc_options=options).solve()


def test_faulty_forms():
    V, u, v = arguments(line())
    K, M = u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    with pytest.raises(ValueError, match="only 12 free unknowns"):
        dh.ModalProblem(K, M, hold(V), modes=13)
    with pytest.raises(ValueError, match="mass must be a bilinear form"):
        dh.ModalProblem(K, v * ufl.dx)
    with pytest.raises(ValueError, match="not symmetric"):
        dh.ModalProblem(K + u.dx(0) * v * ufl.dx, M, hold(V)).solve()
    with pytest.raises(ValueError, match="stiffness is negative"):
        dh.ModalProblem(K - 4 * M, M, hold(V), modes=1).solve()
    with pytest.raises(ValueError, match="another space"):
        dh.ModalProblem(K, M, hold(arguments(V.mesh, 2)[0]))
