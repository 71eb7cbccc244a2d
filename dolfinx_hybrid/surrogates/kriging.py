"""Universal Kriging with a polynomial trend."""

from typing import Any

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist
from sklearn.preprocessing import PolynomialFeatures

from .._checks import one_of
from .._typing import Array
from .base import Regressor

_NUGGET = 1e-10
_CLEARLY = 2.0  # by so much, a rough correlation must lower the deviance


def _gaussian(squares: Array) -> tuple[Array, Array]:
    return (R := np.exp(-squares)), R


def _matern(squares: Array) -> tuple[Array, Array]:
    s = np.sqrt(6 * squares)
    decay = np.exp(-s)
    return (1 + s + s**2 / 3) * decay, (1 + s) * decay


# Each gives the correlation, and minus its derivative, of Σ θ_k Δx_k².
_CORRELATIONS = {"gaussian": _gaussian, "matern": _matern}


class Kriging(Regressor):
    """Interpolates by a trend plus a process whose correlation falls with Σ θ_k Δx_k².

    Args:
        trend: The trend's degree. By default it is the highest, up to 2, whose terms are at most a
            third of the points.
        correlation: "gaussian", or "matern" with ν = 5/2, which suits kinks. By default it is the
            likelier one.

    Attributes:
        theta_: The likeliest θ, for inputs scaled to [−1, 1].
        correlation_: The correlation in use.
        residuals_: The leave-one-out error at each distinct training point.
    """

    kernel_matrices = 8
    least_points = 3

    def __init__(self, trend: int | None = None, correlation: str | None = None):
        self.trend, self.correlation = trend, correlation

    def _fit(self, x: Array, y: Array) -> None:
        _, first, places = np.unique(x.round(9), axis=0, return_index=True, return_inverse=True)
        order = np.argsort(first)
        means = np.bincount(places.ravel(), y) / np.bincount(places.ravel())
        self._x, y, size = x[first[order]], means[order], x.shape[1]
        terms = [1, size + 1, (size + 1) * (size + 2) // 2]
        degree = (
            max(0, sum(3 * k <= len(y) for k in terms) - 1) if self.trend is None else self.trend
        )
        self._basis = PolynomialFeatures(degree).fit(self._x)
        F = self._basis.transform(self._x)
        if F.shape[1] >= len(y):
            raise ValueError(
                f"Kriging: too few points: its trend needs over {F.shape[1]} distinct ones."
            )
        starts = np.outer(np.log([0.03, 0.3, 3.0]) - np.log(size), np.ones(size))
        self.correlation_ = one_of(self.correlation or "gaussian", _CORRELATIONS, "correlation")
        fit = self._likeliest(starts, F, y, self.correlation_)
        if self.correlation is None:
            rough = self._likeliest([fit.x - 1, starts[1]], F, y, "matern")
            if rough.fun < fit.fun - _CLEARLY:
                fit, self.correlation_ = rough, "matern"
        self.theta_ = np.exp(fit.x)
        R = self._correlation(self._x, self.theta_) + _NUGGET * np.eye(len(y))
        self._system = np.block([[R, F], [F.T, -1e-12 * np.eye(F.shape[1])]])
        self._factors = linalg.lu_factor(self._system)
        self._weights = linalg.lu_solve(self._factors, np.r_[y, np.zeros(F.shape[1])])
        inverse = np.diag(linalg.lu_solve(self._factors, np.eye(len(self._system))))[: len(y)]
        self.residuals_ = self._unit * self._weights[: len(y)] / np.maximum(inverse, 1e-300)
        self._variance = max(y @ self._weights[: len(y)], 0) / len(y)

    def _likeliest(self, starts: Any, F: Array, y: Array, correlation: str) -> Any:
        limits = optimize.Bounds(np.log(1e-4), np.log(100))
        fits = (
            optimize.minimize(
                self._deviance,
                np.maximum(s, limits.lb),
                (F, y, correlation),
                jac=True,
                bounds=limits,
                options={"maxiter": 60},
            )
            for s in starts
        )
        return min(fits, key=lambda fit: fit.fun)

    def _squares(self, x: Array, theta: Array) -> Array:
        return cdist(x * np.sqrt(theta), self._x * np.sqrt(theta), "sqeuclidean")

    def _correlation(self, x: Array, theta: Array) -> Array:
        return _CORRELATIONS[self.correlation_](self._squares(x, theta))[0]

    def _deviance(
        self, logarithms: Array, F: Array, y: Array, correlation: str
    ) -> tuple[float, Array]:
        """n ln s² + ln det R, and its gradient by ln θ."""
        theta, n = np.exp(logarithms), len(y)
        R, falls = _CORRELATIONS[correlation](self._squares(self._x, theta))
        whitening = linalg.solve_triangular(
            np.linalg.cholesky(R + _NUGGET * np.eye(n)), np.eye(n), lower=True
        )
        residual = whitening @ (y - F @ np.linalg.lstsq(whitening @ F, whitening @ y)[0])
        variance, weights = residual @ residual / n + 1e-30, whitening.T @ residual
        pull = (np.outer(weights, weights) / variance - whitening.T @ whitening) * falls
        slope = 2 * (pull.sum(axis=1) @ self._x**2 - np.sum(self._x * (pull @ self._x), axis=0))
        return n * np.log(variance) - 2 * np.log(np.diag(whitening)).sum(), theta * slope

    def _links(self, x: Array) -> Array:
        return np.c_[self._correlation(x, self.theta_), self._basis.transform(x)]

    def _predict(self, x: Array) -> Array:
        return self._links(x) @ self._weights

    def variance(self, X: Any) -> Array:
        """The Kriging variance of the prediction at each row of `X`."""
        if self._constant:
            return np.zeros(len(X))
        links = self._links(self._scaled(np.asarray(X, dtype=float))).T
        explained = np.sum(links * linalg.lu_solve(self._factors, links), axis=0)
        return self._unit**2 * self._variance * np.maximum(1 - explained, 0)
