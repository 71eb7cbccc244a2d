"""A problem whose outputs are regressions on another's."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import stats

from ..._typing import Array
from ...interfaces import Caution, DerivedProblem, Problem, Traits
from ...parameters.distributions import Distributed
from ...parameters.inputs import Inputs
from ...parameters.meshless import Plain
from ...parameters.sources import Drawing, Intervals, Numbers, Stack


class _Linked(Inputs):
    """Plain stand-ins for a problem's parameters, which set those too.

    They have the same `xi`. A field with an interval in each cell has a single one, which leads
    from one of the `worst_cases` to the other.
    """

    def __init__(self, real: Inputs, worst_cases: tuple[Array, Array]):
        self.plain = [Plain(_source(p), p.name) for p in real.parameters]
        super().__init__(self.plain, real.comm)
        self.real, self._worst_cases = real, worst_cases

    def spread(self, t: Array) -> Array:
        """The real parameters' `t`."""
        found, (low, high) = np.empty(self.real.interval_size), self._worst_cases
        for own, p in zip(self.parameters, self.real.parameters, strict=True):
            k, s = self.real.columns(p), t[self.columns(own)]
            found[k] = low[k] + s * (high[k] - low[k]) if p.cellwise else s
        return found

    def set(self, xi: Array | None, t: Array) -> None:
        super().set(xi, t)
        self.real.set(xi, self.spread(t))

    def choose(self, chosen: bool) -> None:
        self.real.choose(chosen)

    def moved_to(self, comm: MPI.Comm) -> Inputs:
        return self  # the real ones stay where they are

    def reset(self) -> None:
        super().reset()
        self.real.reset()


def _source(p: Any) -> Numbers:
    if isinstance(p, Drawing):
        return p.source
    shares = [Intervals(0, 1, p.title)] * (1 if p.cellwise else p.interval_size)
    return Stack([*[Distributed(stats.norm(), p.title)] * p.random_size, *shares])


class SurrogateProblem(DerivedProblem):
    """What `surrogate` returns: a cheap problem, for any analysis. Collective.

    Attributes:
        original: The problem that it stands for.
        models: The fitted regressor of each output.
        error: Each output's estimated RMS error, over its standard deviation.
        cautions: What was amiss while it was fitted.
        X, y: The inputs and outputs of the runs.
    """

    inputs: _Linked

    def __init__(self, original: Problem, model: Any, worst_cases: tuple[Array, Array]):
        self.original, self._model, self.names = original, model, original.names
        self.inputs = _Linked(original.inputs, worst_cases)
        self.X = np.zeros((0, sum(p.entries for p in self.inputs.parameters)))
        self.y = np.zeros((0, len(self.names)))
        self.models: dict[str, Any] = {}
        self.error: dict[str, float] = {}
        self.notes: list[str] = []
        self.cautions: list[Caution] = []

    def features(self, xi: Array, t: Array) -> Array:
        """The regressors' inputs for rows of coordinates."""
        values = (self.inputs.values(p, xi, t) for p in self.inputs.parameters)
        return np.hstack([np.broadcast_to(x, (len(xi), x.shape[1])) for x in values])

    def learn(self, X: Array, y: Array) -> None:
        """Add runs, and fit all anew."""
        self.X, self.y = np.vstack([self.X, X]), np.vstack([self.y, y])
        for name, column in zip(self.names, self.y.T, strict=True):
            self.models[name] = deepcopy(self._model)
            self.models[name].fit(self.X, column)
        # A regressor that draws its own random numbers would differ between the ranks.
        self.models = self.inputs.comm.bcast(self.models)

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        X = np.hstack([values[p.number] for p in self.inputs.parameters])
        self.solves += count
        return np.column_stack([np.ravel(model.predict(X)) for model in self.models.values()])

    def solve(self) -> dict[str, float]:
        """The predictions at the present values of the stand-in's own parameters."""
        values = {p.number: p.present()[None] for p in self.inputs.plain}
        return dict(zip(self.names, self.batch(values, 1)[0].tolist(), strict=True))

    def traits(self, name: str) -> Traits:
        return Traits.of_blend([self.original.traits(name)])

    def cautions_before(self) -> list[Caution]:
        return [replace(caution, warns=False) for caution in self.cautions]

    def verify(self, xi: Array | None, t: Array) -> dict[str, float]:
        """The original's outputs at one point."""
        self.inputs.set(xi, t)
        return dict(zip(self.names, self.original.outputs_now().tolist(), strict=True))

    def describe(self) -> list[str]:
        errors = ", ".join(f"{name} {error:.2g}" for name, error in self.error.items())
        return [
            f"Estimated on a surrogate of {len(self.X)} runs, whose predictions count as solves. "
            f"Its cross-validated error, over each output's scatter: {errors}.",
            *self.notes,
            *self.original.describe(),
        ]

    def __repr__(self) -> str:
        return "\n".join(self.describe())
