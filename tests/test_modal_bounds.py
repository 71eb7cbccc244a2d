import itertools

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import (
    WORLD,
    arguments,
    at_root,
    bar,
    bar_frequencies,
    by_position,
    ends,
    hold,
    line,
    sheet,
    solved,
    square,
    strip,
    tags_by,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.search import local


def test_monotone_forms_take_two_solves_whatever_the_names():
    mesh = line()
    compliance = dh.IntervalField(mesh, 1.0, lambda x: 2 + x[0], name="E")
    lightness = dh.IntervalVariable(mesh, 1.0, 3.0, name="rho")
    problem = bar(mesh, 1 / compliance, ufl.exp(-lightness))
    result = dh.bounds(problem)
    soft = 1 / (2 + (np.arange(12) + 0.5) / 12)
    expected = bar_frequencies(soft, np.exp(-1)), bar_frequencies(np.ones(12), np.exp(-3))
    assert_allclose(ends(result), expected, rtol=1e-10)
    assert (result.solves, result["f1"].exact) == (2, True)
    assert "exact" in str(result)
    assert lightness.value == 2
    result.realize("f2", "lower")
    assert problem.solve()["f2"] == pytest.approx(expected[0][1])


def test_a_field_that_stiffens_one_half_and_softens_the_other():
    mesh = line()
    p, x = dh.IntervalField(mesh, -0.5, 0.5), ufl.SpatialCoordinate(mesh)
    result = dh.bounds(bar(mesh, 1 + ufl.conditional(x[0] < 0.5, p, -p), 1.0))
    assert result.method == "monotone"
    assert_allclose(ends(result), [bar_frequencies(np.full(12, k), 1.0) for k in (0.5, 1.5)])


@pytest.mark.parametrize("cells", [2, 6])
def test_an_area_in_both_matrices_against_all_vertices(cells):
    mesh = line(cells)
    area = dh.IntervalField(mesh, 0.9, 1.1)
    problem = bar(mesh, area, area, modes=2)
    result = dh.bounds(problem)
    vertices = [bar_frequencies(a, a, 2) for a in itertools.product((0.9, 1.1), repeat=cells)]
    assert np.all(ends(result)[0] <= np.min(vertices, axis=0) * (1 + 1e-10))
    assert np.all(ends(result)[1] >= np.max(vertices, axis=0) * (1 - 1e-10))
    nominal = bar_frequencies(np.ones(cells), 1.0, 2)
    for k, (name, bound) in enumerate(result.items()):
        assert not bound.exact
        assert_allclose(list(bound.outer), nominal[k] * np.sqrt([0.9 / 1.1, 1.1 / 0.9]))
        for side in ("lower", "upper"):
            result.realize(name, side)
            a = by_position(area)
            assert bar_frequencies(a, a, 2)[k] == pytest.approx(getattr(bound, side))


def test_the_highest_of_several_hills_inside_an_interval():
    mesh = line()
    p, q = dh.IntervalVariable(mesh, 0.0, 6.0), dh.IntervalVariable(mesh, 1.0, 2.0)
    result = dh.bounds(bar(mesh, (8 + p * ufl.sin(3 * p)) * q, 1.0, modes=1))
    x = np.linspace(0, 6, 2_000_001)
    k = 8 + x * np.sin(3 * x)
    expected = np.sqrt([k.min(), 2 * k.max()]) * bar_frequencies(np.ones(12), 1.0, 1)
    assert_allclose(list(result["f1"]), expected, rtol=1e-8)


def test_a_maximum_inside_many_intervals_at_once():
    mesh = line(8)
    area = dh.IntervalField(mesh, 0.2, 3.0)
    result = dh.bounds(bar(mesh, area, area + 1, modes=1))
    best = optimize.minimize(
        lambda a: -bar_frequencies(a, a + 1, 1)[0], np.ones(8), bounds=[(0.2, 3)] * 8, tol=1e-14
    )
    assert result["f1"].upper == pytest.approx(-best.fun, rel=1e-7)
    assert result["f1"].converged


def test_an_iteration_limit_is_reported(monkeypatch):
    monkeypatch.setattr(local, "ITERATIONS", 1)
    monkeypatch.setattr(local, "POLISHING_SOLVES", 1)
    mesh = line(8)
    area = dh.IntervalField(mesh, 0.2, 3.0)
    result = dh.bounds(bar(mesh, area, area + 1, modes=1))
    assert not result["f1"].converged
    assert "iteration limit" in str(result)


def plate(mesh, E, nu, thickness, rho):
    model = dh.structures.KirchhoffPlate(mesh, clamped=at_root, degree=2)
    forms = model.stiffness(E, nu, thickness), model.mass(rho, thickness)
    return dh.ModalProblem(*forms, model.bcs, modes=2)


@pytest.mark.parametrize("kind", ["poisson", "thickness", "modulus"])
def test_any_point_of_the_box_lies_inside_the_bounds(kind):
    mesh = square(3)
    limits = {"poisson": (0.1, 0.4), "thickness": (0.09, 0.11), "modulus": (1.0, 3.0)}[kind]
    p, rho = dh.IntervalField(mesh, *limits), dh.IntervalField(mesh, 1.0, 1.05)
    if kind == "poisson":
        problem = sheet(mesh, 1.0, rho, nu=p, modes=2)
    else:
        problem = plate(mesh, *((1.0, 0.3, p) if kind == "thickness" else (p, 0.3, 0.1)), rho)
    result = dh.bounds(problem)
    assert (result.method == "monotone") == (kind == "modulus")
    generator = np.random.default_rng(WORLD.rank)
    for _ in range(10):
        for field, choices in ((p, limits), (rho, (1.0, 1.05))):
            field.x.array[:] = generator.choice(choices, len(field.x.array))
            field.x.scatter_forward()
        for name, value in problem.solve().items():
            assert result[name].outer.lower <= result[name].lower <= value
            assert value <= result[name].upper <= result[name].outer.upper


def test_a_repeated_frequency_is_split_alike_on_any_number_of_ranks():
    def run(comm):
        mesh = square(4, "quadrilateral", comm)
        V, u, v = arguments(mesh)
        t = dh.IntervalField(mesh, 0.9, 1.1)
        K, M = t * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, t * u * v * ufl.dx
        edges = hold(V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5))
        return dh.bounds(dh.ModalProblem(K, M, edges, modes=3))

    result = run(WORLD)
    assert result["f2"].lower < result["f3"].lower
    assert result["f2"].upper < result["f3"].upper
    assert_allclose(ends(result), ends(run(MPI.COMM_SELF)), rtol=1e-4)


