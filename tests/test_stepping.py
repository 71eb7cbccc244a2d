"""A user's own time loop."""

from math import comb

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from models import WORLD, arguments, assert_gradients, ends, hold, line, solved, square
from numpy.testing import assert_allclose

import dolfinx_hybrid as dh
from dolfinx_hybrid.problems import _loop
from dolfinx_hybrid.solvers.binomial import Checkpoints

pytestmark = pytest.mark.filterwarnings("error")


class Rod:
    """Implicit Euler steps of c·Ṫ = k·T″ − r·T + f, with Constants for all that is certain."""

    def __init__(self, k=None, cells=12):
        self.mesh = mesh = k.mesh if k is not None else line(cells)
        self.V, u, v = arguments(mesh)
        self.T, self.old = fem.Function(self.V), fem.Function(self.V)
        self.t, self.dt, self.rate, self.f = (fem.Constant(mesh, x) for x in (0.0, 0.1, 0.0, 0.0))
        k = fem.Constant(mesh, 1.0) if k is None else k
        reaction = (u - self.old) / self.dt + self.rate * u - self.f * self.t
        self.F = (reaction * v + k * u.dx(0) * v.dx(0)) * ufl.dx
        self.end = dh.at(self.T, (1,))

    def problem(self, bcs=(), **keywords):
        given = {"times": 0.1 * np.arange(1, 11), "time": self.t, "outputs": {"T": self.end}}
        return dh.TimeSteppingProblem(self.F, self.T, self.old, bcs, **given | keywords)


def test_uneven_steps_of_a_decay_and_all_kinds_of_output():
    rod, times = Rod(cells=2), np.array([0.1, 0.2, 0.5, 0.6, 1.0])
    rod.rate.value, rod.f.value = 2.0, 3.0
    outputs = {
        "last": rod.end,
        "peak": dh.peak(rod.end),
        "between": dh.at_time(rod.end, 0.3),
        "T": dh.history(rod.end, 2),
        "rate": dh.at((rod.T - rod.old) / rod.dt, (1,)),
    }
    problem = rod.problem(times=times, dt=rod.dt, initial=0.5, outputs=outputs)
    T = [0.5]
    for t, h in zip(times, np.diff(times, prepend=0), strict=True):
        T.append((T[-1] + 3 * t * h) / (1 + 2 * h))
    expected = [T[5], max(T), (2 * T[2] + T[3]) / 3, T[3], T[5], (T[5] - T[4]) / 0.4]
    assert problem.names == ("last", "peak", "between", "T@0.5", "T@1", "rate")
    assert_allclose([solved(problem), solved(problem)], [expected] * 2)
    assert_allclose(rod.old.x.array, T[5])


def test_dirichlet_values_in_time_and_one_factorisation():
    """T = t + x²/2 is exact at the nodes."""
    rod = Rod()
    (x,) = ufl.SpatialCoordinate(rod.mesh)
    left, right = (
        fem.locate_dofs_geometrical(rod.V, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, 1)
    )
    exact = dh.interpolate(rod.V, rod.t + x**2 / 2)
    bcs = [fem.dirichletbc(rod.t, left, rod.V), fem.dirichletbc(exact, right)]
    outputs = {"T": dh.history(dh.at(rod.T, (0.5,)), 2)}
    problem = rod.problem(bcs, dt=rod.dt, initial=exact, outputs=outputs)
    assert_allclose([solved(problem), solved(problem)], [[0.625, 1.125]] * 2)
    assert problem._loop.step.equations.factorisations == 1


def test_the_initial_state_is_the_users_and_never_a_solves():
    rod = Rod()
    rod.rate.value, rod.old.x.array[:], decay = 1.0, 2.0, 1.1**-10
    first = rod.problem()
    assert_allclose(solved(first), 2 * decay)
    assert_allclose(solved(rod.problem()), 2 * decay)
    rod.old.x.array[:] = 3.0
    assert_allclose([solved(first), solved(first)], 3 * decay)
    rod.old.x.array[:] = rod.T.x.array[:] = 7.0
    with pytest.warns(UserWarning, match="keeps its initial state"):
        assert_allclose(solved(first), 3 * decay)
    first.reset()
    assert_allclose(rod.old.x.array, 3.0)


