"""One solve that feeds another."""

import basix.ufl
import numpy as np
import pytest
import scipy.stats
import ufl
from dolfinx import fem
from models import arguments, assert_gradients, ends, hold, line, square, stress, strip

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


def conduction(mesh, k, source=1.0, degree=2, **keywords):
    """Cold at x = 0, so that on a line T = source · (x − x²/2) / k."""
    V, u, v = arguments(mesh, degree)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return dh.StaticProblem(a, source * v * ufl.dx(mesh), fem.Function(V), hold(V), **keywords)


def expansion(heat, E, alpha, **keywords):
    """A free bar, whose end moves by α times the mean temperature."""
    V, u, v = arguments(heat.u.function_space.mesh)
    w = fem.Function(V)
    forms = E * u.dx(0) * v.dx(0) * ufl.dx, E * alpha * heat.u * v.dx(0) * ufl.dx
    outputs = {"end": dh.at(w, (1,)), "hottest": dh.at(heat.u, (1,))}
    return dh.StaticProblem(*forms, w, hold(V), outputs, **keywords)


def test_thermal_expansion_has_its_closed_form_range():
    mesh = line()
    heat = conduction(mesh, dh.IntervalField(mesh, 1.0, 2.0, name="k"))
    problem = expansion(heat, 5.0, dh.IntervalVariable(mesh, 0.3, 0.6, name="alpha"), after=[heat])
    result = dh.bounds(problem)
    np.testing.assert_allclose(ends(result).T, [[0.3 / 6, 0.6 / 3], [0.25, 0.5]])
    assert set(result.parameters) == {"k", "alpha"}
    assert result["end"].outer is None
    assert result.solves <= 30 * len(result)


def test_a_certain_first_stage_leaves_the_proof():
    mesh = line()
    heat = conduction(mesh, 2.0)
    V, u, v = arguments(mesh)
    E, w = dh.IntervalVariable(mesh, 1.0, 2.0), fem.Function(V)
    forms = E * u.dx(0) * v.dx(0) * ufl.dx, heat.u * v.dx(0) * ufl.dx
    result = dh.bounds(dh.StaticProblem(*forms, w, hold(V), {"end": dh.at(w, (1,))}, after=heat))
    np.testing.assert_allclose(ends(result).T, [[1 / 12, 1 / 6]])
    assert result["end"].outer is not None


def test_the_warning_of_a_frozen_first_stage_names_after():
    mesh = line()
    heat = conduction(mesh, dh.IntervalVariable(mesh, 1.0, 2.0))
    heat.solve()
    V, u, v = arguments(mesh)
    E, w = dh.IntervalVariable(mesh, 1.0, 2.0), fem.Function(V)
    forms = E * u.dx(0) * v.dx(0) * ufl.dx, heat.u * v.dx(0) * ufl.dx
    with pytest.warns(UserWarning, match=r"after=\[\.\.\.\]"):
        dh.bounds(dh.StaticProblem(*forms, w, hold(V), {"end": dh.at(w, (1,))}))


def softened(kind):
    """A sheet whose modulus, load and support follow a temperature, which follows a source."""
    mesh = strip(4, 2)
    source = conduction(mesh, dh.IntervalVariable(mesh, 4.0, 5.0), degree=1)
    heat = conduction(mesh, dh.IntervalField(mesh, 9.0, 12.0), source.u, 1, after=[source])
    T = heat.u
    V, u, v = arguments(mesh, shape=(2,))
    w, E = fem.Function(V), dh.IntervalField(mesh, 90.0, 110.0) * (1 - T**2 / 20)
    K, M = ufl.inner(stress(u, E, 0.3), ufl.grad(v)) * ufl.dx, (1 + T) * ufl.inner(u, v) * ufl.dx
    load, tip, bcs = -T * v[0] * ufl.dx + T**2 * v[1] * ufl.dx, dh.at(w[1], (4, 1)), hold(V)
    if kind == "modal":
        return dh.ModalProblem(K, M, bcs, 2, after=[heat])
    if kind == "harmonic":
        given = {"damping": (0.1, 0.01), "load": load, "frequencies": [0.1]}
        return dh.HarmonicProblem(K, M, w, bcs, **given, outputs={"tip": tip}, after=[heat])
    if kind == "vibration":
        noise = dh.spectra.white_noise(1.0, 3.0)
        given = (0.1, 0.01), [load], noise, load, {"tip": tip}
        return dh.RandomVibrationProblem(K, M, w, bcs, *given, after=[heat])
    if kind == "transient":
        given = {"load": load, "duration": 2.0, "step": 0.05, "outputs": {"tip": dh.peak(tip)}}
        return dh.TransientProblem(K, M, w, bcs, **given, after=[heat])
    if kind == "buckling":
        static = dh.StaticProblem(K, -T * v[0] * ufl.dx, w, bcs, after=[heat])
        geometric = ufl.inner(ufl.grad(u) * stress(w, E, 0.3), ufl.grad(v)) * ufl.dx
        return dh.BucklingProblem(static, geometric)
    top = fem.locate_dofs_geometrical(V, lambda x: x[1] > 0.99)
    bcs.append(fem.dirichletbc(dh.interpolate(V, ufl.as_vector([T, T**2]) / 50), top))
    outputs = {"low": dh.at(w[1], (4, 0)), "peak": dh.maximum(stress(w, E, 0.3)[0, 1])}
    if kind == "static":
        return dh.StaticProblem(K, load, w, bcs, outputs, after=[heat])
    F = ufl.action(K, w) + 50 * w[1] ** 3 * v[1] * ufl.dx - load
    return dh.NonlinearProblem(F, w, bcs, outputs, after=[heat])


