"""Reduced solves, corrections and the choice among them, against full solves."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from models import FEW_TERMS, WORLD, arguments, ends, hold, line, square, stress, strip, tags_by
from numpy.testing import assert_allclose, assert_array_equal
from reducible import KINDS, column, moving, seepage
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.interfaces import Unpromising
from dolfinx_hybrid.propagation import blocks, ladder
from dolfinx_hybrid.solvers import dense_eigen

pytestmark = pytest.mark.filterwarnings(FEW_TERMS)


def give_up_bases(monkeypatch):
    def refuse(*_):
        raise Unpromising("the test says so")

    monkeypatch.setattr(ladder.Outlook, "require_promise", refuse)


def assert_some_solve_alike(problem, found, rows=(0, 7, -1)):
    """Those, and the extremes of the first output."""
    name, values = problem.names[0], ends(found)[0]
    for row in (*rows, values[:, 0].argmin(), values[:, 0].argmax()):
        found.realize(name, "lower", row)
        assert_allclose(values[row], list(problem.solve().values()), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_both_fast_routes_are_within_the_tolerance(kind, monkeypatch):
    problem = KINDS[kind]()
    exact = ends(dh.sample(problem, 12, method="full"))
    allowed = 1e-4 * np.maximum(np.abs(exact), 0.1 * np.abs(exact).mean(axis=1, keepdims=True))
    found = dh.sample(problem, 12, method="reduced")
    assert "Reduced model of" in str(found) and np.all(np.abs(ends(found) - exact) <= allowed)
    give_up_bases(monkeypatch)
    found = dh.sample(problem, 12, method="reduced")
    assert "with corrections" in str(found) and "solved in full" not in str(found)
    assert np.all(np.abs(ends(found) - exact) <= allowed)


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_agree_with_differences_and_with_the_full_model(kind):
    problem = KINDS[kind](intervals=True)
    inputs, rows = problem.inputs, np.arange(2)
    xi = np.random.default_rng(0).normal(size=(2, inputs.random_size))
    model = problem.study(xi).reduce(1e-5)
    t, direction = inputs.scattered(2)
    outputs = range(len(problem.names))[-3:]
    ahead, behind = (model.evaluate(rows, (t + x * direction)[None])[0] for x in (1e-3, -1e-3))
    for k in outputs:
        slopes = inputs.sum(model.evaluate(rows, t[None], k)[1] * direction)
        assert_allclose(slopes, (ahead - behind)[:, k] / 2e-3, rtol=1e-3)

    model.start_correcting(60)
    for k in outputs:
        found = model.evaluate(rows[:1], t[None], k)[1]
        inputs.set(xi[0], t)
        problem.solve()
        exact = inputs.pullback(
            xi[:1], t[None], problem.gradient(problem.names[k], inputs.parameters)
        )
        assert inputs.sum(np.abs(found - exact)) < 0.03 * inputs.sum(np.abs(exact))


@pytest.mark.parametrize(
    "build", [lambda: column(nx=68), lambda: seepage(nx=68, cov=0.1), lambda: moving("noise")]
)
def test_tables_and_shortcuts_for_many_samples(build):
    problem = build()
    found = dh.sample(problem, 512)
    assert found.solves < 12 and "Reduced model of" in str(found)
    assert_some_solve_alike(problem, found)


@pytest.mark.serial
def test_a_basis_that_would_not_pay_is_given_up():
    problem = seepage(nx=128, terms=60)
    found = dh.sample(problem, 40)
    assert "a basis" in str(found) and found.solves < 50
    assert_some_solve_alike(problem, found)


def test_samples_that_corrections_do_not_reach_are_solved_in_full(monkeypatch):
    give_up_bases(monkeypatch)
    monkeypatch.setattr("dolfinx_hybrid.propagation.evaluator._MOST_PASSES", 16)
    problem = seepage(nx=12, cov=2.0)
    found = dh.sample(problem, 32, method="reduced")
    assert "were beyond it, and were solved in full" in str(found)
    assert_allclose(ends(found), ends(dh.sample(problem, 32, method="full")), rtol=1e-4)


def test_a_mode_that_only_some_loads_bring_down():
    """Two strings on one foundation each. The second is in compression in few samples."""
    V, u, v = arguments(mesh := line(48))
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)[0]
    push = dh.RandomVariable(mesh, stats.norm(0, 1))
    load = ufl.conditional(x < 0.5, 1, push**3 / 4) * v * ufl.dx
    static = dh.StaticProblem(u * v * ufl.dx, load, w)
    stiffness = (1e-3 * u.dx(0) * v.dx(0) + u * v) * ufl.dx
    middle = hold(V, lambda x: np.isclose(x[0] % 0.5, 0))
    problem = dh.BucklingProblem(static, -w * u * v * ufl.dx, stiffness=stiffness, bcs=middle)
    found = dh.sample(problem, 64, method="reduced")
    assert_allclose(ends(found), ends(dh.sample(problem, 64, method="full")), rtol=1e-4)


@pytest.mark.parametrize("route", ["reduced", "corrected"])
@pytest.mark.parametrize("kind", ["buckling", "stokes", "noise"])
def test_checkpoints_and_ensembles(kind, route, folder, monkeypatch):
    if route == "corrected":
        give_up_bases(monkeypatch)
    ensemble, options = dh.Ensemble(WORLD), {"method": "reduced", "checkpoint": folder / "kept"}
    first = dh.sample(KINDS[kind](comm=ensemble.model_comm), 12, ensemble=ensemble, **options)
    problem = KINDS[kind]()
    again = dh.sample(problem, 12, **options)
    assert_array_equal(ends(again), ends(first))
    assert again.solves <= 2
    assert_some_solve_alike(problem, again)


@pytest.mark.parametrize("rule", ["sobol", "halton", "random", "latin_hypercube"])
def test_samples_in_blocks_are_the_same(rule, monkeypatch):
    problem = seepage(nx=8, intervals=rule == "sobol", cov=0.1)
    whole = dh.sample(problem, 40, rule=rule)
    monkeypatch.setattr(blocks, "BLOCK", 1)
    monkeypatch.setattr(blocks, "_LEAST_ROWS", 16)
    found = dh.sample(problem, 40, rule=rule)
    assert_allclose(ends(found), ends(whole), rtol=2e-4)
    found.realize("head", "upper", 20)
    assert problem.solve()["head"] == pytest.approx(found["head"].upper[20], rel=1e-4)


def test_a_failure_in_a_later_block_has_its_own_number(monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK", 1)
    monkeypatch.setattr(blocks, "_LEAST_ROWS", 4)
    x = np.random.default_rng(0).standard_normal(20)
    first = int(np.argmax(x < -1))
    problem = dh.FunctionProblem(lambda x: x if x > -1 else np.nan, {"x": stats.norm()})
    with pytest.raises(ValueError, match=f"^Sample {first}:") as caught:
        dh.sample(problem, 20, rule="random")
    assert_allclose(caught.value.finished["value"].lower[:first], x[:first])
    found = dh.sample(problem, 20, rule="random", unsolved="widen")
    assert found.unsolved == np.flatnonzero(x < -1).tolist() and f"Sample {first}:" in str(found)


@pytest.mark.serial
@pytest.mark.parametrize("seed", range(4))
def test_condensed_pencils_hide_no_eigenvalue(seed):
    generator = np.random.default_rng(seed)
    noise = generator.normal(size=(2, 30, 40, 40)) * np.geomspace(1e-3, 0.03, 30)[:, None, None]
    A, B = (np.eye(40) + noise).mT @ (np.eye(40) + noise)
    sizes = np.tile(1 / np.arange(1, 41), (30, 1))
    sizes[::3, 20] = 2  # the greatest, far from the leading coordinates
    A *= sizes[:, None] * sizes[..., None]
    found = dense_eigen.condensed_pairs(A, B, 3, 5, 1e-6)
    exact = [scipy.linalg.eigvalsh(a, b)[:-4:-1] for a, b in zip(A, B, strict=True)]
    assert_allclose(found[:, 0], exact, rtol=2e-6)


@pytest.mark.serial
def test_a_peak_stress_feels_the_stiffness_of_its_own_cell():
    V, u, v = arguments(mesh := strip(72, 18), shape=(2,))
    w, E = fem.Function(V), dh.RandomField(mesh, 1, 0.1, dh.Exponential(1.0), "lognormal", 40)
    forms = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx, v[1] * ufl.dx
    problem = dh.StaticProblem(
        *forms, w, hold(V), {"peak": dh.maximum(stress(w, E, 0.3)[0, 0] ** 2)}
    )
    found = dh.sample(problem, 1200)
    assert found.solves < 20
    assert_some_solve_alike(problem, found, range(0, 1200, 30))


@pytest.mark.parametrize("sigma", [0.5, 1.5])
def test_a_weak_span_comes_down_from_among_many(sigma):
    """Twelve strings in a row, of which the heaviest is nominally the lowest."""
    V, u, v = arguments(mesh := line(96))
    spans = tags_by(mesh, lambda x: 12 * x[0] // 1)
    k = dh.RandomField.by_tag(mesh, spans, stats.lognorm(sigma))
    mass = (2 - ufl.SpatialCoordinate(mesh)[0]) ** 2 * u * v * ufl.dx
    held = hold(V, lambda x: np.isclose(np.sin(12 * np.pi * x[0]), 0))
    problem = dh.ModalProblem(k * u.dx(0) * v.dx(0) * ufl.dx, mass, held, modes=1)
    assert_allclose(
        ends(dh.sample(problem, 100)), ends(dh.sample(problem, 100, method="full")), 1e-4
    )


def test_resonances_among_the_samples_are_left_to_full_solves():
    V, u, v = arguments(mesh := square(8), 2)
    w, k = fem.Function(V), dh.RandomVariable(mesh, stats.uniform(5, 6))
    a = (ufl.inner(ufl.grad(u), ufl.grad(v)) - k**2 * u * v) * ufl.dx
    load = ufl.exp(ufl.SpatialCoordinate(mesh)[0]) * v * ufl.dx
    problem = dh.StaticProblem(a, load, w, hold(V), {"power": w**2 * ufl.dx})
    with pytest.warns(UserWarning, match="singular somewhere"):
        found = dh.sample(problem, 20)
    assert found.method == "full" and "both sides of a resonance" in str(found)


def test_buckling_with_two_unknowns():
    """Two springs to the ground, with a string between them: the uniform mode has λ = k/p."""
    V, u, v = arguments(mesh := line(1))
    w, k = fem.Function(V), dh.RandomVariable(mesh, stats.uniform(1, 1))
    static = dh.StaticProblem(u * v * ufl.dx, 2 * v * ufl.dx, w)
    stiffness = (u.dx(0) * v.dx(0) + k * u * v) * ufl.dx
    problem = dh.BucklingProblem(static, -w * u * v * ufl.dx, stiffness=stiffness)
    found = dh.sample(problem, 12, rule="random")
    springs = 1 + stats.norm.cdf(np.random.default_rng(0).standard_normal(12))
    assert_allclose(found["load_factor1"].lower, springs / 2)


@pytest.mark.parametrize("resistance", [1e-9, 1.0, 1e15])
def test_a_skew_coupling_is_seen_in_any_units(resistance):
    """Darcy's law in a bar, with the pressures 0 and 1 at its ends."""
    mesh, element = line(6), basix.ufl.element
    parts = [element("P", "interval", 1), element("DG", "interval", 0)]
    W = fem.functionspace(mesh, basix.ufl.mixed_element(parts))
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    a = (fem.Constant(mesh, resistance) * u * v - p * v.dx(0) + q * u.dx(0)) * ufl.dx
    L = -ufl.SpatialCoordinate(mesh)[0] * v * ufl.ds
    found = dh.StaticProblem(a, L, w, [], {"u": w[0] * ufl.dx, "p": dh.at(w[1], 0.25)}).solve()
    assert_allclose([found["u"], found["p"]], [-1 / resistance, 0.25])


