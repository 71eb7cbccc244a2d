"""Random vibration against all vertices, and on a large mesh."""

import itertools
import runpy
from pathlib import Path

import numpy as np
import ufl
from baselines import PlainModes
from common import plane_stress, report, run, sheet, timed
from dolfinx import fem

import dolfinx_hybrid as dh


def truss():
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos/truss_in_wind.py"))
    problem, question = demo["problem"], ("node 1", demo["barrier"], demo["duration"])
    dh.first_passage(problem, *question)  # so that neither side compiles
    seconds, _ = timed(lambda: dh.first_passage(problem, *question))

    # The baseline solves directly at the frequencies of our own nominal rule, with its spectrum.
    problem.solve()
    rule, (c0, c1), (F, c) = problem.integrator, problem.rayleigh, np.split(problem.vectors, [3], 1)
    w, M = rule.omegas[:, None, None], problem.mass.matrix[:, :]

    def vertices():
        for corner in itertools.product((0.0, 1.0), repeat=9):
            problem.inputs.set(None, np.r_[corner, np.zeros(15)])
            K = problem.stiffness.assemble()[:, :]
            h = c[:, [1]].T @ np.linalg.solve(K + 1j * w * (c0 * M + c1 * K) - w**2 * M, F)
            yield rule.weights @ np.sum((h @ rule.densities) * h.conj(), axis=(1, 2)).real

    direct, _ = timed(lambda: list(vertices()))
    figure = f"{direct / seconds:.0f} × ({seconds:.2f} s against {direct:.1f} s)"
    report("First passage of the 24-bar truss, against 512 vertices", figure, "≥ 20 ×")


def large_model():
    mesh, V, bc = sheet(75)
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    E = dh.IntervalField(mesh, 0.9 * 210e9, 1.1 * 210e9)
    forms = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx, 7850 * ufl.inner(u, v) * ufl.dx
    noise, tip = dh.spectra.white_noise(1e6, cutoff=3000), {"tip": dh.at(w[1], (4, 0.5))}
    problem = dh.RandomVibrationProblem(
        *forms, w, [bc], (10, 1e-5), [v[1] * ufl.dx], noise, None, tip
    )
    problem.solve()
    problem.gradient("tip.variance", [E])
    unit = np.median([timed(lambda: PlainModes(*forms, [bc]).solve())[0] for _ in range(3)])
    seconds, result = timed(lambda: dh.bounds(problem))
    figure = f"{seconds / unit:.0f} modal solves ({seconds:.0f} s, {result.solves} solves)"
    report(f"Bounds of both variances, {problem.unknowns.count} unknowns", figure, "≤ 30")


if __name__ == "__main__":
    run(truss, large_model)
