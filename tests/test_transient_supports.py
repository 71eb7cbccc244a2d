"""Transients with no mass, with Dirichlet values, in blocks, and among other problems."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem
from models import arguments, assert_gradients, at_root, ends, hold, line, solved
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

pytestmark = pytest.mark.filterwarnings("error")


class Bar:
    """The unit interval in linear elements, with a value at x = 0."""

    def __init__(self, cells=8):
        self.mesh = line(cells)
        self.V, self.u, self.v = arguments(self.mesh)
        self.w, self.time = fem.Function(self.V), fem.Constant(self.mesh, 0.0)
        self.root = fem.locate_dofs_geometrical(self.V, at_root)
        self.tip = dh.at(self.w, 1.0)

    def K(self, k=None):
        k = fem.Constant(self.mesh, 1.0) if k is None else k
        return k * self.u.dx(0) * self.v.dx(0) * ufl.dx

    def M(self):
        return self.u * self.v * ufl.dx

    def problem(self, value, order, k=None, mass=None, **given):
        space = () if isinstance(value, fem.Function) else (self.V,)
        bcs, mass = [fem.dirichletbc(value, self.root, *space)], mass or self.M()
        if order == 1:
            mass, given["damping"] = None, mass
        return dh.TransientProblem(self.K(k), mass, self.w, bcs, time=self.time, **given)


def matrices(cells):
    """Those of `Bar`, in all its unknowns from left to right."""
    K, M = np.zeros((2, cells + 1, cells + 1))
    for e in range(cells):
        K[e : e + 2, e : e + 2] += cells * np.array([[1, -1], [-1, 1]])
        M[e : e + 2, e : e + 2] += np.array([[2, 1], [1, 2]]) / (6 * cells)
    return K, M


def heated(time, cells=8):
    """The exact free temperatures of the discrete bar, which is 0 until its root is 1."""
    K, M = (x[1:, 1:] for x in matrices(cells))
    return 1 - scipy.linalg.expm(-time * np.linalg.solve(M, K)).sum(axis=1)


def test_heat_conduction_is_of_second_order_after_a_jump():
    bar, errors = Bar(), []
    for step in (0.02, 0.01):
        outputs = {"tip": dh.at_time(bar.tip, 0.4)}
        problem = bar.problem(1.0, 1, duration=0.4, step=step, outputs=outputs)
        errors.append(solved(problem)[0] - heated(0.4)[-1])
    assert abs(errors[1]) < 1e-5
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.1)


def test_long_steps_do_not_ring_and_a_pulse_keeps_its_heat():
    bar = Bar(64)
    outputs = {"near": dh.history(dh.at(bar.w, 1 / 32), 10)}
    near = solved(bar.problem(1.0, 1, duration=1, step=0.1, outputs=outputs))
    assert np.all(np.diff([0, *near, 1]) > 0)
    assert_allclose(near[1:], [heated(t / 10, 64)[1] for t in range(2, 11)], atol=5e-3)
    for pulse in (lambda t: float(t < 0.3), lambda t: float(t <= 0.3)):
        given = {"load": [(bar.v * ufl.dx, pulse)], "outputs": {"tip": dh.at_time(bar.tip, 1)}}
        insulated = dh.TransientProblem(
            bar.K(), None, bar.w, damping=bar.M(), duration=1, step=0.1, displacement=20, **given
        )
        assert_allclose(solved(insulated), 20.3)


@pytest.mark.parametrize(("order", "radius"), [(1, 1.0), (2, 1.0), (2, 0.5)])
def test_a_support_that_moves_as_a_sine(order, radius):
    """From its steady state, the discrete bar stays in that."""
    bar, errors = Bar(4), []
    K, M = matrices(4)
    A = K + 1j * M if order == 1 else K - M
    amplitudes = np.r_[1, np.linalg.solve(A[1:, 1:], -A[1:, 0])]
    start = {"displacement": lambda x: np.interp(4 * x[0], range(5), amplitudes.imag)}
    if order == 2:
        start["velocity"] = lambda x: np.interp(4 * x[0], range(5), amplitudes)
    for step in (0.04, 0.02):
        problem = bar.problem(
            dh.interpolate(bar.V, ufl.sin(bar.time)),
            order,
            duration=2,
            step=step,
            spectral_radius=radius,
            outputs={"tip": dh.at_time(bar.tip, 2), "root": dh.at_time(dh.at(bar.w, 0.0), 2)},
            **start,
        )
        errors.append(solved(problem) - (amplitudes[[-1, 0]] * np.exp(2j)).imag)
    assert_allclose(errors[1], 0, atol=3e-4)
    assert errors[0][0] / errors[1][0] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize(("order", "radius"), [(1, 1.0), (2, 1.0), (2, 0.6)])
def test_gradients_by_all_that_feeds_a_transient(order, radius):
    bar = Bar(4)
    k, p = dh.IntervalField(bar.mesh, 1, 2), dh.IntervalVariable(bar.mesh, 1, 2)
    rest = dh.StaticProblem(bar.K(k), p * bar.v * ufl.dx, fem.Function(bar.V), hold(bar.V))
    moving = dh.interpolate(bar.V, ufl.sin(p * bar.time + k) + rest.u)
    problem = bar.problem(
        moving,
        order,
        k,
        p * bar.M(),
        load=moving * bar.v * ufl.dx,
        displacement=rest.u if order == 2 else k * rest.u,
        velocity=k * rest.u if order == 2 else None,
        duration=0.5,
        step=0.1,
        spectral_radius=radius,
        outputs={"late": dh.at_time(moving * bar.w * ufl.dx, 0.43)},
        after=[rest],
    )
    assert_gradients(problem, 1e-5, 1e-6)
    later = fem.Function(bar.V)
    outputs = {"tip": dh.at(later, 1.0), "again": dh.at(later, 0.5)}
    load = bar.w**2 * bar.v * ufl.dx
    assert_gradients(
        dh.StaticProblem(bar.K(k), load, later, hold(bar.V), outputs, after=[problem]), 1e-5, 1e-6
    )


def test_release_from_a_static_deflection(folder):
    """One mass on a spring: u = cos(√k t) / k, and a later problem reads its end."""
    bar = Bar(2)
    k = dh.RandomVariable(bar.mesh, stats.uniform(1, 1))
    rest = dh.StaticProblem(bar.K(k), bar.v * ufl.ds, fem.Function(bar.V), hold(bar.V))
    given = {"displacement": rest.u, "duration": 1, "step": 0.02, "after": [rest]}
    swing = bar.problem(0.0, 2, k, bar.u * bar.v * ufl.ds, **given)
    later = dh.FunctionProblem(
        lambda k: {"k": k, "tip": bar.mesh.comm.allreduce(fem.assemble_scalar(form))},
        {"k": k},
        after=[swing],
    )
    form = fem.form(bar.w * ufl.ds)
    for _ in range(2):
        stiffness, tip = ends(dh.sample(later, 3, checkpoint=folder / "run"))[0].T
        assert_allclose(tip, np.cos(np.sqrt(stiffness)) / stiffness, atol=1e-4)


@pytest.mark.parametrize("order", [2, 1])
def test_steady_dirichlet_values_keep_the_reduced_model(order):
    bar = Bar(48)
    k = dh.RandomField(bar.mesh, 1.0, 0.1, dh.Exponential(1.0), "lognormal", 3)
    outputs = {
        "tip": dh.at_time(bar.tip, 0.5),
        "flux": dh.at_time(k * bar.w.dx(0) * ufl.dx, 0.5),
    }
    span = {"duration": 0.5, "step": 0.05, "displacement": 0.5, "spectral_radius": 0.5}
    value = dh.IntervalVariable(bar.mesh, 2, 3) if order == 1 else 2.0
    problem = bar.problem(value, order, k, outputs=outputs, **span)
    found = dh.sample(problem, 6, method="reduced")
    assert_allclose(ends(found), ends(dh.sample(problem, 6, method="full")), rtol=2e-4, atol=1e-5)


def test_the_range_of_an_uncertain_wall_temperature():
    bar = Bar()
    span = {"duration": 0.4, "step": 0.04, "outputs": {"tip": dh.at_time(bar.tip, 0.4)}}
    k, wall = dh.IntervalVariable(bar.mesh, 1, 2), dh.IntervalVariable(bar.mesh, 2, 3)
    expected = 2 * heated(0.4)[-1], 3 * heated(0.8)[-1]
    assert_allclose(list(dh.bounds(bar.problem(wall, 1, k, **span))["tip"]), expected, rtol=5e-4)
    ramp = bar.problem(bar.time, 1, dh.RandomVariable(bar.mesh, stats.uniform(1, 1)), **span)
    assert "Dirichlet values change in time" in " ".join(dh.sample(ramp, 9).notes)


def test_block_forms_in_all_three_problems():
    """Two masses, each on a spring of its own."""
    first = Bar(2)
    V, k = first.V, dh.IntervalVariable(first.mesh, 4, 5)
    W = ufl.MixedFunctionSpace(V, Q := V.clone())
    (a, b), (c, d), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), [first.w, fem.Function(Q)]
    K = ufl.extract_blocks((k * a.dx(0) * c.dx(0) + 9 * b.dx(0) * d.dx(0)) * ufl.dx)
    model = K, (a * c + b * d) * ufl.ds, w, hold(V) + hold(Q)
    tips, push = {"a": first.tip, "b": dh.at(w[1], 1.0)}, [c * ufl.ds, None]
    w[1].interpolate(lambda x: x[0])
    outputs = {name: dh.at_time(tip, 1) for name, tip in tips.items()}
    swing = dh.TransientProblem(
        *model, load=push, displacement=[None, w[1]], duration=1, step=0.02, outputs=outputs
    )
    expected = [[(1 - np.cos(s**0.5)) / s, np.cos(3)] for s in (5, 4)]
    assert_allclose(ends(dh.bounds(swing)), expected, atol=2e-4)
    assert first.mesh.comm.allreduce(w[1].x.array.real.min(initial=0), min) < -0.98
    given = {"damping": (1, 0), "outputs": {"a": first.tip}}
    sweep = dh.HarmonicProblem(*model, load=push, frequencies=[0.5 / np.pi], **given)
    assert_allclose(ends(dh.bounds(sweep)).ravel(), 1 / np.abs([4 + 1j, 3 + 1j]))
    noise = dh.RandomVibrationProblem(
        *model, loads=[push], spectrum=dh.spectra.white_noise(2.0), **given
    )
    assert_allclose(noise.solve()["a.variance"], np.pi / 4.5, rtol=1e-5)


def test_what_a_transient_refuses():
    bar = Bar(2)
    span, x = {"duration": 1, "step": 0.5}, ufl.SpatialCoordinate(bar.mesh)
    with pytest.raises(ValueError, match="form of the capacity"):
        dh.TransientProblem(bar.K(), None, bar.w, damping=(1, 0), **span)
    with pytest.raises(ValueError, match="no velocity"):
        bar.problem(0.0, 1, velocity=1.0, **span)
    with pytest.raises(ValueError, match="must not depend on the time"):
        bar.problem(0.0, 1, dh.interpolate(bar.V, ufl.sin(bar.time)), **span)
    with pytest.raises(ValueError, match="no derivative by the shape"):
        bar.problem(0.0, 1, displacement=lambda x: x[0], shape=0.1 * x, **span)
    with pytest.raises(TypeError, match="list of pairs"):
        bar.problem(0.0, 1, load=[(bar.v * ufl.dx, bar.time)], **span)