@pytest.mark.parametrize("budget", [2**23, 0], ids=["all kept", "checkpoints"])
def test_gradients_by_fields_supports_and_the_start(budget, monkeypatch):
    monkeypatch.setattr(_loop, "BUDGET", budget)
    monkeypatch.setattr(_loop, "LEAST_SLOTS", 4)
    mesh = line()
    rod = Rod(dh.IntervalField(mesh, 0.5, 1.0))
    rod.f.value = -4.0
    root = fem.locate_dofs_geometrical(rod.V, lambda x: np.isclose(x[0], 0))
    wall = dh.interpolate(rod.V, dh.IntervalVariable(mesh, 5.0, 6.0) * ufl.sin(3 * rod.t))
    outputs = {"peak": dh.peak(rod.end), "early": dh.at_time(rod.end, 0.03), "last": rod.end}
    start = dh.IntervalField(mesh, 0.0, 1.0)
    problem = rod.problem([fem.dirichletbc(wall, root)], initial=start, outputs=outputs)
    assert_gradients(problem, 1e-5, 1e-6)
    assert len(problem._loop.checkpoints.kept) == (11 if budget else 3)


@pytest.mark.serial
@pytest.mark.parametrize(("steps", "slots"), [(1, 2), (7, 2), (30, 64), (10_000, 16)])
def test_checkpoints_give_every_state_in_bounded_memory(steps, slots):
    class State:
        alive = most = 0

        def __init__(self, n):
            self.n = n
            State.alive += 1
            State.most = max(State.most, State.alive)

        def __del__(self):
            State.alive -= 1

    taken = np.zeros(steps + 1)

    def advance(n, state):
        taken[n] += 1
        return State(state.n + 1)

    checkpoints = Checkpoints(steps, slots, advance)
    for n in range(steps + 1):
        checkpoints.offer(n, State(n))
    assert [x.n for x in checkpoints.backwards(steps)] == list(range(steps, -1, -1))
    assert State.most <= slots + 4
    assert taken.max() <= next(r for r in range(99) if comb(slots // 2 + r, r) > steps)


def test_a_static_solve_follows_a_loop_that_follows_a_static_solve():
    """The steady state x − x²/2 over k keeps its mean, which then falls by 1.1 in each step."""
    mesh = line()
    rod, k = Rod(dh.IntervalField(mesh, 0.5, 1.0)), dh.IntervalVariable(mesh, 1.0, 2.0)
    rod.rate.value = 1.0
    V, u, v = arguments(mesh)
    a, w = k * u.dx(0) * v.dx(0) * ufl.dx, fem.Function(V)
    steady = dh.StaticProblem(a, v * ufl.dx, fem.Function(V), hold(V))
    cooling = rod.problem(initial=steady.u, after=[steady])
    forms = a, k * rod.old * v.dx(0) * ufl.dx
    problem = dh.StaticProblem(*forms, w, hold(V), {"end": dh.at(w, (1,))}, after=[cooling])
    mean = 1 / 3 - 1 / 12**3
    assert_allclose(solved(problem), mean / 1.5 / 1.1**10)
    assert_gradients(problem, 1e-5, 1e-6)


def test_newmarks_updates_turn_an_oscillator_by_the_known_angle():
    mesh = line()
    V, _, v = arguments(mesh)
    h, stiffness = 0.1, dh.IntervalVariable(mesh, 3.0, 5.0)
    d, old, speed = (fem.Function(V) for _ in range(3))
    old.x.array[:], acceleration = 1.0, dh.interpolate(V, -stiffness)
    new = 4 / h**2 * (d - old - h * speed) - acceleration
    problem = dh.TimeSteppingProblem(
        (new + stiffness * d) * v * ufl.dx,
        d,
        old,
        times=h * np.arange(1, 11),
        updates=[(acceleration, new), (speed, speed + h / 2 * (acceleration + new))],
        outputs={"d": dh.at(d, (1,)), "speed": dh.at(speed, (1,))},
    )
    angle = 20 * np.arctan(h)
    assert_allclose(solved(problem), [np.cos(angle), -2 * np.sin(angle)])
    assert_gradients(problem, 1e-5, 1e-6)


@pytest.mark.parametrize("blocked", [False, True], ids=["mixed", "blocks"])
def test_two_fields_and_a_nonlinear_step(blocked):
    """ȧ = −r·a², and b follows a."""
    mesh = line()
    V, rate = arguments(mesh)[0], dh.IntervalVariable(mesh, 1.0, 2.0)
    if blocked:
        u, old = ([fem.Function(V), fem.Function(V.clone())] for _ in range(2))
        old[1] = fem.Function(u[1].function_space)
        (a, b), a_old, (p, q) = u, old[0], (ufl.TestFunction(x.function_space) for x in u)
    else:
        W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        u, old = fem.Function(W), fem.Function(W)
        (a, b), a_old, (p, q) = ufl.split(u), old.sub(0), ufl.TestFunctions(W)
    F = [(a - a_old + 0.2 * rate * a**2) * p * ufl.dx, (b - 2 * a) * q * ufl.dx]
    problem = dh.TimeSteppingProblem(
        F if blocked else sum(F),
        u,
        old,
        times=[1, 2, 3],
        initial=[rate, 0],
        outputs={"b": dh.at(b, (0.3,))},
    )
    expected = 1.5
    for _ in range(3):
        expected = (np.sqrt(1 + 1.2 * expected) - 1) / 0.6
    assert_allclose(solved(problem), 2 * expected)
    assert_gradients(problem, 1e-5, 1e-6)


def test_von_mises_plasticity_in_a_cycle_of_shear():
    mesh = square(2)
    V, _, v = arguments(mesh)
    elements = [basix.ufl.quadrature_element("triangle", x, degree=2) for x in [(2,), ()]]
    plastic, cumulated = (fem.Function(fem.functionspace(mesh, x)) for x in elements)
    w, t, limit = fem.Function(V), fem.Constant(mesh, 0.0), dh.IntervalField(mesh, 0.9, 1.1)
    trial = 10 * (ufl.grad(w) - plastic)
    size, radius = ufl.sqrt(ufl.dot(trial, trial)), limit + 2 * cumulated
    slip = ufl.max_value(size - radius, 0) / 12
    flow = slip * trial / ufl.max_value(size, radius)
    sides = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[0] - 0.5), 0.5))
    moved = dh.interpolate(V, 0.4 * ufl.sin(t) * ufl.SpatialCoordinate(mesh)[0])
    problem = dh.TimeSteppingProblem(
        ufl.dot(trial - 10 * flow, ufl.grad(v)) * ufl.dx(degree=2),
        w,
        None,
        [fem.dirichletbc(moved, sides)],
        times=np.pi / 4 * np.arange(1, 7),
        time=t,
        updates=[(plastic, plastic + flow), (cumulated, cumulated + slip)],
        outputs={"most": dh.maximum(cumulated), "stress": dh.at(trial[0], (0.3, 0.4))},
    )
    forth = (4 - 1) / 12
    back = (10 * (0.4 + forth) - 1 - 2 * forth) / 12
    assert_allclose(solved(problem), [forth + back, -1 - 2 * (forth + back)])
    assert_gradients(problem, 1e-5, 1e-5)


