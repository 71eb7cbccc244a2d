"""P-boxes of linear problems, and imprecise inputs."""

from mpi4py import MPI

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import (
    FEW_TERMS,
    WORLD,
    arguments,
    at_root,
    bar,
    bar_frequencies,
    by_position,
    ends,
    line,
    rod,
    square,
    strip,
    tags_by,
)
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def lognormal(mesh, mean=1.0, std=0.15):
    return dh.RandomField(mesh, mean, std, dh.Exponential(2.0), "lognormal", 5)


@pytest.mark.parametrize("method", ["full", "reduced"])
def test_every_sample_against_the_closed_form(method):
    mesh = line(20)
    E, A, F = lognormal(mesh), dh.IntervalField(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm())
    result = dh.sample(rod(mesh, E * A, F), 12, method=method)
    assert result.method == method
    for i in range(12):
        result.realize("tip", "lower", i)
        tip = F.value * np.mean(1 / by_position(E))
        assert_allclose(ends(result)[:, i, 0], sorted([tip, tip / 2]), rtol=1e-4)


def cantilever(comm, output):
    sheet = dh.structures.PlaneStress(mesh := strip(12, 3, comm))
    u, E = fem.Function(sheet.space), lognormal(mesh) * dh.IntervalField(mesh, 0.95, 1.05)
    outputs = {
        "tip": dh.at(u[1], (4, 1)),
        "mises": dh.at(sheet.von_mises(u, E, 0.3), (0.9, 0.9)),
        "peak": dh.maximum(sheet.von_mises(u, E, 0.3)),
    }
    load = sheet.traction(lambda x: np.isclose(x[0], 4), (0, -1))
    return dh.StaticProblem(
        sheet.stiffness(E, 0.3), load, u, sheet.pin(at_root), {output: outputs[output]}
    )


def advection(comm, output):
    V, u, v = arguments(mesh := square(6, comm=comm))
    w, inflow = fem.Function(V), dh.RandomVariable(mesh, stats.norm(1, 0.2))
    a = (
        lognormal(mesh) * ufl.dot(ufl.grad(u), ufl.grad(v))
        + dh.IntervalVariable(mesh, -2, 2) * u.dx(0) * v
    )
    bc = fem.dirichletbc(inflow, fem.locate_dofs_geometrical(V, at_root), V)
    return dh.StaticProblem(a * ufl.dx, v * ufl.dx, w, [bc], {output: w**2 * ufl.ds})


@pytest.mark.parametrize(
    ("model", "output"), [(cantilever, "tip"), (cantilever, "mises"), (advection, "heat")]
)
@pytest.mark.filterwarnings(FEW_TERMS)
def test_reduced_model_meets_the_tolerance_in_every_sample(model, output):
    result = dh.sample(model(WORLD, output), 24)
    assert result.method == "reduced"
    exact = dh.sample(model(MPI.COMM_SELF, output), 24, method="full")
    assert_allclose(ends(result), ends(exact), rtol=1e-4)


@pytest.mark.serial
@pytest.mark.filterwarnings(FEW_TERMS)
def test_the_bounds_of_a_peak_are_attained_and_hold_other_points():
    problem = cantilever(WORLD, "peak")
    result = dh.sample(problem, 12)
    for i, side in [(0, "lower"), (5, "upper")]:
        result.realize("peak", side, i)
        assert_allclose(problem.solve()["peak"], getattr(result["peak"], side)[i], rtol=1e-4)
        problem.inputs.parameters[1].reset()
        assert result["peak"].lower[i] < problem.solve()["peak"] < result["peak"].upper[i]


