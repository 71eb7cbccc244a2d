"""Whole fields, other marginals, parts of a mesh and correlated fields, against dense algebra."""

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
from dolfinx.mesh import locate_entities
from models import WORLD, by_position, ends, line, pulled, rod, square
from numpy.testing import assert_allclose
from scipy import special, stats
from scipy.spatial.distance import cdist

import dolfinx_hybrid as dh
from dolfinx_hybrid.parameters import gaussian, karhunen_loeve
from dolfinx_hybrid.parameters.inputs import Inputs
from dolfinx_hybrid.parameters.sequential import Sequential, planned
from dolfinx_hybrid.propagation.sampling_rules import in_blocks, standard_normal


@pytest.fixture
def by_blocks(monkeypatch):
    """Small meshes are drawn as large ones are."""
    monkeypatch.setattr(karhunen_loeve, "_DENSE", 0)
    monkeypatch.setattr(gaussian, "FIRST", 0)


def roots(*fields):
    """Each Gaussian field's response to each random number, in this rank's cells."""
    inputs = Inputs(fields, fields[0].comm)
    units, t = np.eye(inputs.random_size), inputs.midpoint[None]
    return [(inputs.values(p, units, t) - inputs.values(p, None, t)).T for p in fields]


def exponential(field, length):
    centres = field.cells.centres / length
    return np.exp(-cdist(centres, centres))


def lattice(*counts):
    axes = np.meshgrid(*((np.arange(n) + 0.5) / n for n in counts))
    return np.stack(axes, axis=-1).reshape(-1, len(counts))


@pytest.mark.serial
@pytest.mark.parametrize(
    ("points", "kernel", "error"),
    [
        (lattice(5000), dh.Exponential(0.1), 0.02),
        (lattice(70, 70) ** 3, dh.Matern(0.1, 1.5), 0.04),
        (lattice(500, 8), dh.Exponential((0.3, 0.3)), 0.02),
        (lattice(14, 14, 14), dh.Exponential(0.3), 0.02),
        (lattice(60, 60), dh.SquaredExponential(0.05), 0.1),
    ],
    ids=["line", "graded", "flat cells", "solid", "smooth"],
)
def test_blocks_keep_the_correlation(points, kernel, error):
    field = Sequential(points, planned(points, np.arange(len(points)), 500), kernel, "field")
    some = np.random.default_rng(0).choice(len(points), 20, replace=False)
    rows = field.values(field.transposed(np.eye(len(points))[:, some]))
    assert_allclose(rows, kernel(points, points[some]), atol=error)


def test_a_whole_field_has_its_covariance_on_any_ranks(by_blocks):
    shared, alone = (
        dh.RandomField(square(20, comm=comm), 0, 2, dh.Exponential((0.4, 0.2)), variance=1.0)
        for comm in (WORLD, MPI.COMM_SELF)
    )
    assert shared.terms == 800 and shared.captured_variance == 1
    (root,) = roots(shared)
    assert_allclose(root @ root.T, 4 * exponential(shared, (0.4, 0.2)), atol=4 * 0.02)
    xi = np.random.default_rng(0).normal(size=800)
    assert_allclose(by_position(shared.realize(xi)), by_position(alone.realize(xi)), atol=1e-9)
    expected = np.linalg.eigvalsh(exponential(alone, (0.4, 0.2)))[::-1][:100] / 800
    assert_allclose(shared.eigenvalues, expected, rtol=1e-6)


@pytest.mark.parametrize("cells", [2, 150])
def test_every_analysis_of_a_whole_field_meets_the_closed_form(cells, by_blocks):
    """A bar under a Gaussian load: its tip moves by a weighted sum of the load."""
    mesh, x = line(cells), (np.arange(cells) + 0.5) / cells
    load = dh.RandomField(mesh, 1.0, 0.5, dh.Exponential(1.0), variance=1.0, name="load")
    problem = pulled(mesh, load)
    std = 0.5 * np.sqrt(x @ np.exp(-abs(x[:, None] - x)) @ x) / cells
    moments = dh.moments(problem)
    assert_allclose([moments["tip"].mean.upper, moments["tip"].std.upper], [0.5, std], rtol=2e-3)
    assert not moments.truncation
    form = dh.reliability(problem, dh.above("tip", 0.5 + 3 * std), "form")
    assert form.index.lower == pytest.approx(3, rel=2e-3)
    assert ends(dh.sample(problem, 256))[1].std() == pytest.approx(std, rel=0.15)


@pytest.mark.serial
@pytest.mark.parametrize("gradient", [True, False])
def test_a_rare_failure_in_over_a_thousand_numbers(gradient, by_blocks):
    x = (np.arange(1100) + 0.5) / 1100
    field = dh.RandomField(line(1100), 0.0, 1.0, dh.Exponential(0.2), variance=1.0, name="g")
    std = np.sqrt(np.exp(-abs(x[:, None] - x) / 0.2).mean())
    slope = {"gradient": lambda g: {"g": np.full(1100, 1 / 1100)}} if gradient else {}
    problem = dh.FunctionProblem(lambda g: g.x.array.mean(), {"g": field}, **slope)
    found = dh.reliability(problem, dh.above("value", 2.8 * std), cov=0.12)
    assert found.probability.upper == pytest.approx(special.ndtr(-2.8), rel=0.4)
    assert ("Estimated by importance sampling." in found.notes) == gradient


