"""Proofs of stresses, norms, maxima and loads that move with the stiffness, against brute force."""

import itertools
from functools import partial

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities_boundary
from models import WORLD, arguments, at_root, bar, hold, line, square, stress, strip, tags_by
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh
from dolfinx_hybrid.enclosures import weighting
from dolfinx_hybrid.enclosures.hulls import families_of
from dolfinx_hybrid.forms import formulas as f
from dolfinx_hybrid.forms.admissibility import limits_over
from dolfinx_hybrid.forms.norms import norm_of
from dolfinx_hybrid.parameters.inputs import Inputs

POINT = 1.1, 0.8


def mises(s):
    return ufl.sqrt(s[0, 0] ** 2 - s[0, 0] * s[1, 1] + s[1, 1] ** 2 + 3 * s[0, 1] ** 2)


def cantilever(mesh, outputs, spread=0.1):
    V, u, v = arguments(mesh, shape=(2,))
    w, E = fem.Function(V), dh.IntervalField(mesh, 2e11 * (1 - spread), 2e11 * (1 + spread))
    a = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx
    return dh.StaticProblem(a, -1e6 * v[1] * ufl.dx, w, hold(V), outputs(stress(w, E, 0.3), w))


def norms(mesh):
    x, strength = ufl.SpatialCoordinate(mesh), dh.IntervalVariable(mesh, 2.0, 2.1)

    def outputs(s, w):
        return {
            "at a vertex": dh.at(
                1 - ufl.sqrt(abs(ufl.inner(ufl.dev(s), ufl.dev(s)))) / 1e7, (1, 0.5)
            ),
            "peak": dh.maximum(ufl.conditional(x[0] > 2, mises(s) / strength, 0)),
            "pressure": dh.maximum(-s[0, 0]),
        }

    return cantilever(mesh, outputs)


def thermal(mesh):
    V, u, v = arguments(mesh, shape=(2,))
    w, E = fem.Function(V), dh.IntervalField(mesh, 180.0, 220.0)
    nu, rise = dh.IntervalVariable(mesh, 0.27, 0.33), dh.IntervalField(mesh, 0.9e-3, 1.1e-3)
    held = E / (1 - nu) * rise * ufl.Identity(2)
    a, L = (ufl.inner(s, ufl.grad(v)) * ufl.dx for s in (stress(u, E, nu), held))
    s = stress(w, E, nu) - held
    outputs = {"across": dh.at(s[1, 1], (0.1, 0.3)), "size": dh.at(abs(s[0, 1]), (0.1, 0.1))}
    return dh.StaticProblem(-a, -L, w, hold(V), outputs)


def cooled(mesh, film=(0.8, 1.2)):
    V, u, v = arguments(mesh)
    T, k = fem.Function(V), dh.IntervalField(mesh, 4.5, 5.5)
    h, air, wall = (dh.IntervalVariable(mesh, *x) for x in [film, (288, 298), (370, 380)])
    root = fem.locate_dofs_topological(V, 1, locate_entities_boundary(mesh, 1, at_root))
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + h * u * v * ufl.ds
    L = dh.IntervalVariable(mesh, -5, 10) * v * ufl.dx + h * air * v * ufl.ds
    outputs = {"far": dh.at(T, (3, 0.5)), "loss": h * (T - air) * ufl.ds}
    return dh.StaticProblem(a, L, T, [fem.dirichletbc(wall, root, V)], outputs)


def fibres(mesh, kind=dh.IntervalField, limits=(25, 35)):
    V, u, v = arguments(mesh, shape=(2,))
    w, angle = fem.Function(V), kind(mesh, *np.radians(limits))
    along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    stretch, test = (ufl.dot(along, ufl.grad(x) * along) for x in (u, v))
    a = (ufl.inner(stress(u, 10.0, 0.3), ufl.grad(v)) + 130 * stretch * test) * ufl.dx
    return dh.StaticProblem(a, -v[1] * ufl.dx, w, hold(V), {"tip": dh.at(w[1], (4, 0.5))})


def bedded(mesh):
    """Its springs may vanish."""
    V, u, v = arguments(mesh)
    w, k, bed = fem.Function(V), dh.IntervalField(mesh, 9, 11), dh.IntervalField(mesh, 0, 1)
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + bed * u * v) * ufl.dx
    return dh.StaticProblem(a, v * ufl.dx, w, hold(V), {"y": dh.at(w, POINT)})


