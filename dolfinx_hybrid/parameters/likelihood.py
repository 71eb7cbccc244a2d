"""The likelihood of readings of a Gaussian field with an exponential correlation, and its peak."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from .._typing import Array
from .clusters import ClusterTree
from .conditioning import LEAST_NOISE

_EXACT = 600  # readings whose joint likelihood takes some milliseconds
_BLOCK = 400  # of more readings, so many count jointly
_IN_BLOCKS = 3000  # and about so many in all
_MOST_NOISE = 1e3  # times the field's variance


@dataclass(frozen=True)
class Fit:
    """A correlation, and how well it explains the readings.

    Attributes:
        lengths: One for each axis.
        noise: The variance of a reading's own error, over the field's.
        variance: The field's likeliest, given those.
        deviance: −2 ln(likelihood), but for a constant.
    """

    lengths: Array
    noise: float
    variance: float
    deviance: float


class _Block:
    """Readings that count jointly. K = exp(−r) + noise·I is their covariance over the variance."""

    def __init__(self, points: Array, values: Array):
        self._squares = np.array([np.subtract.outer(x, x) ** 2 for x in points.T])
        self.columns = np.column_stack([np.ones(len(values)), values])

    def factorise(self, lengths: Array, noise: float) -> tuple[float, Array]:
        """ln det K, and K⁻¹ times the columns."""
        self._distances = np.sqrt(np.tensordot(lengths**-2.0, self._squares, 1))
        # Correlations far below round-off would underflow in the factors, which is slow.
        self._correlations = np.exp(-np.minimum(self._distances, 50))
        matrix = self._correlations.copy()
        matrix.flat[:: len(matrix) + 1] += noise
        self._root = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)[0]
        solved = lapack.dpotrs(self._root, self.columns, lower=True)[0]
        return 2 * np.log(self._root.diagonal()).sum(), solved

    def slopes(self, fit: Fit, weights: Array) -> Array:
        """tr((K⁻¹ − w·wᵀ) ∂K) by the logarithms of the lengths and the noise, once factorised."""
        half = lapack.dpotri(self._root, lower=True)[0].T  # one triangle of K⁻¹
        by_noise = fit.noise * (half.trace() - weights @ weights)
        shares = (2 * half - np.outer(weights, weights)) * self._correlations
        shares /= self._distances + 1e-100
        np.fill_diagonal(shares, 0)
        return np.append(np.tensordot(self._squares, shares, 2) / fit.lengths**2, by_noise)


class Likelihood:
    """That of the lengths and the noise, with the likeliest mean and variance for each."""

    def __init__(self, points: Array, values: Array):
        self._blocks = [_Block(points[own], values[own]) for own in _blocks(points)]
        self._count = sum(len(block.columns) for block in self._blocks)

    def at(self, lengths: Array, noise: float) -> Fit:
        """Evaluate it."""
        return self._evaluated(lengths, noise)[0]

    def _evaluated(self, lengths: Array, noise: float) -> tuple[Fit, list[Array]]:
        """Also each block's K⁻¹·(values − mean) / std."""
        logs, solved = zip(*(x.factorise(lengths, noise) for x in self._blocks), strict=True)
        gram = np.sum([x.columns.T @ y for x, y in zip(self._blocks, solved, strict=True)], axis=0)
        centring = np.array([-gram[0, 1] / gram[0, 0], 1])
        variance = max(centring @ gram @ centring / self._count, 1e-100)
        fit = Fit(lengths, noise, variance, self._count * np.log(variance) + sum(logs))
        return fit, [x @ centring / np.sqrt(variance) for x in solved]

    def peak(
        self, starts: Iterable[tuple[Array, float]], kinds: Array, limits: tuple[float, float]
    ) -> Fit:
        """Climb from the likeliest of some lengths and noises.

        Args:
            kinds: A number from 0 for each axis. Axes of one kind share their length.
            limits: Those of the lengths.
        """
        start = min((self.at(*x) for x in starts), key=lambda fit: fit.deviance)
        places = np.append(kinds, kinds.max() + 1)
        scale = self._count / 10  # about the curvature, so that the first step is of a fair size

        def deviance(logs: Array) -> tuple[float, Array]:
            fit, weights = self._evaluated(np.exp(logs[kinds]), np.exp(logs[-1]))
            slopes = sum(x.slopes(fit, w) for x, w in zip(self._blocks, weights, strict=True))
            return (fit.deviance - start.deviance) / scale, np.bincount(places, slopes) / scale

        first = np.bincount(places, np.log([*start.lengths, start.noise])) / np.bincount(places)
        bounds = np.log([limits] * (len(first) - 1) + [(LEAST_NOISE, _MOST_NOISE)])
        options = {"gtol": 0.02 / scale, "maxfun": 60}
        logs = optimize.minimize(deviance, first, jac=True, bounds=bounds, options=options).x
        # In its logarithm the noise only creeps towards none, which wins if it is as likely.
        quiet, found = (self.at(np.exp(logs[kinds]), x) for x in (LEAST_NOISE, np.exp(logs[-1])))
        return quiet if quiet.deviance < found.deviance + 1e-3 else found


def _blocks(points: Array) -> list[Array]:
    """Sets of readings that count as independent of each other, if one is too large.

    The first is spread over all, and shows the long waves. The others keep close pairs together.
    """
    if len(points) <= _EXACT:
        return [np.arange(len(points))]
    random = np.random.default_rng(0)
    spread, rest = np.split(random.permutation(len(points)), [min(_BLOCK, len(points) // 4)])
    clusters = ClusterTree(points[rest]).of_at_most(_BLOCK)
    order = random.permutation(len(clusters.counts))
    enough = np.searchsorted(np.cumsum(np.minimum(clusters.counts[order], _BLOCK)), _IN_BLOCKS)
    return [spread, *(rest[clusters.members(k)[:_BLOCK]] for k in order[: enough + 1])]
