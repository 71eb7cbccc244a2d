"""What differs between builds of DOLFINx: each kind of problem once, against a closed form.

The forms are written as a complex build needs them, so that the tests' own solves run there too.
"""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem
from models import (
    WORLD,
    arguments,
    bar,
    bar_frequencies,
    by_position,
    ends,
    hold,
    line,
    rod,
    square,
)
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh


def test_hybrid_frequencies_on_the_reduced_model(folder):
    mesh = line()
    E = dh.RandomField(mesh, 1.0, 0.1, dh.Exponential(1.0), "lognormal", 3)
    result = dh.sample(bar(mesh, E, dh.IntervalField(mesh, 1.0, 1.2)), 20, method="reduced")
    result.realize("f1", "lower", 7)
    expected = [bar_frequencies(by_position(E), rho) for rho in (1.2, 1.0)]
    assert_allclose(ends(result)[:, 7], expected, rtol=1e-4)
    assert ends(result).dtype == float
    result.write(folder / "worst")
    assert "imag" not in next(folder.glob("*.vtu")).read_text()


def test_repeated_frequencies_have_real_orthonormal_modes():
    V, u, v = arguments(square(6, "quadrilateral"))
    edges = hold(V, lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499)
    K, M = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, ufl.inner(u, v) * ufl.dx
    problem = dh.ModalProblem(K, M, edges, 3)
    one, two = (6 * 36 * (1 - np.cos(a)) / (2 + np.cos(a)) for a in (np.pi / 6, np.pi / 3))
    expected = np.sqrt([2 * one, one + two, one + two]) / (2 * np.pi)
    assert_allclose(list(problem.solve().values()), expected)
    first, second = problem.mode_shapes[1:]
    for other, mass in ((first, 1), (second, 0)):
        found = fem.assemble_scalar(fem.form(ufl.inner(first, other) * ufl.dx))
        assert WORLD.allreduce(found) == pytest.approx(mass, abs=1e-8)
    assert not first.x.array.imag.any()


def test_a_stiffness_that_is_negative_far_from_zero_is_refused():
    V, u, v = arguments(mesh := line(80))
    spring = ufl.conditional(ufl.SpatialCoordinate(mesh)[0] > 0.9, -1e4, 0)
    K = (ufl.inner(u.dx(0), v.dx(0)) + spring * ufl.inner(u, v)) * ufl.dx
    with pytest.raises(ValueError, match="negative"):
        dh.ModalProblem(K, ufl.inner(u, v) * ufl.dx, hold(V), 1).solve()


def test_static_bounds_samples_and_the_users_own_solve():
    V, u, v = arguments(mesh := line())
    k, lift = dh.IntervalField(mesh, 1.0, 2.0), dh.IntervalVariable(mesh, 0.0, 1.0)
    load, w = dh.RandomVariable(mesh, stats.uniform(1, 2)), fem.Function(V)
    bc = fem.dirichletbc(lift, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    a, L = k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.inner(load, v) * ufl.ds
    own = LinearProblem(a, L, bcs=[bc], petsc_options_prefix="own_").solve()
    assert max(WORLD.allgather(own.x.array.real.max())) == pytest.approx(0.5 + 2 / 1.5, rel=1e-4)
    problem = dh.StaticProblem(a, L, w, [bc], {"tip": dh.at(w, 1.0), "top": dh.maximum(w)})
    found = dh.bounds(problem)
    assert_allclose([*found["tip"], *found["tip"].outer, *found["top"]], [1, 3] * 3, rtol=1e-6)
    box = dh.sample(problem, 16, method="reduced")["tip"]
    assert_allclose(box.upper, 1 + 2 * box.lower, rtol=1e-4)
    assert float(load) == 2


def test_an_extreme_inside_the_box_along_a_narrow_valley():
    def valley(a, b, c):
        return (a - 0.3) ** 2 + 30 * (b - a - 0.1) ** 2 + 30 * (c - b - 0.2) ** 2

    mesh = line(4)
    stiffness = 1 + valley(*dh.IntervalVariable(mesh, np.zeros(3), np.ones(3)))
    assert dh.bounds(rod(mesh, stiffness, 1.0))["tip"].upper == pytest.approx(1, abs=1e-7)


def test_a_nonlinear_problem():
    V, _, v = arguments(mesh := line())
    w, load = fem.Function(V), dh.IntervalVariable(mesh, 1.5, 4.0)
    F = ufl.inner((1 + w) * w.dx(0), v.dx(0)) * ufl.dx - ufl.inner(load, v) * ufl.ds
    found = dh.bounds(dh.NonlinearProblem(F, w, hold(V), {"tip": dh.at(w, 1.0)}))
    assert_allclose(list(found["tip"]), [1, 2])  # tip + tip²/2 = load


def test_eulers_column():
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0), (0, 1)], [(0, 1)], 8)
    frame, E = dh.structures.PlaneFrame(mesh), dh.IntervalVariable(mesh, 1.0, 2.0)
    w, load = fem.Function(frame.space), frame.loads((0, 1), (0, -1))
    static = dh.StaticProblem(frame.stiffness(E, 100, 1), load, w, frame.clamp((0, 0)))
    column = dh.BucklingProblem(static, frame.geometric_stiffness(frame.axial_force(w, E, 100)))
    assert_allclose(ends(dh.bounds(column))[:, 0], np.pi**2 / 4 * np.array([1, 2]), rtol=1e-4)


