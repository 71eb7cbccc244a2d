"""POD-Kriging, after Li and Chang: a whole sample of a response as a function of the intervals."""

import numpy as np

from .._typing import Array
from .kriging import Kriging


class PodKriging:
    """Kriges the mean, and the leading modes of the centred `snapshots`, one row for each point.

    Attributes:
        error: The relative leave-one-out error of the mean or of the modes, whichever is greater.
    """

    def __init__(self, points: Array, snapshots: Array):
        means = snapshots.mean(axis=1, keepdims=True)
        U, s, modes = np.linalg.svd(
            (snapshots - means) / np.sqrt(snapshots.shape[1]), full_matrices=False
        )
        kept = np.cumsum(s[::-1] ** 2)[::-1] > 1e-4 * (s @ s)
        self._points, self._modes = points, modes[kept] * np.sqrt(snapshots.shape[1])
        coefficients = np.c_[means, (U * s)[:, kept]]
        self._models = [Kriging(2, "gaussian").fit(points, column) for column in coefficients.T]
        sizes = np.r_[
            np.mean(means**2) + (s @ s) / len(points), np.full(kept.sum(), (s @ s) / len(points))
        ]
        self._weights = 1 / (sizes + 1e-300)
        residuals = np.array(
            [getattr(m, "residuals_", np.zeros(len(points))) for m in self._models]
        )
        self._misfits = self._weights @ residuals**2
        self.error = float(np.sqrt(self._misfits.mean()))

    def _coefficients(self, points: Array) -> Array:
        return np.column_stack([model.predict(points) for model in self._models])

    def moments(self, points: Array) -> tuple[Array, Array]:
        """The mean and the variance at each point."""
        coefficients = self._coefficients(points)
        return coefficients[:, 0], np.sum(coefficients[:, 1:] ** 2, axis=1)

    def envelope(self, points: Array) -> tuple[Array, Array]:
        """The least and greatest value of each order statistic over the points."""
        lower, upper = np.full((2, self._modes.shape[1]), [[np.inf], [-np.inf]])
        for row in self._coefficients(points):
            ordered = np.sort(row[0] + row[1:] @ self._modes)
            lower, upper = np.minimum(lower, ordered), np.maximum(upper, ordered)
        return lower, upper

    def error_indicator(self, points: Array, nearest: Array) -> Array:
        """The expected squared error at some points, given the nearest training point to each."""
        return self._misfits[nearest] + self._weights @ [m.variance(points) for m in self._models]
