"""Static bounds and p-boxes: cost, sharpness, and plain sampling beside them."""

from mpi4py import MPI

import numpy as np
import ufl
from baselines import PlainSearch
from common import plane_stress, report, run, sheet, timed
from dolfinx import fem
from scipy.stats import qmc

import dolfinx_hybrid as dh


def cantilever(mesh, V, bc, E, names):
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    x = ufl.SpatialCoordinate(mesh)
    a = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx
    L = ufl.conditional(x[0] > 4 - 1e-9, -1e6, 0) * v[1] * ufl.ds
    outputs = {
        "displacement": dh.at(w[1], (4, 0.5)),
        "stress": dh.at(plane_stress(w, E)[0, 0], (1.001, 0.903)),
    }
    return a, L, w, [bc], {name: outputs[name] for name in names}


def interval_field():
    mesh, V, bc = sheet(112)
    E = dh.IntervalField(mesh, 0.9 * 210e9, 1.1 * 210e9)
    problem = dh.StaticProblem(*cantilever(mesh, V, bc, E, ["displacement"]))
    seconds, result = timed(lambda: dh.bounds(problem))
    count = problem.equations.factorisations / 2
    report(
        "One displacement, 100,352 interval cells",
        f"{count} factorisations a bound ({seconds:.1f} s)",
        "≤ 10",
    )
    report("Outer ÷ attained width", f"{1 + result['displacement'].gap:.5f}", "≤ 1.01")


def latin_hypercube():
    mesh, V, bc = sheet(16)
    E = dh.IntervalField(mesh, 0.9, 1.1)
    problem = dh.StaticProblem(*cantilever(mesh, V, bc, E, ["displacement"]))
    result, values = dh.bounds(problem), []
    for point in qmc.LatinHypercube(len(E.x.array), rng=0).random(100 * result.solves):
        E.x.array[:] = 0.9 + 0.2 * point
        values.append(problem.solve()["displacement"])
    share = np.ptp(values) / np.ptp(list(result["displacement"]))
    report(f"Range that {len(values)} Latin hypercube solves find, 2,048 cells", f"{share:.1%}")


def large_truss(n=51):
    number = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    nodes = np.column_stack(np.divmod(number.ravel(), n + 1))
    pairs = [
        (number[:-1], number[1:]),
        (number[1:, :-1], number[1:, 1:]),
        (number[:-1, :-1], number[1:, 1:]),
        (number[:-1, 1:], number[1:, :-1]),
    ]
    members = np.vstack([np.c_[a.ravel(), b.ravel()] for a, b in pairs])
    mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, members)
    truss, E = dh.structures.Truss(mesh), dh.IntervalField(mesh, 0.9 * 210e9, 1.1 * 210e9)
    u = fem.Function(truss.space)
    forms = truss.stiffness(E, 1e-3), truss.loads((n, n), (1e4, -1e4))
    problem = dh.StaticProblem(
        *forms, u, truss.pin(lambda x: x[0] < 0.5), {"y": dh.at(u[1], (n, 0))}
    )
    dh.bounds(problem)
    seconds, result = timed(lambda: dh.bounds(problem))
    title = f"Truss of {problem.unknowns.count} unknowns and {len(members)} intervals"
    report(title, f"outer ÷ attained width {1 + result['y'].gap:.4f} ({seconds:.1f} s)")


def point_loads(n=300):
    nodes = [(i, j) for i in range(n + 1) for j in (0, 1)]
    members = [(i, i + k) for i in range(2 * n) for k in (1, 2)] + [(2 * n, 2 * n + 1)]
    mesh, _ = dh.structures.line_mesh(MPI.COMM_WORLD, nodes, members)
    truss = dh.structures.Truss(mesh)
    u, F = fem.Function(truss.space), dh.IntervalVariable(mesh, np.full(n, -2.0), -1.0)
    fresh = 1 + np.random.default_rng().random()  # so that the compiler's cache is of no use

    def study():
        load = fresh * truss.loads(nodes[2::2], [(0, f) for f in F])
        outputs = {"y": dh.at(u[1], nodes[-1])}
        return dh.StaticProblem(truss.stiffness(1e12, 1.0), load, u, truss.pin(nodes[:2]), outputs)

    built, problem = timed(study)
    solved, _ = timed(lambda: dh.bounds(problem))
    report(
        f"{n} interval point loads, compiling included",
        f"{built:.1f} s to build, {solved:.1f} s for bounds",
    )


def sampling(samples=1000):
    mesh, V, bc = sheet(75)
    scatter = dh.RandomField(mesh, 1, 0.1, dh.Exponential(1.0), "lognormal", terms=40)
    limits = dh.IntervalField(mesh, 0.9 * 210e9, 1.1 * 210e9)
    model = cantilever(mesh, V, bc, scatter * limits, ["stress"])
    problem = dh.StaticProblem(*model)
    dh.sample(problem, 1, method="full")  # so that neither side compiles
    plain = PlainSearch(*model[:4], problem.outputs["stress"].form, limits)
    seconds, result = timed(lambda: dh.sample(dh.StaticProblem(*model), samples))
    box, times, error = result["stress"], [], 0.0
    for index in [0, 1, 2, 3, 4, 5, box.lower.argmin(), box.upper.argmax()]:
        result.realize("stress", "lower", index)
        took, exact = timed(plain.bounds)
        times.append(took)
        found = box.lower[index], box.upper[index]
        error = max(error, np.abs(exact - found).max() / np.ptp(exact))
    baseline = samples * np.mean(times[1:])
    figure = f"{baseline / seconds:.0f} × ({seconds:.1f} s against {baseline:.0f} s)"
    title = f"{samples} samples of a stress, {problem.unknowns.count} unknowns"
    report(title, f"{figure}, {error:.0e} of the width", "≥ 20 ×, 1e-3")


if __name__ == "__main__":
    run(interval_field, latin_hypercube, large_truss, point_loads, sampling)