def test_an_interval_length_of_a_whole_field(by_blocks):
    correlation = dh.Exponential(dh.Interval(0.2, 0.8))
    field = dh.RandomField(line(150), 0.0, 1.0, correlation, variance=1.0)
    root = field.values(np.eye(150), np.full((1, 1), 0.3)).T
    assert_allclose(root @ root.T, exponential(field, 0.2 * 4**0.3), atol=0.01)


@pytest.mark.serial
def test_longer_samples_than_a_rule_allows():
    whole = standard_normal(64, 22_000, 0, "sobol")
    assert_allclose(np.vstack(list(in_blocks(64, 22_000, 0, "sobol", 16))), whole)
    assert sorted((64 * special.ndtr(whole[:, 0])).astype(int)) == list(range(64))
    assert stats.kstest(whole[:, 1000:1100].ravel(), "norm").pvalue > 0.01


@pytest.mark.parametrize(
    ("given", "same"),
    [
        (stats.beta(2, 5, 1, 3), stats.beta(2, 5, 1, 3)),
        (chaospy.Weibull(2.5, 4), stats.weibull_min(2.5, scale=4)),
        (stats.truncate(stats.Normal(mu=2, sigma=1), 1, 4), stats.truncnorm(-1, 2, 2, 1)),
    ],
)
def test_any_marginal_is_a_translation_of_the_gaussian_field(given, same):
    mesh, correlation = line(12), dh.Exponential(0.5)
    field = dh.RandomField.from_distribution(mesh, given, correlation, variance=1.0, name="E")
    g = dh.RandomField(mesh, 0, 1, correlation, variance=1.0)
    assert_allclose(by_position(field), same.mean(), rtol=1e-7)
    xi = 1.5 * np.random.default_rng(0).normal(size=12)
    expected = same.ppf(special.ndtr(by_position(g.realize(xi))))
    assert_allclose(by_position(field.realize(xi)), expected, rtol=1e-7)
    x = (np.arange(12) + 0.5) / 12
    field.reset()
    assert dh.moments(pulled(mesh, field))["tip"].std.upper == pytest.approx(
        same.std() * np.sqrt(x @ np.exp(-abs(x[:, None] - x) / 0.5) @ x) / 12, rel=1e-6
    )


@pytest.mark.parametrize("options", [{"terms": 10}, {"variance": 1.0}])
def test_a_field_varies_in_its_cells_only(options, by_blocks):
    mesh = line(40)
    cells = locate_entities(mesh, 1, lambda x: x[0] < 0.251)  # a rank may have none
    field = dh.RandomField(mesh, 3.0, 1.0, dh.Exponential(0.3), cells=cells, **options)
    (root,), inside = roots(field), field.cells.centres[:, 0] < 0.25
    assert_allclose(root @ root.T, exponential(field, 0.3) * np.outer(inside, inside), atol=1e-7)
    mean = dh.Interval(2, 4)
    positive = dh.RandomField(
        mesh, mean, 1, dh.Exponential(0.3), "lognormal", cells=cells, **options
    )
    assert_allclose(positive.values(np.ones((1, 10)), np.ones((1, 1)))[0, ~inside], 3)
    found = dh.bounds(rod(mesh, dh.IntervalField(mesh, 1, 3, cells=cells), 1.0))["tip"]
    assert_allclose([found.lower, found.upper], [0.25 / 3 + 0.375, 0.25 + 0.375])


@pytest.mark.parametrize("length", [0.5, 0.3])
def test_correlated_fields_keep_their_own_correlations(length):
    mesh, whole = line(20), {"variance": 1.0}
    a = dh.RandomField(mesh, 0, 1, dh.Exponential(0.5), **whole)
    b = dh.RandomField(mesh, 0, 1, dh.Exponential(0.5), correlated_with={a: -0.6}, **whole)
    c = dh.RandomField(mesh, 0, 1, dh.Exponential(length), correlated_with={a: 0.5, b: 0}, **whole)
    C, A, B = roots(c, a, b)
    assert_allclose(B @ B.T, exponential(b, 0.5), atol=1e-8)
    assert_allclose(C @ C.T, exponential(c, length), atol=1e-8)
    for first, second, r in ((A, B, -0.6), (A, C, 0.5), (B, C, 0)):
        assert_allclose(np.sum(first * second, axis=1), r, atol=1e-8)


