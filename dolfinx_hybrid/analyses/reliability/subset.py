"""Subset simulation: a rare event as a chain of likelier ones, in standard normal space."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._typing import Array

Margin = Callable[[Array], Array]

LONG = 1000  # from so many numbers on, as of a whole field, failures alone show no direction
_SHARE = 0.125  # of a level's samples, which seed the next
_LEAST = 1e-40


@dataclass(frozen=True)
class Estimate:
    """A probability, its standard error, and samples of the failure, or of the nearest to it.

    Where no failure was `seen`, the probability is the least that the method could have told from
    zero, and `safe_samples` of its samples were independent.
    """

    probability: float
    error: float
    points: Array
    method: str
    seen: bool = True
    safe_samples: int = 0

    @property
    def cov(self) -> float:
        """The coefficient of variation."""
        return self.error / self.probability


def unseen(count: int) -> float:
    """The upper limit, at 95 % confidence, of a probability that so many samples all missed."""
    return float(-np.expm1(np.log(0.05) / count))


class Chains:
    """Markov chains that keep the standard normal distribution, below a level of the margin.

    Attributes:
        visited: Points with their margins, from the first level and the latest ones.
    """

    def __init__(self, margin: Margin, generator: np.random.Generator):
        self._margin, self._generator, self._step = margin, generator, 0.6
        self.visited: list[tuple[Array, Array]] = []

    def move(self, x: Array, g: Array, level: float) -> tuple[Array, Array]:
        """One step of every chain, by preconditioned Crank-Nicolson proposals."""
        trial = np.sqrt(1 - self._step**2) * x + self._step * self._generator.standard_normal(
            x.shape
        )
        values = self._margin(trial)
        if len(trial[0]) <= LONG:
            self.visited = [
                *self.visited[:1],
                *self.visited[1:][-30:],
                (trial[:2000], values[:2000]),
            ]
        taken = values <= level
        self._step = min(1.0, self._step * np.exp(taken.mean() - 0.4))
        return np.where(taken[:, None], trial, x), np.where(taken, values, g)

    def run(self, count: int, size: int) -> Estimate:
        """Estimate P(margin < 0) with `count` samples in each level.

        The error comes from how unevenly the last samples descend from the first, which counts the
        correlation within and between levels.
        """
        x = self._generator.standard_normal((count, size))
        g, roots, probability, self._step = self._margin(x), np.arange(count), 1.0, 0.6
        self.visited = [(x[:2000], g[:2000])]
        while (level := np.quantile(g, _SHARE, method="lower")) >= 0 and probability > _LEAST:
            # On a plateau of the margin, only what lies below it makes progress.
            seeds = np.flatnonzero(g <= level if np.mean(g <= level) < 0.6 else g < level)
            if not len(seeds):
                break
            level, probability = g[seeds].max(), probability * len(seeds) / len(g)
            states = [(x[seeds], g[seeds])]
            for _ in range(max(2, round(count / len(seeds))) - 1):
                states.append(self.move(*states[-1], level))
            x, g = (np.concatenate(parts) for parts in zip(*states, strict=True))
            roots = np.tile(roots[seeds], len(states))
        failed = g < 0
        if not failed.any():
            limit = probability * unseen(len(g) if probability == 1 else len(g) // 8)
            return Estimate(limit, 0.0, x[np.argsort(g)[:200]], "subset simulation", False, count)
        shares = np.bincount(roots[failed], minlength=count) / failed.sum()
        probability *= failed.mean()
        error = probability * np.sqrt(np.sum((shares - 1 / count) ** 2))
        return Estimate(probability, float(error), x[failed], "subset simulation")
