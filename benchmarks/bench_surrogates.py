"""X-SVR beside scikit-learn's regressors, and a failure probability from few runs."""

import itertools
import runpy
import warnings
from pathlib import Path

import numpy as np
from common import report, run, timed
from scipy.stats import lognorm, norm, qmc
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.svm import SVR

import dolfinx_hybrid as dh

CHAIN = runpy.run_path(str(Path(__file__).parents[1] / "demos/three_mass_chain.py"))
warnings.simplefilter("ignore")  # scikit-learn's process warns of its bounds


def within(u, low, high):
    return (np.array(low) + u * np.subtract(high, low)).T


def borehole(u):
    x = within(
        u,
        [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855],
        [0.15, 5e4, 115600, 1110, 116, 820, 1680, 12045],
    )
    ratio = np.log(x[1] / x[0])
    return (
        2
        * np.pi
        * x[2]
        * (x[3] - x[5])
        / (ratio * (1 + x[2] / x[4]) + 2 * x[6] * x[2] / (x[0] ** 2 * x[7]))
    )


def chain(u):
    means = {
        f"{key}{i}": mean
        for key, mean, n in [("k", 95, 4), ("c", 0.475, 4), ("m", 3, 3)]
        for i in range(n)
    }
    parts = {
        key: lognorm(0.05, scale=mean).ppf(x)
        for (key, mean), x in zip(means.items(), u.T, strict=False)
    }
    return CHAIN["exact_peak"](norm(5, 0.25).ppf(u[:, 11]), **parts)["peak"]


def circuit(u):
    b1, b2, f, c1, c2, beta = within(u, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])
    gain = beta * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * gain + 11.35 * f + 0.74 * f * gain / c1) / (gain + f)


def ishigami(u):
    a, b, c = np.pi * (2 * u.T - 1)
    return np.sin(a) * (1 + 0.1 * c**4) + 7 * np.sin(b) ** 2


def friedman(u):
    return 10 * np.sin(np.pi * u[:, 0] * u[:, 1]) + 20 * (u[:, 2] - 0.5) ** 2 + u[:, 3:] @ [10, 5]


FUNCTIONS = {
    "borehole": (borehole, 8),
    "50-D": (lambda u: 1 - np.exp(-0.01 * np.sum(u**2, axis=1)), 50),
    "three-mass chain": (chain, 12),
    "OTL circuit": (circuit, 6),
    "Ishigami": (ishigami, 3),
    "Friedman": (friedman, 5),
}


def regressors():
    grid = {
        "C": np.logspace(-1, 4, 6),
        "gamma": np.logspace(-3, 1, 9),
        "epsilon": [1e-3, 1e-2, 0.1],
    }
    for name, (f, size) in FUNCTIONS.items():
        scaled = norm.ppf if f is chain else lambda u: 2 * u - 1
        other = np.random.default_rng(0).random((2000, size))
        truth, rows = f(other), []
        for seed in range(10):
            u = qmc.Sobol(size, rng=seed).random(100)
            x, y, row = scaled(u) / (4 if f is chain else 1), f(u), []
            kernel = ConstantKernel() * RBF(np.full(size, size**0.5)) + WhiteKernel(
                1e-4, (1e-10, 1)
            )
            for model in (
                dh.XSVR(),
                GridSearchCV(SVR(), grid, scoring="neg_mean_squared_error"),
                GaussianProcessRegressor(kernel),
            ):
                seconds, _ = timed(
                    lambda model=model, x=x, y=y: model.fit(x, (y - y.mean()) / y.std())
                )
                found = y.mean() + y.std() * model.predict(scaled(other) / (4 if f is chain else 1))
                row += [np.sqrt(np.mean((found - truth) ** 2)), seconds]
            rows.append(row)
        ours, took, svr, theirs, process, _ = np.median(rows, axis=0)
        figure = f"{ours:.3g}, SVR {svr:.3g}, process {process:.3g}; {took / theirs:.1f} × its time"
        report(f"RMSE of X-SVR on {name}", figure, "below SVR, ≤ 5 ×")


def three_masses():
    """The targets are the errors of Feng (2019), each from one design of 100 runs."""
    cases = [(0.025, 0.0879, 3.9), (0.05, 0.2815, 3.25), (0.1, 0.3862, 3.15)]
    for (cov, exact, target), first in itertools.product(cases, (30, 100)):
        options = {"failure": CHAIN["failure"], "added": 100 - first} if first < 100 else {}
        errors = []
        for seed in range(5):
            cheap = dh.surrogate(CHAIN["formula"](cov), dh.XSVR(), first, seed, **options)
            found = dh.reliability(cheap, CHAIN["failure"], "sampling", cov=0.005)
            errors.append(abs(found.probability.upper / exact - 1))
        report(
            f"Three-mass pf from {first} + {100 - first} runs, CoV {cov:.1%}",
            f"median error {np.median(errors):.1%}, worst {max(errors):.1%}",
            f"≤ {target} %",
        )


if __name__ == "__main__":
    run(regressors, three_masses)
