"""Maximum-likelihood fits of eight families of distributions, and their ranking."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from .._checks import one_of
from .._typing import Array
from .table import Row, as_text

CRITERIA = ("log_likelihood", "aic", "bic", "ks", "ad")


@dataclass(frozen=True)
class Fit:
    """One family fitted to a sample.

    Attributes:
        family: Its name.
        distribution: A frozen scipy.stats distribution, or None if the family has only positive
            values and the sample does not. Such a fit scores worst on every criterion.
        log_likelihood, aic, bic: The likelihood and the two information criteria.
        ks, ad: The Kolmogorov-Smirnov and Anderson-Darling statistics.
    """

    family: str
    distribution: Any = None
    log_likelihood: float = -np.inf
    aic: float = np.inf
    bic: float = np.inf
    ks: float = np.inf
    ad: float = np.inf


@dataclass(frozen=True, repr=False)
class Fits:
    """The fits to the lower and to the upper bound, each with the best first."""

    lower: tuple[Fit, ...]
    upper: tuple[Fit, ...]

    def __repr__(self) -> str:
        rows: list[Row] = [
            {"bound": side, "family": fit.family} | {key: getattr(fit, key) for key in CRITERIA}
            for side, fits in (("lower", self.lower), ("upper", self.upper))
            for fit in fits
        ]
        return as_text(rows)


def _location_scale(family: Any, x: Array) -> tuple[float, float]:
    """Fit in standard units, where the optimiser's tolerances hold whatever the user's units."""
    location, scale = family.fit((x - x.mean()) / x.std())
    return x.mean() + x.std() * location, x.std() * scale


def _through_logarithm(family: Any, of_logarithm: Any, x: Array) -> Any:
    location, scale = _location_scale(of_logarithm, np.log(x))
    return family(1 / scale, scale=np.exp(location))


def _gamma(x: Array) -> Any:
    shape = (x.mean() / x.std()) ** 2
    if shape < 1e6:  # above that the likelihood equation drowns in round-off, and agrees anyway
        shape = stats.gamma.fit(x / x.mean(), floc=0)[0]
    return stats.gamma(shape, scale=x.mean() / shape)


# For each family: its number of parameters, whether it needs positive data, and its fit.
_FAMILIES: dict[str, tuple[int, bool, Callable[[Array], Any]]] = {
    "normal": (2, False, lambda x: stats.norm(x.mean(), x.std())),
    "lognormal": (2, True, lambda x: stats.lognorm(np.log(x).std(), scale=stats.gmean(x))),
    "gamma": (2, True, _gamma),
    "gumbel": (2, False, lambda x: stats.gumbel_r(*_location_scale(stats.gumbel_r, x))),
    "logistic": (2, False, lambda x: stats.logistic(*_location_scale(stats.logistic, x))),
    "log-logistic": (2, True, lambda x: _through_logarithm(stats.fisk, stats.logistic, x)),
    "weibull": (2, True, lambda x: _through_logarithm(stats.weibull_min, stats.gumbel_l, x)),
    "rayleigh": (1, True, lambda x: stats.rayleigh(scale=np.sqrt(np.mean(x**2) / 2))),
}


def ranked(sample: Array, criterion: str = "aic") -> tuple[Fit, ...]:
    """Fit every family to the sample, and put the best first."""
    sign = -1 if one_of(criterion, CRITERIA, "criterion") == "log_likelihood" else 1
    fits = (_fit(family, np.sort(sample)) for family in _FAMILIES)
    return tuple(sorted(fits, key=lambda fit: sign * getattr(fit, criterion)))


def _fit(family: str, x: Array) -> Fit:
    count, positive, fitted = _FAMILIES[family]
    if positive and x[0] <= 0:
        return Fit(family)
    distribution, n = fitted(x), len(x)
    with np.errstate(all="ignore"):  # a poor family underflows in its tails
        likelihood = float(distribution.logpdf(x).sum())
        tails = distribution.logcdf(x) + distribution.logsf(x)[::-1]
        ks = float(stats.ks_1samp(x, distribution.cdf, method="asymp").statistic)
    return Fit(
        family,
        distribution,
        likelihood,
        aic=2 * count - 2 * likelihood,
        bic=float(count * np.log(n) - 2 * likelihood),
        ks=ks,
        ad=float(-n - np.arange(1, 2 * n, 2) @ tails / n),
    )
