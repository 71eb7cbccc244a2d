"""Problems and analyses of a user's own, and what they get for free."""

import re
from pathlib import Path

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, ends, hold, line, rod
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid.analyses.reliability.limit_state import LimitState
from dolfinx_hybrid.interfaces import DerivedProblem
from dolfinx_hybrid.propagation.evaluator import Evaluator
from dolfinx_hybrid.runtime.lifecycle import analysing


def guides_problem():
    guide = (Path(__file__).parents[1] / "docs/contributing.md").read_text()
    names = {"dh": dh}
    exec(re.search(r"```python\n(.*?)\nbeam = ", guide, re.DOTALL)[1], names)
    return names["Cantilever"]


@pytest.mark.parametrize("gradient", [False, True])
def test_the_guides_problem_in_every_analysis(gradient, folder):
    kind = guides_problem()
    if not gradient:
        kind.gradient = dh.Problem.gradient
    beam, unit = kind(), 240 / np.array([0.11, 0.09]) ** 2  # the stress of a unit load
    assert_allclose(list(dh.bounds(beam)["stress"]), 1e3 * unit)
    found = dh.moments(beam)["stress"]
    assert_allclose([list(found.mean), list(found.std)], [1e3 * unit, 100 * unit], rtol=1e-6)
    loads = 1e3 + 100 * np.random.default_rng(0).standard_normal(8)
    options = {"rule": "random", "checkpoint": folder / "kept", "ensemble": dh.Ensemble(WORLD)}
    first, again = (dh.sample(kind(), 8, **options) for _ in range(2))
    assert_allclose(ends(again)[..., 1], np.outer(unit, loads))
    assert again.solves < first.solves / 2
    risk = dh.reliability(beam, dh.above("stress", 3.5e7), "form")
    assert_allclose(list(risk.index), (3.5e7 / unit[::-1] - 1e3) / 100, rtol=1e-5)
    drivers = dh.sensitivity(beam, 128)["deflection"]
    assert drivers.total["load"] == pytest.approx(1, abs=0.1)
    assert drivers.pinching["depth"] == pytest.approx(1)


def test_an_analysis_written_against_the_release(folder):
    from dolfinx_hybrid.analyses.full_model import Objective
    from dolfinx_hybrid.analyses.responses import Responses
    from dolfinx_hybrid.analyses.running import analysing
    from dolfinx_hybrid.analyses.search import Search
    from dolfinx_hybrid.problems.base import Problem, Study

    problem = dh.FunctionProblem(lambda x, a: x * a, {"x": stats.norm(), "a": dh.Interval(1, 3)})
    responses, xi = Responses(problem, 1e-4), np.array([[1.0], [2.0]])
    for solves in (2, 0):
        with analysing(problem, checkpoint=folder / "kept", analysis="own"):
            before = problem.solves
            assert_allclose(responses.at(xi, np.ones(1)), 3 * xi)
            assert problem.solves - before == solves

    class Parabola(Objective):
        names = ("y",)

        def evaluate(self, rows, t, output=None, sense=0):
            return (t - 0.3) ** 2, 2 * (t - 0.3)

    Parabola.problem = problem
    search = Search(Parabola())
    assert search.peaks(next(iter(search.records)))[0].t == pytest.approx(0.3)
    assert Problem is dh.Problem and Study("unknown").extremes() is None


def test_scopes_keep_the_work_of_two_designs_apart(folder):
    mesh = line()
    factor, k = fem.Constant(mesh, 1.0), dh.IntervalField(mesh, 1.0, 2.0)
    problem = rod(mesh, k, factor * dh.RandomVariable(mesh, stats.norm(3, 0.1)))
    xi, solves = np.linspace(-1, 1, 12)[:, None], []
    for _ in range(2):
        factor.value = 1
        with analysing(problem, checkpoint=folder / "kept") as run:
            for design in (1.0, -2.0):  # whose worst cases are opposite
                factor.value = design
                evaluator = Evaluator(problem, run.scope(f"design {design}"), 1e-6)
                found = evaluator.check(xi, evaluator.search(xi)).values[..., 0]
                expected = np.sort(design * np.outer([0.5, 1], 3 + 0.1 * xi), axis=0)
                assert_allclose(found, expected, rtol=1e-6)
        solves.append(run.solves)
    assert solves[1] == 4 < solves[0]  # the two that start each basis


def test_an_analysis_inside_a_function_has_its_own_run(folder):
    def mean(size):
        inner = dh.FunctionProblem(lambda x: size * x, {"x": stats.uniform()}, vectorized=True)
        return dh.sample(inner, 64)["value"].mean.lower

    outer = dh.FunctionProblem(mean, {"size": stats.norm()})
    for count in (3, 6):
        found = dh.sample(outer, count, rule="random", checkpoint=folder / "kept")
    assert_allclose(
        found["value"].lower, np.random.default_rng(0).standard_normal(6) / 2, rtol=0.01
    )


