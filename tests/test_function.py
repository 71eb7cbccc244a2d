"""Formulas and users' own solvers as problems."""

import chaospy
import numpy as np
import pytest
from models import WORLD, by_position, ends, line
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval


@pytest.mark.parametrize("vectorized", [False, True])
def test_an_extreme_inside_the_box(vectorized):
    inputs = {"a": Interval(-2, 2), "b": Interval(-1, 1), "c": Interval(-1, 1), "k": 10}
    problem = dh.FunctionProblem(lambda a, b, c, k: (k + a + b) * (k - a + c), inputs, vectorized)
    result = dh.bounds(problem)
    assert_allclose(list(result["value"]), [77, 121])
    assert result["value"].status == "attained, no proof"
    result.realize("value", "upper")
    assert problem.solve()["value"] == result["value"].upper


@pytest.mark.serial
def test_a_narrow_peak_among_many_hills():
    def hills(x, y):
        return np.cos(9 * x) * np.cos(7 * y) + 3 * np.exp(
            -300 * ((x - 0.71) ** 2 + (y - 0.23) ** 2)
        )

    found = dh.bounds(dh.FunctionProblem(hills, {"x": Interval(0, 1), "y": Interval(0, 1)}))
    grid = hills(*np.meshgrid(*[np.linspace(0, 1, 2001)] * 2))
    assert_allclose(list(found["value"]), [grid.min(), grid.max()], rtol=1e-4)


@pytest.mark.parametrize("vectorized", [False, True])
def test_each_sample_has_its_own_worst_case(vectorized):
    inputs = {"x": stats.norm(), "y": Interval(-1, 1)}
    problem = dh.FunctionProblem(lambda x, y: {"d": (x - y) ** 2, "p": x * y}, inputs, vectorized)
    x = np.abs(np.random.default_rng(0).standard_normal(50))
    expected = [np.c_[np.maximum(x - 1, 0) ** 2, -x], np.c_[(x + 1) ** 2, x]]
    assert_allclose(ends(dh.sample(problem, 50, rule="random")), expected, atol=1e-6)


def test_a_solver_of_ones_own_with_a_field_and_vectors():
    mesh = line(2)
    k, pair = dh.IntervalField(mesh, 1, 2), chaospy.MvNormal([1, 2], [[1, 0.5], [0.5, 1]])

    def solver(k, pair, loads):
        return by_position(k) @ [1, -3] + pair[0] * pair[1] + loads[1]

    inputs = {"k": k, "pair": pair, "loads": dh.IntervalVariable(mesh, [0, 0], [9, 1])}
    assert_allclose(list(dh.bounds(dh.FunctionProblem(solver, inputs))["value"]), [-3, 2])
    assert_allclose(by_position(k), 1.5)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("fault", ["raise", "nan"])
def test_a_failure_on_one_rank_names_the_inputs_on_all(fault, vectorized):
    def f(x):
        if fault == "raise" and WORLD.rank == WORLD.size - 1 and np.any(x > 2):
            raise KeyError("no such load")
        return np.where((x > 2) & (WORLD.rank == WORLD.size - 1), np.nan, x)

    x = np.random.default_rng(0).standard_normal(300)
    with pytest.raises(
        (RuntimeError, ValueError), match=rf"(no such load|NaN).* x = {x[x > 2][0]}"
    ):
        dh.sample(dh.FunctionProblem(f, {"x": stats.norm()}, vectorized), 300, rule="random")


@pytest.mark.serial
def test_bad_functions():
    for f, inputs, message in [
        (lambda x: [x, x], {"x": Interval(0, 1)}, "one real number"),
        (lambda x: None, {"x": Interval(0, 1)}, "one real number"),
        (lambda x: {str(x > 0.6): x}, {"x": Interval(0, 1)}, "same named outputs"),
        (lambda x: x, {"x": (0, 1)}, "'x': expected"),
        (lambda x: x, {"x": Interval(0, np.inf)}, "'x'.*infinite"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            dh.bounds(dh.FunctionProblem(f, inputs))


def test_form_tells_how_far_it_went_before_the_model_failed():
    problem = dh.FunctionProblem(lambda x: x + 0 * np.sqrt(10 - x), {"x": stats.norm()})
    with pytest.raises(ValueError, match="FORM went 12 standard deviations out"):
        dh.reliability(problem, dh.above("value", 20), method="form")
