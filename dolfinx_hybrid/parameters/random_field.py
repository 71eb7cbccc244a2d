"""Gaussian and lognormal random fields."""

import time
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._checks import one_of, positive, whole_number
from .._parallel import limited_threads
from .._typing import Array, Selection
from ..results.interval import Interval
from .base import Parameter, between
from .cells import Cells
from .escapes import inherited
from .field import Field, TaggedField
from .fitting import conditioned_modes, statistics_of
from .imprecise import source_of
from .interval_length import Lengths
from .karhunen_loeve import expand
from .readings import Readings, readings_of
from .sources import Numbers, Stack


class RandomField(Field):
    """A random field, as a truncated Karhunen-Loève expansion. Collective.

    With g = Σ √λ_k φ_k ξ_k, a Gaussian field is mean + std·g. A lognormal one is exp(m + s·g),
    where s² = ln(1 + std²/mean²) and m = ln(mean) − s²/2.

    Args:
        mesh: The mesh.
        mean, std: Those of the field itself, before truncation: each a number, a callable of
            `x`, a UFL expression, a Function, or an `Interval` that holds one unknown number.
        correlation: That of the underlying Gaussian field, such as `Exponential(length)`, or a
            callable of two arrays of points. The length may be an `Interval`.
        distribution: "gaussian" or "lognormal".
        terms: The number of terms to keep.
        variance: The share of the variance to keep, in place of `terms`. With neither, 95 % is
            kept, in at most 100 terms.
        name: Its name in results and messages.

    Attributes:
        eigenvalues: The λ_k that were kept. All of them would sum to the domain's measure.
        captured_variance: The share of the variance that they hold.
    """

    _lengths: Lengths | None = None

    def __init__(
        self,
        mesh: Any,
        mean: Any,
        std: Any,
        correlation: Any,
        distribution: str = "gaussian",
        terms: int | None = None,
        variance: float | None = None,
        name: str | None = None,
    ):
        super().__init__(mesh, name, "RandomField")
        title = self.title
        self.distribution = one_of(
            distribution, ("gaussian", "lognormal"), f"{title}: distribution"
        )
        if terms is not None and variance is not None:
            raise ValueError(f"{title}: give terms or variance, not both.")
        if terms is not None:
            whole_number(terms, f"{title}: terms")
        if variance is not None and positive(variance, f"{title}: variance") > 1:
            raise ValueError(f"{title}: variance is the share to keep, at most 1, not {variance}.")
        self._read_moments(mean, std)
        start = time.perf_counter()
        with limited_threads(), PETSc.Log.Stage("hybrid expansion"):
            uncertain = isinstance(getattr(correlation, "length", None), Interval)
            shortest = (
                replace(correlation, length=correlation.length.lower) if uncertain else correlation
            )
            expansion = expand(self.cells, shortest, terms, variance, title)
            if uncertain:  # its position is the last column of `t`
                self._lengths = Lengths(self.cells, correlation, expansion, title)
                self.interval_size, self.increasing = self.interval_size + 1, False
        self.seconds = time.perf_counter() - start
        self.correlation, self._modes = correlation, expansion.modes
        self.eigenvalues = expansion.eigenvalues.copy()
        self.captured_variance = expansion.captured_variance
        self.terms = self.random_size = len(self.eigenvalues)
        self._amplitudes = np.sqrt(self.eigenvalues)
        self.spatial = True
        self.frozen = inherited(self, mean, std)
        self.reset()

    def _read_moments(self, mean: Any, std: Any) -> None:
        """Keep the least and the greatest value of each moment, in each cell."""
        self._moments, self._given = [], (mean, std)
        self._columns: dict[int, int] = {}  # of `t`, by the number of the moment
        for k, (label, given) in enumerate((("mean", mean), ("std", std))):
            if isinstance(given, Interval):
                self._columns[k] = len(self._columns)
            ends = given if isinstance(given, Interval) else [given]
            averages = [self.cells.averages(end, f"{self.title}: {label}") for end in ends]
            self._moments.append((averages[0], averages[-1]))
        self.interval_size = len(self._columns)
        self.increasing = not self._columns or (
            self.distribution == "gaussian" and 1 not in self._columns
        )
        (mean, _), (std, _) = self._moments
        self.cells.require(
            std >= 0,
            f"{self.title}: the standard deviation std is negative",
            lambda cell: f"{std[cell]:.6g}. Give zero or more.",
        )
        if self.distribution == "lognormal":
            self.cells.require(
                mean > 0,
                f"{self.title}: a lognormal field needs a positive mean, but it is not positive",
                lambda cell: f"{mean[cell]:.6g}. Give the mean of the field, not of its log.",
            )

    @staticmethod
    def by_tag(mesh: Any, tags: Any, distribution: Any, name: str | None = None) -> "RandomField":
        """One independent random number for each cell tag: a member, a region. Collective.

        `distribution` is one distribution as `RandomVariable` takes, or a dict of them by tag.
        """
        return _TaggedRandomField(mesh, tags, distribution, name)

    @staticmethod
    def from_measurements(
        mesh: Any,
        points: Any,
        values: Any = None,
        *,
        distribution: str = "gaussian",
        terms: int | None = None,
        name: str | None = None,
        column: str | None = None,
        decimal: str | None = None,
    ) -> "RandomField":
        """A field with the statistics of some readings, conditioned on them. Collective.

        The readings are given as for `IntervalField.from_measurements`. `.measured` has the
        estimated `mean`, `std` and `length`, for a lognormal field those of its logarithm.
        """
        cells, title = Cells.of(mesh), f"RandomField {name or 'from measurements'!r}"
        readings = readings_of(cells, points, values, title, column=column, decimal=decimal)
        if distribution == "lognormal":
            if readings.values.min() <= 0:
                raise ValueError(f"{title}: a lognormal field needs positive readings.")
            readings = Readings(readings.points, np.log(readings.values))
        measured = statistics_of(cells, readings, title)
        mean, std = measured.conditioned(cells.centres)
        if distribution == "lognormal":
            mean = np.exp(mean + std**2 / 2)
            std = mean * np.sqrt(np.expm1(std**2))
        moments = cells.function(mean, "mean"), cells.function(std, "std")
        field = RandomField(mesh, *moments, measured.correlation(), distribution, terms, name=name)
        scaled = conditioned_modes(cells, measured, field._modes * field._amplitudes)
        field._modes, field.measured = scaled / field._amplitudes, measured
        return field

    @property
    def modes(self) -> Sequence[Any]:
        """The φ_k as Functions, orthonormal over the domain. Taking one is collective."""
        return _Modes(self)

    def realize(self, xi: Any) -> "RandomField":
        """Take the values for one standard normal number a term, and return the field."""
        xi = np.asarray(xi, dtype=float)
        if xi.shape != (self.random_size,) or not np.isfinite(xi).all():
            raise ValueError(
                f"{self.title}: realize takes {self.random_size} finite numbers, one for each "
                f"term, but got shape {xi.shape}."
            )
        self.assign(self.values(xi[None], np.full((1, self.interval_size), 0.5))[0])
        self.chosen = True
        return self

    def _moments_at(self, t: Array, at: Selection) -> list[Array]:
        return [
            between(low[at], high[at], t[:, [self._columns[k]]])
            if k in self._columns
            else low[None, at]
            for k, (low, high) in enumerate(self._moments)
        ]

    def _gaussian(
        self, xi: Array, t: Array, at: Selection = slice(None), derivative: int = 0
    ) -> Array:
        if self._lengths:
            xi = self._lengths.turned(xi, t[:, -1], derivative)
        return (xi * self._amplitudes) @ self._modes[at].T

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        mean, std = self._moments_at(t, at)
        if xi is None:
            return mean
        if self.distribution == "gaussian":
            return mean + std * self._gaussian(xi, t, at)
        s = _log_std(mean, std)
        values = self._gaussian(xi, t, at) * s
        values += np.log(mean) - s**2 / 2
        return np.exp(values, out=values)

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        slopes: tuple[Any, Any] = 1.0, 0.0  # by the mean and by the standard deviation
        if xi is not None and self.distribution == "gaussian":
            slopes = 1.0, self._gaussian(xi, t) if 1 in self._columns else 0.0
        elif xi is not None:
            mean, std = self._moments_at(t, slice(None))
            values, s, cov = self.values(xi, t), _log_std(mean, std), std / mean
            ratio = np.divide(cov, s, out=np.ones_like(s), where=s > 0)
            by_cov = values * (self._gaussian(xi, t) - s) * ratio / (1 + cov**2)
            slopes = (values - by_cov * cov) / mean, by_cov / mean
        widths = [high - low for low, high in self._moments]
        found = [(gradient * slopes[k]) @ widths[k] for k in self._columns]
        if self._lengths:
            moved = (
                0 if xi is None else self._by_gaussian(xi, t) * self._gaussian(xi, t, derivative=1)
            )
            found.append(np.sum(gradient * moved, axis=1))
        return np.column_stack(found)

    def _by_gaussian(self, xi: Array, t: Array) -> Array:
        mean, std = self._moments_at(t, slice(None))
        return std if self.distribution == "gaussian" else self.values(xi, t) * _log_std(mean, std)

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        found = (gradient * self._by_gaussian(xi, t)) @ self._modes * self._amplitudes
        return found @ self._lengths.matrices(t[:, -1])[0].T if self._lengths else found

    def standardised(self) -> Parameter:
        """A lognormal field is taken as a Gaussian one of the same moments and correlation."""
        view = copy(self)
        view.distribution = "gaussian"
        return view

    def named(self, t: Array) -> Any:
        found = {"length": self._lengths.length(t[-1])} if self._lengths else {}
        for k, j in self._columns.items():
            found[("mean", "std")[k]] = float(
                between(self._given[k].lower, self._given[k].upper, t[j])
            )
        return found

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        if xi is None:
            return self._moments[0][0][None, at], self._moments[0][1][None, at]
        g = [
            self._gaussian(xi, np.full((1, 1), s), at)
            for s in np.linspace(0, 1, 9 if self._lengths else 1)
        ]
        return self._enclosed(np.min(g, axis=0), np.max(g, axis=0), at)

    def _enclosed(self, least: Array, greatest: Array, at: Selection) -> tuple[Array, Array]:
        """Limits of the field over its intervals, given those of g."""
        (low, high), stds = ([end[at] for end in moment] for moment in self._moments)
        if self.distribution == "gaussian":
            return (
                low + np.minimum(stds[0] * least, stds[1] * least),
                high + np.maximum(stds[0] * greatest, stds[1] * greatest),
            )
        ends = _log_std(high, stds[0]), _log_std(low, stds[1])
        s = np.clip(greatest, *ends)
        lowest = np.minimum(*(end * least - end**2 / 2 for end in ends))
        return low * np.exp(lowest), high * np.exp(s * greatest - s**2 / 2)

    @cached_property
    def _spread(self) -> Array:
        """The standard deviation of g in each cell."""
        return np.sqrt(np.einsum("ck,ck,k->c", self._modes, self._modes, self.eigenvalues))

    def envelope(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        if xi is None or len(xi) <= 64:
            return super().envelope(xi, at)
        # By the Cauchy-Schwarz inequality, without forming a value for each sample and cell.
        reach = (
            np.linalg.norm(xi, axis=1).max()
            * (np.ones(self.entries) if self._lengths else self._spread)[at]
        )
        return self._enclosed(-reach, reach, at)

    def describe(self) -> str | None:
        share = self.captured_variance
        return f"{self.title}: {self.terms} terms capture {share:.1%} of the variance."


def _log_std(mean: Array, std: Array) -> Array:
    return np.sqrt(np.log1p((std / mean) ** 2))


class _Modes(Sequence[Any]):
    """Functions made on request: each holds MPI communicators, of which there are few."""

    def __init__(self, field: RandomField):
        self._field = field

    def __len__(self) -> int:
        return self._field.terms

    def __getitem__(self, index: Any) -> Any:
        k, field = range(len(self))[index], self._field
        if isinstance(k, range):
            return [self[i] for i in k]
        return field.cells.function(field._modes[:, k], f"{field.name} mode {k + 1}")


class _TaggedRandomField(TaggedField, RandomField):
    def __init__(self, mesh: Any, tags: Any, distribution: Any, name: str | None):
        Field.__init__(self, mesh, name, "RandomField")
        places = self._read_tags(tags)
        given = self._for_each_tag(distribution, "distribution")
        sources: dict[int, Numbers] = {}
        for tag, one in zip(self.tags, given, strict=True):
            if id(one) not in sources:
                sources[id(one)] = source_of(one, f"{self.title}, tag {tag}")
            if sources[id(one)].entries != 1:
                raise ValueError(f"{self.title}: the distribution of tag {tag} must be scalar.")
        self.distribution, self.captured_variance = distribution, 1.0
        self._draw_on(Stack([sources[id(one)] for one in given]), places)
        self.frozen = inherited(self)
