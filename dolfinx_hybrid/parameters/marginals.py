"""What turns a Gaussian field g of unit variance into the values of a random field."""

from abc import ABC, abstractmethod
from copy import copy
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator

from .._checks import one_of
from .._typing import Array, Selection
from ..results.interval import Interval
from .base import between
from .cells import Cells
from .distributions import Distributed

_TABLE = np.linspace(-8, 8, 8001)  # of g: most inverse distribution functions are slow


class Marginal(ABC):
    """The law of a field's value in each cell. With None for `g`, that value is the mean.

    Attributes:
        interval_size, increasing: As in `Parameter`.
    """

    interval_size = 0
    increasing = True

    @abstractmethod
    def values(self, g: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        """Those of the cells `at`, one row a sample."""

    @abstractmethod
    def slopes(self, g: Array, t: Array) -> Array:
        """Their derivatives by `g`, in all cells."""

    @abstractmethod
    def enclosed(self, g: tuple[Array, Array] | None, at: Selection) -> tuple[Array, Array]:
        """Their limits over the intervals, given those of `g`."""

    @abstractmethod
    def standardised(self) -> "ByMoments":
        """The Gaussian law of the same mean and standard deviation."""

    def pullback(self, g: Array | None, t: Array, gradient: Array) -> list[Array]:
        """Turn gradients by cell into a column of those by each of its intervals."""
        return []

    def named(self, t: Array) -> dict[str, float]:
        """The values of its intervals at one point."""
        return {}


class ByMoments(Marginal):
    """A Gaussian or lognormal law, of which either moment may be an interval. Collective.

    A Gaussian value is mean + std·g. A lognormal one is exp(m + s·g), where s² = ln(1 + std²/mean²)
    and m = ln(mean) − s²/2. A cell that is not `inside` keeps its nominal value.
    """

    def __init__(self, cells: Cells, inside: Array, mean: Any, std: Any, kind: str, title: str):
        one_of(kind, ("gaussian", "lognormal"), f"{title}: distribution")
        self._gaussian = kind == "gaussian"
        self._given = mean, std
        uncertain = [k for k, x in enumerate(self._given) if isinstance(x, Interval)]
        self._columns = {k: j for j, k in enumerate(uncertain)}  # of `t`, by the moment's number
        self.interval_size = len(uncertain)
        self.increasing = not uncertain or (self._gaussian and 1 not in uncertain)
        means, stds = _ends(cells, mean, f"{title}: mean"), _ends(cells, std, f"{title}: std")
        middle = between(*means, 0.5)
        self._moments = [
            [np.where(inside, end, middle) for end in means],
            [np.where(inside, end, 0.0) for end in stds],
        ]
        self._check(cells, title)

    def _check(self, cells: Cells, title: str) -> None:
        (mean, _), (std, _) = self._moments
        cells.require(
            std >= 0,
            f"{title}: the standard deviation std is negative",
            lambda cell: f"{std[cell]:.6g}. Give zero or more.",
        )
        if not self._gaussian:
            cells.require(
                mean > 0,
                f"{title}: a lognormal field needs a positive mean, but it is not positive",
                lambda cell: f"{mean[cell]:.6g}. Give the mean of the field, not of its log.",
            )

    def _moments_at(self, t: Array, at: Selection = slice(None)) -> list[Array]:
        """The mean and the standard deviation in some cells, for each row of `t` or for all."""
        return [
            between(low[at], high[at], t[:, [self._columns[k]]])
            if k in self._columns
            else low[None, at]
            for k, (low, high) in enumerate(self._moments)
        ]

    def values(self, g: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        mean, std = self._moments_at(t, at)
        if g is None:
            return mean
        if self._gaussian:
            return mean + std * g
        s = _log_std(mean, std)
        values = g * s
        values += np.log(mean) - s**2 / 2
        return np.exp(values, out=values)

    def slopes(self, g: Array, t: Array) -> Array:
        mean, std = self._moments_at(t)
        return std if self._gaussian else self.values(g, t) * _log_std(mean, std)

    def pullback(self, g: Array | None, t: Array, gradient: Array) -> list[Array]:
        slopes: tuple[Any, Any] = 1.0, 0.0 if g is None else g  # by the mean and by the std
        if g is not None and not self._gaussian:
            mean, std = self._moments_at(t)
            values, s, cov = self.values(g, t), _log_std(mean, std), std / mean
            ratio = np.divide(cov, s, out=np.ones_like(s), where=s > 0)
            by_cov = values * (g - s) * ratio / (1 + cov**2)
            slopes = (values - by_cov * cov) / mean, by_cov / mean
        widths = [high - low for low, high in self._moments]
        return [(gradient * slopes[k]) @ widths[k] for k in self._columns]

    def enclosed(self, g: tuple[Array, Array] | None, at: Selection) -> tuple[Array, Array]:
        (low, high), stds = ([end[at] for end in moment] for moment in self._moments)
        if g is None:
            return low[None], high[None]
        least, greatest = g
        if self._gaussian:
            return (
                low + np.minimum(stds[0] * least, stds[1] * least),
                high + np.maximum(stds[0] * greatest, stds[1] * greatest),
            )
        ends = _log_std(high, stds[0]), _log_std(low, stds[1])
        s = np.clip(greatest, *ends)
        lowest = np.minimum(*(end * least - end**2 / 2 for end in ends))
        return low * np.exp(lowest), high * np.exp(s * greatest - s**2 / 2)

    def standardised(self) -> "ByMoments":
        view = copy(self)
        view._gaussian = True
        return view

    def named(self, t: Array) -> dict[str, float]:
        return {
            ("mean", "std")[k]: float(between(self._given[k].lower, self._given[k].upper, t[j]))
            for k, j in self._columns.items()
        }


def _ends(cells: Cells, given: Any, label: str) -> tuple[Array, Array]:
    """The least and the greatest value of a moment, in each cell."""
    found = [
        cells.averages(end, label) for end in (given if isinstance(given, Interval) else [given])
    ]
    return found[0], found[-1]


def _log_std(mean: Array, std: Array) -> Array:
    return np.sqrt(np.log1p((std / mean) ** 2))


class Translated(Marginal):
    """F⁻¹(Φ(g)) for any continuous distribution F. A cell that is not `inside` keeps the mean."""

    def __init__(self, cells: Cells, inside: Array, distribution: Any, title: str):
        self._cells, self._inside, self._title = cells, inside, title
        self._source = source = Distributed(distribution, title)
        if source.entries != 1 or source.discrete:
            raise ValueError(
                f"{title}: the marginal must be a continuous distribution of one number."
            )
        table = self._exact(_TABLE)
        known = np.isfinite(table)
        self._curve = PchipInterpolator(_TABLE[known], np.maximum.accumulate(table[known]))

    def _exact(self, g: Array) -> Array:
        with np.errstate(all="ignore"):
            return self._source.quantiles(g[:, None])[:, 0]

    def values(self, g: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        inside, (mean,) = self._inside[at], self._source.mean
        if g is None:
            return np.full((1, len(inside)), mean)
        found = self._curve(g, extrapolate=False)
        if (beyond := np.isnan(found)).any():
            found[beyond] = self._exact(g[beyond])
        return np.where(inside, found, mean)

    def slopes(self, g: Array, t: Array) -> Array:
        return self._curve(np.clip(g, *self._curve.x[[0, -1]]), 1) * self._inside

    def enclosed(self, g: tuple[Array, Array] | None, at: Selection) -> tuple[Array, Array]:
        least, greatest = g or (None, None)
        return self.values(least, np.zeros((1, 0)), at), self.values(greatest, np.zeros((1, 0)), at)

    def standardised(self) -> ByMoments:
        moved = self._source.standardised().values(np.ones((1, 1)), np.zeros((1, 0)))
        (mean,), (std,) = self._source.mean, moved[0] - self._source.mean
        return ByMoments(self._cells, self._inside, mean, std, "gaussian", self._title)