def test_analyses_share_the_numbers_of_correlated_fields():
    mesh, x, whole = line(12), (np.arange(12) + 0.5) / 12, {"variance": 1.0}
    a = dh.RandomField(mesh, 0, 1, dh.Exponential(0.5), name="a", **whole)
    other = dh.RandomVariable(mesh, stats.norm(0, 1), name="other")
    b = dh.RandomField(
        mesh, 0, 1, dh.Exponential(0.5), name="b", correlated_with={a: -0.6}, **whole
    )
    each = x @ np.exp(-abs(x[:, None] - x) / 0.5) @ x / 144
    assert dh.moments(pulled(mesh, b))["tip"].std.upper == pytest.approx(each**0.5)
    problem, variance = pulled(mesh, a + b + other), 0.8 * each + 0.25
    assert dh.moments(problem)["tip"].std.upper == pytest.approx(variance**0.5)
    shares = dh.sensitivity(problem, 1024)["tip"].total
    assert shares == pytest.approx(
        {"other": 0.25 / variance, "a & b": 0.8 * each / variance}, abs=0.03
    )


def test_faulty_fields_are_refused():
    mesh, short = line(20), dh.Exponential(0.2)
    a = dh.RandomField(mesh, 0, 1, short, terms=3)
    b = dh.RandomField(mesh, 0, 1, short, terms=3, correlated_with={a: 0.9})
    part = dh.RandomField(mesh, 0, 1, short, terms=1, cells=[0] * (WORLD.rank == 0))
    for correlation, options, words in (
        (short, {"correlated_with": {a: 1.2}}, "from -1 to 1"),
        (short, {"correlated_with": {a: 0.9, b: -0.9}}, "positive semidefinite"),
        (dh.Exponential(5.0), {"correlated_with": {a: 0.9}}, "bring the lengths closer"),
        (short, {"correlated_with": {part: 0.5}}, "the same cells"),
        (short, {"cells": []}, "empty on every rank"),
        (short, {"cells": [99] * (WORLD.rank == 0)}, "holds 99"),
    ):
        with pytest.raises(ValueError, match=words):
            dh.RandomField(mesh, 0, 1, correlation, terms=1, **options)
    with pytest.raises(ValueError, match="continuous"):
        dh.RandomField.from_distribution(mesh, stats.poisson(3), short)


@pytest.mark.serial
def test_the_other_distributions_of_scipy():
    covariance = np.array([[4e18, -6e6], [-6e6, 1e-4]])
    joint = stats.multivariate_normal([2e10, 0.3], covariance, allow_singular=True)
    problem = dh.FunctionProblem(lambda p: {"E": p[0], "nu": p[1]}, {"p": joint})
    found = dh.moments(problem)
    assert found["E"].covariance["nu"].upper == pytest.approx(-6e6)
    assert_allclose([found["nu"].mean.upper, found["nu"].std.upper], [0.3, 0.01])
    gamma = 2 * stats.make_distribution(stats.gamma)(a=3.0)
    found = dh.moments(dh.FunctionProblem(lambda x: x**2, {"x": gamma}), order=2)["value"]
    assert_allclose([found.mean.upper, found.std.upper**2], [48, 16 * 360 - 48**2], rtol=1e-5)
    family = dh.Imprecise(stats.Normal, mu=dh.Interval(1, 2), sigma=0.5)
    risk = dh.reliability(
        dh.FunctionProblem(lambda x: x, {"x": family}), dh.above("value", 4), "form"
    )
    assert_allclose(list(risk.index), [4, 6], rtol=1e-4)


@pytest.mark.serial
def test_sobol_points_give_every_cell_of_a_large_field_its_variance():
    field = dh.RandomField(square(50), 0.0, 1.0, dh.Exponential(0.05), variance=1.0)
    values = field.values(standard_normal(1024, field.terms, 0, "sobol"), np.zeros((1, 0)))
    assert np.abs(values.std(axis=0) - 1).max() < 5 / np.sqrt(2 * 1024)


@pytest.mark.serial
def test_chaos_that_cannot_afford_a_second_order_is_checked_on_samples():
    x = dict.fromkeys(map("x{}".format, range(60)), stats.uniform()) | {"x0": stats.norm()}
    added = dh.FunctionProblem(lambda **x: sum(x.values()), x, vectorized=True)
    assert dh.moments(added, "chaos")["value"].std.lower == pytest.approx((1 + 59 / 12) ** 0.5)
    field = dh.RandomField(line(60), 1.0, 0.5, dh.Exponential(0.05), "lognormal", variance=1.0)
    with pytest.warns(UserWarning, match="random samples.*not converged"):
        dh.moments(dh.FunctionProblem(lambda f: f.x.array[30], {"f": field}), "chaos")


def test_a_histogram_is_a_distribution_and_arrays_of_parameters_are_not():
    histogram = stats.rv_histogram(([1, 3], [0, 1, 2]))
    assert dh.RandomVariable(line(), histogram).nominal == pytest.approx(1.25)
    with pytest.raises(ValueError, match="arrays as parameters"):
        dh.RandomVariable(line(), stats.Normal(mu=[1, 2, 3], sigma=[1, 1, 1]))