def test_an_oscillator_in_time_and_in_frequency():
    V, u, v = arguments(mesh := line(3))
    w, k = fem.Function(V), dh.IntervalVariable(mesh, 4.0, 9.0)
    M, middle = ufl.inner(u, v) * ufl.dx, dh.at(w, 0.5)
    outputs = {"y": dh.at_time(middle, 0.5)}
    free = dh.TransientProblem(
        k * M, M, w, duration=0.5, step=0.01, outputs=outputs, displacement=lambda x: 1 + 0 * x[0]
    )
    assert_allclose(list(dh.bounds(free)["y"]), np.cos([1.5, 1]), atol=2e-4)
    load = ufl.conj(v) * ufl.dx
    forced = dh.HarmonicProblem(
        k * M, M, w, damping=(1, 0), load=load, frequencies=[0.5 / np.pi], outputs={"y": middle}
    )
    assert_allclose(ends(dh.bounds(forced))[:, 0], 1 / np.abs([8 + 1j, 3 + 1j]))


def test_a_plate_with_terms_on_its_facets():
    mesh = square(4)
    plate = dh.structures.KirchhoffPlate(
        mesh, supported=lambda x: np.abs(x[:2] - 0.5).max(axis=0) > 0.499
    )
    E = dh.IntervalField(mesh, 12.0, 48.0)
    found = dh.bounds(dh.ModalProblem(plate.stiffness(E, 0, 1), plate.mass(1, 1), plate.bcs, 1))
    assert found["f1"].exact
    assert_allclose(list(found["f1"]), [np.pi, 2 * np.pi], rtol=5e-3)


@pytest.mark.serial
def test_the_ready_made_forms_serve_the_users_own_solver():
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0, 0), (2, 0, 0)], [(0, 1)])
    frame, truss = dh.structures.SpaceFrame(mesh), dh.structures.Truss(mesh)
    plate = dh.structures.KirchhoffPlate(square(2))
    beam = frame.stiffness(1, 1, 3, 1, 1, 1) + frame.mass(3, 1, 1) + frame.geometric_stiffness(1)
    assert fem.assemble_matrix(fem.form(beam)).to_dense()[0, 0] == pytest.approx(3 / 2 + 2)
    for form, mass in [  # a translation along all axes strains nothing
        (truss.stiffness(1, 3) + truss.mass(1, 1), 3 * 2),
        (plate.stiffness(1, 0, 1) + plate.mass(2, 1), 2),
    ]:
        assert fem.assemble_matrix(fem.form(form)).data.sum() == pytest.approx(mass)


