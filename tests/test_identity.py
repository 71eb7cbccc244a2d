"""A checkpoint and the groups of an ensemble know their model, on any partition."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh
from models import WORLD, arguments, ends, hold, line, rod, square
from numpy.testing import assert_allclose
from scipy import stats

import dolfinx_hybrid as dh
from dolfinx_hybrid._identity import difference


def plate(comm, change=None):
    """A model with data of every kind, of which `change` alters one a little."""

    def off(name):
        return float(name == change)

    def spot(x):
        return (np.abs(x[0] - 0.55) < 0.1) & (np.abs(x[1] - 0.3) < 0.1)

    mesh = square(6, comm=comm)
    mesh.geometry.x[np.all(np.isclose(mesh.geometry.x[:, :2], 0.5), axis=1), 0] += off("node") / 1e3
    V, u, v = arguments(mesh, 3)
    w, source, lift = (fem.Function(V) for _ in range(3))
    wind = fem.Function(fem.functionspace(mesh, ("N1curl", 2)))
    source.interpolate(lambda x: 1 + x[1] + off("function") * spot(x) / 1e3)
    lift.interpolate(lambda x: x[1] * (1 + off("condition") / 1e3))
    wind.interpolate(lambda x: np.array([x[1] ** 2, x[0] + off("wind") * spot(x) / 1e3]))
    k = dh.IntervalField(mesh, 1, lambda x: 2 + off("cell") * spot(x) / 1e3)
    h = dh.RandomVariable(mesh, stats.truncnorm(-5, 5 - off("tail"), 1, 0.1))
    q = dh.RandomField(mesh, 1, 0.1, dh.Exponential(2 + off("length") / 100), terms=3)
    facets = dmesh.locate_entities_boundary(mesh, 1, lambda x: x[0] + off("tags") * x[1] > 0.99)
    ds = ufl.ds(subdomain_data=dmesh.meshtags(mesh, 1, np.sort(facets), 7))
    c = fem.Constant(mesh, (2e11, 0.3 + off("constant") / 1e3))
    a = (k * ufl.inner(ufl.grad(u), ufl.grad(v)) + ufl.dot(wind, ufl.grad(u)) * v) * ufl.dx
    a += (h**2 if off("form") else h) * u * v * ds(7)
    area = mesh.comm.allreduce(fem.assemble_scalar(fem.form(0.1 * ufl.dx(mesh))).real)
    L = (area + off("literal") / 1e4) * c[1] * q * source * v * ufl.dx
    held = fem.locate_dofs_geometrical(
        V, lambda x: (x[0] < 1e-9) & (x[1] > off("support") / 99 - 1e-9)
    )
    outputs = {"at": dh.at(w, (0.5 + off("point") / 1e3, 0.5))}
    outputs["top"] = dh.maximum(w + off("output") * w.dx(0))
    return dh.StaticProblem(a, L, w, [fem.dirichletbc(lift, held)], outputs)


CHANGES = {
    "node": "the mesh",
    "function": "the Function",
    "wind": "the Function",
    "condition": "the Dirichlet values",
    "support": "places of the Dirichlet",
    "cell": "IntervalField",
    "tail": "RandomVariable",
    "length": "RandomField",
    "tags": "tagged parts of the bilinear form",
    "constant": "the Constant",
    "form": "the bilinear form",
    "literal": "the load",
    "point": "the place of the output 'at'",
    "output": "the output 'top'",
}


def test_every_part_of_a_model_is_in_its_identity():
    known = plate(MPI.COMM_SELF).identity()
    same = plate(WORLD)
    same.solve()
    assert difference(known, same.identity()) is None
    for change, words in CHANGES.items():
        assert words in (difference(known, plate(WORLD, change).identity()) or ""), change


def other(kind, comm, x=0.0):
    V, u, v = arguments(mesh := line(3, comm))
    w, k = fem.Function(V), dh.RandomVariable(mesh, stats.norm(1, 0.05))
    K, M, F = k * u.dx(0) * v.dx(0) * ufl.dx, u * v * ufl.dx, v * ufl.ds
    tip, model = {"y": dh.at(w, 1.0)}, (K, M, w, hold(V))
    time = fem.Constant(mesh, 0.3)
    span = {"duration": 1, "step": 0.1, "time": time, "outputs": {"y": dh.at_time(tip["y"], 1)}}
    late = [(time * F, lambda t: 1 + x * (t > 0.9))]
    build = {
        "modal": lambda: dh.ModalProblem(K, (1 + x) * M, hold(V), 1),
        "nonlinear": lambda: dh.NonlinearProblem(
            ufl.action(K, w) + (1 + x) * w**3 * v * ufl.dx - F, w, hold(V), tip
        ),
        "buckling": lambda: dh.BucklingProblem(
            dh.StaticProblem(K, (1 + x) * F, w, hold(V)), -w.dx(0) * u * v * ufl.dx
        ),
        "harmonic": lambda: dh.HarmonicProblem(
            *model, damping=(0.1 + x, 0), load=F, frequencies=[1], outputs=tip
        ),
        "spectrum": lambda: dh.RandomVibrationProblem(
            *model, (1, 0), [F], lambda omega: (1 + x * (omega > 9)) / (1 + omega**2), None, tip
        ),
        "factor": lambda: dh.TransientProblem(*model, load=late, **span),
        "start": lambda: dh.TransientProblem(
            *model, velocity=lambda y: y[0] + x * y[0] ** 2, **span
        ),
    }
    return build[kind]()


@pytest.mark.parametrize(
    "kind", ["modal", "nonlinear", "buckling", "harmonic", "spectrum", "start", "factor"]
)
def test_every_kind_of_problem_resumes_its_own_work_only(kind, folder):
    path, first = folder / "checkpoint", None
    if WORLD.rank == 0:
        first = ends(dh.sample(other(kind, MPI.COMM_SELF), 3, checkpoint=path))
    first, problem = WORLD.bcast(first), other(kind, WORLD)
    for _ in range(2):
        resumed = dh.sample(problem, 3, checkpoint=path)
        assert resumed.solves <= 1 and np.array_equal(ends(resumed), first)
    with pytest.raises(ValueError, match="model or parameter set differs, in"):
        dh.sample(other(kind, WORLD, 0.01), 3, checkpoint=path)


def yielding(limit, calls=None):
    def f(load, a):
        (calls if calls is not None else []).append(load)
        return {"stress": 1e8 * load, "strain": 1e-9 * a * (load + 9 * max(load - limit, 0))}

    return dh.FunctionProblem(f, {"load": stats.norm(10, 1), "a": stats.uniform(1, 0.01)})


def test_a_function_that_is_changed_in_a_tail_of_a_small_output(folder):
    path = folder / "checkpoint"
    dh.sample(yielding(14), 200, checkpoint=path)
    WORLD.barrier()
    before = path.read_bytes()
    for samples in (200, 400):
        with pytest.raises(ValueError, match=r"solved again.*'strain'"):
            dh.sample(yielding(12), samples, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("version", [2, 3])
def test_an_output_that_is_round_off_does_not_refuse_a_checkpoint(version, folder):
    def build(comm, modulus=1.0):
        mesh = line(10, comm)
        k = dh.RandomVariable(mesh, stats.norm(modulus, 0.1))

        def outputs(w):
            return {"zero": 1e20 * (w.dx(0) * k - 1) * ufl.dx, "tip": dh.at(1e-9 * w, 1.0)}

        problem = rod(mesh, k, 1.0, outputs)
        problem.opaque = version == 2  # which puts a probe into the header
        return problem

    path = folder / "checkpoint"
    if WORLD.rank == 0:
        dh.sample(build(MPI.COMM_SELF), 6, checkpoint=path)
        line_, _, records = path.read_bytes().partition(b"\n")
        header = json.loads(line_) | {"version": version}
        if version == 2:
            del header["identity"]
        path.write_bytes(json.dumps(header).encode() + b"\n" + records)
    WORLD.barrier()
    assert dh.sample(build(WORLD), 6, checkpoint=path).solves == 0
    with pytest.raises(ValueError, match="differs, in"):
        dh.sample(build(WORLD, 1.01), 6, checkpoint=path)


def system(p, *arguments, **more):
    return dh.reliability(p, dh.above("y", 3) | dh.above("z", 4), *arguments, cov=0.3, **more)


ANALYSES = {
    "sample": lambda p, **more: ends(dh.sample(p, 20, **more)),
    "chaos": lambda p, **more: [*dh.moments(p, "chaos", **more)["y"].std],
    "loop": lambda p, **more: [*dh.moments(p, "sampling", samples=16, points=2, **more)["y"].std],
    "sensitivity": lambda p, **more: dh.sensitivity(p, 16, **more)["y"].pinching["a"],
    "surrogate": lambda p, **more: dh.surrogate(p, dh.PolynomialChaos(2), 30, **more).y,
    "fixed": lambda p, **more: [*system(p, intervals="fixed", **more).probability],
    "form": lambda p, **more: [*system(p, "form", **more).probability],
    "fixed form": lambda p, **more: [*system(p, "form", intervals="fixed", **more).probability],
    "second moment": lambda p, **more: [*system(p, "second-moment", **more).probability],
    "perturbation": lambda p, **more: [*dh.moments(p, **more)["y"].std],
}


@pytest.mark.parametrize("analysis", ANALYSES)
def test_a_complete_checkpoint_leaves_only_the_check(analysis, folder):
    calls = []

    def f(x, a):
        calls.append(len(x))
        return {"y": x * (1 + a) - 20 * (a - 0.05 - x / 100) ** 2, "z": a - x}

    def run(**more):
        calls.clear()
        problem = dh.FunctionProblem(f, {"x": stats.norm(), "a": dh.Interval(0, 0.1)}, True)
        return ANALYSES[analysis](problem, **more), sum(calls)

    (fresh, all_calls), _ = run(), run(checkpoint=folder / "checkpoint")
    resumed, again = run(checkpoint=folder / "checkpoint")
    assert_allclose(resumed, fresh, rtol=1e-9)
    assert again < all_calls / 3


@pytest.mark.parametrize("method", ["perturbation", "chaos"])
def test_the_gradients_by_a_field_are_kept(method, folder):
    mesh = line(4)
    k, x = dh.IntervalField(mesh, 1, 2), dh.RandomVariable(mesh, stats.norm(1, 0.1))
    problem = rod(mesh, k, x)
    for _ in range(2):
        found = dh.moments(problem, method, checkpoint=folder / "checkpoint")
        assert_allclose([*found["tip"].mean, *found["tip"].std], [0.5, 1, 0.05, 0.1])
    assert found.solves == 0


@pytest.mark.paired
def test_groups_that_hold_different_models():
    ensemble = dh.Ensemble(WORLD)
    with pytest.raises(ValueError, match="different models: they differ in IntervalField"):
        dh.sample(plate(ensemble.model_comm, ensemble.group and "cell"), 2, ensemble=ensemble)
    with pytest.raises(ValueError, match=r"different models.*'strain'"):
        dh.sample(yielding(11 + 9 * ensemble.group), 2, ensemble=ensemble)


def test_an_analysis_inside_a_function_is_its_own_run(folder):
    made_before = dh.FunctionProblem(lambda a: a, {"a": dh.Interval(0, 1)})

    def f(size):
        inner = dh.FunctionProblem(lambda x: size * x, {"x": stats.uniform(1, 1e-9)})
        return (
            dh.sample(inner, 2 + int(size))["value"].mean.lower
            + dh.bounds(made_before)["value"].upper
        )

    outer, more = dh.FunctionProblem(f, {"size": stats.uniform(1, 9)}), {"rule": "random"}
    for samples in (3, 5):
        found = dh.sample(
            outer, samples, ensemble=dh.Ensemble(WORLD), checkpoint=folder / "c", **more
        )
    sizes = 1 + 9 * stats.norm.cdf(np.random.default_rng(0).standard_normal(5))
    assert_allclose(found["value"].lower, sizes + 1)


def test_an_offset_does_not_hide_a_change(folder):
    def temperature(slope):
        return dh.FunctionProblem(lambda x: 293 + slope * x, {"x": stats.norm()})

    dh.sample(temperature(5e-4), 16, checkpoint=folder / "checkpoint")
    with pytest.raises(ValueError, match="solved again"):
        dh.sample(temperature(6e-4), 16, checkpoint=folder / "checkpoint")
