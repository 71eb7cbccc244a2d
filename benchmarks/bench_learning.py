"""Failure probabilities from few solves, on the problems of otbenchmark with up to 20 inputs.

The peer is AK-MCS (Echard, Gayton and Lemaire 2011) on scikit-learn's Gaussian process. Name the
parts to run, ours or peer, and any problems.
"""

import sys
import warnings

import numpy as np
from common import report, run
from margins import PROBLEMS
from scipy import stats
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

import dolfinx_hybrid as dh

FIRST, ADDED, SEEDS = 12, 100, 3


def learned(margin, laws, seed):
    inputs, failure = {f"x{k}": law for k, law in enumerate(laws)}, dh.below("value", 0)
    problem = dh.FunctionProblem(lambda **x: margin(*x.values()), inputs, True)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        cheap = dh.surrogate(problem, dh.Kriging(), FIRST, seed, failure=failure, added=ADDED)
        risk = dh.reliability(cheap, failure, seed=seed, cov=0.02)
    warned = any("training range" not in str(x.message) for x in told)
    return risk.probability.upper, problem.solves, warned, risk.confidence()


def ak_mcs(margin, laws, seed, population=100_000):
    """Its population is plainly random, so it warns where that holds too few failures."""
    xi = np.random.default_rng(seed).standard_normal((population, len(laws)))
    x = np.column_stack([law.ppf(stats.norm.cdf(z)) for law, z in zip(laws, xi.T, strict=True)])
    rows, kernel = [0], ConstantKernel() * RBF(np.ones(len(laws)), (0.1, 1e3))
    while len(rows) < FIRST:  # far apart: from the bulk alone it stops at once, with no failure
        rows.append(cdist(xi, xi[rows]).min(axis=1).argmax())
    while True:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            process = GaussianProcessRegressor(kernel, alpha=1e-8, normalize_y=True)
            mean, std = process.fit(xi[rows], margin(*x[rows].T)).predict(xi, return_std=True)
        sureness = np.abs(mean) / (std + 1e-300)
        sureness[rows] = np.inf
        if sureness.min() >= 2 or len(rows) == FIRST + ADDED:
            failures = np.sum(mean < 0)
            warned = bool(sureness.min() < 2 or failures < 100)
            return failures / population, len(rows), warned, None
        rows.append(sureness.argmin())


def compared(method, seeds):
    runs = []
    for name in [x for x in PROBLEMS if x in sys.argv] or PROBLEMS:
        margin, laws, exact = PROBLEMS[name]
        found = [method(margin, laws, seed) for seed in range(seeds)]
        covered = [span is not None and exact in span for *_, span in found]
        runs += [(p / exact, n, told, x) for (p, n, told, _), x in zip(found, covered, strict=True)]
        report(name, "  ".join(f"{p / exact:.2f} from {n}{'!' * told}" for p, n, told, _ in found))
    ratios, solves, warned, covered = np.transpose(runs)
    silent = np.sum(((ratios > 1.5) | (ratios < 1 / 1.5)) & (warned == 0))
    report("Runs within 15 %", f"{np.mean(abs(ratios - 1) <= 0.15):.0%} of {len(runs)}", "≥ 85 %")
    report("Median solves", f"{np.median(solves):.0f}", "≤ 100")
    report("Off by a factor of 1.5 with no warning (!)", f"{silent}", "0")
    report(
        "Warnings, and intervals that hold the truth", f"{warned.sum():.0f}, {covered.sum():.0f}"
    )


def ours():
    compared(learned, SEEDS)


def peer():
    compared(ak_mcs, 1)


if __name__ == "__main__":
    run(ours, peer)