def test_vectors_tags_and_random_inputs_at_their_means():
    mesh = line(6)
    springs = dh.IntervalVariable(mesh, [1.0, 1.0], [2.0, 4.0])
    rho = dh.IntervalField.by_tag(mesh, tags_by(mesh, lambda x: x[0] > 0.5), 1.0, {0: 2.0, 1: 3.0})
    scale = dh.RandomField(mesh, 2.0, 1.0, dh.Exponential(1.0), "lognormal", terms=2)
    result = dh.bounds(bar(mesh, scale * springs[0] / springs[1], rho))
    expected = bar_frequencies(0.5, np.repeat([2, 3], 3)), bar_frequencies(4.0, np.ones(6))
    assert result.method == "monotone"
    assert_allclose(ends(result), expected)


def test_a_form_that_does_not_separate_has_no_proof():
    mesh = line()
    p, x = dh.IntervalVariable(mesh, 0.0, 1.0), ufl.SpatialCoordinate(mesh)
    problem = bar(mesh, ufl.exp(p * x[0]), 1.0)
    result = dh.bounds(problem)
    assert result["f1"].outer is None
    assert "no proof" in str(result)
    assert_allclose(ends(result)[0], bar_frequencies(np.ones(12), 1.0))
    p.value = 1.0
    assert_allclose(ends(result)[1], solved(problem))


def test_zero_width_and_no_uncertainty():
    mesh, expected = line(), bar_frequencies(np.ones(12), 1.0)
    area = dh.IntervalField(mesh, 2.0, 2.0) * dh.RandomVariable(mesh, stats.norm(1, 0))
    for problem in (bar(mesh, area, area), bar(mesh, 1.0, 1.0)):
        assert_allclose(ends(dh.bounds(problem)), [expected] * 2)
        assert_allclose(ends(dh.sample(problem, 20)), [[expected] * 20] * 2)


def test_ordinary_constants_may_change_between_analyses():
    mesh = line()
    sign, p = fem.Constant(mesh, 1.0), dh.IntervalField(mesh, 0.0, 0.5)
    problem = bar(mesh, 1 + sign * p, 1.0)
    dh.bounds(problem)
    sign.value = -1.0
    expected = [bar_frequencies(np.full(12, k), 1.0) for k in (0.5, 1.0)]
    assert_allclose(ends(dh.bounds(problem)), expected)


def test_an_interval_that_makes_a_cell_negative_is_refused():
    mesh = strip(4, 1)
    E = dh.IntervalField(mesh, lambda x: 3.4 - x[0], 5.0, name="E")
    with pytest.raises(ValueError, match=r"stiffness negative.*'E' is -0.2667.*lognormal"):
        dh.bounds(sheet(mesh, E, 1.0))
    assert by_position(E).min() > 2
    nu = dh.IntervalVariable(mesh, 0.3, 1.2, name="nu")
    with pytest.raises(ValueError, match=r"stiffness negative.*'nu' is 1.2"):
        dh.bounds(sheet(mesh, 1.0, 1.0, nu))
    with pytest.raises(ValueError, match=r"mass negative.*'E'"):
        dh.bounds(sheet(mesh, 1.0, E))
