"""Probability boxes: the range of an output for each random sample."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from scipy import stats

from .._typing import Array
from . import plots
from .base import ByOutput
from .files import PathLike
from .fits import Fits, ranked
from .interval import Interval
from .table import Row


@dataclass(frozen=True, eq=False)
class PBox:
    """Samples of the least and the greatest value of one output.

    Sampling errors are those of independent samples, which is cautious for the other rules.

    Attributes:
        name: The output.
        lower, upper: The bounds, one entry for each sample. An unsolved one has −∞ and ∞.
        error: The largest relative error found in the reduced model; 0 for full solves.
    """

    name: str
    lower: Array
    upper: Array
    error: float = 0.0

    @property
    def _is_bounded(self) -> bool:
        return bool(np.isfinite(self.lower).all())

    @property
    def mean(self) -> Interval:
        """Bounds on the mean."""
        return Interval(self.lower.mean(), self.upper.mean())

    @property
    def mean_error(self) -> float:
        """The standard error of the ends of `mean`, whichever is larger."""
        if len(self.lower) < 2 or not self._is_bounded:
            return np.inf
        return float(max(self.lower.std(ddof=1), self.upper.std(ddof=1)) / len(self.lower) ** 0.5)

    def cdf(self, x: float, confidence: float | None = None) -> Interval:
        """Bounds on P(output ≤ x).

        With a `confidence` such as 0.95, each end moves out to its Clopper-Pearson limit.
        """
        if np.isnan(x := float(x)):
            raise ValueError(f"The CDF of {self.name!r} was asked for at NaN.")
        n = len(self.lower)
        surely, possibly = int(np.sum(self.upper <= x)), int(np.sum(self.lower <= x))
        if confidence is None:
            return Interval(surely / n, possibly / n)
        _tail(confidence)
        low, high = (stats.binomtest(k, n).proportion_ci(confidence) for k in (surely, possibly))
        return Interval(low.low, high.high)

    def quantile(self, p: float, confidence: float | None = None) -> Interval:
        """Bounds on the value that the output stays below with probability `p`.

        With a `confidence`, each end moves out to the order statistic that gives it, or to
        infinity where the samples are too few for that.
        """
        if not 0 <= p <= 1:
            raise ValueError(f"A quantile needs a probability from 0 to 1, not {p!r}.")
        if confidence is None:
            return Interval(_quantile(self.lower, p, "lower"), _quantile(self.upper, p, "higher"))
        tail = _tail(confidence)
        low, high = stats.binom.ppf([tail, 1 - tail], len(self.lower), p).astype(int)
        return Interval(
            np.r_[-np.inf, np.sort(self.lower)][low], np.r_[np.sort(self.upper), np.inf][high]
        )

    def density(self, x: Any) -> tuple[Array, Array]:
        """Kernel density estimates of the lower and of the upper bound at the points `x`."""
        if not self.scatters:
            raise ValueError(f"{self.name!r} has no density: its samples do not scatter.")
        return stats.gaussian_kde(self.lower)(x), stats.gaussian_kde(self.upper)(x)

    @property
    def scatters(self) -> bool:
        """Whether both bounds vary between samples by more than round-off."""
        if not self._is_bounded:
            raise ValueError(f"{self.name!r} has unsolved samples, so only its CDF has bounds.")
        return all(np.ptp(x) > 1e-12 * np.abs(x).max() for x in (self.lower, self.upper))

    def fit(self, criterion: str = "aic") -> Fits:
        """Rank eight families for each bound, by "aic", "bic", "log_likelihood", "ks", "ad"."""
        if not self.scatters:
            raise ValueError(f"No distribution fits {self.name!r}: its samples do not scatter.")
        return Fits(ranked(self.lower, criterion), ranked(self.upper, criterion))

    def plot(self, path: PathLike | None = None, *, ax: Any = None, kind: str = "cdf") -> Any:
        """Draw the CDF bounds, or with `kind="pdf"` the two densities, and return the axes."""
        return plots.on_axes(lambda ax: plots.pbox(ax, self, kind), path, ax)


def _quantile(values: Array, p: float, side: Any) -> float:
    """Beside an infinite value there is nothing to interpolate, so take the safe `side`."""
    with np.errstate(invalid="ignore"):
        found = np.quantile(values, p)
    return float(found if np.isfinite(found) else np.quantile(values, p, method=side))


def _tail(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise ValueError(f"confidence must lie between 0 and 1, such as 0.95, not {confidence!r}.")
    return (1 - confidence) / 2


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Samples(ByOutput[PBox]):
    """The answer of `sample`: a `PBox` for each output."""

    samples: int
    rule: str

    @property
    def error(self) -> float:
        """The largest `error` among the outputs."""
        return max(box.error for box in self.values())

    def realize(self, name: str, side: str, index: int) -> None:
        """Set the parameters to sample `index` and its worst case for an output. Collective."""
        if not isinstance(index, Integral) or not -self.samples <= index < self.samples:
            raise IndexError(f"There is no sample {index!r} among {self.samples}.")
        self._realize(name, side, int(index) % self.samples)

    def write(self, path: PathLike) -> None:
        """Write each output's least and greatest case to a `.pvd` file for ParaView. Collective."""
        cases: list[tuple[str, str, int | None]] = []
        solved = np.delete(np.arange(self.samples), self.unsolved)
        for name, box in self.items() if len(solved) else ():
            cases.append((name, "lower", int(solved[box.lower[solved].argmin()])))
            cases.append((name, "upper", int(solved[box.upper[solved].argmax()])))
        self._model().write(path, cases)

    def plot(self, path: PathLike | None = None, *, kind: str = "cdf") -> Any:
        """Draw every output in one figure, and return the figure."""
        return plots.panels(list(self.values()), lambda ax, box: plots.pbox(ax, box, kind), path)

    def heading(self) -> str:
        return (
            f"P-boxes from {self.samples} samples (rule: {self.rule}, seed: {self.seed}, "
            f"method: {self.method}, {self.solves} full solves)"
        )

    def rows(self) -> list[Row]:
        return [
            {
                "output": name,
                "mean": box.mean,
                "standard error": float(f"{box.mean_error:.2g}"),
                "5 % quantile": box.quantile(0.05),
                "95 % quantile": box.quantile(0.95),
                "model error": float(f"{box.error:.2g}"),
                **self._truncation_of(name),
            }
            for name, box in self.items()
        ]