def test_outputs_in_a_quadrature_space_are_read_at_its_points():
    mesh = square(2)
    V, u, v = arguments(mesh)
    Q = fem.functionspace(mesh, basix.ufl.quadrature_element("triangle", degree=2))
    x, w, load = ufl.SpatialCoordinate(mesh), fem.Function(V), dh.IntervalVariable(mesh, 1.0, 3.0)
    q = dh.interpolate(Q, x[0] + 2 * x[1])
    outputs = {"at": dh.at(q * w, (0.3, 0.4)), "node": dh.at(q * w, (0.5, 0.5))}
    outputs["most"] = dh.maximum(q * w)
    problem = dh.StaticProblem(u * v * ufl.dx, load * v * ufl.dx, w, outputs=outputs)
    most = max(WORLD.allgather(q.x.array.real.max(initial=0)))
    assert_allclose(solved(problem), [2.2, 3, 2 * most])
    assert_gradients(problem, 1e-5, 1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (lambda _: {"times": [0.2, 0.1]}, "must increase"),
        (lambda _: {"times": 10}, "ends of the steps"),
        (lambda _: {"time": 0.0}, "fem.Constant"),
        (lambda rod: {"updates": [rod.T]}, "list of pairs"),
        (lambda rod: {"updates": [(rod.T, rod.old)]}, "of its own"),
        (lambda rod: {"initial": rod.T}, "initial holds u"),
        (lambda rod: {"outputs": {"T": dh.at_time(rod.end, 2)}}, "outside 0 to 1"),
        (lambda rod: {"shape": ufl.as_vector([rod.t])}, "cannot hold the time"),
    ],
)
def test_faulty_arguments_are_refused(given, words):
    rod = Rod()
    with pytest.raises((ValueError, TypeError), match=words):
        rod.problem(**given(rod))


