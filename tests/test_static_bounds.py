"""Attained and proven bounds of linear problems."""

import itertools

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, at_root, ends, line, rod, solved, strip, truss_solution
from numpy.testing import assert_allclose
from scipy import optimize

import dolfinx_hybrid as dh
from dolfinx_hybrid.search import local

NODES = np.array([(0, 0), (0, 1), (1.2, 0.1), (1, 1.1), (2, 0.4)])
MEMBERS = [(0, 2), (1, 3), (0, 3), (1, 2), (2, 3), (2, 4), (3, 4)]


def braced(outputs, spread, forces):
    mesh, tags = dh.structures.line_mesh(WORLD, NODES, MEMBERS)
    truss = dh.structures.Truss(mesh)
    E = dh.IntervalField.by_tag(
        mesh, tags, dict(enumerate(1 - spread)), dict(enumerate(1 + spread))
    )
    u, load = fem.Function(truss.space), truss.loads(NODES[4], dh.IntervalVariable(mesh, *forces))
    given = outputs(u, truss.force(u, E, 1.0))
    return dh.StaticProblem(truss.stiffness(E, 1.0), load, u, truss.pin(NODES[:2]), given)


def by_hand(rigidities, force):
    return truss_solution(NODES, MEMBERS, range(4), rigidities, [*[(0, 0)] * 4, force])


@pytest.mark.parametrize("seed", range(4))
def test_every_vertex_of_a_random_truss_is_inside_the_proven_bounds(seed):
    random = np.random.default_rng(seed)
    spread, forces = random.uniform(0, 0.15 * (seed + 1), 7), np.sort(random.normal(size=(2, 2)), 0)

    def outputs(u, force):
        return {
            "u": dh.at(u[0], NODES[3]),
            "N": dh.at(force, (0.25, 0.275)),
            "tie": dh.at(force, (1.5, 0.75)),
        }

    result = dh.bounds(braced(outputs, spread, forces))
    values = []
    for t in [*itertools.product((0, 1), repeat=9), *random.random((100, 9))]:
        u, N = by_hand(
            1 + spread * (2 * np.array(t[:7]) - 1), forces[0] + t[7:] * np.ptp(forces, 0)
        )
        values.append([u[3, 0], N[2], N[6]])
    exact = np.array([np.min(values, axis=0), np.max(values, axis=0)])
    assert_allclose(ends(result), exact, rtol=1e-9)
    for bound, (low, high) in zip(result.values(), exact.T, strict=True):
        assert bound.outer.lower - 1e-12 <= low < high <= bound.outer.upper + 1e-12
    assert result["tie"].gap < 1e-6  # statics alone give its force


def sheet_with(mesh, E, nu=0.3, weight=-1.0, slip=0.0, thickness=1.0):
    sheet = dh.structures.PlaneStress(mesh)
    u, v = fem.Function(sheet.space), ufl.TestFunction(sheet.space)
    V = sheet.space.sub(0)
    corner = fem.locate_dofs_geometrical(
        (V, V.collapse()[0]), lambda x: (x[0] > 3.99) & (x[1] < 0.01)
    )
    bcs = [*sheet.pin(at_root), fem.dirichletbc(slip, corner[0], V)]
    outputs = {
        "tip": dh.at(u[1], (4, 1)),
        "stress": dh.at(sheet.stress(u, E, nu)[0, 0], (0.9, 0.9)),
    }
    return dh.StaticProblem(
        sheet.stiffness(E, nu, thickness), weight * v[1] * ufl.dx, u, bcs, outputs
    )


def field(mesh, middle=1.0, spread=0.1):
    return dh.IntervalField(mesh, middle - spread, middle + spread)


SHEETS = {
    "modulus": lambda m: sheet_with(m, field(m, spread=0.3)),
    "poisson": lambda m: sheet_with(m, 1.0, field(m, 0.3, 0.05)),
    "thickness": lambda m: sheet_with(m, field(m), thickness=(t := field(m)), weight=-t),
    "support": lambda m: sheet_with(m, field(m), slip=dh.IntervalVariable(m, -9, 20)),
    "scale": lambda m: sheet_with(
        m, dh.IntervalVariable(m, 1, 2) * field(m), weight=field(m, 0, 1)
    ),
    "many loads": lambda m: sheet_with(m, field(m), weight=field(m, 0.5, 1)),
}


@pytest.mark.parametrize("kind", SHEETS)
def test_any_point_of_a_mesh_is_inside_the_proven_bounds(kind):
    problem = SHEETS[kind](strip(28, 8) if kind == "many loads" else strip(4, 2))
    result, points = dh.bounds(problem), problem.inputs.scattered(12)
    for t in [*points, *points.round()]:
        problem.inputs.set(None, t)
        for name, value in problem.solve().items():
            assert value in dh.Interval(*result[name])
            assert value in result[name].outer
    for name, side in itertools.product(result, ("lower", "upper")):
        result.realize(name, side)
        assert_allclose(problem.solve()[name], getattr(result[name], side), rtol=1e-10)
    assert result["tip"].gap < (3 if kind == "poisson" else 0.5)


