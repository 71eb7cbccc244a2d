"""Bounds on means, standard deviations and covariances."""

from contextlib import nullcontext

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, bar, bar_frequencies, by_position, line, rod
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid import Interval


def table(item):
    return [*item.mean, *item.std]


@pytest.mark.parametrize(
    ("method", "order", "expected"),
    [
        ("perturbation", 1, [216.4085, 239.1734, 4.83904, 5.34808]),
        ("perturbation", 2, [216.4951, 239.2691, 4.8408, 5.3500]),
        ("chaos", 1, [216.4952, 239.2692, 4.84583, 5.35559]),
        ("sampling", 1, [216.4952, 239.2692, 4.84583, 5.35559]),
    ],
)
@pytest.mark.parametrize("kind", ["elements", "formula"])
def test_a_bar_in_compression(kind, method, order, expected):
    """The data are those of the portal frame of Wang, Gao, Yang and Song."""
    mesh = line(2)
    E = dh.RandomVariable(mesh, stats.norm(210e9, 4.2e9))
    F = dh.RandomVariable(mesh, chaospy.Normal(60e3, 600))
    d = dh.IntervalVariable(mesh, 0.039, 0.041, name="d")
    problem = rod(mesh, E * np.pi * d**2 / 4, F)
    if kind == "formula":
        problem = dh.FunctionProblem(
            lambda E, F, d: {"tip": 4 * F / (E * np.pi * d**2)}, dict(E=E, F=F, d=d), True
        )
    options = {"points": 2, "samples": 4096} if method == "sampling" else {}
    item = dh.moments(problem, method, order, **options)["tip"]
    assert_allclose(1e6 * np.array(table(item)), expected, rtol=2e-3 if options else 1e-5)
    assert (item.mean_at["lower"], item.std_at["upper"]) == ({"d": 0.041}, {"d": 0.039})


@pytest.mark.serial
@pytest.mark.parametrize("method", ["perturbation", "chaos"])
def test_dependent_inputs_and_extremes_inside_the_interval(method):
    def f(x, a):
        return {"p": x[0] + a * x[1] + np.sin(3 * a), "q": a * x[0]}

    pair = chaospy.MvNormal([0, 0], [[4, -1], [-1, 1]])
    result = dh.moments(dh.FunctionProblem(f, {"x": pair, "a": Interval(0, 3)}, True), method)
    assert_allclose(table(result["p"]), [-1, 1, 3**0.5, 7**0.5], rtol=1e-5)
    assert_allclose(list(result.covariance("p", "q")), [0, 4], atol=1e-4)  # 4a − a²


@pytest.mark.serial
@pytest.mark.parametrize(
    "x", [stats.gamma(3), chaospy.Gamma(3), chaospy.J(chaospy.Gamma(3), chaospy.Normal())]
)
def test_second_order_is_exact_for_a_quadratic_of_a_skewed_input(x):
    problem = dh.FunctionProblem(lambda x: np.ravel(x)[0] ** 2, {"x": x})
    item = dh.moments(problem, order=2)["value"]
    assert_allclose(
        table(item), [12, 12, 216**0.5, 216**0.5], rtol=1e-2 if hasattr(x, "_owners") else 1e-6
    )


@pytest.mark.serial
def test_sparse_quadrature_over_many_inputs():
    x = chaospy.J(*(chaospy.Uniform(0, 1) for _ in range(12)))
    item = dh.moments(dh.FunctionProblem(lambda x: x.sum(0) ** 2, {"x": x}, True), "chaos")["value"]
    assert_allclose([item.mean.lower, item.variance.lower], [37, 144 + 1.9], rtol=1e-10)


@pytest.mark.serial
@pytest.mark.parametrize("method", ["perturbation", "chaos"])
def test_imprecise_moments(method):
    x = dh.Imprecise(chaospy.Normal, mu=Interval(1, 2), sigma=Interval(0.1, 0.3))
    item = dh.moments(dh.FunctionProblem(lambda x: 2 * x, {"x": x}, True), method)["value"]
    assert_allclose(table(item), [2, 4, 0.2, 0.6])
    assert item.std_at["upper"]["x"]["sigma"] == 0.3


