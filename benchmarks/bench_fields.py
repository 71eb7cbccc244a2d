"""Random fields: modes and whole fields on large meshes, and OpenTURNS and GSTools beside them.

Name the parts to run: modes, whole, small or readings. Large meshes get a process of their own, so
that its peak of memory is theirs.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import report, run, timed
from dolfinx.fem import functionspace
from dolfinx.mesh import create_unit_square
from scipy.optimize import brentq

import dolfinx_hybrid as dh

LENGTH, TERMS = 0.5, 40
MILLION, TEN_MILLION = 708, 2237  # divisions of the square's sides, for so many triangles
RELEASE = "639a06e"  # the baseline
ROOT = Path(__file__).resolve().parents[1]
WORLD = MPI.COMM_WORLD


def error(eigenvalues):
    """The largest relative error against the separable exponential's on the unit square."""

    def equation(w, k):
        cos, sin = np.cos(w / 2), np.sin(w / 2)
        return sin + LENGTH * w * cos if k % 2 else cos - LENGTH * w * sin

    roots = np.array(
        [brentq(equation, k * np.pi + 1e-9, (k + 1) * np.pi, (k,)) for k in range(TERMS)]
    )
    line = 2 * LENGTH / (1 + (LENGTH * roots) ** 2)
    exact = np.sort(np.outer(line, line).ravel())[::-1][:TERMS]
    return np.abs(np.array(eigenvalues)[:TERMS] / exact - 1).max()


def gigabytes():
    """The peak of memory so far, summed over the ranks."""
    return WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9


def expansion(n):
    mesh = create_unit_square(WORLD, n, n)
    seconds, field = timed(
        lambda: dh.RandomField(mesh, 1, 1, dh.SeparableExponential(LENGTH), terms=TERMS)
    )
    return seconds, gigabytes(), error(field.eigenvalues)


def draws(n):
    mesh, random = create_unit_square(WORLD, n, n), np.random.default_rng(0)
    setup, field = timed(lambda: dh.RandomField(mesh, 0, 1, dh.Exponential(LENGTH), variance=1.0))
    first, later = (timed(lambda: field.realize(random.normal(size=field.terms)))[0] for _ in "12")
    return setup + first, later, gigabytes()


def gstools_draw(n):
    import gstools

    gstools.config.NUM_THREADS = 1
    x = functionspace(create_unit_square(WORLD, n, n), ("DG", 0)).tabulate_dof_coordinates().T[:2]
    return timed(lambda: gstools.SRF(gstools.Exponential(dim=2, len_scale=LENGTH), seed=0)(x))[0]


def apart(work, n, ranks=1, package=ROOT):
    """What one of those functions returns in new processes, with the package from some folder."""
    command = ["mpirun", "-n", str(ranks), sys.executable, __file__, "--apart", work.__name__]
    output = subprocess.check_output(
        [*command, str(n)], env=os.environ | {"PYTHONPATH": str(package)}, text=True
    )
    return json.loads(output.splitlines()[-1])


def modes():
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dolfinx_hybrid"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        before, held_before, _ = apart(expansion, MILLION, package=folder)
    seconds, held, worst = apart(expansion, MILLION)
    report(
        f"40 modes on 1,002,528 cells, against {RELEASE} ({before:.1f} s, {held_before:.2f} GB)",
        f"{seconds / before:.2f} × ({seconds:.1f} s), {held:.2f} GB, error {worst:.2%}",
        "≤ 0.5 ×, ≤ 2 GB, ≤ 0.5 %",
    )
    large, held, worst = apart(expansion, TEN_MILLION, ranks=2)
    report(
        "40 modes on 10,008,338 cells and two ranks, against 1,002,528",
        f"{large / seconds:.1f} × ({large:.1f} s), {held:.1f} GB, error {worst:.2%}",
        "≤ 12 ×, ≤ 14 GB",
    )


def whole():
    first, later, held = apart(draws, MILLION)
    theirs = apart(gstools_draw, MILLION)
    report(
        f"A whole field on 1,002,528 cells, against GSTools ({theirs:.1f} s)",
        f"set-up and first draw {first:.1f} s, later {later:.2f} s, {held:.2f} GB",
        "faster, ≤ 2 GB",
    )


def openturns(n):
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    mesh = ot.IntervalMesher([n, n]).build(ot.Interval([0, 0], [1, 1]))
    algorithm = ot.KarhunenLoeveP1Algorithm(mesh, ot.AbsoluteExponential([LENGTH] * 2, [1.0]), 0.0)
    algorithm.setNbModes(TERMS)
    return timed(algorithm.run)[0], error(algorithm.getResult().getEigenvalues())


def small():
    expansion(30)
    seconds, _, worst = expansion(71)
    theirs, their_worst = openturns(71)
    report(
        "40 modes on 10,082 cells, against OpenTURNS' P1 algorithm",
        f"{theirs / seconds:.1f} × faster ({seconds:.1f} s), "
        f"error {worst:.2%} against {their_worst:.2%}",
        "faster and closer",
    )


def readings():
    """Twenty surveys of 500 points, of a field with unit variance, length 0.1 and noise 0.2."""
    import gstools

    mesh, random = create_unit_square(WORLD, 16, 16), np.random.default_rng(0)
    seconds, ours, theirs, gaps = [], [], [], []
    for _ in range(20):
        x = random.random((500, 2))
        covariance = dh.Exponential(0.1)(x, x) + 0.2**2 * np.eye(len(x))
        y = 10 + np.linalg.cholesky(covariance) @ random.normal(size=len(x))
        taken, field = timed(lambda x=x, y=y: dh.RandomField.from_measurements(mesh, x, y))
        fit, variogram = field.measured, gstools.Exponential(dim=2)
        variogram.fit_variogram(*gstools.vario_estimate(x.T, y))
        seconds.append(taken)
        ours.append([fit.std, fit.length / 0.1])
        theirs.append([np.sqrt(variogram.var), variogram.len_scale / 0.1])
        gaps.append(kriging_gap(field))
    ours, theirs = (np.median(np.abs(np.array(x) - 1), axis=0) for x in (ours, theirs))
    report(
        "Median errors of std and length, against GSTools' variogram fit",
        f"{ours[0]:.0%} and {ours[1]:.0%} ({np.median(seconds):.1f} s), "
        f"against {theirs[0]:.0%} and {theirs[1]:.0%}",
        "closer",
    )
    report("Mean and variance of each cell, against its Kriging", f"{max(gaps):.0e}", "≤ 1e-6")


def kriging_gap(field):
    """The greatest difference of a cell's mean or variance from GSTools', for the same fit."""
    import gstools

    fit = field.measured
    model = gstools.Exponential(dim=2, var=fit.std**2, len_scale=fit.length)
    kriging = gstools.krige.Simple(
        model, fit.readings.points.T, fit.readings.values, fit.mean, cond_err=fit.noise**2
    )
    mean, variance = kriging(field.function_space.tabulate_dof_coordinates().T[:2])
    parts = [field.realize(xi).x.array - field.nominal for xi in np.eye(field.terms)]
    return np.abs([field.nominal - mean, np.sum(np.square(parts), axis=0) - variance]).max()


if __name__ == "__main__" and sys.argv[1:2] == ["--apart"]:
    found = globals()[sys.argv[2]](int(sys.argv[3]))
    if WORLD.rank == 0:
        print(json.dumps(found))
elif __name__ == "__main__":
    run(modes, whole, small, readings)