@pytest.mark.serial
@pytest.mark.parametrize("waves", [0, 1])
def test_many_intervals_keep_their_nominal_worst_case_only_where_it_serves(waves):
    mesh = line(2100)
    x, phase = ufl.SpatialCoordinate(mesh)[0], dh.RandomVariable(mesh, stats.norm(0, 0.5))
    V, u, v = arguments(mesh)
    w, k = fem.Function(V), dh.IntervalField(mesh, 1, 1.02)
    # The axial force is 1, or phase + cos(πx), whose zero moves with the sample.
    force = (1 - waves) + waves * ufl.cos(np.pi * x) + phase / (10 - 9 * waves)
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, at_root), V)
    forms = k * u.dx(0) * v.dx(0) * ufl.dx, force * v.dx(0) * ufl.dx
    result = dh.sample(
        dh.StaticProblem(*forms, w, [bc], {"y": w * ufl.dx + 3 * ufl.dx(mesh)}), 12, rule="random"
    )
    assert ("keep the nominal" in str(result)) == (not waves)
    s, phases = (np.arange(2100) + 0.5) / 2100, np.random.default_rng(0).normal(0, 0.5, (12, 1))
    parts = (1 - s) * ((1 - waves) + waves * np.cos(np.pi * s) + phases / (10 - 9 * waves))
    expected = 3 + np.sort([parts, parts / 1.02], axis=0).mean(axis=2)
    assert_allclose(ends(result)[..., 0], expected, rtol=1e-4)


def test_an_imprecise_distribution():
    mesh = line(2)
    family = dh.Imprecise(chaospy.Normal, mu=dh.Interval(1, 2), sigma=dh.Interval(0.1, 0.3))
    problem = rod(mesh, 1.0, dh.RandomVariable(mesh, family))
    assert_allclose(list(dh.bounds(problem)["tip"].outer), [1, 2])
    xi = np.random.default_rng(0).standard_normal(40)
    expected = 1 + np.minimum(0.1 * xi, 0.3 * xi), 2 + np.maximum(0.1 * xi, 0.3 * xi)
    assert_allclose(ends(dh.sample(problem, 40, rule="random"))[..., 0], expected, rtol=1e-6)


def test_each_tag_has_its_own_member_of_a_family():
    mesh = line(2)
    family = dh.Imprecise(stats.uniform, dh.Interval(1, 2), 2)
    k = dh.RandomField.by_tag(mesh, tags_by(mesh, lambda x: x[0] > 0.5), family)
    problem = rod(mesh, k, 1.0, lambda w: {"y": dh.at(k * w, 0.25), "z": dh.at(k * w, 0.75)})
    assert_allclose(ends(dh.bounds(problem))[:, 1], [0.25 + 1 / 3, 0.25 + 0.75])


@pytest.mark.parametrize("distribution", ["gaussian", "lognormal"])
def test_frequencies_under_an_imprecise_field(distribution):
    mesh = line(10)

    def field(mean, std):
        return dh.RandomField(mesh, mean, std, dh.Exponential(2.0), distribution, terms=1)

    problem = bar(mesh, field(dh.Interval(1, 1.2), dh.Interval(0.05, 0.2)), 1.0, modes=1)
    at_means = [bar_frequencies(np.full(10, mean), 1.0, 1) for mean in (1, 1.2)]
    assert_allclose(ends(dh.bounds(problem)), at_means)
    found = ends(dh.sample(problem, 10, rule="random"))[..., 0]
    members = [field(mean, std) for mean in (1, 1.2) for std in np.linspace(0.05, 0.2, 9)]
    for i, xi in enumerate(np.random.default_rng(0).standard_normal((10, 1))):
        values = [bar_frequencies(by_position(E.realize(xi)), 1.0, 1) for E in members]
        assert_allclose(found[:, i], [np.min(values), np.max(values)], rtol=1e-4)


def test_bad_imprecise_inputs():
    mesh = line(4)
    with pytest.raises(ValueError, match=r"'F'.*negative"):
        dh.RandomVariable(mesh, dh.Imprecise(chaospy.Normal, 0, dh.Interval(-1, 1)), name="F")
    with pytest.raises(TypeError, match="takes a family"):
        dh.Imprecise(chaospy.Normal(0, 1))
    with pytest.raises(ValueError, match="positive mean"):
        lognormal(mesh, dh.Interval(-1, 1))
    with pytest.raises(ValueError, match="std is negative"):
        lognormal(mesh, 1, dh.Interval(-1, 1))
