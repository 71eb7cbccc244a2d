"""Correlation functions of random fields.

Each is called with two arrays of points, of shapes (n, d) and (m, d), and returns the (n, m)
correlations between them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from .._checks import positive
from .._typing import Array
from ..results.interval import Interval

Kernel = Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Stationary(ABC):
    """A function of the distance r, scaled by `length`: a number, or one for each axis."""

    length: Any
    _metric: ClassVar[str] = "euclidean"

    def __post_init__(self) -> None:
        label = f"{type(self).__name__}: the correlation length"
        if isinstance(self.length, Interval):  # a field turns it into several plain lengths
            positive(self.length.lower, label), positive(self.length.upper, label)
            return
        lengths = tuple(positive(length, label) for length in np.ravel(self.length).tolist())
        object.__setattr__(self, "length", lengths if np.ndim(self.length) else lengths[0])

    @abstractmethod
    def _of_distance(self, r: Array) -> Array: ...

    def __call__(self, x: Array, y: Array) -> Array:
        return self._of_distance(cdist(x / self.length, y / self.length, self._metric))


class Exponential(Stationary):
    """exp(−r), with r the distance scaled by `length`: a number, or one for each axis."""

    def _of_distance(self, r: Array) -> Array:
        return np.exp(-r)


class SeparableExponential(Exponential):
    """exp(−Σ |Δx_k| / l_k), with `length` l a number, or one for each axis."""

    _metric = "cityblock"


class SquaredExponential(Stationary):
    """exp(−r²), with r the distance scaled by `length`: a number, or one for each axis."""

    def _of_distance(self, r: Array) -> Array:
        return np.exp(-(r**2))


@dataclass(frozen=True)
class Matern(Stationary):
    """2^(1−ν)/Γ(ν) · s^ν K_ν(s), with s = √(2ν) r. The smoothness `nu` = 1/2 gives exp(−r)."""

    nu: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if positive(self.nu, "Matern: nu") > 50:
            raise ValueError(
                f"Matern: nu = {self.nu} overflows. Above 50, use its limit, a "
                "SquaredExponential with √2 times the length."
            )

    def _of_distance(self, r: Array) -> Array:
        nu, s = self.nu, np.sqrt(2 * self.nu) * r
        if nu in (0.5, 1.5, 2.5):  # closed forms, many times faster than the Bessel function
            return (1 + (nu > 1) * s + (nu > 2) * s**2 / 3) * np.exp(-s)
        with np.errstate(all="ignore"):
            factor = np.exp((1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(s) - s)
            values = factor * special.kve(nu, s)
        return np.where(np.isfinite(values), values, 1.0)  # the limit at s = 0


def as_kernel(correlation: Any, points: Array, title: str) -> Kernel:
    """Return the correlation in this module's calling convention, checked on some points."""
    if isinstance(correlation, Stationary):
        if np.ndim(correlation.length) and len(correlation.length) != points.shape[1]:
            raise ValueError(
                f"{title}: the correlation has {len(correlation.length)} lengths, but the mesh "
                f"has {points.shape[1]} coordinates. Give one length, or one for each axis."
            )
        return correlation
    if not callable(correlation) or isinstance(correlation, type):
        raise TypeError(
            f"{title}: correlation must be, for example, Exponential(length), or a callable of "
            f"two arrays of points, not {correlation!r}."
        )
    kernel = _adapted(correlation, points, title)
    matrix = kernel(points, points)
    if not np.isfinite(matrix).all():
        raise ValueError(f"{title}: the correlation is NaN or infinite for some pairs of points.")
    if not np.allclose(matrix, matrix.T, atol=1e-8):
        raise ValueError(f"{title}: the correlation is not symmetric in its two points.")
    require_semidefinite(np.linalg.eigvalsh(matrix), title)
    if not np.allclose(np.diag(matrix), 1, atol=1e-6):
        raise ValueError(
            f"{title}: the correlation of a point with itself must be 1, not "
            f"{max(np.diag(matrix), key=lambda c: abs(c - 1)):.6g}. Put the scale into std."
        )
    return kernel


def require_semidefinite(eigenvalues: Array, title: str) -> None:
    """Refuse a correlation with an eigenvalue that is negative beyond round-off."""
    if eigenvalues.min() < -1e-7 * np.abs(eigenvalues).max():
        raise ValueError(
            f"{title}: the correlation is not positive semidefinite: it has the eigenvalue "
            f"{eigenvalues.min():.3g} beside {eigenvalues.max():.3g}. No random field has such a "
            "correlation; use a valid one, such as Exponential or Matern."
        )


def _adapted(function: Any, points: Array, title: str) -> Kernel:
    """Tell from the shape of its answer how a user's function wants its points."""

    def columns(x: Array) -> Array:
        return np.pad(x, ((0, 0), (0, 3 - x.shape[1]))).T

    def pairwise(layout: Callable[[Array], Array]) -> Kernel:
        def kernel(x: Array, y: Array) -> Array:
            pairs = np.repeat(x, len(y), axis=0), np.tile(y, (len(x), 1))
            return np.reshape(function(*map(layout, pairs)), (len(x), len(y)))

        return kernel

    conventions: list[Kernel] = [
        lambda x, y: np.asarray(function(x, y)),
        lambda x, y: np.asarray(function(columns(x), columns(y))),
        pairwise(np.asarray),
        pairwise(columns),
    ]
    x, y = (np.resize(points, (n, points.shape[1])) for n in (5, 7))
    failure = None
    for kernel in conventions:
        try:
            if kernel(x, y).shape == (5, 7):
                return kernel
        except Exception as error:
            failure = failure or error
    raise ValueError(
        f"{title}: the correlation must take points of shapes (n, d) and (m, d) and return "
        f"shape (n, m){f', but it raised {failure!r}' if failure else ''}."
    ) from failure