def test_fields_cost_the_same_on_any_mesh():
    solves = []
    for cells in (250, 1000):
        mesh = line(cells)
        E = dh.RandomField(mesh, 1, 0.05, dh.Exponential(1.0), "lognormal", terms=4)
        result = dh.moments(rod(mesh, E * dh.IntervalField(mesh, 1, 2), 1.0))
        means = [by_position(mode).mean() for mode in E.modes]
        std = 0.05 * np.sqrt(E.eigenvalues @ np.square(means))
        assert_allclose(table(result["tip"]), [0.5, 1, std / 2, std], rtol=1e-6)
        solves.append(result.solves)
    assert solves[0] == solves[1] < 50


def test_frequencies_and_their_distributions(folder):
    mesh = line(4)
    E, rho = dh.RandomVariable(mesh, stats.lognorm(0.4)), dh.IntervalField(mesh, 1, 1.21)
    result = dh.moments(bar(mesh, E, rho, modes=1), "chaos")
    f = bar_frequencies(np.ones(4), 1.0, 1)[0]
    low, high = stats.lognorm(0.2, scale=f / 1.1), stats.lognorm(0.2, scale=f)
    assert_allclose(
        table(result["f1"]), [low.mean(), high.mean(), low.std(), high.std()], rtol=1e-5
    )
    result.realize("f1", "lower", "std")
    assert_allclose(by_position(rho), 1.21)
    found = result.identify()
    assert {fit.family for fit in found["f1"].fits} == {"lognormal"}
    assert_allclose(list(found["f1"].cdf(f)), [0.5, low.cdf(f)], rtol=2e-3)
    assert_allclose(list(found["f1"].pdf(f)), [low.pdf(f), high.pdf(f)], rtol=5e-3)
    for item in (result, found):
        item.save(folder / "result")
        assert str(dh.load(folder / "result")) == str(item)
        WORLD.barrier()


@pytest.mark.serial
def test_a_poor_expansion_warns():
    for f in (lambda x: x**2, lambda x: np.exp(x)):
        with pytest.warns(UserWarning, match="poor.*chaos"):
            dh.moments(dh.FunctionProblem(f, {"x": stats.norm()}))


@pytest.mark.serial
def test_requests_that_cannot_be_met():
    def problem(x):
        return dh.FunctionProblem(lambda x: np.sum(x), {"x": x})

    with pytest.raises(ValueError, match=r"'x'.*no finite variance.*sample"):
        dh.moments(problem(stats.t(2)))
    with pytest.raises(ValueError, match=r"fourth moments.*order=1"):
        dh.moments(problem(stats.t(3)), order=2)
    with pytest.raises(ValueError, match=r"too large.*sampling"):
        dh.moments(problem(chaospy.Iid(chaospy.Normal(), 40)), "chaos", 5)
    with pytest.raises(ValueError, match="no order 3"):
        dh.moments(problem(stats.norm()), order=3)
    with pytest.raises(TypeError, match="no option 'samples'"):
        dh.moments(problem(stats.norm()), samples=3)


def test_covariances_of_many_outputs_wait_until_they_are_read(tmp_path):
    def build(count):
        mesh = line(8)
        k, scale = dh.IntervalField(mesh, 1, 2), fem.Constant(mesh, 1.0)
        load = scale * dh.RandomVariable(mesh, stats.norm(1, 0.1))
        return scale, rod(
            mesh,
            k,
            load,
            lambda w: {f"y{j}": fem.Constant(mesh, 1.0 + j) * w * ufl.ds for j in range(count)},
        )

    scale, problem = build(8)
    found, stale = dh.moments(problem), dh.moments(problem)
    without = dh.moments(problem, covariances=False)
    assert WORLD.size > 1 or found.solves == without.solves
    assert without.solves < dh.moments(problem, covariances=True).solves
    assert_allclose(list(found.covariance("y1", "y2")), [0.06 / 4, 0.06], rtol=1e-6)
    found.save(tmp_path / "r.npz")
    assert dh.load(tmp_path / "r.npz").covariance("y2", "y1") == found.covariance("y1", "y2")
    with pytest.raises(ValueError, match="covariances=False"):
        without.covariance("y1", "y2")
    scale.value = 2
    with pytest.warns(UserWarning, match="has changed") if WORLD.size == 1 else nullcontext():
        assert stale.covariance("y1", "y2").upper == pytest.approx(0.06)