@pytest.mark.parametrize(
    "kind", ["static", "nonlinear", "modal", "buckling", "harmonic", "vibration", "transient"]
)
def test_gradients_pass_through_a_chain_of_three(kind):
    assert_gradients(softened(kind), 1e-4, 1e-5)


@pytest.mark.parametrize("blocked", [False, True])
def test_a_part_of_a_mixed_solution_feeds_a_form_and_a_condition(blocked):
    mesh = square(3)
    k = dh.IntervalField(mesh, 1.0, 2.0)
    V, u, v = arguments(mesh)
    if blocked:
        spaces = V.clone(), V
        parts = [fem.Function(x) for x in spaces]
        W, both = ufl.MixedFunctionSpace(*spaces), parts
    else:
        W = fem.functionspace(mesh, basix.ufl.mixed_element([V.ufl_element()] * 2))
        both = fem.Function(W)
        parts = both.split()
    (a, b), (c, d) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x = ufl.SpatialCoordinate(mesh)
    form = (k * a * c + b * d - a * d + ufl.inner(ufl.grad(b), ufl.grad(d))) * ufl.dx
    first = dh.StaticProblem(form, x[0] * c * ufl.dx + x[1] * d * ufl.dx, both)
    edge = fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    value = parts[1] if blocked else dh.interpolate(V, parts[1])
    w = fem.Function(V)
    forms = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, parts[0] * v * ufl.dx
    bcs, outputs = [fem.dirichletbc(value, edge)], {"far": dh.at(w, (1, 1))}
    problem = dh.StaticProblem(*forms, w, bcs, outputs, after=[first])
    assert_gradients(problem, 1e-5, 1e-6)
    assert np.ptp(ends(dh.bounds(problem))) > 0.1


def test_a_checkpoint_knows_the_earlier_problem(folder):
    mesh = line()
    k = dh.RandomVariable(mesh, scipy.stats.uniform(1, 1))

    def run(source):
        heat = conduction(mesh, k, source)
        return dh.sample(expansion(heat, 1.0, 1.0, after=[heat]), 6, checkpoint=folder / "run")

    np.testing.assert_array_equal(ends(run(1.0)), ends(run(1.0)))
    with pytest.raises(ValueError, match="earlier problem 1"):
        run(1.5)


def test_what_cannot_feed_is_refused():
    mesh = line()
    heat = conduction(mesh, 1.0)
    V, u, v = arguments(mesh)
    modal = dh.ModalProblem(u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx, hold(V))
    with pytest.raises(TypeError, match="not a ModalProblem"):
        expansion(heat, 1.0, 1.0, after=[modal])
    with pytest.raises(ValueError, match="another mesh"):
        expansion(heat, 1.0, 1.0, after=[conduction(line(), 1.0)])
    with pytest.raises(ValueError, match="same Function"):
        dh.StaticProblem(heat.stiffness.form, heat.load.form, heat.u, after=[heat])
    with pytest.raises(TypeError, match="unexpected keyword argument 'before'"):
        expansion(heat, 1.0, 1.0, before=[heat])


def test_a_forgotten_earlier_problem_gives_a_warning():
    mesh = line()
    length = dh.IntervalVariable(mesh, 1.0, 2.0, name="length")
    heat = conduction(mesh, 1.0, shape=(length - 1) * ufl.SpatialCoordinate(mesh))
    V, u, v = arguments(mesh)
    w, E = fem.Function(V), dh.IntervalVariable(mesh, 1.0, 2.0)
    problem = dh.StaticProblem(E * u * v * ufl.dx, heat.u * v * ufl.dx, w, [], {"end": w * ufl.dx})
    with pytest.warns(UserWarning, match="another problem, and is still zero"):
        assert dh.bounds(problem)["end"].outer is None
    heat.solve()
    with pytest.warns(UserWarning, match="'length' was used in an earlier solve"):
        dh.bounds(problem)


def test_a_coupling_that_runs_both_ways_is_refused():
    mesh = line()
    V, u, v = arguments(mesh)
    w = fem.Function(V)
    heat = conduction(mesh, 1.0, 1 + w)
    with pytest.raises(ValueError, match="both ways"):
        dh.StaticProblem(u * v * ufl.dx, heat.u * v * ufl.dx, w, after=[heat])
