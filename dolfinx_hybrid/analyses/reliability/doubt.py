"""How far a surrogate's own error can move a failure probability. All is collective."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..._typing import Array
from ...interfaces import Approximation
from ...propagation.full_order import FullOrderModel
from ...search.local import Goal
from .margins import Margins
from .subset import Chains, Estimate

DEVIATIONS = 2.0  # by which the predictions are moved towards failure, and towards safety
_TOLERABLE = 0.4  # of the probability: the samples that are expected to be misjudged
_EDGE, _STEEP = 0.4, 5.0  # the solvability that is in doubt, and the margin at a solved run
_FEWEST = 10  # samples, from which a share is taken


@contextmanager
def extrapolating() -> Iterator[None]:
    """Let the block predict far from the runs, on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside the training range")
        yield


@dataclass(frozen=True)
class Doubt:
    """Samples that may fail.

    Attributes:
        found: Their probability, and their `xi`.
        t: Their worst cases.
        margins: Those that are predicted, and then those moved towards failure and towards safety.
    """

    found: Estimate
    t: Array
    margins: Array

    @property
    def shares(self) -> Array:
        """Those that fail surely, and as predicted."""
        return np.mean(self.margins[[2, 0]] < 0, axis=1)

    @property
    def chances(self) -> Array:
        """Each sample's, of being misjudged."""
        predicted, worse, better = self.margins
        return special.ndtr(-2 * DEVIATIONS * np.abs(predicted) / (better - worse + 1e-300))

    @property
    def tolerable(self) -> bool:
        """Whether few are, beside the failures. Errors of both signs cancel in part."""
        return bool(self.chances.mean() <= _TOLERABLE * self.shares[1])

    @property
    def unsmoothed(self) -> float:
        """The factor on the probability if the deviations are scatter that the fit has lost."""
        if not self.tolerable or self.shares[1] * len(self.t) < _FEWEST:
            return 1.0
        chances = np.where(self.margins[0] < 0, 1 - self.chances, self.chances)
        return float(chances.mean() / self.shares[1])

    def around(self, probability: float) -> tuple[float, float]:
        """The least and the greatest probability, given an estimate of the predicted one."""
        surely, predicted = self.shares
        if predicted * len(self.t) < _FEWEST:
            return 0.0, max(probability, self.found.probability)
        return probability * surely / predicted, min(1.0, probability / predicted)


class DoubtfulMargin:
    """The margin of a limit state on a surrogate, at each sample's least (−1) or greatest (1)."""

    def __init__(self, margins: Margins, sense: int):
        self._state, self._sense = margins.state, sense
        self._finder = margins.side(sense)

    def worst(self, xi: Array) -> Array:
        """The `t` of each sample."""
        if not self._state.inputs.interval_count:
            return np.zeros((len(xi), 0))
        model = FullOrderModel(self._state, xi)
        with model.tolerating(True):
            return self._finder.worst(model, np.arange(len(xi)), Goal(0, self._sense))

    def at(self, xi: Array, t: Array) -> Array:
        """See `Doubt.margins`."""
        state, cheap = self._state, self._state.base
        own = t[:, : cheap.inputs.interval_size]
        assert isinstance(cheap, Approximation)
        outputs, deviations = cheap.with_deviations(state.own(xi), own)
        margins = state.margins_at(outputs, xi, t)
        moves = DEVIATIONS * np.sqrt(deviations**2 @ state.weights.T**2) / state.scale
        found = state.failure.margin(np.array([margins, margins - moves, margins + moves]))
        if (solvable := cheap.solvability(state.own(xi), own)) is None:
            return found
        # What cannot be solved fails for the upper probability, and is safe for the lower.
        edge = -self._sense * solvable + _EDGE * np.array([[0], [-1], [1]])
        return (np.minimum if self._sense < 0 else np.maximum)(found, _STEEP * edge)

    def sampled(self, count: int, generator: np.random.Generator) -> Doubt:
        """By subset simulation with so many samples a level."""
        chains = Chains(lambda xi: self.at(xi, self.worst(xi))[1], generator)
        found = chains.run(count, self._state.inputs.random_size)
        if found.seen:  # the last level's failures may be few, and alike
            x = found.points[generator.permutation(len(found.points))][
                np.arange(count) % len(found.points)
            ]
            for _ in range(3):
                x = chains.move(x, np.full(count, -1.0), -1e-300)[0]
            found = Estimate(found.probability, found.error, x, found.method)
        t = self.worst(found.points)
        return Doubt(found, t, self.at(found.points, t))