def own_weight(mesh):
    V, u, v = arguments(mesh)
    w, density = fem.Function(V), dh.IntervalVariable(mesh, 0.9, 1.1)
    depth = dh.IntervalVariable(mesh, 0.8, 1.2)
    E = dh.IntervalField.by_tag(mesh, tags_by(mesh, lambda x: x[0] // 2), 0.9, 1.1)
    a = (E * depth**3 * ufl.inner(ufl.grad(u), ufl.grad(v)) + 0.1 * depth * u * v) * ufl.dx
    outputs = {"sag": dh.at(w, (4, 0.5)), "moment": dh.at(E * depth**2 * w.dx(0), POINT)}
    return dh.StaticProblem(a, density * depth * v * ufl.dx - v * ufl.ds, w, hold(V), outputs)


@pytest.mark.parametrize(
    ("model", "gap"),
    [(norms, 1), (thermal, 1), (cooled, 0.1), (fibres, 0.3), (own_weight, 4), (bedded, 1)],
)
def test_no_point_lies_outside_a_proof_from_any_other(model, gap):
    problem = model(strip(8, 2))
    found, points = dh.bounds(problem), problem.inputs.scattered(10)
    assert max(bound.gap for bound in found.values()) < gap
    study, noise = problem.study(None), {k: 1e-12 * max(map(abs, x)) for k, x in found.items()}
    for t in [*points, *points.round()]:
        problem.inputs.set(None, t)
        for name, value in problem.solve().items():
            assert (
                found[name].outer.lower - noise[name]
                <= value
                <= found[name].outer.upper + noise[name]
            )
    for name, bound in found.items():
        assert study.enclose(name, -1, points[0]) <= bound.lower + noise[name]
        assert study.enclose(name, 1, points[1].round()) >= bound.upper - noise[name]


@pytest.mark.parametrize("film", [(0, 8), (0.5, 2.5)])
def test_a_wide_robin_term_is_subdivided_unasked(film):
    assert dh.bounds(cooled(strip(8, 2), film))["far"].gap < 0.3


def test_a_curve_that_grazes_zero_and_ranks_with_no_cell():
    V, u, v = arguments(mesh := line(1))
    w, k, p = fem.Function(V), dh.IntervalField(mesh, 1, 2), dh.IntervalVariable(mesh, -1, 2)
    a = (k * (2 + p) * u.dx(0) * v.dx(0) + p * p * u * v) * ufl.dx
    found = dh.bounds(dh.StaticProblem(a, v * ufl.ds, w, hold(V), {"y": dh.at(w, 1.0)}))["y"]
    assert_allclose(list(found), [1 / (8 + 4 / 3), 1 / (1 + 1 / 3)])
    assert found.gap < 0.3


@pytest.mark.serial
def test_a_variable_that_scales_a_plate_needs_no_positive_cells():
    plate = dh.structures.KirchhoffPlate(mesh := square(3), clamped=at_root)
    a = plate.stiffness(2e11, 0.3, dh.IntervalVariable(mesh, 0.009, 0.011))
    w = fem.Function((v := a.arguments()[0]).ufl_function_space())
    found = dh.bounds(dh.StaticProblem(a, v * ufl.dx, w, plate.bcs, {"w": dh.at(w, (1, 0.5))}))["w"]
    assert found.exact and found.upper / found.lower == pytest.approx((11 / 9) ** 3)


def test_a_local_stress_stays_sharp_on_a_fine_mesh():
    def outputs(s, _):
        return {"normal": dh.at(s[0, 0], (1.01, 0.87)), "mises": dh.at(mises(s), (1.01, 0.87))}

    found = dh.bounds(cantilever(strip(96, 24), outputs))
    assert found["normal"].gap < 0.3 and found["mises"].gap < 0.5


@pytest.mark.serial
def test_the_limit_of_a_weighted_norm_holds_for_any_stiffness_and_is_certified():
    """Against the dense reflection of the weighted gradients, for a scalar equation."""
    V, u, v = arguments(mesh := square(8))
    w, k = fem.Function(V), dh.IntervalField(mesh, 0.85, 1.15)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    problem = dh.StaticProblem(a, v * ufl.dx, w, hold(V), {"y": dh.at(w.dx(0), (0.5, 0.5))})
    weigher = problem.study(None)._weigher
    (found,) = weigher.around(np.array([40]))
    B, x = np.zeros((128, 2, 81)), V.tabulate_dof_coordinates()[:, :2]
    for own, nodes in zip(B, V.dofmap.list, strict=True):
        own[:, nodes] = np.linalg.inv(np.c_[np.ones(3), x[nodes]])[1:]
    s, sizes = np.repeat(found.weights**0.5, 2), []
    for moduli in [np.ones(128), *np.random.default_rng(0).choice([0.85, 1.15], (20, 128))]:
        Q = scipy.linalg.orth(
            (B * moduli[:, None, None] ** 0.5).reshape(256, 81)[:, x[:, 0] > 1e-9]
        )
        sizes.append(np.linalg.norm(s[:, None] * (2 * Q @ Q.T - np.eye(256)) / s, 2))
    assert 1.5 < max(sizes) <= found.norm < 1.5 * sizes[0]
    projector = (sizes[0] + 1 / sizes[0]) / 2
    holds = partial(weigher._holds, *map(weigher._matrix, (found.weights, 1 / found.weights)))
    assert holds(1.001 * projector) and not holds(0.999 * projector)


@pytest.mark.serial
def test_a_norm_that_is_estimated_too_low_is_not_used(monkeypatch):
    problem = cantilever(strip(32, 8), lambda s, _: {"y": dh.at(s[0, 0], POINT)})
    sharp = dh.bounds(problem)["y"]
    monkeypatch.setattr(weighting, "_lanczos", lambda *_: 1.0)
    assert dh.bounds(problem)["y"].gap > 1.2 * sharp.gap


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(3))
def test_the_hull_of_a_curve_holds_it_in_every_direction(seed):
    random, p = np.random.default_rng(seed), dh.IntervalVariable(line(), 0.3, 0.6 + seed)
    inputs, x = Inputs([p], WORLD), f.Leaf(p)
    keys = [((x, 3.0),), ((x, -1.0),), ((f.call(np.sin, x), 2.0),)]
    hull = families_of(keys, inputs, limits_over(inputs, None))[0].hull(1 + seed)
    y, directions = np.linspace(0.3, 0.6 + seed, 500), random.normal(size=(300, 3))
    reach = directions @ hull.centres[..., 0] + np.abs(directions) @ hull.radii[..., 0]
    curve = directions @ [y**3, 1 / y, np.sin(y) ** 2]
    assert np.all(curve.max(axis=1) <= reach.max(axis=1) + 1e-12)


@pytest.mark.serial
def test_only_norms_are_taken_for_norms():
    w = fem.Function(arguments(strip(2, 1), shape=(2,))[0])
    s = stress(w, 1.0, 0.3)
    for size in mises(s), (ufl.inner(s, s) - ufl.tr(s) ** 2 / 3) ** 0.5, ufl.sqrt(w**2 + 1e-30):
        assert norm_of(size / 7, w)
    for other in ufl.sqrt(w[0] ** 2 - w[1] ** 2), ufl.sqrt(w[0] ** 4), ufl.sqrt(w[0]), w[0] ** 2:
        assert norm_of(other, w) is None
    assert norm_of(ufl.conditional(w[0] > 0, mises(s), 0), w) is None
    factor = dh.IntervalVariable(mesh := strip(4, 1), -1, 2)
    negative = cantilever(mesh, lambda s, _: {"y": dh.at(factor * mises(s), POINT)})
    assert "factor that may be negative" in str(dh.bounds(negative))


@pytest.mark.serial
def test_a_narrower_box_has_a_narrower_proof():
    nodes = [(0, 0), (0, 3), (4, 3), (4, 0)]
    mesh, tags = dh.structures.line_mesh(WORLD, nodes, [(0, 1), (1, 2), (2, 3)])
    frame, found = dh.structures.PlaneFrame(mesh), []
    w, L = fem.Function(frame.space), frame.loads([(0, 3)], [(1e4, 0)])
    for r in (0.4, 0.28, 0.1):
        h = dh.IntervalField.by_tag(mesh, tags, 0.2 * (1 - r), 0.2 * (1 + r))
        a = frame.stiffness(2e11, A=0.1 * h, I=0.1 * h**3 / 12)
        outputs = {"sway": dh.at(frame.displacement(w)[0], (0, 3))}
        problem = dh.StaticProblem(a, L, w, frame.clamp([(0, 0), (4, 0)]), outputs)
        found.append(dh.bounds(problem)["sway"])
    assert all(narrow.outer in wide.outer for wide, narrow in itertools.pairwise(found))
    assert max(x.gap for x in found) < 1e-3


@pytest.mark.serial
def test_subdividing_closes_the_gap_around_an_inner_extreme():
    problem = fibres(strip(8, 2), dh.IntervalVariable, (-60, 10))
    scan = []
    for t in np.linspace(0, 1, 61):
        problem.inputs.set(None, np.array([t]))
        scan.append(problem.solve()["tip"])
    assert 0 < np.argmax(scan) < 60
    found = dh.bounds(problem, tolerance=1e-3)["tip"]
    assert found.gap <= 1e-3 and dh.Interval(min(scan) + 1e-9, max(scan)) in found.outer


@pytest.mark.serial
def test_subdividing_closes_the_gap_over_four_intervals():
    assert max(x.gap for x in dh.bounds(own_weight(strip(8, 2)), tolerance=0.05).values()) <= 0.05


@pytest.mark.serial
def test_subdividing_closes_the_gap_of_a_frequency():
    y = dh.IntervalVariable(mesh := line(8), 1.0, 3.0)
    fixed = dh.bounds(bar(mesh, 1.0, 1.0))["f1"].lower
    found = dh.bounds(bar(mesh, y, 3 + y**2), tolerance=0.05)["f1"]
    assert found.gap <= 0.05
    assert_allclose(list(found), fixed * np.sqrt([1 / 4, 12**-0.5]), rtol=1e-7)


def test_a_tolerance_that_cannot_be_met_says_why():
    problem = cantilever(strip(8, 2), lambda s, _: {"y": dh.at(s[0, 0], POINT)})
    with pytest.warns(UserWarning, match="not within the tolerance: only variables"):
        dh.bounds(problem, tolerance=1e-6)
    with pytest.raises(ValueError, match="tolerance"):
        dh.bounds(problem, tolerance=-1)
