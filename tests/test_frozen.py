"""A parameter that is turned into numbers is reported, and a correct script is left in peace."""

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem
from dolfinx.fem.petsc import LinearProblem
from models import WORLD, arguments, at_root, bar, hold, line, rod
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh

DIRECT = {"petsc_options_prefix": "own_", "petsc_options": {"ksp_type": "preonly", "pc_type": "lu"}}


def cellwise(mesh):
    return fem.Function(fem.functionspace(mesh, ("DG", 0)))


def assigned(mesh, values):
    f = cellwise(mesh)
    f.x.array[:] = values
    return f


def interpolated(f, source):
    if not isinstance(source, fem.Function):
        source = fem.Expression(source, f.function_space.element.interpolation_points)
    f.interpolate(source)
    return f


def own_solution(mesh, k):
    V, u, v = arguments(mesh)
    a = k * ufl.inner(u.dx(0), v.dx(0)) * ufl.dx
    return LinearProblem(a, ufl.conj(v) * ufl.dx, bcs=hold(V), **DIRECT).solve()


def our_solution(mesh, k):
    problem = rod(mesh, k, 1.0)
    problem.solve()
    return problem.u


def copied_by_array(f):
    other = fem.Function(f.function_space)
    other.x.array[:] = f.x.array
    return other


HABITS = {
    "scalar type": lambda mesh, k: fem.Constant(mesh, default_scalar_type(k)),
    "float of an expression": lambda mesh, k: k / 2 + float(k / 2),
    "value": lambda mesh, k: fem.Constant(mesh, k.value / 2.6),
    "assignment": assigned,
    "expression": lambda mesh, k: interpolated(cellwise(mesh), k**2),
    "own solve": lambda mesh, k: 1 + own_solution(mesh, k),
    "earlier problem": lambda mesh, k: 1 + copied_by_array(our_solution(mesh, k)),
    "bound": lambda mesh, k: dh.IntervalVariable(mesh, k, 5.0),
    "mean": lambda mesh, k: dh.RandomField(mesh, k, 0.1, dh.Exponential(1.0), terms=2),
    "distribution": lambda mesh, k: dh.RandomVariable(mesh, stats.norm(float(k), 0.1)),
    "field, copy": lambda mesh, k: k.copy(),
    "field, array": lambda mesh, k: assigned(mesh, k.x.array**3),
    "field, interpolation": lambda mesh, k: interpolated(fem.Function(arguments(mesh)[0]), k),
}


@pytest.mark.parametrize("habit", HABITS)
def test_a_frozen_parameter_is_named_with_its_line(habit):
    mesh = line()
    k = (dh.IntervalField if "field" in habit else dh.IntervalVariable)(mesh, 1, 3, name="k")
    q = dh.IntervalVariable(mesh, 0.9, 1.1, name="q")
    problem = rod(mesh, HABITS[habit](mesh, k), q)
    with pytest.warns(UserWarning, match=r"'k' was .* at .*test_frozen.py:\d+.*\.nominal") as told:
        found = dh.bounds(problem)
    assert [x.filename for x in told] == [__file__]
    assert found["tip"].outer is None and "'k' was" in str(found) and "xact" not in str(found)
    assert dh.bounds(rod(mesh, 7.0, q))["tip"].exact  # another problem is not to blame


def test_a_frozen_value_in_a_condition_an_output_or_a_later_change():
    V, u, v = arguments(mesh := line())
    k, w, load = dh.IntervalVariable(mesh, 1, 3, name="k"), fem.Function(V), fem.Constant(mesh, 1.0)
    forms, tip = (u.dx(0) * v.dx(0) * ufl.dx, load * v * ufl.ds, w), {"tip": dh.at(w, 1.0)}
    strain = {"sum": dh.at(k * interpolated(cellwise(mesh), w.dx(0)), 0.5)}
    with pytest.warns(UserWarning, match="interpolated from the solution once"):
        dh.bounds(dh.StaticProblem(*forms, hold(V), strain))
    root = fem.locate_dofs_geometrical(V, at_root)
    bc = fem.dirichletbc(interpolated(fem.Function(V), 1 * k + 1), root)
    with pytest.warns(UserWarning, match="'k' was copied into a Function"):
        dh.bounds(dh.StaticProblem(*forms, [bc], tip))
    problem = dh.StaticProblem(*forms, hold(V), tip)
    reference = float(k)
    assert dh.bounds(problem)["tip"].exact
    load.value = reference
    with pytest.warns(UserWarning, match="'k' was read as a number"):
        dh.bounds(problem)
    with pytest.raises(TypeError, match="cannot follow IntervalVariable 'k'"):
        fem.Constant(mesh, k / 2.6)


