from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import mesh as dmesh
from models import WORLD, by_position, integral, line, square
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import dolfinx_hybrid as dh
from dolfinx_hybrid._compat import cell_nodes
from dolfinx_hybrid.parameters import karhunen_loeve


def exact(length, count, dimension=1):
    """Eigenvalues of exp(-|x - y|) on a line of this length, and their products on a cube."""
    a = length / 2

    def equation(w, k):
        return np.sin(w * a) + w * np.cos(w * a) if k % 2 else np.cos(w * a) - w * np.sin(w * a)

    edges = np.arange(count + 1) * np.pi / length
    roots = [brentq(equation, edges[k] + 1e-9, edges[k + 1], (k,)) for k in range(count)]
    values = single = 2 / (1 + np.square(roots))
    for _ in range(dimension - 1):
        values = np.outer(values, single).ravel()
    return np.sort(values)[::-1][:count]


def field(mesh, correlation=None, **truncation):
    return dh.RandomField(mesh, 0.0, 1.0, correlation or dh.SeparableExponential(1.0), **truncation)


@pytest.mark.parametrize("cells", [400, 5000])
def test_graded_line(cells):
    mesh = line(cells)
    mesh.geometry.x[:, 0] = 2 * mesh.geometry.x[:, 0] ** 2 - 1
    expected = [1.1493104327, 0.3909412374, 0.1570492108, 0.0795565770, 0.0471266772, 0.0309314512]
    found = field(mesh, dh.Exponential(1.0), terms=6)
    assert_allclose(found.eigenvalues, expected, rtol=1e-3)
    assert found.captured_variance == pytest.approx(sum(expected) / 2, rel=1e-3)


@pytest.mark.parametrize(("cell", "n"), [("triangle", 30), ("triangle", 50), ("quadrilateral", 66)])
def test_square(cell, n):
    assert_allclose(field(square(n, cell), terms=8).eigenvalues, exact(1, 8, 2), rtol=5e-3)


@pytest.mark.parametrize(("cell", "n"), [("tetrahedron", 7), ("hexahedron", 17)])
def test_cube_finds_all_copies_of_repeated_eigenvalues(cell, n):
    mesh = dmesh.create_unit_cube(WORLD, n, n, n, dmesh.CellType[cell])
    assert_allclose(field(mesh, terms=10).eigenvalues, exact(1, 10, 3), rtol=0.03)


def test_thin_line_across_a_large_box():
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0, 0), (2, 2, 1)], [(0, 1)], divisions=5000)
    assert_allclose(field(mesh, dh.Exponential(1.0), terms=6).eigenvalues, exact(3, 6), rtol=2e-3)


def test_tilted_surface_equals_the_flat_one():
    flat = square(48, comm=MPI.COMM_SELF)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    mine = slice(None if WORLD.rank == 0 else 0)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(3,)))
    cells, x = cell_nodes(flat).astype(np.int64), flat.geometry.x @ turn
    tilted = dmesh.create_mesh(WORLD, cells[mine], element, x[mine])
    found, expected = (field(m, dh.Matern(0.5, 1.5), terms=6).eigenvalues for m in (tilted, flat))
    assert_allclose(found, expected, rtol=0.01)


USERS_OWN = [
    lambda x, y: np.exp(-np.abs(x[:, None] - y[None]).sum(axis=-1)),
    lambda x, y: np.exp(-np.abs(x - y).sum(axis=-1)),
    lambda x, y: np.exp(-abs(x[0] - y[0]) - abs(x[1] - y[1])),
]


@pytest.mark.parametrize(("own", "n"), [(0, 20), (1, 20), (2, 20), (2, 50)])
def test_a_users_own_correlation(own, n):
    found = field(square(n), USERS_OWN[own], terms=4).eigenvalues
    assert_allclose(found, exact(1, 4, 2), rtol=5e-3)


@pytest.mark.serial
def test_correlation_values():
    x, y, r = np.zeros((1, 2)), np.array([[0.6, 1.6]]), 1.0
    assert_allclose(dh.Exponential((1, 2))(x, y), np.exp(-r))
    assert_allclose(dh.SeparableExponential((1, 2))(x, y), np.exp(-1.4))
    assert_allclose(dh.SquaredExponential((0.5, 1))(x, y), np.exp(-4))
    s = np.sqrt(7)
    assert_allclose(dh.Matern((1, 2), 3.5)(x, y), (1 + s + 0.4 * s**2 + s**3 / 15) * np.exp(-s))
    for nu in (0.5, 1.5, 2.5):
        assert_allclose(dh.Matern(2, nu)(x, y), dh.Matern(2, nu + 1e-9)(x, y))
    assert dh.Matern(1, 1.2)(x, x) == 1


def test_modes_are_orthonormal_and_all_eigenvalues_sum_to_the_measure():
    mesh = square(4)
    mesh.geometry.x[:, 0] *= 1.5
    found = field(mesh, terms=32)
    assert found.eigenvalues.sum() == pytest.approx(1.5)
    a, b = found.modes[:2]
    assert_allclose([integral(a * a, mesh), integral(a * b, mesh)], [1, 0], atol=1e-12)


@pytest.mark.parametrize(("n", "terms"), [(8, 2), (20, 9), (66, 2)])
def test_same_field_on_any_number_of_ranks_when_truncation_splits_a_pair(n, terms):
    xi = np.random.default_rng(1).normal(size=terms)
    shared, alone = (
        by_position(field(square(n, "quadrilateral", comm), terms=terms).realize(xi))
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert_allclose(shared, alone, atol=1e-8)


def test_truncation_by_variance():
    shares = np.cumsum(exact(1, 60))
    assert field(line(600), variance=0.99).terms == np.searchsorted(shares, 0.99) + 1
    smooth = field(line(300), dh.SquaredExponential(2.0), terms=30)
    assert smooth.eigenvalues.min() >= 0
    assert smooth.captured_variance == pytest.approx(1)


def test_warnings_of_coarse_cells_and_of_a_capped_default():
    with pytest.warns(UserWarning, match="too coarse"):
        field(line(10), dh.Exponential(0.1), terms=3)
    with pytest.warns(UserWarning, match="100 terms capture only"):
        field(line(400), dh.Exponential(0.01))


def test_fields_share_an_expansion_until_the_mesh_moves(monkeypatch):
    mesh, calls, solve = line(200), [], karhunen_loeve._solve
    monkeypatch.setattr(karhunen_loeve, "_solve", lambda *a: calls.append(1) or solve(*a))
    field(mesh, terms=5), field(mesh, terms=5), field(mesh, terms=3)
    assert len(calls) == 1
    mesh.geometry.x[:] *= 2
    assert_allclose(field(mesh, terms=3).eigenvalues, exact(2, 3), rtol=1e-3)
