"""What the user gives or changes has its effect, and an error names the solver's own reason."""

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from models import WORLD, arguments, at_root, bar, bar_frequencies, line, rod, solved, square
from numpy.testing import assert_allclose
from petsc4py import PETSc

import dolfinx_hybrid as dh


def oscillator(w, bcs=(), **options):
    V = w.function_space
    M, outputs = (
        ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx,
        {"y": dh.at_time(dh.at(w, 1.0), 1)},
    )
    return dh.TransientProblem(M, M, w, bcs, duration=1, step=0.02, outputs=outputs, **options)


@pytest.mark.parametrize("factor", [1, 3])
def test_an_initial_state_that_is_written_in_the_solution(factor):
    w = fem.Function(arguments(line(4))[0])
    w.x.array[:] = 2
    problem = oscillator(w, displacement=w if factor == 1 else factor * w)
    assert_allclose([solved(problem), solved(problem)], 2 * factor * np.cos(1), rtol=1e-4)
    w.x.array[:] = 5
    assert_allclose(solved(problem), 5 * factor * np.cos(1), rtol=1e-4)


def test_a_starting_value_that_is_set_later():
    V, _, v = arguments(line(4))
    w = fem.Function(V)
    w.x.array[:] = 1
    problem = dh.NonlinearProblem((w**2 - 4) * v * ufl.dx, w, outputs={"y": dh.at(w, 0.5)})
    assert_allclose(solved(problem), 2)
    w.x.array[:] = -1
    assert_allclose(list(dh.bounds(problem)["y"]), -2)


def test_dirichlet_values_that_change_or_come_from_a_generator():
    V, u, v = arguments(mesh := line(4))
    w, lift = fem.Function(V), fem.Constant(mesh, 0.0)
    bc = fem.dirichletbc(lift, fem.locate_dofs_geometrical(V, at_root), V)
    forms = u.dx(0) * v.dx(0) * ufl.dx, v * ufl.ds
    static = dh.StaticProblem(*forms, w, iter([bc]), {"y": dh.at(w, 1.0)})
    moving = oscillator(w, [bc])
    given = {"damping": (1, 0), "load": forms[1], "frequencies": [1], "outputs": {"y": w * ufl.dx}}
    sweep = dh.HarmonicProblem(forms[0], forms[0], w, [bc], **given)
    lift.value = 2
    assert_allclose(solved(static), 3)
    # A consistent mass of four cells passes 1/97 of the root's value on to the end.
    assert_allclose(solved(moving), 2 / 97 * (1 - np.cos(1)), rtol=1e-4)
    with pytest.raises(ValueError, match="must be zero"):
        sweep.solve()
    lagged = dh.StaticProblem(forms[0], w * v * ufl.dx, w, [bc], {"y": dh.at(w, 1.0)})
    with pytest.raises(ValueError, match="hold the solution u itself"):
        dh.bounds(lagged)


def test_a_mesh_that_is_moved_later():
    mesh = line(8)
    k = dh.IntervalVariable(mesh, 1, 2)
    at_point, whole = rod(mesh, k, 1.0), rod(mesh, k, 1.0, lambda w: {"tip": w * ufl.ds})
    scattered = bar(mesh, dh.RandomField(mesh, 1.0, 0.1, dh.Exponential(1.0), terms=2), 1.0)
    mesh.geometry.x[:] *= 2
    assert_allclose(list(dh.bounds(whole)["tip"]), [1, 2])
    with pytest.raises(ValueError, match="mesh has moved"):
        at_point.solve()
    with pytest.warns(UserWarning, match="mesh has moved since RandomField"):
        dh.sample(scattered, 2)


def test_a_spectrum_that_is_changed_later():
    V, u, v = arguments(line(2))
    w, M, level = fem.Function(V), u * v * ufl.dx, [1.0]
    given = [v * ufl.dx], lambda omega: level[0]
    problem = dh.RandomVibrationProblem(M, M, w, (), (1, 0), *given, outputs={"y": dh.at(w, 1.0)})
    for level[0] in (1.0, 3.0):
        assert problem.solve()["y.variance"] == pytest.approx(level[0] * np.pi / 2)


@pytest.mark.parametrize("cells", [8, 80])
def test_a_target_among_the_higher_modes(cells):
    expected = bar_frequencies(np.ones(cells), 1.0, 1)
    assert_allclose(
        solved(bar(line(cells), 1.0, 1.0, 1, petsc_options={"eps_target": 3.0})), expected
    )
    with pytest.warns(UserWarning, match="not those near the target 70"):
        found = solved(bar(line(cells), 1.0, 1.0, 1, petsc_options={"eps_target": 70.0}))
    assert_allclose(found, expected)
    with pytest.raises(ValueError, match="other modes than the lowest"):
        bar(line(cells), 1.0, 1.0, petsc_options={"eps_largest_magnitude": None}).solve()