def test_an_update_that_prepares_another_is_refused():
    rod = Rod()
    first, second = fem.Function(rod.V), fem.Function(rod.V)
    with pytest.raises(ValueError, match="before any is made"):
        rod.problem(updates=[(first, rod.T), (second, first)])


def test_a_negative_conductivity_is_refused_however_short_the_step():
    rod = Rod(dh.IntervalField(line(), -0.1, 1.0, name="k"))
    rod.dt.value = 1e-6
    with pytest.raises(ValueError, match=r"negative.*'k'"):
        dh.bounds(rod.problem(initial=1.0))


def conduction(kind, random=True, comm=WORLD):
    mesh = square(8, comm=comm)
    V, u, v = arguments(mesh)
    T, old, t = fem.Function(V), fem.Function(V), fem.Constant(mesh, 0.0)
    k = dh.RandomField(mesh, 0.3, 0.04, dh.Exponential(0.7), "lognormal", terms=5)
    x, mean = ufl.SpatialCoordinate(mesh), (u + old) / 2
    wind = fem.Constant(mesh, (0.0, 0.0) if kind == "plain" else (1.0, 0.5))
    level = dh.IntervalVariable(mesh, 0.5, 1.0)
    level = dh.RandomVariable(mesh, scipy.stats.uniform(0.5, 0.5)) if random else level
    source = level * ufl.sin(3 * t) * x[0] + t
    change = (u - old) / 0.05 + ufl.dot(wind, ufl.grad(mean)) - source
    F = (change * v + k * ufl.dot(ufl.grad(mean), ufl.grad(v))) * ufl.dx
    left, top = (
        fem.locate_dofs_geometrical(V, f) for f in (lambda x: x[0] < 0.01, lambda x: x[1] > 0.99)
    )
    bcs = [
        fem.dirichletbc(level, top, V),
        fem.dirichletbc(dh.interpolate(V, t**2 + t * x[1]), left),
    ]
    outputs = {"T": dh.history(dh.at(T, (0.7, 0.3)), 2), "flux": dh.peak(k * T.dx(0) * ufl.dx)}
    outputs |= {} if kind == "plain" else {"square": T**2 * ufl.dx}
    times = 0.05 * np.arange(1, 13)
    return dh.TimeSteppingProblem(
        F, T, old, bcs, times=times, time=t, initial=level * x[1], outputs=outputs
    )


@pytest.mark.parametrize("kind", ["plain", "wind"])
def test_reduced_steps_agree_with_full_ones(kind):
    problem = conduction(kind)
    result = dh.sample(problem, 16, method="reduced")
    assert result.method == "reduced"
    assert_allclose(ends(result), ends(dh.sample(problem, 16, method="full")), rtol=1e-4)