@pytest.mark.parametrize("bars", [2, 1])
def test_a_truss_with_fewer_bars_than_ranks(bars):
    nodes = np.c_[np.arange(bars + 1), np.zeros(bars + 1)]
    mesh, tags = dh.structures.line_mesh(WORLD, nodes, [(k, k + 1) for k in range(bars)])
    truss, E = dh.structures.Truss(mesh), dh.IntervalField.by_tag(mesh, tags, 1.0, 2.0)
    w, bcs = fem.Function(truss.space), truss.pin(nodes[0]) + truss.pin(nodes, [1])
    load = truss.loads(nodes[-1], (1, 0))
    problem = dh.StaticProblem(truss.stiffness(E, 1), load, w, bcs, {"y": dh.at(w[0], nodes[-1])})
    assert_allclose(list(dh.bounds(problem)["y"].outer), [bars / 2, bars])


def test_complex_data_are_refused_on_every_rank():
    V, u, v = arguments(mesh := line())
    k = fem.Function(V, name="impedance", dtype=np.complex128)
    k.x.array[:] = 2
    problem = rod(mesh, k, 1.0)
    assert problem.solve()["tip"] == pytest.approx(0.5)
    k.interpolate(lambda x: 2 + 1j * (x[0] > 0.95))
    w, held = fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9)
    forms = ufl.inner(u.dx(0), v.dx(0)) * ufl.dx, ufl.conj(v) * ufl.dx
    bc = fem.dirichletbc(np.complex128(1j), held, V)
    for attempt, cause in [
        (problem.solve, "'impedance', a coefficient"),
        (lambda: rod(mesh, k, 1.0), "'impedance', a coefficient"),
        (lambda: rod(mesh, 1.0, fem.Constant(mesh, 1j)), "A Constant"),
        (lambda: rod(mesh, 1 + 1j, 1.0), "A form holds a"),
        (lambda: dh.StaticProblem(*forms, w, [bc]).solve(), "Dirichlet"),
        (lambda: dh.IntervalField(mesh, 0, lambda x: 1 + 1j * x[0]), "upper is"),
        (lambda: dh.IntervalVariable(mesh, 0, 1j), "they are"),
    ]:
        with pytest.raises(ValueError, match=f"{cause}.* complex"):
            attempt()
    assert dh.IntervalVariable(mesh, default_scalar_type(1), 2).lower == 1


@pytest.mark.serial
@pytest.mark.parametrize(
    ("version", "code", "message"),
    [("0.9.0", 1, "0.9.0 is too old"), ("0.12.0.dev0", 0, "untested on DOLFINx 0.12.0.dev0")],
)
def test_other_versions_of_dolfinx(version, code, message):
    script = (
        f"from mpi4py import MPI; import dolfinx; dolfinx.__version__ = {version!r}\n"
        "import dolfinx_hybrid as dh; dh.load, dh.FunctionProblem; print('plain')\n"
        "dh.IntervalVariable, dh.ModalProblem, dh.structures"
    )
    run = subprocess.run([sys.executable, "-W", "always", "-c", script], capture_output=True)
    assert (run.returncode, run.stdout.split()) == (code, [b"plain"])
    assert run.stderr.decode().count(message) == 1


def test_a_time_loop_with_a_shape_feeds_a_solve_with_a_null_space():
    """The bar of length L warms evenly to 1, and the second solve spreads that as L²/12."""
    mesh = line(6)
    V, u, v = arguments(mesh, 2)
    T, old, w = (fem.Function(V) for _ in range(3))
    length, x = dh.IntervalVariable(mesh, 2.0, 3.0), ufl.SpatialCoordinate(mesh)
    source = dh.interpolate(V, 1 / length)
    F = ufl.inner(u - old - source * length / 2, v) * ufl.dx
    heat = dh.TimeSteppingProblem(F, T, old, times=[1, 2], shape=(length - 1) * x)
    a, L = (
        ufl.inner(u.dx(0), v.dx(0)) * ufl.dx,
        ufl.inner(T * (x[0] - length / 2), v.dx(0)) * ufl.dx,
    )
    problem = dh.StaticProblem(a, L, w, [], {"end": dh.at(w, (1,))}, nullspace=[1.0], after=[heat])
    assert_allclose(ends(dh.bounds(problem))[:, 0], [4 / 12, 9 / 12])
