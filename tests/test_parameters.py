from mpi4py import MPI

import chaospy
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import bar, by_position, integral, line, square, tags_by
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def test_interval_field_averages_by_quadrature():
    field = dh.IntervalField(line(4), lambda x: np.sin(6 * x[0]), lambda x: 2 + x[0] ** 4)
    edges = np.linspace(0, 1, 5)
    lower, upper = -4 * np.diff(np.cos(6 * edges)) / 6, 2 + 4 * np.diff(edges**5) / 5
    assert_allclose(by_position(field.lower), lower, rtol=1e-11)
    assert_allclose(by_position(field.upper), upper, rtol=1e-13)
    assert_allclose(by_position(field), (lower + upper) / 2, rtol=1e-11)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_every_kind_of_bound_function_on_distorted_cells(cell):
    mesh = square(3, cell)
    mesh.geometry.x[:, 1] *= 1 + mesh.geometry.x[:, 0]
    x = ufl.SpatialCoordinate(mesh)
    function = fem.Function(fem.functionspace(mesh, ("Lagrange", 2)))
    function.interpolate(lambda x: x[0] * x[1])
    for bound in (lambda x: x[0] * x[1], x[0] * x[1], function):
        field = dh.IntervalField(mesh, bound, fem.Constant(mesh, 9.0))
        assert integral(field.lower, mesh) == pytest.approx(17 / 24, rel=1e-12)


def test_variables_rest_at_their_nominal_values():
    mesh = line()
    assert_allclose(dh.IntervalVariable(mesh, [1, 2], [3, 8]).value, [2, 5])
    assert dh.RandomVariable(mesh, stats.lognorm(0.5)).value == pytest.approx(np.exp(0.125))
    assert dh.RandomVariable(mesh, chaospy.Uniform(1, 4)).value == pytest.approx(2.5)
    pair = chaospy.MvNormal([1, 2], [[1, 0.5], [0.5, 1]])
    assert_allclose(dh.RandomVariable(mesh, pair).value, [1, 2])


def test_dependent_components_keep_their_correlation():
    mesh = line(2)
    pair = dh.RandomVariable(mesh, chaospy.MvNormal([10, 10], [[1, 0.8], [0.8, 1]]))
    result = dh.sample(bar(mesh, 9 + pair[0] - pair[1], 1.0, modes=1), 512)
    squares = result["f1"].lower ** 2
    assert squares.std() / squares.mean() == pytest.approx(np.sqrt(0.4) / 9, rel=0.02)


def test_fields_by_tag():
    mesh = line(6)
    tags = tags_by(mesh, lambda x: np.where(x[0] < 0.5, 7, 3))
    field = dh.IntervalField.by_tag(mesh, tags, 1.0, {7: 2.0, 3: 5.0})
    assert isinstance(field, dh.IntervalField)
    assert_allclose(by_position(field.upper), [2, 2, 2, 5, 5, 5])
    random = dh.RandomField.by_tag(mesh, tags, stats.norm(4, 1))
    assert_allclose(by_position(random), 4)
    assert_allclose(by_position(random.realize([1, -2])), [2, 2, 2, 5, 5, 5])


def test_lognormal_field_has_the_moments_it_was_given():
    mesh = line(8)
    field = dh.RandomField(mesh, 5.0, 2.0, dh.Exponential(1.0), "lognormal", terms=8)
    assert_allclose(by_position(field), 5)
    median = np.log(by_position(field.realize(np.zeros(8))))
    s2 = sum((np.log(by_position(field.realize(xi))) - median) ** 2 for xi in np.eye(8))
    assert_allclose(np.exp(median + s2 / 2), 5)
    assert_allclose(5 * np.sqrt(np.expm1(s2)), 2)


def fails_on_the_right(x):
    if np.any(x[0] > 0.95):
        raise ZeroDivisionError("the user's own fault")
    return x[0]


def random_field(mesh, mean=1.0, std=0.1, correlation=None, **more):
    return dh.RandomField(mesh, mean, std, correlation or dh.Exponential(1.0), name="p", **more)


def box_kernel(x, y):
    return 1.0 * (np.abs(x - y.T) < 0.4)


def halves(mesh):
    return tags_by(mesh, lambda x: x[0] > 0.5)


BAD = {
    "lower exceeds upper in 3 of 12 cells, first at x = .0.79": lambda m: dh.IntervalField(
        m, lambda x: x[0], 0.75, name="p"
    ),
    "upper is NaN or infinite": lambda m: dh.IntervalField(m, 0, np.inf, name="p"),
    "lower is NaN": lambda m: dh.IntervalField(m, lambda x: np.sqrt(0.9 - x[0]), 2, name="p"),
    "one value for each point": lambda m: dh.IntervalField(m, lambda x: x, 2, name="p"),
    "another mesh": lambda m: dh.IntervalField(m, ufl.SpatialCoordinate(line())[0], 2, name="p"),
    "exceeds upper in entry 1": lambda m: dh.IntervalVariable(m, [0, 2], 1, name="p"),
    "a bound is NaN": lambda m: dh.IntervalVariable(m, np.nan, 1, name="p"),
    "not valid": lambda m: dh.RandomVariable(m, stats.norm(1, -1), name="p"),
    "distribution is not valid": lambda m: dh.RandomVariable(m, chaospy.Normal(1, -1), name="p"),
    "no finite mean": lambda m: dh.RandomVariable(m, stats.cauchy(), name="p"),
    "standard deviation std is negative": lambda m: random_field(m, std=-1),
    "positive mean": lambda m: random_field(m, mean=0, distribution="lognormal"),
    "only 12 cells": lambda m: random_field(m, terms=13),
    "not both": lambda m: random_field(m, terms=3, variance=0.5),
    "not positive semidefinite": lambda m: random_field(m, correlation=box_kernel),
    "2 lengths": lambda m: random_field(m, correlation=dh.Exponential((1, 2))),
    "no entry for the tags": lambda m: dh.IntervalField.by_tag(m, halves(m), {0: 1}, 2, name="p"),
    "exceeds upper for tag 1": lambda m: dh.IntervalField.by_tag(
        m, halves(m), {0: 1, 1: 3}, 2, name="p"
    ),
    "belong to another mesh": lambda m: dh.IntervalField.by_tag(m, halves(line()), 1, 2, name="p"),
}


@pytest.mark.parametrize("cause", BAD)
def test_bad_input_names_the_parameter_and_the_cause(cause):
    with pytest.raises(ValueError, match=f"'p'.*{cause}"):
        BAD[cause](line())


def test_an_error_on_one_rank_is_raised_on_all():
    with pytest.raises(ZeroDivisionError, match="own fault"):
        dh.IntervalField(line(), fails_on_the_right, 2)


def test_negative_length_and_other_faults_of_a_problem():
    with pytest.raises(ValueError, match="correlation length must be a positive"):
        dh.Matern(-1.0, 1.5)
    mesh = line()
    with pytest.raises(ValueError, match=r"'E'.*another mesh"):
        bar(mesh, dh.IntervalField(line(), 1, 2, name="E"), 1.0)
    with pytest.raises(ValueError, match="Two parameters have the name 'E'"):
        bar(mesh, *(dh.IntervalVariable(mesh, 1, 2, name="E") for _ in range(2)))


def test_an_expansion_too_large_for_memory_is_refused():
    mesh = line(200_000, MPI.COMM_SELF)
    with pytest.raises(MemoryError, match=r"'p'.*GB"):
        random_field(mesh, terms=200_000)
