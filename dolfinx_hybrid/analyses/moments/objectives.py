"""Means and covariances of a problem's outputs, as functions of the intervals."""

from abc import abstractmethod
from itertools import combinations

import numpy as np

from ..._parallel import everywhere
from ..._typing import Array
from ...interfaces import Model, Objective, Problem
from ...propagation.evaluator import Evaluator


class Unbounded(Exception):
    """The moments may have any value, as the samples of the numbers `args[0]` are unsolved."""


class Statistics(Objective):
    """A model whose outputs are the means, the variances, and then the covariances of pairs."""

    def __init__(self, problem: Problem):
        self.problem, self.count = problem, len(problem.names)
        outputs = range(self.count)
        self.pairs = [*zip(outputs, outputs, strict=True), *combinations(outputs, 2)]
        self.names = [str(k) for k in range(self.count + len(self.pairs))]
        self._known: list[tuple[Array, dict]] = []

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        kept = self._kept(t[0])
        if "values" not in kept:
            mean, covariance = self._moments(t[0], kept)
            kept["values"] = np.r_[mean, [covariance[pair] for pair in self.pairs]]
        if output is None or not self.problem.inputs.interval_count:
            return kept["values"][None].copy(), np.empty((1, 0))
        if output < self.count:
            return kept["values"][None].copy(), self._mean_slope(t[0], kept, output)[None]
        i, j = self.pairs[output - self.count]
        slope = self._joint_slope(t[0], kept, i, j) + self._joint_slope(t[0], kept, j, i)
        return kept["values"][None].copy(), slope[None]

    def _kept(self, t: Array) -> dict:
        """What is known at a point. Many searches end on the same few corners."""
        for point, kept in self._known:
            if everywhere(self.problem.inputs.comm, np.array_equal(point, t)):
                return kept
        self._known = [(t.copy(), {}), *self._known[:15]]
        return self._known[0][1]

    @abstractmethod
    def _moments(self, t: Array, kept: dict) -> tuple[Array, Array]:
        """The means and the covariance matrix. What the slopes need goes into `kept`."""

    @abstractmethod
    def _mean_slope(self, t: Array, kept: dict, i: int) -> Array:
        """The gradient of a mean."""

    @abstractmethod
    def _joint_slope(self, t: Array, kept: dict, i: int, j: int) -> Array:
        """The covariance of output i's gradient with output j."""


class Integrated(Statistics):
    """Statistics as weighted sums over the nodes `xi`.

    Args:
        checked: Whether a reduced model is checked at every point of the intervals.
    """

    def __init__(self, evaluator: Evaluator, xi: Array, weights: Array, checked: bool):
        super().__init__(evaluator.problem)
        self.evaluator, self._xi, self._weights, self._checked = evaluator, xi, weights, checked
        self.effort = 0 if self.problem.differentiable else 25

    def _moments(self, t: Array, kept: dict) -> tuple[Array, Array]:
        kept["samples"] = values = self.evaluator.at(self._xi, t, self._checked)
        if not np.isfinite(values).all():
            raise Unbounded(np.flatnonzero(np.isinf(values[:, 0])))
        mean = values[0] + self._weights @ (values - values[0])
        kept["weighted"] = self._weights[:, None] * np.c_[values - mean, np.ones(len(values))]
        return mean, kept["weighted"][:, :-1].T @ (values - mean)

    def samples(self, t: Array) -> Array:
        """The outputs at all nodes, for a point that was evaluated lately."""
        return self._kept(t)["samples"]

    def trends(self, t: Array) -> Array:
        """Each output's covariance with `xi`, one row each, likewise."""
        return self._kept(t)["weighted"][:, :-1].T @ self._xi

    def _sums(self, t: Array, kept: dict, i: int) -> Array:
        if i not in kept:

            def slopes(model: Model, rows: Array) -> Array:
                return kept["weighted"][rows].T @ model.evaluate(rows, t[None], i)[1]

            rows = np.arange(len(self._xi))
            kept[i] = self.evaluator.sum(f"slopes {i}", self._xi, t, rows, slopes)
        return kept[i]

    def _mean_slope(self, t: Array, kept: dict, i: int) -> Array:
        return self._sums(t, kept, i)[-1]

    def _joint_slope(self, t: Array, kept: dict, i: int, j: int) -> Array:
        return self._sums(t, kept, i)[j]
