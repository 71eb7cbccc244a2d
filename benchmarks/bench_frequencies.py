"""Frequency bounds of a sheet, and sampling of a plate, against a hand-written loop."""

import runpy
from pathlib import Path

import numpy as np
import ufl
from baselines import PlainModes
from common import check, plane_stress, report, sheet, timed

import dolfinx_hybrid as dh

MESHES = runpy.run_path(str(Path(__file__).parents[1] / "meshes/make_meshes.py"))


def monotone_bounds():
    mesh, V, bc = sheet(76)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(1.0), "lognormal", terms=40)
    rho = dh.IntervalField(mesh, lambda x: 7700 + 10 * x[0], 8000.0)
    stiffness = ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx
    forms = stiffness, rho * ufl.inner(u, v) * ufl.dx, [bc]
    dh.bounds(dh.ModalProblem(*forms))  # so that neither side compiles
    runs = (
        lambda: dh.bounds(dh.ModalProblem(*forms)),
        lambda: dh.ModalProblem(*forms).solve(),
        lambda: PlainModes(*forms).solve(),
    )
    bounds, ours, plain = np.median([[timed(run)[0] for run in runs] for _ in range(7)], axis=0)
    figure = f"{bounds / ours:.1f} of our solves, {bounds / plain:.1f} plain ones ({bounds:.2f} s)"
    report("Monotone bounds, all from the forms", figure, "≤ 2.5")


def cantilever_plate(samples=2000):
    mesh = MESHES["cantilever_plate"](100, 44)
    correlation = dh.SeparableExponential((7.5, 3.0))
    E = dh.RandomField(mesh, 73.084e9, 7.3084e9, correlation, terms=40)
    nu = dh.RandomField(mesh, 0.3, 0.03, correlation, terms=40)
    rho = dh.IntervalField(mesh, lambda x: 2700 + 40 * np.sin(x[0]), 2850.0)
    plate = dh.structures.KirchhoffPlate(mesh, clamped=lambda x: np.isclose(x[0], 0))
    forms = plate.stiffness(E, nu, 0.198), plate.mass(rho, 0.198), plate.bcs
    dh.sample(dh.ModalProblem(*forms), 1, method="full")  # so that neither side compiles

    seconds, result = timed(lambda: dh.sample(dh.ModalProblem(*forms), samples))
    solve, error = check(PlainModes(*forms).solve, result)
    baseline = 2 * samples * solve
    title = f"Plate, {plate.space.dofmap.index_map.size_global} unknowns, {samples} samples"
    figure = f"{baseline / seconds:.0f} × ({seconds:.1f} s against {baseline:.0f} s)"
    report(title, f"{figure}, error {error:.0e}", "≥ 50 ×")


if __name__ == "__main__":
    monotone_bounds()
    cantilever_plate()