def test_a_wrapper_must_say_what_its_outputs_are_like():
    class Doubled(DerivedProblem):
        def solve(self):
            return {}

    with pytest.raises(TypeError, match="traits"):
        Doubled()


@pytest.mark.serial
def test_a_failure_at_a_resonance_inside_the_intervals():
    V, u, v = arguments(mesh := line(256))
    w, K = fem.Function(V), dh.IntervalField(mesh, 0.5, 1.5) * u.dx(0) * v.dx(0) * ufl.dx
    given = {"damping": (0, 0.003), "load": v * ufl.ds, "outputs": {"tip": dh.at(w, 1.0)}}
    problem = dh.HarmonicProblem(K, u * v * ufl.dx, w, hold(V), frequencies=[1.0], **given)
    # A uniform bar of stiffness 0.64 has its third resonance at 1 Hz.
    wave = 2 * np.pi / np.sqrt(0.64 * (1 + 0.006j * np.pi))
    assert abs(np.tan(wave) * wave / (2 * np.pi) ** 2) > 2.6
    assert list(dh.reliability(problem, dh.above("tip@1", 2.6)).probability) == [0, 1]


@pytest.mark.parametrize("event", [dh.below("top", 0.2), dh.above("top", 2) | dh.below("tip", 0)])
def test_a_margin_keeps_the_branches_of_a_maximum(event):
    mesh = line(6)
    k = dh.IntervalField(mesh, 1.0, 2.0)
    problem = rod(mesh, k, 1.5, lambda w: {"top": dh.maximum(w.dx(0)), "tip": dh.at(w, 1.0)})
    state, x = LimitState(problem, event), k.function_space.tabulate_dof_coordinates()[:, 0]
    k.x.array[:] = 1 + x
    margin, branches = state.solve()["margin"], state.traits("margin").branches
    strains, limit = 1.5 / (1 + x[: k.cells.owned]), event.components[0].limit
    assert branches.sense == -event.components[0].sense
    assert margin == pytest.approx(branches.sense * (1.5 / (1 + 1 / 12) - limit))
    assert_allclose(branches.values(), strains - limit, atol=1e-8)
    gradient = branches.gradient(np.full(len(strains), 1 / 6), [k])[k][0, : len(strains)]
    assert_allclose(gradient, -(strains**2) / 1.5 / 6)


class Product(dh.Problem):
    """k times x, with whatever gradient it is given."""

    def __init__(self, k, slopes):
        super().__init__({"k": k, "x": stats.norm(3, 0.1)}, ["y"])
        self.slopes = slopes

    def solve(self):
        self.k, self.x = (float(p.value.real) for p in self.parameters.values())
        return {"y": self.k * self.x}

    def gradient(self, name, parameters, sense=0):
        return self.slopes(self.k, self.x)


def test_the_gradient_of_a_users_problem_is_checked():
    k = dh.Interval(1, 2)
    assert_allclose(list(dh.bounds(Product(k, lambda k, x: {"k": x, "x": k}))["y"]), [3, 6])
    with pytest.warns(UserWarning, match="gradient of 'y' is wrong"):
        dh.bounds(Product(k, lambda k, x: {"k": -x, "x": k}))
    with pytest.raises(ValueError, match="'K', which is no parameter"):
        dh.bounds(Product(k, lambda k, x: {"K": x}))
    with pytest.raises(ValueError, match="finite numbers, not nan"):
        dh.bounds(Product(k, lambda k, x: {"k": np.nan}))


def test_a_users_problem_on_a_mesh():
    mesh = line(4)
    k, other = dh.IntervalVariable(mesh, 1, 2), dh.IntervalVariable(mesh, 1, 2, name="other")

    class Forgetful(dh.Problem):
        def solve(self):
            if WORLD.rank == WORLD.size - 1 and self.fails:
                raise KeyError("on one rank")
            return {"y": float(k) * float(other)}

    problem = Forgetful([k], ["y"])
    problem.fails = True
    with pytest.raises(KeyError, match="on one rank"):
        dh.bounds(problem)
    problem.fails = False
    with pytest.warns(UserWarning, match="'other', which is not among its inputs"):
        dh.bounds(problem)
    whole = Product(k, lambda k, x: {"k": x / WORLD.size, "x": k})
    whole.solve()
    assert_allclose(list(dh.bounds(whole)["y"]), [3, 6])
