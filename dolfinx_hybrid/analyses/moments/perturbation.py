"""Statistics from a Taylor expansion about the means of the random inputs.

The inputs are written as their means plus a matrix times η, of zero mean and unit covariance. With
g and H an output's gradient and Hessian by η, its variance is gᵀg to first order. The gradient of
that by the intervals is a difference along g, so it costs the same however many they are.
"""

import numpy as np

from ..._typing import Array
from ...interfaces import ONE, Problem
from ...propagation.full_order import FullOrderModel
from .objectives import Statistics

_STEP = 1e-3
_LONG_STEP = 2e-2  # for second differences
_ROUND_OFF = 2e-15  # the share of an output by which two solves may differ for no reason


class FirstOrder(Statistics):
    """The value at the means, and the covariance of the linear terms."""

    def __init__(self, problem: Problem):
        super().__init__(problem)
        self._inputs, self._outputs = problem.inputs.standardised(), range(self.count)
        self._origin = np.zeros(problem.inputs.random_size)
        self._centre = self._model(self._origin)
        self.effort = 0 if problem.differentiable else 25

    def _model(self, *points: Array) -> FullOrderModel:
        return FullOrderModel(self.problem, np.array(points), self._inputs)

    def _moments(self, t: Array, kept: dict) -> tuple[Array, Array]:
        kept["value"], g = self._centre.random_gradients(0, t, self._outputs)
        kept["g"] = g = self._cleared(g, kept["value"] / _STEP)
        return kept["value"], g @ g.T

    def _cleared(self, differences: Array, sizes: Array) -> Array:
        """Zeros for each output's differences if they are round-off, which a search would chase."""
        if self.problem.differentiable:
            return differences
        real = np.abs(differences.T) > _ROUND_OFF * np.abs(sizes)
        return (differences.T * real.reshape(-1, self.count).any(axis=0)).T

    def _slopes(self, model: FullOrderModel, t: Array, outputs: range | list[int]) -> Array:
        return np.vstack([model.evaluate(ONE, t[None], k)[1] for k in outputs])

    def _mean_slope(self, t: Array, kept: dict, i: int) -> Array:
        if ("mean", i) not in kept:
            kept["mean", i] = self._slopes(self._centre, t, [i])[0]
        return kept["mean", i]

    def _joint_slope(self, t: Array, kept: dict, i: int, j: int) -> Array:
        if (i, j) not in kept:
            size, here = np.linalg.norm(kept["g"][j]), FirstOrder._mean_slope(self, t, kept, i)
            moved = (
                self._slopes(self._model(_STEP * kept["g"][j] / size), t, [i])[0] if size else here
            )
            kept[i, j] = (moved - here) * size / _STEP
        return kept[i, j]

    def _predicted(self, kept: dict, eta: Array) -> Array:
        return kept["value"] + eta @ kept["g"].T

    def misfit(self, t: Array, output: int) -> float:
        """The expansion's error one standard deviation out, over the output's own."""
        variance = self.evaluate(ONE, t[None])[0][0, self.count + output]
        kept = self._kept(t)
        g = kept["g"][output]
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (2, len(g)))
        eta = np.vstack([g / (np.linalg.norm(g) or 1), signs])
        eta = np.vstack([eta, -eta])
        try:
            values = self._model(*eta).evaluate(np.arange(len(eta)), t[None])[0][:, output]
        except (ValueError, RuntimeError):  # a model that fails so near is far from its expansion
            return np.inf
        error = np.sqrt(np.mean((values - self._predicted(kept, eta)[:, output]) ** 2))
        return float(error / (np.sqrt(variance) + 1e-8 * np.abs(kept["value"]).max() + 1e-300))


class SecondOrder(FirstOrder):
    """The moments of the quadratic expansion, from two more solves for each random number."""

    def _axes(self) -> list[tuple[FullOrderModel, FullOrderModel]]:
        steps = _LONG_STEP * np.eye(len(self._origin))
        return [(self._model(step), self._model(-step)) for step in steps]

    def _moments(self, t: Array, kept: dict) -> tuple[Array, Array]:
        mean, covariance = super()._moments(t, kept)
        g = kept["g"]
        H = np.zeros((*g.shape, g.shape[1]))
        for k, pair in enumerate(self._axes()):
            ahead, behind = (model.random_gradients(0, t, self._outputs)[1] for model in pair)
            H[:, k] = (ahead - behind) / (2 * _LONG_STEP)
        kept["H"] = H = self._cleared((H + H.mT) / 2, kept["value"] / (_STEP * _LONG_STEP))
        covariance = covariance + np.einsum("iab,jab->ij", H, H) / 2
        excess = np.array([self._inputs.excess(t, g[k], H[k]) for k in self._outputs])
        for i, j in self.pairs:
            both = self._inputs.excess(t, g[i] + g[j], H[i] + H[j]) if i != j else 4 * excess[i]
            covariance[i, j] += (both - excess[i] - excess[j]) / 2
        return mean + np.einsum("iaa->i", H) / 2, covariance

    def _bends(self, t: Array, kept: dict, i: int) -> Array:
        """The gradients of the Hessian's diagonal, which are enough to steer a search."""
        if ("bends", i) not in kept:
            here = FirstOrder._mean_slope(self, t, kept, i)
            rows = [
                sum(self._slopes(x, t, [i])[0] for x in pair) - 2 * here for pair in self._axes()
            ]
            kept["bends", i] = np.reshape(rows, (len(rows), len(t))) / _LONG_STEP**2
        return kept["bends", i]

    def _mean_slope(self, t: Array, kept: dict, i: int) -> Array:
        return super()._mean_slope(t, kept, i) + self._bends(t, kept, i).sum(axis=0) / 2

    def _joint_slope(self, t: Array, kept: dict, i: int, j: int) -> Array:
        return (
            super()._joint_slope(t, kept, i, j)
            + np.diag(kept["H"][j]) @ self._bends(t, kept, i) / 2
        )

    def _predicted(self, kept: dict, eta: Array) -> Array:
        return super()._predicted(kept, eta) + np.einsum("na,iab,nb->ni", eta, kept["H"], eta) / 2
