"""What the regressors share: checks, scaling, and prediction in bounded memory."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import NotFittedError

from .._caller import warn
from .._typing import Array


class Regressor(RegressorMixin, BaseEstimator):
    """Fits standardised outputs on inputs scaled to [−1, 1]. Constant inputs are left out.

    Attributes:
        kernel_matrices: How many matrices with a row and a column for each point a fit holds.
    """

    kernel_matrices = 0
    least_points = 2
    scale = True
    _level: float
    _unit: float

    def fit(self, X: Any, y: Any) -> Self:
        """Fit rows of inputs `X` to one output `y` for each."""
        X, y, name = _table(X), np.asarray(y, dtype=float), type(self).__name__
        y = y[:, 0] if y.shape[1:] == (1,) else y
        if y.shape != X.shape[:1]:
            raise ValueError(
                f"{name}: X has {len(X)} rows, so y needs shape ({len(X)},), not {y.shape}."
            )
        if not np.isfinite(y).all():
            raise ValueError(f"{name}: y is NaN or infinite in row {np.isfinite(y).argmin()}.")
        if len(X) < self.least_points:
            raise ValueError(f"{name}: too few points: it needs {self.least_points}, not {len(X)}.")
        self.n_features_in_, self._range = X.shape[1], (X.min(axis=0), X.max(axis=0))
        self._varies = np.ptp(X, axis=0) > 0
        self._level, self._unit = (y.mean(), y.std()) if self.scale else (0.0, 1.0)
        self._constant = not (np.ptp(y) > 1e-14 * np.abs(y).max() and self._varies.any())
        if self._constant:
            self._level = y.mean()
        else:
            self._fit(self._scaled(X), (y - self._level) / self._unit)
        return self

    def predict(self, X: Any) -> Array:
        """The output for each row of `X`."""
        name = type(self).__name__
        if not hasattr(self, "n_features_in_"):
            raise NotFittedError(f"This {name} is not fitted yet. Call fit(X, y) first.")
        X = _table(X)
        if X.shape[1] != self.n_features_in_:
            raise ValueError(
                f"{name}: it was fitted to {self.n_features_in_} inputs, not {X.shape[1]}."
            )
        low, high = self._range
        if len(X) and np.any(
            (X.min(axis=0) < 2 * low - high) | (X.max(axis=0) > 2 * high - low), where=self._varies
        ):
            warn(f"{name}: some points lie far outside the training range.")
        found = np.full(len(X), self._level)
        for start in range(0, 0 if self._constant else len(X), 2048):
            part = slice(start, start + 2048)
            found[part] += self._unit * self._predict(self._scaled(X[part]))
        return found

    def _scaled(self, X: Array) -> Array:
        if not self.scale:
            return X
        low, high = (end[self._varies] for end in self._range)
        return 2 * (X[:, self._varies] - low) / (high - low) - 1

    def _fit(self, x: Array, y: Array) -> None:
        raise NotImplementedError

    def _predict(self, x: Array) -> Array:
        raise NotImplementedError


def _table(X: Any) -> Array:
    X = np.asarray(X, dtype=float)
    if X.ndim != 2:
        raise ValueError(
            f"X must have shape (points, inputs), not {X.shape}. Try X.reshape(-1, 1)."
        )
    if not np.isfinite(X).all():
        raise ValueError(f"X is NaN or infinite in row {np.isfinite(X).all(axis=1).argmin()}.")
    return X
