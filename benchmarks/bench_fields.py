"""Karhunen-Loève expansions: growth with the mesh, accuracy, and OpenTURNS beside them."""

import resource

from mpi4py import MPI

import numpy as np
from common import report, timed
from dolfinx.mesh import create_unit_square
from scipy.optimize import brentq

import dolfinx_hybrid as dh

LENGTH, TERMS = 0.5, 40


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


def ours(n):
    mesh = create_unit_square(MPI.COMM_WORLD, n, n)
    seconds, field = timed(
        lambda: dh.RandomField(mesh, 1, 1, dh.SeparableExponential(LENGTH), terms=TERMS)
    )
    return seconds, error(field.eigenvalues)


def openturns(n):
    import openturns as ot

    ot.TBB.SetThreadsNumber(1)
    ot.ResourceMap.SetAsString("KarhunenLoeveP1Algorithm-EigenvaluesSolver", "SPECTRA")
    mesh = ot.IntervalMesher([n, n]).build(ot.Interval([0, 0], [1, 1]))
    algorithm = ot.KarhunenLoeveP1Algorithm(mesh, ot.AbsoluteExponential([LENGTH] * 2, [1.0]), 0.0)
    algorithm.setNbModes(TERMS)
    return timed(algorithm.run)[0], error(algorithm.getResult().getEigenvalues())


if __name__ == "__main__":
    ours(30)
    (small, _), (large, worst) = ours(224), ours(708)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    report(
        "40 modes on 1,002,528 cells, against 100,352",
        f"{large / small:.1f} × ({large:.1f} s), {peak:.2f} GB, error {worst:.2%}",
        "≤ 15 ×, ≤ 2 GB, ≤ 0.5 %",
    )
    (seconds, worst), (theirs, their_worst) = ours(71), openturns(71)
    report(
        "40 modes on 10,082 cells, against OpenTURNS' P1 algorithm",
        f"{theirs / seconds:.1f} × faster ({seconds:.1f} s), "
        f"error {worst:.2%} against {their_worst:.2%}",
        "faster and closer",
    )