def two_cells(kind):
    V, u, v = arguments(mesh := line(2), 3)
    w, x = fem.Function(V), ufl.SpatialCoordinate(mesh)[0]
    E = dh.RandomField(mesh, 1, 0.1, dh.Exponential(1.0), "lognormal", 2)
    K, M = E * u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    load = dh.IntervalVariable(mesh, 1, 2) * x * v * ufl.dx
    tip, peak = dh.at(w, 1.0), dh.maximum(E * w.dx(0))
    if kind == "transient":
        time = fem.Constant(mesh, 0.0)
        span = {"duration": 0.2, "step": 0.02, "time": time, "velocity": x}
        outputs = {"peak": dh.at_time(peak, 0.2)}
        load = ufl.cos(time * x) * load.integrals()[0].integrand() * ufl.dx
        return dh.TransientProblem(K, M, w, hold(V), load=load, outputs=outputs, **span)
    if kind == "noise":
        noise = dh.spectra.white_noise(1.0, 3.0)
        return dh.RandomVibrationProblem(K, M, w, hold(V), (1, 0), [load], noise, None, {"y": tip})
    static = dh.StaticProblem(K, load, w, hold(V), {"tip": tip, "peak": peak})
    return static if kind == "static" else dh.BucklingProblem(static, -w * u * v * ufl.dx)