@pytest.mark.parametrize("kind", SHEETS)
def test_the_proof_holds_from_any_point(kind):
    """A search that stops early must not make the proven bounds wrong."""
    problem = SHEETS[kind](strip(28, 8) if kind == "many loads" else strip(4, 2))
    result, study = dh.bounds(problem), problem.study(None)
    for t, (name, bound) in itertools.product(problem.inputs.scattered(2), result.items()):
        assert study.enclose(name, -1, t) <= bound.lower
        assert study.enclose(name, 1, t) >= bound.upper


def test_an_interval_that_scales_the_whole_stiffness_is_exact():
    mesh = strip(4, 2)
    result = dh.bounds(sheet_with(mesh, dh.IntervalVariable(mesh, 1, 4)))
    tip, stress = solved(sheet_with(mesh, 1.0))
    assert_allclose(ends(result), [[tip, stress], [tip / 4, stress]])
    assert result["tip"].exact
    assert_allclose(list(result["stress"].outer), stress)


def test_extremes_inside_an_interval_and_the_highest_of_several():
    mesh = line(2)
    p = dh.IntervalVariable(mesh, 0, 10)
    bound = dh.bounds(rod(mesh, 2.0, p * ufl.sin(2 * p)))["tip"]
    x = np.linspace(0, 10, 1_000_001)
    assert_allclose(
        list(bound), [min(x * np.sin(2 * x)) / 2, max(x * np.sin(2 * x)) / 2], rtol=1e-8
    )


@pytest.mark.paired
def test_both_bounds_of_a_peak():
    spread, force = np.array([0.3, 0.1, 0.4, 0.4, 0.2, 0.1, 0.1]), np.array([1.0, -0.2])
    problem = braced(
        lambda u, N: {"peak": dh.maximum(abs(u[0]) + abs(u[1]))}, spread, (force, force)
    )
    result = dh.bounds(problem)

    def peak(rigidities):
        return np.abs(by_hand(rigidities, force)[0]).sum(axis=1).max()

    box = np.c_[1 - spread, 1 + spread]
    lowest = optimize.differential_evolution(peak, box, seed=0, tol=1e-6).fun
    assert_allclose(
        list(result["peak"]), [lowest, max(map(peak, itertools.product(*box)))], rtol=1e-4
    )
    assert result["peak"].outer is None
    assert "no proof: the output is not linear" in str(result)


def test_a_peak_is_lowest_where_two_branches_meet_and_highest_on_a_lesser_one():
    mesh = line(3)
    p, x = dh.IntervalVariable(mesh, 0, 1), ufl.SpatialCoordinate(mesh)[0]
    k = ufl.conditional(
        x < 1 / 3, 1 / (2 - 0.1 * p), ufl.conditional(x < 2 / 3, 1.0, 1 / (1 + 3 * p**8))
    )
    bound = dh.bounds(rod(mesh, k, 1.0, lambda w: {"y": dh.maximum(w.dx(0))}))["y"]
    meeting = optimize.brentq(lambda p: 1 - 0.1 * p - 3 * p**8, 0, 1)
    assert_allclose(list(bound), [2 - 0.1 * meeting, 4], rtol=1e-5)


def test_an_uncertain_dirichlet_value_and_no_load():
    mesh = line(4)
    V, u, v = arguments(mesh)
    w, k = fem.Function(V), dh.IntervalField(mesh, 1, 3)
    left, right = (
        fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)
    )
    bcs = [
        fem.dirichletbc(1.0, left, V),
        fem.dirichletbc(dh.IntervalVariable(mesh, 2, 5), right, V),
    ]
    problem = dh.StaticProblem(
        k * u.dx(0) * v.dx(0) * ufl.dx, 0 * v * ufl.dx(mesh), w, bcs, {"y": dh.at(w, 0.5)}
    )
    bound = dh.bounds(problem)["y"]
    assert_allclose(list(bound), [1.25, 4])
    assert dh.Interval(1.25, 4) in bound.outer


@pytest.mark.paired
def test_an_output_that_is_zero_by_symmetry():
    sheet = dh.structures.PlaneStress(mesh := strip(4, 2))
    u, E = fem.Function(sheet.space), dh.IntervalVariable(mesh, 1, 2)
    pull = sheet.traction(lambda x: np.isclose(x[0], 4), (1, 0))
    outputs = {"zero": dh.at(u[1], (4, 0.5)), "end": dh.at(u[0], (4, 0.5))}
    bcs = sheet.pin(at_root, [0]) + sheet.pin([(0, 0.5)], [1])
    problem = dh.StaticProblem(sheet.stiffness(E, 0.3), pull, u, bcs, outputs)
    for result in (dh.bounds(problem), dh.sample(problem, 16, method="reduced")):
        assert_allclose(np.reshape(ends(result), (2, -1, 2))[:, 0], [[0, 2], [0, 4]], atol=1e-10)


def test_a_search_that_ends_on_its_limit_says_so(monkeypatch):
    monkeypatch.setattr(local, "ITERATIONS", 0)
    monkeypatch.setattr(local, "POLISHING_SOLVES", 1)
    result = dh.bounds(SHEETS["modulus"](strip(24, 6)))
    assert not result["stress"].converged
    assert "iteration limit" in str(result)
