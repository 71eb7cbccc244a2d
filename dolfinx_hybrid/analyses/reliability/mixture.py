"""Densities for importance sampling: mixtures of normals, fitted to samples of a failure."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array

_MOST = 12


@dataclass(frozen=True)
class Mixture:
    """Normal components, each with one scatter `along` its centre and another `across` it."""

    shares: Array
    centres: Array
    along: Array
    across: Array

    @classmethod
    def about(cls, centres: Array, shares: Array) -> "Mixture":
        """Components of unit scatter."""
        return cls(shares / shares.sum(), centres, np.ones(len(shares)), np.ones(len(shares)))

    @classmethod
    def around(cls, x: Array) -> "Mixture":
        """One component about the mean, wide enough to reach these points in every direction."""
        spread = np.full(1, np.sqrt(np.mean(x**2)))
        return cls(np.ones(1), np.zeros((1, x.shape[1])), spread, spread)

    @property
    def axes(self) -> Array:
        """The unit vector towards each centre."""
        moved = self.centres + 1e-100
        return moved / np.linalg.norm(moved, axis=1, keepdims=True)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Independent samples."""
        k = generator.choice(len(self.shares), count, p=self.shares)
        z, axes = generator.standard_normal((count, self.centres.shape[1])), self.axes[k]
        stretch = (self.along - self.across)[k] * np.sum(z * axes, axis=1)
        return self.centres[k] + self.across[k, None] * z + stretch[:, None] * axes

    def squares(self, x: Array) -> tuple[Array, Array]:
        """The squared distances of points from each centre, along and across."""
        reach = x @ self.axes.T
        across = np.maximum(np.sum(x**2, axis=1)[:, None] - reach**2, 0)
        return (reach - np.linalg.norm(self.centres, axis=1)) ** 2, across

    def parts(self, x: Array) -> Array:
        """The logarithm of each component's weighted density, over the standard normal one."""
        along, across = self.squares(x)
        squares = along / self.along**2 + across / self.across**2 - np.sum(x**2, axis=1)[:, None]
        return (
            np.log(self.shares / self.along) - (x.shape[1] - 1) * np.log(self.across) - squares / 2
        )

    def log_weights(self, x: Array) -> Array:
        """The logarithms of the importance weights."""
        return -special.logsumexp(self.parts(x), axis=1)

    def members(self, x: Array) -> Array:
        """How far each point belongs to each component."""
        return special.softmax(self.parts(x), axis=1)

    def joined(self, other: "Mixture", share: float) -> "Mixture":
        """This mixture with a share of another."""
        return Mixture(
            np.r_[(1 - share) * self.shares, share * other.shares],
            np.vstack([self.centres, other.centres]),
            np.r_[self.along, other.along],
            np.r_[self.across, other.across],
        )


def fitted(x: Array, weights: Array, independent: float, generator: np.random.Generator) -> Mixture:
    """Fit weighted points that are worth so many `independent` ones, choosing the size by AIC."""
    weights, size = weights / weights.sum(), x.shape[1]
    centres, best, score = (weights @ x)[None], None, -np.inf
    for count in range(1, _MOST + 1):
        mixture = _expectation_maximisation(x, weights, centres)
        found = -independent * weights @ mixture.log_weights(x) - 0.7 * count * (size + 1)
        if found > score:
            best, score = mixture, found
        elif best and count > len(best.shares) + 2:
            break
        distances = np.add(*mixture.squares(x)).min(axis=1)
        chances = weights * distances**2 + 1e-300
        centres = np.vstack(
            [mixture.centres, x[generator.choice(len(x), p=chances / chances.sum())]]
        )
    assert best
    return _with_scatter(best, x, weights, 0.75 if size >= 20 and independent > size else 1.0)


def _with_scatter(mixture: Mixture, x: Array, weights: Array, narrowest: float) -> Mixture:
    members = weights[:, None] * mixture.members(x) + 1e-300
    along, across = (np.sum(members * s, axis=0) / members.sum(axis=0) for s in mixture.squares(x))
    # A density much narrower than the normal one gives weights of unbounded variance, and one
    # fitted to few points is too narrow.
    across = np.sqrt(across / max(x.shape[1] - 1, 1))
    across = np.maximum(np.where(across > 1.15, 1.2 * across, across), narrowest)
    shares = 0.8 * mixture.shares + 0.2 / len(mixture.shares)
    return Mixture(shares, mixture.centres, np.maximum(np.sqrt(along), 0.8), across)


def _expectation_maximisation(x: Array, weights: Array, centres: Array) -> Mixture:
    mixture = Mixture.about(centres, np.ones(len(centres)))
    for _ in range(8):
        members = weights[:, None] * mixture.members(x) + 1e-300
        mixture = Mixture.about(members.T @ x / members.sum(axis=0)[:, None], members.sum(axis=0))
    return mixture


def explored(failures: Array, x: Array, margins: Array, generator: np.random.Generator) -> Mixture:
    """Fit the failures of a subset simulation, with the help of all the points `x` that it saw."""
    if whole := _aligned(failures, x, margins):
        return whole
    mixture = fitted(failures, np.ones(len(failures)), 60, generator)
    near = margins < np.quantile(margins, 0.9)
    x, margins = x[near], margins[near]
    owners, homes = (np.argmax(points @ mixture.axes.T, axis=1) for points in (failures, x))
    for k in np.unique(owners):
        if one := _aligned(failures[owners == k], x[homes == k], margins[homes == k]):
            mixture.centres[k], mixture.across[k] = one.centres[0], 1.0
    return mixture


def _aligned(failures: Array, x: Array, margins: Array) -> Mixture | None:
    """In many dimensions, one component down the margin's slope, if a regression explains that.

    A mean of few failures is off in every dimension, and weights grow exponentially with that.
    """
    size, centre = x.shape[1], failures.mean(axis=0)
    if size < 6 or len(x) < 3 * size:
        return None
    design = np.c_[x, np.ones(len(x)), np.sum(x**2, axis=1)]
    coefficients = np.linalg.lstsq(design, margins)[0]
    slope, bend = coefficients[:size], coefficients[-1]
    explained = np.var(margins - design @ coefficients) < 0.05 * np.var(margins)
    # A margin that falls with the radius fails in all directions.
    if not explained or slope @ centre >= 0 or -bend > 0.02 * np.linalg.norm(slope):
        return None
    one = Mixture.about(slope[None] * (slope @ centre) / (slope @ slope), np.ones(1))
    narrows = bend > 0.02 * np.linalg.norm(slope) and size >= 20
    return _with_scatter(one, failures, np.ones(len(failures)), 0.75 if narrows else 1.0)