@pytest.mark.parametrize("kind", ["static", "noise", "transient", "buckling"])
def test_a_rank_may_own_no_cell(kind, monkeypatch):
    problem = two_cells(kind)
    exact = ends(dh.sample(problem, 3, method="full"))
    assert_allclose(ends(dh.sample(problem, 3, method="reduced")), exact, rtol=1e-4)
    give_up_bases(monkeypatch)
    assert_allclose(ends(dh.sample(problem, 3, method="reduced")), exact, rtol=1e-4)


def test_a_weak_column_of_a_connected_frame():
    nodes = [(i, y) for i in range(6) for y in (0, 3 - 0.3 * i)]
    members = [(2 * i, 2 * i + 1) for i in range(6)] + [(2 * i + 1, 2 * i + 3) for i in range(5)]
    mesh, tags = dh.structures.line_mesh(WORLD, nodes, members, divisions=4)
    frame = dh.structures.PlaneFrame(mesh)
    laws = {k: stats.lognorm(1.5 if k == 5 else 0.05, scale=2e11) for k in range(len(members))}
    E, w = dh.RandomField.by_tag(mesh, tags, laws), fem.Function(frame.space)
    forms = frame.stiffness(E, 5e-3, 8e-6), frame.loads(nodes[1::2], [(0, -1e3)] * 6)
    static = dh.StaticProblem(*forms, w, frame.pin(nodes[::2]))
    problem = dh.BucklingProblem(static, frame.geometric_stiffness(frame.axial_force(w, E, 5e-3)))
    found = dh.sample(problem, 64, method="reduced")
    assert_allclose(ends(found), ends(dh.sample(problem, 64, method="full")), rtol=1e-4)


