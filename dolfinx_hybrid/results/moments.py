"""Ranges of means and standard deviations, and distributions fitted where they are attained."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import one_of
from .._typing import Array
from . import plots
from .base import SIDES, ByOutput
from .files import PathLike
from .fits import Fit, ranked
from .interval import Interval
from .pbox import PBox
from .table import Row

STATISTICS = ("mean", "std")


class Deferred(Mapping[str, Interval]):
    """Ranges by name, which are computed when the first is read, saved or pickled."""

    def __init__(self, names: list[str], compute: Callable[[], dict[str, Interval]]):
        self._names = names
        self._compute = compute

    @cached_property
    def _ranges(self) -> dict[str, Interval]:
        return self._compute()

    def __getitem__(self, name: str) -> Interval:
        return self._ranges[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (self._ranges,)

    def __repr__(self) -> str:
        return repr(vars(self).get("_ranges", "not yet searched for"))


@dataclass(frozen=True, eq=False)
class Moment:
    """The ranges of one output's moments.

    Attributes:
        mean, std: The ranges.
        mean_at, std_at: For "lower" and "upper", the values of the intervals that attain it, by
            parameter name. A field with an interval in each cell is left out: see `realize`.
        covariance: The range of its covariance with each output.
        pbox: From POD-Kriging, the bounds of its distribution over fixed interval values.
    """

    mean: Interval
    std: Interval
    mean_at: dict[str, dict[str, Any]]
    std_at: dict[str, dict[str, Any]]
    covariance: Mapping[str, Interval]
    pbox: PBox | None = None

    @property
    def variance(self) -> Interval:
        """The range of the variance."""
        return Interval(self.std.lower**2, self.std.upper**2)


class Moments(ByOutput[Moment]):
    """The answer of `moments`: a `Moment` for each output."""

    def covariance(self, first: str, second: str) -> Interval:
        """The range of the covariance of two outputs."""
        self[second]
        if second not in self[first].covariance:
            raise ValueError("These moments were found with covariances=False.")
        return self[first].covariance[second]

    def realize(self, name: str, side: str, statistic: str = "mean") -> None:
        """Set the intervals to where an output's "mean" or "std" has a bound. Collective."""
        self[name]
        case = one_of(statistic, STATISTICS, "statistic"), one_of(side, SIDES, "side")
        self._model().realize(name, case)

    def identify(self, samples: int = 1024, seed: int = 0) -> "Distributions":
        """Sample at the critical interval values, and fit a family at each. Collective."""
        return self._model().identify(samples, seed)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the range of each output's mean, and of two deviations about it."""

        def draw(ax: Any, name: str) -> None:
            mean, reach = self[name].mean, 2 * self[name].std.upper
            wide = mean.lower - reach, mean.upper + reach
            plots.ranges(ax, {"mean": mean, "± 2 deviations": wide}, name)

        return plots.panels(list(self), draw, path, height=1.6)

    def heading(self) -> str:
        return f"Moments over the intervals (method: {self.method}, {self.solves} full solves)"

    def rows(self) -> list[Row]:
        return [
            {"output": name, "mean": x.mean, "std": x.std, **self._truncation_of(name)}
            for name, x in self.items()
        ]


@dataclass(frozen=True, eq=False)
class Envelope:
    """Samples of one output at each of its critical interval values, and the best fit to each."""

    name: str
    samples: Array

    @property
    def fits(self) -> tuple[Fit, ...]:
        """The family of least AIC at each critical value."""
        if "_fits" not in self.__dict__:
            if not np.all(np.ptp(self.samples, axis=1) > 1e-12 * np.abs(self.samples).max()):
                raise ValueError(f"No distribution fits {self.name!r}: its samples do not scatter.")
            self.__dict__["_fits"] = tuple(ranked(row)[0] for row in self.samples)
        return self.__dict__["_fits"]

    def curves(self, x: Any, kind: str) -> Array:
        """Each fit's "cdf" or "pdf" at the points `x`, one row each."""
        with np.errstate(all="ignore"):
            return np.array([getattr(fit.distribution, kind)(x) for fit in self.fits])

    def cdf(self, x: float) -> Interval:
        """Estimated bounds on P(output ≤ x)."""
        return Interval(*np.sort(self.curves(x, "cdf"))[[0, -1]])

    def pdf(self, x: float) -> Interval:
        """Estimated bounds on the density: the least and greatest among the fits."""
        return Interval(*np.sort(self.curves(x, "pdf"))[[0, -1]])

    def plot(self, path: PathLike | None = None, *, ax: Any = None, kind: str = "cdf") -> Any:
        """Draw the fitted "cdf" or "pdf" curves and their band, and return the axes."""
        return plots.on_axes(lambda ax: plots.envelope(ax, self, kind), path, ax)


class Distributions(ByOutput[Envelope]):
    """The answer of `Moments.identify`: an `Envelope` for each output."""

    def plot(self, path: PathLike | None = None, *, kind: str = "cdf") -> Any:
        """Draw every output in one figure, and return the figure."""
        return plots.panels(list(self.values()), lambda ax, x: plots.envelope(ax, x, kind), path)

    def heading(self) -> str:
        return f"Distributions at the critical interval values ({self.solves} full solves)"

    def rows(self) -> list[Row]:
        return [
            {
                "output": name,
                "mean": row.mean(),
                "std": row.std(),
                "family": fit.family,
                "ks": fit.ks,
                **self._truncation_of(name),
            }
            for name, item in self.items()
            for row, fit in zip(item.samples, item.fits, strict=True)
        ]