@pytest.mark.parametrize("prefix", ["", "dh_modal_"])
def test_the_eigensolver_takes_linear_options_from_the_database(prefix):
    database = PETSc.Options(prefix)
    database["pc_factor_mat_solver_type"] = "no_such_solver"
    try:
        with pytest.raises(RuntimeError, match="no_such_solver"):
            bar(line(80), 1.0, 1.0).solve()
        assert database.getAll().get("pc_factor_mat_solver_type") == "no_such_solver"
    finally:
        del database["pc_factor_mat_solver_type"]


def column(sign, pull=0.0, **options):
    """A pinned column whose upper fifth may be pulled, with the others' force of 1."""
    mesh, _ = dh.structures.line_mesh(WORLD, [(0, 0), (0, 1)], [(0, 1)], 20)
    frame = dh.structures.PlaneFrame(mesh)
    w, load = (
        fem.Function(frame.space),
        frame.loads([(0, 0.8), (0, 1)], [(0, -1 - pull), (0, pull)]),
    )
    static = dh.StaticProblem(frame.stiffness(1, 1e3, 1), load, w, frame.clamp((0, 0)))
    return dh.BucklingProblem(
        static, sign * frame.geometric_stiffness(frame.axial_force(w, 1, 1e3)), **options
    )


def test_a_far_smaller_buckling_factor_of_the_other_sign():
    euler = np.pi**2 / (4 * 0.8**2)
    assert_allclose(solved(column(1, 0.01)), euler, rtol=0.01)
    with pytest.warns(UserWarning, match="far smaller negative one, -3.8"):
        assert solved(column(-1, 0.01)) > 100 * euler


def test_the_solvers_own_reasons():
    options = {"pc_factor_mat_solver_type": "no_such_solver"}
    with pytest.raises(RuntimeError, match="no_such_solver") as caught:
        rod(line(), 1.0, 1.0, petsc_options=options).solve()
    assert "singular" not in str(caught.value)
    with pytest.raises(RuntimeError, match=r"did not converge.*DIVERGED_ITS"):
        bar(line(400), 1.0, 1.0, 6, petsc_options={"eps_max_it": 1, "eps_tol": 1e-99}).solve()


def test_a_problem_is_usable_after_a_singular_solve():
    mesh = line()
    problem = rod(mesh, k := fem.Constant(mesh, 0.0), 1.0)
    with pytest.raises(ValueError, match="singular"):
        problem.solve()
    k.value = 2
    assert_allclose(solved(problem), 0.5)


@pytest.mark.parametrize("kind", ["nonlinear", "static"])
def test_mumps_gets_the_workspace_that_it_lacks(kind):
    mesh = square(8)
    parts = [basix.ufl.element("P", "triangle", *x) for x in ([2], [1])]
    W = fem.functionspace(
        mesh, basix.ufl.mixed_element([basix.ufl.blocked_element(parts[0], (2,)), parts[1]])
    )
    (u, p), (v, q), w = ufl.TrialFunctions(W), ufl.TestFunctions(W), fem.Function(W)
    U = W.sub(0).collapse()[0]
    walls = fem.locate_dofs_geometrical((W.sub(0), U), lambda x: abs(x[1] - 0.5) > 0.499)
    given = w, [fem.dirichletbc(fem.Function(U), walls, W.sub(0))], {"flow": w[0] * ufl.dx}
    a = (1e-6 * ufl.inner(ufl.grad(u), ufl.grad(v)) - p * ufl.div(v) - q * ufl.div(u)) * ufl.dx
    options = {"petsc_options": {"mat_mumps_icntl_14": 0}}
    if kind == "static":
        problem = dh.StaticProblem(a, v[0] * ufl.dx, *given, **options)
    else:
        problem = dh.NonlinearProblem(ufl.action(a, w) - v[0] * ufl.dx, *given, **options)
    assert_allclose(solved(problem), 1 / 12e-6)  # Poiseuille's flow


def test_a_failed_factorisation_under_many_loads_is_named():
    V, u, v = arguments(mesh := line())
    w, M = fem.Function(V), u * v * ufl.dx
    sweep = {"damping": (1, 0), "load": v * ufl.dx, "frequencies": [1]}
    problem = dh.HarmonicProblem(
        fem.Constant(mesh, 0.0) * M, M, w, outputs={"y": w * ufl.dx}, **sweep
    )
    with pytest.raises(ValueError, match="singular"):
        problem.solve()
