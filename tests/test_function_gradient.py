"""A user's function with its gradient, and with what is worked out before each call."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, ends, hold, line
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval

pytestmark = pytest.mark.filterwarnings("error")


def margins(x, y, pair, k):
    return {"d": (x - y) ** 2, "p": k * pair[0] * x + pair[1] * y}


def slopes(x, y, pair, k):
    by_p = {"x": k * pair[0], "y": pair[1], "pair": np.array([k * x, y]), "k": pair[0] * x}
    return {"d": {"x": 2 * (x - y), "y": 2 * (y - x)}, "p": by_p}


@pytest.mark.parametrize("vectorized", [False, True])
def test_every_analysis_takes_the_gradient(vectorized):
    pair = dh.IntervalVariable(line(2), [1, 3], [2, 4])
    inputs = {"x": stats.norm(), "y": Interval(-1, 1), "pair": pair, "k": 2}
    problem = dh.FunctionProblem(margins, inputs, vectorized, gradient=slopes)
    found = dh.bounds(problem)
    assert_allclose(ends(found), [[0, -4], [1, 4]], atol=1e-9)
    assert found.solves < 200
    x = np.random.default_rng(0).standard_normal(12)
    lower = np.c_[np.maximum(np.abs(x) - 1, 0) ** 2, np.minimum(2 * x, 4 * x) - 4]
    upper = np.c_[(np.abs(x) + 1) ** 2, np.maximum(2 * x, 4 * x) + 4]
    assert_allclose(ends(dh.sample(problem, 12, rule="random")), [lower, upper], atol=1e-5)
    linear = dh.FunctionProblem(
        lambda **x: margins(**x)["p"], inputs, vectorized, gradient=lambda **x: slopes(**x)["p"]
    )
    assert_allclose(list(dh.moments(linear)["value"].std), [2, 4], rtol=1e-6)
    event = dh.above("value", 12.0)
    assert_allclose(list(dh.reliability(linear, event, "form").index), [2, 8], rtol=1e-5)


@pytest.mark.serial
def test_each_sample_of_a_batch_has_the_gradient_of_its_own_component():
    problem = dh.FunctionProblem(
        lambda x, y: {"up": x - (y - 0.3) ** 2, "down": -x - (y + 0.4) ** 2},
        {"x": stats.norm(), "y": Interval(-1, 1)},
        vectorized=True,
        gradient=lambda x, y: {
            "up": {"x": 1, "y": 0.6 - 2 * y},
            "down": {"x": -1, "y": -0.8 - 2 * y},
        },
    )
    found = dh.reliability(problem, dh.above("up", 1.5) | dh.above("down", 1.5))
    assert found.probability.upper == pytest.approx(2 * stats.norm.cdf(-1.5), rel=0.1)


@pytest.mark.parametrize("kind", ["array", "function"])
def test_the_gradient_by_a_field(kind):
    mesh = line(40)
    k = dh.IntervalField(mesh, 1, 2)
    weights = fem.Function(k.function_space)
    weights.interpolate(lambda x: x[0] - 0.5)
    cells = k.function_space.dofmap.list[: mesh.topology.index_map(1).size_local, 0]
    given = weights if kind == "function" else weights.x.array[cells]

    def weighted(k):
        return WORLD.allreduce(k.x.array[cells] @ weights.x.array[cells])

    found = dh.bounds(dh.FunctionProblem(weighted, {"k": k}, gradient=lambda k: {"k": given}))
    assert_allclose(list(found["value"]), [-5, 5])
    assert found.solves <= 30
    with pytest.warns(UserWarning, match="by 'k' is wrong: along a line"):
        even = np.zeros(len(cells))
        dh.bounds(dh.FunctionProblem(weighted, {"k": k}, gradient=lambda k: {"k": even}))


def test_bad_gradients():
    inputs = {"a": Interval(1, 2), "b": Interval(1e-9, 2e-9)}

    def run(gradient):
        return dh.bounds(dh.FunctionProblem(lambda a, b: a + 1e6 * b, inputs, gradient=gradient))

    for wrong in ({"a": 1, "b": 2e6}, {"a": 1}):
        with pytest.warns(UserWarning, match=r"'value' by 'b' is wrong.*differences.* 1e\+06"):
            run(lambda a, b, wrong=wrong: wrong)
    for given, message in [
        (1.0, "must return"),
        ({"c": 1}, "'c', which is no input"),
        ({"y": {"a": 1}}, "gave the outputs"),
        ({"a": [1, 2]}, "must have the shape"),
        ({"a": None}, "real number"),
        ({"a": np.nan if WORLD.rank == WORLD.size - 1 else 1}, "NaN or infinite at a = 1"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            run(lambda a, b, given=given: given)


def test_earlier_solves_the_shape_and_followers_are_there_at_each_call():
    mesh = line(4)
    V, u, v = arguments(mesh)
    k, stretch, c = (dh.IntervalVariable(mesh, 1, 2, name=name) for name in "ksc")
    w = fem.Function(V)
    bar = dh.StaticProblem(k * u.dx(0) * v.dx(0) * ufl.dx, v * ufl.ds, w, hold(V))
    made = {}

    def f(c):
        dh.interpolate(V, w)  # which is dropped, sooner on some ranks than on others
        if not made:
            made["product"] = dh.interpolate(V, inputs["c"] * w)
            made["form"] = fem.form(made["product"] * ufl.dx)
        return WORLD.allreduce(fem.assemble_scalar(made["form"]))

    inputs, shape = {"c": c}, stretch * ufl.SpatialCoordinate(mesh)
    problem = dh.FunctionProblem(f, inputs, after=[bar], shape=shape)
    for values in ((1, 1, 2), (2, 1.5, 1), (1.2, 2, 1.9)):
        for p, value in zip((k, stretch, c), values, strict=True):
            p.value = value
        expected = values[2] * (1 + values[1]) ** 2 / (2 * values[0])
        assert_allclose(problem.solve()["value"], expected)
    assert WORLD.allreduce(mesh.geometry.x.max(initial=0), max) == 1
    with pytest.raises(ValueError, match="'k' reaches the function through after"):
        dh.FunctionProblem(f, inputs, gradient=f, after=[bar])
    with pytest.raises(ValueError, match="cannot be vectorized"):
        dh.FunctionProblem(f, inputs, True, shape=shape)


def test_a_follower_of_an_input_is_sampled_and_put_back():
    mesh = line(4)
    p = dh.RandomVariable(mesh, stats.norm(1, 1))
    square = dh.interpolate(arguments(mesh)[0], p**2)
    form = fem.form(square * ufl.dx)

    def f(p=None):
        return WORLD.allreduce(fem.assemble_scalar(form))

    found = dh.sample(dh.FunctionProblem(f, {"p": p}), 5, rule="random")
    assert_allclose(found["value"].lower, (1 + np.random.default_rng(0).standard_normal(5)) ** 2)
    assert_allclose(f(), 1)


@pytest.mark.serial
def test_a_formula_needs_no_dolfinx():
    script = (
        "import sys; sys.modules['dolfinx'] = sys.modules['ufl'] = None\n"
        "import dolfinx_hybrid as dh\n"
        "given = {'x': dh.Interval(1, 2)}\n"
        "problem = dh.FunctionProblem(lambda x: x * x, given, gradient=lambda x: {'x': 2 * x})\n"
        "print(*dh.bounds(problem)['value'])"
    )
    assert subprocess.check_output([sys.executable, "-c", script]).split() == [b"1.0", b"4.0"]


def test_a_gradient_does_not_hide_a_hill_that_the_nominal_model_lacks():
    problem = dh.FunctionProblem(
        lambda a, z: {"y": a**3 - 0.6 * z * a, "z": z},
        {"a": dh.Interval(-1, 1), "z": stats.norm()},
        gradient=lambda a, z: {"y": {"a": 3 * a**2 - 0.6 * z, "z": -0.6 * a}, "z": {"z": 1.0}},
    )
    result = dh.sample(problem, 64, seed=1)
    z = result["z"].lower
    hill = 0.4 * z * np.sqrt(0.2 * z.clip(0))
    assert_allclose(result["y"].upper, np.maximum(np.abs(1 - 0.6 * z), hill), rtol=1e-4)