def test_a_reading_on_one_rank_or_in_a_load_factor():
    V, u, v = arguments(mesh := line(4))
    k, w = dh.IntervalVariable(mesh, 1, 3, name="k"), fem.Function(V)
    c = fem.Constant(mesh, float(k) if WORLD.rank == 0 else 2.0)
    with pytest.warns(UserWarning, match="'k' was read"):
        found = dh.sample(bar(mesh, c, dh.IntervalField(mesh, 1, 2)), 1)
    assert "is exact" not in str(found)
    M, outputs = u * v * ufl.dx, {"y": dh.at_time(dh.at(w, 1.0), 0.2)}
    load = [(v * ufl.dx, lambda t: float(k) * t)]
    with pytest.warns(UserWarning, match="'k' was read"):
        dh.bounds(dh.TransientProblem(M, M, w, duration=0.2, step=0.1, load=load, outputs=outputs))


def test_a_correct_script_gets_no_warning(capsys):
    mesh = line()
    k, rho = dh.IntervalVariable(mesh, 1, 3, name="k"), dh.IntervalField(mesh, 1, 2, name="rho")
    load = dh.RandomVariable(mesh, stats.norm(1, 0.1), name="load")
    print(k, float(k), k.value, f"{float(k):.3f}", rho.x.array.size, rho.x.array.real.sum())
    assert float(k) == k.nominal == 2
    own_solution(mesh, k * rho)
    fixed = assigned(mesh, rho.nominal) * k.nominal / 3
    found = dh.bounds(rod(mesh, k * fixed, load))
    assert_allclose(list(found["tip"].outer), [1 / 3, 1])
    assert found.parameters == ("k",) and "Varied: k." in found.notes

    found.realize("tip", "lower")
    worst = float(k)
    rho.x.array[:] = np.full_like(rho.x.array, 2.0)
    assert dh.bounds(rod(mesh, worst + 0 * own_solution(mesh, k), load))["tip"].exact
    samples = dh.sample(rod(mesh, rho, load), 4)
    assert samples.parameters == ("rho", "load")


def test_an_analysis_inside_a_function_may_read_the_outer_parameter():
    mesh = line(4)
    k, q = dh.RandomVariable(mesh, stats.uniform(1, 1)), dh.IntervalVariable(mesh, 1, 2)
    c = fem.Constant(mesh, 1.0)

    def greatest(k_value):
        c.value = k.value
        return dh.bounds(rod(mesh, c, q))["tip"].outer.upper * k_value

    assert_allclose(dh.sample(dh.FunctionProblem(greatest, {"k_value": k}), 2)["value"].lower, 2)


def test_a_function_that_keeps_state_or_misses_an_input():
    calls, mesh = [], line(4)
    with pytest.warns(UserWarning, match="does not repeat itself.*'value'"):
        dh.sample(
            dh.FunctionProblem(lambda x: calls.append(x) or x + len(calls), {"x": stats.norm()}), 4
        )
    k = dh.IntervalVariable(mesh, 1, 3, name="forgotten")
    form = fem.form(k * ufl.dx(mesh))

    def model(x):
        return x * WORLD.allreduce(fem.assemble_scalar(form))

    with pytest.warns(UserWarning, match="'forgotten', which is not among its inputs"):
        dh.sample(dh.FunctionProblem(model, {"x": stats.norm()}), 4)
    assert float(k) == 2


def test_results_of_a_solve_that_are_changed_and_used_again():
    mesh = line()
    k, q = dh.IntervalVariable(mesh, 1, 5, name="k"), dh.IntervalVariable(mesh, 1, 2, name="q")
    first = rod(mesh, k * (1 + ufl.SpatialCoordinate(mesh)[0]), 1.0)
    tip, shifted = first.solve()["tip"], fem.Function(first.u.function_space)
    mean = fem.assemble_scalar(fem.form(first.u * ufl.dx)).real
    shifted.x.array[:] = 293.15 - 2 * first.u.x.array
    for frozen in (fem.Constant(mesh, tip), shifted, 1 + mean * q):
        with pytest.warns(UserWarning, match="'k' was used in an earlier solve"):
            dh.bounds(rod(mesh, frozen, q))
    print({p.name: float(p) for p in (k, q)}, ", ".join([f"{x.value}" for x in (k, q)]))
    assert dh.bounds(rod(mesh, 7.0, q))["tip"].exact


def test_limits_that_are_changed_afterwards():
    mesh = line()
    k, field = dh.IntervalVariable(mesh, 1, 2, name="k"), dh.IntervalField(mesh, 1, 2, name="k")
    assert field.upper.x.array.max(initial=2) == k.upper == 2
    assert dh.bounds(rod(mesh, field, 1.0))["tip"].outer
    k.upper = field.upper.x.array[:] = 4
    for p in (k, field):
        with pytest.warns(UserWarning, match="'k' were changed after it was made"):
            assert dh.bounds(rod(mesh, p, 1.0))["tip"].outer is None