def test_an_ensemble_resumes_its_reduced_steps(folder):
    ensemble, path = dh.Ensemble(WORLD, ranks_per_model=1), folder / "checkpoint"
    problem = conduction("plain", comm=ensemble.model_comm)
    expected = ends(dh.sample(problem, 8, method="full", ensemble=ensemble))
    given = {"method": "reduced", "ensemble": ensemble, "checkpoint": path}
    first, again = (dh.sample(problem, 8, **given) for _ in range(2))
    assert again.solves < first.solves
    assert_allclose(ends(first), expected, rtol=1e-4)
    assert_allclose(ends(again), ends(first), rtol=1e-12)


@pytest.mark.parametrize("passes", [0, 20], ids=["reduced", "corrected"])
def test_reduced_gradients_are_those_of_full_solves(passes):
    problem = conduction("wind", random=False)
    inputs, xi, t = problem.inputs, np.random.default_rng(0).normal(size=(2, 5)), np.array([[0.3]])
    model = problem.study(xi).reduce(1e-6)
    if passes:
        model.start_correcting(passes)
    for _ in range(0 if passes else 4):
        found = model.estimate(np.arange(2), t, np.ones((2, 4), dtype=bool))
        model.enrich([], found.corrections, 1e-8)
    found = [model.evaluate(np.array([1]), t, k) for k in range(4)]
    inputs.set(xi[1], t[0])
    values = solved(problem)
    for name, (own, slope) in zip(problem.names, found, strict=True):
        gradient = problem.gradient(name, inputs.with_intervals)
        assert_allclose(own[0], values, rtol=1e-5)
        assert_allclose(slope, inputs.pullback(xi[[1]], t, gradient), rtol=1e-3)


def test_changing_matrices_are_solved_in_full_with_a_note():
    mesh = line()
    rod = Rod(dh.RandomField(mesh, 1.0, 0.1, dh.Exponential(0.5), "lognormal", terms=2))
    result = dh.sample(rod.problem(hold(rod.V), times=[0.1, 0.3], dt=rod.dt, initial=1.0), 9)
    assert result.method == "full"
    assert any("change from step to step" in note for note in result.notes)


def test_slips_in_the_times_give_warnings_and_leave_the_time_alone():
    rod = Rod()
    given, outputs = (rod.F, rod.T, rod.old), {"end": rod.end}
    with pytest.warns(UserWarning, match=r"pass times\[1:\]"):
        dh.TimeSteppingProblem(*given, times=[0, 0.1], time=rod.t, outputs=outputs).solve()
    assert rod.t.value == 0
    with pytest.warns(UserWarning, match="uneven"):
        dh.TimeSteppingProblem(*given, times=[0.1, 0.2, 0.4], outputs=outputs)
    rod.T.x.array[:] = rod.old.x.array[:] = rod.V.tabulate_dof_coordinates()[:, 0]
    rod.t.value = 0.2
    with pytest.warns(UserWarning, match="a loop of your own"):
        dh.TimeSteppingProblem(*given, times=[0.1, 0.2], time=rod.t, outputs=outputs)


def test_a_forgotten_time_gives_a_warning():
    rod = Rod()
    with pytest.warns(UserWarning, match="pass time=t"):
        rod.problem(time=None)
    clock, root = fem.Constant(rod.mesh, 0.0), hold(rod.V)[0].dof_indices()[0]
    rod.t.value = 5.0
    with pytest.warns(UserWarning, match="pass time=clock"):
        rod.problem([fem.dirichletbc(clock, root, rod.V)], time=None)
    u, v = ufl.TrialFunction(rod.V), ufl.TestFunction(rod.V)
    span = {"duration": 1, "step": 0.5, "load": clock * v * ufl.dx}
    with pytest.warns(UserWarning, match="pass time=clock"):
        dh.TransientProblem(u * v * ufl.dx, u * v * ufl.dx, rod.T, **span)
    with pytest.warns(UserWarning, match="the same equations"):
        dh.TimeSteppingProblem((u - rod.f) * v * ufl.dx, rod.T, None, times=[1, 2])


