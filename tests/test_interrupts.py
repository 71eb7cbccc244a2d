"""Ctrl-C leaves a problem usable, and an error on one rank ends them all."""

import subprocess
import sys

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_cube
from models import WORLD, arguments, bar, ends, hold, launched, line, rod, solved
from numpy.testing import assert_allclose
from scipy import stats
from test_identity import other

import dolfinx_hybrid as dh
from dolfinx_hybrid.assembly import dofs


def interrupted(work, count=0, name=None):
    """Raise as Ctrl-C does, after so many of the package's calls. Give how many there were."""
    calls = 0

    def watch(frame, event, _):
        nonlocal calls
        ours = "dolfinx_hybrid" in frame.f_code.co_filename and name in (None, frame.f_code.co_name)
        if ours and event in ("call", "c_return") and not frame.f_code.co_flags & 0x20:
            calls += 1
            if calls == count:
                raise KeyboardInterrupt

    sys.setprofile(watch)
    try:
        work()
    finally:
        sys.setprofile(None)
    return calls


def searched(comm):
    mesh = line(6, comm)
    k, x = dh.IntervalField(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(1, 0.1))
    return rod(mesh, 1 + (k - 1.4) ** 2, x)


@pytest.mark.serial
@pytest.mark.parametrize(
    "kind", ["static", "modal", "nonlinear", "buckling", "harmonic", "spectrum", "start"]
)
def test_an_interrupt_at_any_moment(kind, tmp_path):
    problem = searched(WORLD) if kind == "static" else other(kind, WORLD)

    def work(**more):
        return dh.sample(problem, 9 if kind in ("static", "modal") else 2, **more)

    expected, nominal = ends(work()), solved(problem)
    calls = interrupted(work)
    for count in np.random.default_rng(0).integers(1, 0.9 * calls, 12):
        with pytest.raises(KeyboardInterrupt):
            interrupted(lambda: work(checkpoint=tmp_path / str(count)), count)  # noqa: B023
        assert_allclose(solved(problem), nominal, rtol=1e-7)
    assert_allclose(ends(work(checkpoint=tmp_path / str(count))), expected, rtol=1e-7)


@pytest.mark.serial
def test_an_interrupt_inside_one_of_petscs_callbacks(monkeypatch):
    monkeypatch.setattr(dofs, "LARGE", 0)
    V, u, v = arguments(create_unit_cube(WORLD, 6, 6, 6))
    large = dh.ModalProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx, u * v * ufl.dx, hold(V), 1
    )
    for problem, name in ((large, "apply"), (other("nonlinear", WORLD), "_jacobian")):
        with pytest.raises(KeyboardInterrupt):
            interrupted(problem.solve, 3, name)
    assert large.solve()["f1"] == pytest.approx(0.25, rel=0.01) and large.options.defaults
    assert_allclose(solved(problem), solved(other("nonlinear", WORLD)))
    starved = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
    with pytest.raises(RuntimeError, match="did not converge"):  # which PETSc no longer notices
        bar(line(100), 1.0, 1.0, petsc_options=starved).solve()


def on_one_rank(value):
    def function(*_):
        if WORLD.rank == WORLD.size - 1:
            raise KeyError("not in the table")
        return value

    return function


def test_an_error_of_a_callable_on_one_rank():
    V, u, v = arguments(mesh := line(6))
    w, M = fem.Function(V), u * v * ufl.dx
    span = {"duration": 1, "step": 0.5, "outputs": {"y": dh.at_time(w * ufl.dx, 1)}}

    class Regressor:
        fit, predict = on_one_rank(None), None

    def start(x):
        return on_one_rank(x[0])()

    for work in (
        dh.TransientProblem(M, M, w, displacement=start, **span).solve,
        dh.TransientProblem(M, M, w, load=[(v * ufl.dx, on_one_rank(1.0))], **span).solve,
        lambda: dh.IntervalField(mesh, 0, on_one_rank(1.0)),
        lambda: dh.surrogate(dh.FunctionProblem(lambda x: x, {"x": stats.norm()}), Regressor(), 8),
    ):
        with pytest.raises(KeyError, match="not in the table"):
            work()


@pytest.mark.serial
@pytest.mark.parametrize(
    "problem",
    [
        "dh.FunctionProblem(lambda x: WORLD.allreduce(fails(x)), {'x': stats.norm()})",
        "dh.FunctionProblem(lambda x: x, {'x': dh.Imprecise(family, m=dh.Interval(0, 1))})",
    ],
)
def test_a_rank_that_leaves_the_others_waiting_aborts(problem, tmp_path):
    script = f"""
from scipy import stats
from dolfinx_hybrid import _guards
_guards.PATIENCE, armed = 0.5, False
def fails(x):
    return x + (1 // (1 - WORLD.rank) if armed else 0)
def family(m):
    return stats.norm(fails(m))
problem = {problem}
armed = True
dh.sample(problem, 4)
"""
    job = launched(2, script, tmp_path, stderr=subprocess.STDOUT)
    words = job.communicate(timeout=60)[0]
    assert job.returncode and "ZeroDivisionError" in words and "Rank 1 met this error" in words
