"""The statistics of a random field, estimated from measurements."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import spatial

from .._caller import warn
from .._typing import Array
from .cells import Cells
from .conditioning import Conditioned
from .correlations import Exponential
from .envelope import distinct
from .readings import Readings

_MOST_AT_ONCE = 2000  # readings in one dense matrix


@dataclass(frozen=True)
class FieldEstimate:
    """What readings say of a stationary Gaussian field, or of the logarithm of a lognormal one.

    Attributes:
        mean, std, length: The estimates, for an exponential correlation.
        noise: The standard deviation of a reading's own error.
    """

    mean: float
    std: float
    length: float
    noise: float
    readings: Readings

    def correlation(self) -> Exponential:
        """The correlation of the estimated length."""
        return Exponential(self.length)

    @cached_property
    def left(self) -> Conditioned:
        """What the readings leave of that."""
        return Conditioned(self.correlation(), self.readings.points, (self.noise / self.std) ** 2)

    def conditioned(self, points: Array) -> tuple[Array, Array]:
        """The Kriging mean and standard deviation at some points."""
        mean, share = self.left.kriged(points, self.readings.values - self.mean)
        return self.mean + mean, self.std * np.sqrt(share)


def statistics_of(cells: Cells, readings: Readings, title: str) -> FieldEstimate:
    """Estimate by maximum likelihood, with scikit-learn's Gaussian process. Collective."""
    from sklearn.exceptions import ConvergenceWarning  # slow to import
    from sklearn.gaussian_process import GaussianProcessRegressor, kernels

    count, y = len(distinct(readings)[0]), readings.values
    honest = "IntervalField.from_measurements would be more honest."
    if count < 5 or not np.ptp(y):
        raise ValueError(f"{title}: {count} distinct points, or no scatter, are too few. {honest}")
    some = np.arange(len(y))
    if len(y) > _MOST_AT_ONCE:
        some = np.random.default_rng(0).choice(some, _MOST_AT_ONCE // 2, replace=False)
    size = np.max(np.ptp(cells.box, axis=0))
    kernel = kernels.ConstantKernel(1, (1e-2, 1e2)) * kernels.Matern(0.2, (1e-3, 10), nu=0.5)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # no noise at all is a fine answer
        process = GaussianProcessRegressor(
            kernel + kernels.WhiteKernel(0.05, (1e-8, 1)), normalize_y=True
        )
        variance, length, noise = cells.comm.bcast(
            np.exp(process.fit(readings.points[some] / size, y[some]).kernel_.theta)
        )
    spacing = np.median(spatial.KDTree(distinct(readings)[0]).query(readings.points, 2)[0][:, 1])
    if count < 30 or length * size < spacing / 2:
        warn(
            f"{title}: {count} points, {spacing:.3g} apart, are too few for a standard deviation "
            f"and a correlation length of {length * size:.3g}. {honest}"
        )
    scale = y[some].std()
    return FieldEstimate(
        y.mean(), scale * variance**0.5, length * size, scale * noise**0.5, readings
    )