def test_a_spring_that_spans_decades_keeps_the_reduced_model():
    V, u, v = arguments(mesh := line(60))
    E = dh.RandomField(mesh, 1, 0.1, dh.Exponential(1.0), "lognormal", 4)
    K = E * u.dx(0) * v.dx(0) * ufl.dx + dh.IntervalVariable(mesh, 0.1, 1000) * u * v * ufl.ds
    problem = dh.ModalProblem(K, u * v * ufl.dx, hold(V), modes=2)
    found = dh.sample(problem, 32)
    assert found.solves < 10
    assert_allclose(ends(found), ends(dh.sample(problem, 32, method="full")), rtol=1e-4)


def test_a_weak_member_resonates():
    V, u, v = arguments(mesh := line(120))
    laws = {k: stats.lognorm(2.0 if k == 7 else 0.05) for k in range(12)}
    E = dh.RandomField.by_tag(mesh, tags_by(mesh, lambda x: 12 * x[0] // 1), laws)
    w = fem.Function(V)
    given = {"load": v * ufl.ds, "frequencies": [0.4, 1.1], "outputs": {"y": dh.at(w, 1.0)}}
    forms = E * u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx
    problem = dh.HarmonicProblem(*forms, w, hold(V), damping=(0.05, 0), **given)
    found, exact = (ends(dh.sample(problem, 64, method=x)) for x in ("reduced", "full"))
    assert_allclose(found, exact, rtol=1e-4, atol=1e-5 * exact.mean())


def test_many_samples_are_corrected_as_cheaply_as_few():
    """The adjoint of a discharge moves with the solution, which round-off must not hide."""
    mesh = square(36)
    V, u, v = arguments(mesh)
    k = dh.RandomField(mesh, 1.0, 0.5, dh.Exponential(0.3), "lognormal", terms=12)
    inlet = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] > 0.999), V)
    head, a = fem.Function(V), k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    outputs = {"discharge": k * head.dx(0) * ufl.dx}
    problem = dh.StaticProblem(a, 0 * v * ufl.dx(mesh), head, [*hold(V), inlet], outputs)
    xi = np.random.default_rng(0).normal(size=(32, 12))
    model = problem.study(xi).reduce(1e-4)
    model.start_correcting(7)
    values, _, errors = model.solve(np.arange(32), np.zeros((1, 0)))
    assert np.isfinite(errors[:8]).sum() > 4
    assert_allclose(errors[:8], model.solve(np.arange(8), np.zeros((1, 0)))[2], 1e-3, 1e-12)
    problem.inputs.set(xi[errors.argmin()], np.zeros(0))
    assert_allclose(values[errors.argmin()], problem.solve()["discharge"], rtol=1e-4)