def test_an_autonomous_step_gives_no_alarm():
    """Its source is switched off, and t is a thickness."""
    rod = Rod(dh.IntervalField(line(), 1, 2))
    rod.t.value = 0.1
    assert not any("time=" in x for x in dh.bounds(rod.problem(time=None, initial=1.0)).notes)
    wall = fem.dirichletbc(dh.interpolate(rod.V, rod.f), hold(rod.V)[0].dof_indices()[0])
    assert any("time=" in x for x in dh.bounds(rod.problem([wall], time=None)).notes)


def split_by_name(*names):
    options = {"pc_type": "fieldsplit", "pc_fieldsplit_type": "multiplicative"}
    return options | {f"fieldsplit_{name}_pc_type": "lu" for name in names}


@pytest.mark.parametrize("kind", ["lists", "parts", "nonlinear"])
def test_two_sides_in_blocks_and_their_fields_by_name(kind):
    """ȧ = −r·a, and b is twice the sum of the new a and the last."""
    mesh = line()
    V, rate = arguments(mesh)[0], dh.IntervalVariable(mesh, 1.0, 2.0)
    spaces = [V, V if kind == "lists" else V.clone()]
    w = [fem.Function(x, name=name) for x, name in zip(spaces, "ab", strict=True)]
    old = [fem.Function(x) for x in spaces]
    both = ufl.MixedFunctionSpace(*spaces)
    (a, b), (p, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    if kind == "lists":
        a, p = b, q = ufl.TrialFunction(V), ufl.TestFunction(V)
    matrix = [[(1 + rate) * a * p * ufl.dx, None], [-2 * a * q * ufl.dx, b * q * ufl.dx]]
    L = [old[0] * p * ufl.dx, 2 * w[0] * q * ufl.dx]
    F = (matrix, L) if kind == "lists" else (matrix[0][0] + sum(matrix[1]), sum(L))
    if kind == "nonlinear":
        F = ((1 + rate) * w[0] - abs(old[0])) * p + (w[1] - 2 * abs(w[0]) - 2 * old[0]) * q
        F *= ufl.dx
    given = {"times": [1, 2], "initial": [1.0, 0], "outputs": {"b": dh.at(w[1], (0.3,))}}
    problem = dh.TimeSteppingProblem(F, w, old, petsc_options=split_by_name("a", "b_1"), **given)
    assert_allclose(solved(problem), 2 / 2.5**2 + 2 / 2.5)
    assert_gradients(problem, 1e-4, 1e-5)
    with pytest.raises(TypeError, match="as one argument"):
        dh.TimeSteppingProblem(matrix, L, w, old, **given)
    with pytest.raises(TypeError, match="the pair"):
        dh.TimeSteppingProblem(matrix == L, w, old, **given)


def test_two_sides_as_a_pair():
    rod = Rod()
    rod.F, rod.rate.value = ufl.system(rod.F), 1.0
    assert_allclose(solved(rod.problem(initial=2.0)), 2 * 1.1**-10)


def test_a_transient_splits_its_fields_by_name():
    """ȧ = −r·a and ḃ = a, from a = 1."""
    mesh = line()
    (V, a, p), (Q, b, q) = arguments(mesh), arguments(mesh, 2)
    w, rate = (
        [fem.Function(V, name="a"), fem.Function(Q, name="b")],
        dh.IntervalVariable(mesh, 1, 2),
    )
    problem = dh.TransientProblem(
        [[rate * a * p * ufl.dx, None], [-a * q * ufl.dx, None]],
        None,
        w,
        damping=[[a * p * ufl.dx, None], [None, b * q * ufl.dx]],
        displacement=[1.0, None],
        duration=0.2,
        step=0.02,
        outputs={"b": dh.at_time(dh.at(w[1], (0.3,)), 0.2)},
        petsc_options=split_by_name("a", "b"),
    )
    assert_allclose(solved(problem), (1 - np.exp(-0.3)) / 1.5, rtol=1e-4)
    problem.gradient("b", [rate])  # the transpose must follow the later solves
    assert_gradients(problem, 1e-4, 1e-5)
