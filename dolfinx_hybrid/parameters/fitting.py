"""The statistics of a random field, estimated from measurements."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from .._caller import warn
from .._parallel import collective, limited_threads
from .._typing import Array
from .cells import Cells
from .conditioning import Conditioned
from .correlations import Exponential
from .envelope import distinct
from .likelihood import Fit, Likelihood
from .readings import Readings

_LEAST_POINTS, _ENOUGH_POINTS = 5, 30  # for any estimate, and for one without a warning
_CLEAR = 9.0  # a gain in deviance that one needless number brings 3 times in 1,000
_PLAUSIBLE = 3.84  # a loss in deviance at the edge of a 95 % confidence interval
_SOME_NOISE = 0.1  # of the variance, from which a search starts
_HONEST = "IntervalField.from_measurements would be more honest."


@dataclass(frozen=True)
class FieldEstimate:
    """What readings say of a stationary Gaussian field, or of the logarithm of a lognormal one.

    Attributes:
        mean, std: The likeliest, for an exponential correlation.
        length: A number, or one for each axis if the readings show that they differ.
        noise: The standard deviation of a reading's own error.
    """

    mean: float
    std: float
    length: float | tuple[float, ...]
    noise: float
    readings: Readings

    def __repr__(self) -> str:
        length = " × ".join(f"{x:.4g}" for x in np.ravel(self.length))
        return (
            f"{self.readings}\n  Fit{' of the logarithm' * self.readings.logarithms}: mean "
            f"{self.mean:.6g}, std {self.std:.4g}, length {length}, noise {self.noise:.4g}"
        )

    def correlation(self) -> Exponential:
        """The correlation of the estimated length."""
        return Exponential(self.length)

    @cached_property
    def left(self) -> Conditioned:
        """What the readings leave of that."""
        return Conditioned(self.correlation(), self.readings.points, (self.noise / self.std) ** 2)

    def conditioned(self, points: Array) -> tuple[Array, Array]:
        """The Kriging mean and standard deviation at some points."""
        with limited_threads():
            mean, share = self.left.kriged(points, self.readings.values - self.mean)
        return self.mean + mean, self.std * np.sqrt(share)


def statistics_of(cells: Cells, readings: Readings, title: str) -> FieldEstimate:
    """Estimate by maximum likelihood, and warn of what the readings leave open. Collective."""
    sides, found = np.ptp(cells.box, axis=0), None
    with collective(cells.comm), limited_threads():
        if cells.comm.rank == 0:
            found = _estimated(readings, sides, title)
    (mean, std, length, noise), doubt = cells.comm.bcast(found)
    if doubt:
        warn(f"{title}: {doubt}")
    return FieldEstimate(mean, std, length, noise, readings)


def _estimated(readings: Readings, sides: Array, title: str) -> tuple[tuple, str | None]:
    """The numbers of a `FieldEstimate`, and the gravest doubt about them."""
    sites = distinct(readings)[0]
    if len(sites) < _LEAST_POINTS or not np.ptp(readings.values):
        raise ValueError(
            f"{title}: {len(sites)} distinct points, or no scatter, are too few. {_HONEST}"
        )
    survey = _Survey(readings, sites)
    fit, uncorrelated = survey.likeliest(), survey.uncorrelated()
    correlated = _charged(fit) + _CLEAR < uncorrelated.deviance
    if not correlated:
        fit = survey.longest_beside(uncorrelated)
    std = float(readings.values.std() * np.sqrt(fit.variance))
    length = tuple(fit.lengths.tolist()) if np.ptp(fit.lengths) else float(fit.lengths[0])
    estimate = FieldEstimate(0.0, std, length, std * float(fit.noise) ** 0.5, readings)
    estimate = replace(estimate, mean=estimate.left.likeliest_mean(readings.values))
    doubt = next(survey.doubts(fit, estimate, correlated, sides), None)
    return (estimate.mean, std, length, estimate.noise), doubt


def _charged(fit: Fit) -> float:
    """The deviance, with a charge for each further length."""
    return fit.deviance + _CLEAR * (len(set(fit.lengths)) - 1)


def _spacing(sites: Array) -> float:
    """The median distance from a site to the next."""
    some = sites[:: 1 + len(sites) // 10_000]
    return float(np.median(KDTree(sites, balanced_tree=False).query(some, 2)[0][:, 1]))


class _Survey:
    """Readings at some distinct `sites`, and the correlations that might explain them."""

    def __init__(self, readings: Readings, sites: Array):
        # A row that is listed twice would prove that there is no noise.
        rows = np.unique(np.column_stack([readings.points, readings.values]), axis=0)
        values = (rows[:, -1] - readings.values.mean()) / readings.values.std()
        self._likelihood = Likelihood(rows[:, :-1], values)
        self._sites, self._repeats = sites, len(rows) - len(sites)
        self._extents, self._spacing = np.ptp(sites, axis=0), _spacing(sites)
        self._limits = self._spacing / 100, 10 * self._extents.max()  # beyond, all look alike
        self._alike = np.zeros(len(self._extents), dtype=int)

    def likeliest(self) -> Fit:
        """That with one length, unless more are clearly likelier."""
        lengths = np.geomspace(self._spacing, self._extents.max(), 6)
        starts = [(x + self._alike, noise) for x in lengths for noise in (_SOME_NOISE, 1.0)]
        best = self._likelihood.peak(starts, self._alike, self._limits)
        # An axis along which the readings do not spread has no length of its own.
        axes = np.flatnonzero(self._extents > 1e-6 * self._extents.max())
        apart = [np.eye(len(self._alike), dtype=int)[k] for k in axes[len(axes) < 3 :]]
        fits = [best, *(self._by_kinds(kinds, best) for kinds in apart)]
        if len(axes) == 3:
            fits.append(self._by_kinds(axes, min(fits, key=lambda fit: fit.deviance)))
        return min(fits, key=_charged)

    def _by_kinds(self, kinds: Array, simpler: Fit) -> Fit:
        """Between boreholes a short length has no slope to follow, so try some of each kind."""
        extents = np.array([self._extents[kinds == kind].max() for kind in kinds])
        starts = [simpler.lengths]
        for share in (0.03, 0.15, 0.75):
            starts.append(share * extents)
            starts += [np.where(kinds == k, share * extents, simpler.lengths) for k in set(kinds)]
        noise = np.clip(simpler.noise, _SOME_NOISE / 100, 1)
        return self._likelihood.peak([(x, noise) for x in starts], kinds, self._limits)

    def uncorrelated(self) -> Fit:
        """That with no correlation. Only repeated readings of a point then count as noise."""
        length = 1e-6 * self._spacing
        start = length + self._alike, _SOME_NOISE
        return self._likelihood.peak([start], self._alike, (length, 2 * length))

    def longest_beside(self, uncorrelated: Fit) -> Fit:
        """That of the longest length which is about as likely, since a short one averages out."""
        for length in self._spacing * np.geomspace(4, 1e-3, 25):
            fit = self._likelihood.at(length + self._alike, uncorrelated.noise)
            if fit.deviance < uncorrelated.deviance + _PLAUSIBLE:
                break
        return fit

    def doubts(
        self, fit: Fit, estimate: FieldEstimate, correlated: bool, sides: Array
    ) -> Iterator[str]:
        """What the readings leave open on a mesh with these sides, the gravest first."""
        points = f"{len(self._sites)} points, {self._spacing:.3g} apart,"
        length = " × ".join(f"{x:.3g}" for x in np.ravel(estimate.length))
        few = (
            f"{points} are too few for a standard deviation and a correlation length of "
            f"{length}. {_HONEST}"
        )
        if len(self._sites) < _ENOUGH_POINTS:
            yield few
        if not correlated:
            yield (
                f"{points} show no correlation, so they are too few to tell the field's scatter "
                f"from noise. It is taken as the field's, with a standard deviation of "
                f"{estimate.std:.3g} and the longest length that they allow, {length}. {_HONEST}"
            )
        if _spacing(self._sites / fit.lengths) > 2:
            yield few
        if fit.noise > 1 and self._repeats < _LEAST_POINTS:
            yield (
                f"most of the readings' scatter is taken as noise ({estimate.noise:.3g}, against "
                f"{estimate.std:.3g} for the field), but it may as well be the field's own, over "
                f"less than {self._spacing:.3g}. Repeated readings of some points would tell. "
                f"Without them, {_HONEST}"
            )
        if axes := self._open_axes(fit, sides):
            yield (
                f"the readings do not show the correlation length along {' and '.join(axes)}. It "
                f"is taken as {length}, as in the other directions, but ten times that is as "
                "likely. Add readings that are closer together that way, or give a RandomField "
                "the lengths that you know."
            )

    def _open_axes(self, fit: Fit, sides: Array) -> list[str]:
        """Those along which a common length could be ten times as long, within the mesh."""
        if np.ptp(fit.lengths):
            return []
        longer = fit.lengths * (1 + 9 * np.eye(len(sides)))
        return [
            "xyz"[k]
            for k in np.flatnonzero(longer.diagonal() < sides)
            if self._likelihood.at(longer[k], fit.noise).deviance < fit.deviance + _PLAUSIBLE
        ]
