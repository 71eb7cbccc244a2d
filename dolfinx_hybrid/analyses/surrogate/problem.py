"""A problem whose outputs are regressions on another's."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy import stats
from scipy.spatial import KDTree

from ..._guards import users_code
from ..._identity import Identity, series
from ..._parallel import from_first
from ..._typing import Array
from ...interfaces import Caution, DerivedProblem, Problem, Traits, blaming
from ...parameters.distributions import Distributed
from ...parameters.inputs import Inputs
from ...parameters.meshless import Plain
from ...parameters.sources import Drawing, Intervals, Numbers, Stack
from ..reliability.doubt import extrapolating
from .deviations import Deviations, refitted

_RECENT = 12  # added runs, by whose errors the deviations are judged
_RETUNED = 1.4  # once the runs have grown by this factor


class _Linked(Inputs):
    """Plain stand-ins for a problem's parameters, which set those too.

    They have the same `xi`. A field with an interval in each cell has a single one, which leads
    from one of the `worst_cases` to the other.
    """

    def __init__(self, real: Inputs, worst_cases: tuple[Array, Array]):
        sizes = real.new_random_sizes()
        self._stood_for = [p for p in real.parameters if sizes[p] or p in real.with_intervals]
        self.plain = [Plain(_source(p, sizes[p]), p.name) for p in self._stood_for]
        super().__init__(self.plain, real.comm)
        self.real, self._worst_cases = real, worst_cases

    def spread(self, t: Array) -> Array:
        """The real parameters' `t`."""
        found, (low, high) = np.empty(self.real.interval_size), self._worst_cases
        for own, p in zip(self.parameters, self._stood_for, strict=True):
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


def _source(p: Any, random_size: int) -> Numbers:
    if isinstance(p, Drawing):
        return p.source
    shares = [Intervals(0, 1, p.title)] * (1 if p.cellwise else p.interval_size)
    return Stack([*[Distributed(stats.norm(), p.title)] * random_size, *shares])


class SurrogateProblem(DerivedProblem):
    """What `surrogate` returns: a cheap problem, for any analysis. Collective.

    Attributes:
        original: The problem that it stands for.
        models: The fitted regressor of each output.
        error: Each output's estimated RMS error, over its standard deviation.
        cautions: What was amiss while it was fitted.
        X, y: The inputs and outputs of the runs that were solved.
        unsolved, gaps: The numbers and the inputs of the others.
    """

    inputs: _Linked
    vectorized = True

    def __init__(self, original: Problem, model: Any, worst_cases: tuple[Array, Array]):
        self.original, self._model, self.names = original, model, original.names
        self.inputs = _Linked(original.inputs, worst_cases)
        self.X = np.zeros((0, sum(p.entries for p in self.inputs.parameters)))
        self.y = np.zeros((0, len(self.names)))
        self.unsolved: list[int] = []
        self.gaps = self.X
        self.models: dict[str, Any] = {}
        self.error: dict[str, float] = {}
        self.notes: list[str] = []
        self.cautions: list[Caution] = []
        self.deviations: dict[str, Deviations] = {}
        self._surprises = np.zeros((0, len(self.names)))  # errors, in deviations
        self._tuned_on = 0

    def features(self, xi: Array, t: Array) -> Array:
        """The regressors' inputs for rows of coordinates."""
        values = (self.inputs.values(p, xi, t) for p in self.inputs.parameters)
        return np.hstack([np.broadcast_to(x, (len(xi), x.shape[1])) for x in values])

    def learn(self, X: Array, y: Array, quick: bool = False) -> None:
        """Add runs, with NaN for any that is unsolved, and fit all anew.

        A `quick` fit keeps the hyperparameters that a regressor has tuned on nearly as many runs.
        """
        solved = ~np.isnan(y[:, 0])
        if self.models and solved.any():
            predicted, deviations = self._predicted(X[solved])
            errors = np.abs(predicted - y[solved]) / (
                deviations + 1e-6 * self.y.std(axis=0) + 1e-300
            )
            self._surprises = np.vstack([self._surprises, errors])[-_RECENT:]
        self.unsolved += (len(self.X) + len(self.gaps) + np.flatnonzero(~solved)).tolist()
        self.gaps = np.vstack([self.gaps, X[~solved]])
        self.X, self.y = np.vstack([self.X, X[solved]]), np.vstack([self.y, y[solved]])
        quick &= len(self.X) < _RETUNED * self._tuned_on
        self._tuned_on = self._tuned_on if quick else len(self.X)
        with users_code(self.inputs.comm):
            for name, column in zip(self.names, self.y.T, strict=True):
                self.models[name] = refitted(
                    self.models[name] if quick else self._model, self.X, column
                )
        # A regressor that draws its own random numbers would differ between the ranks.
        self.models = from_first(self.inputs.comm, self.models)
        for name, column in zip(self.names, self.y.T, strict=True):
            self.deviations[name] = Deviations(self.models[name], self.X, column)

    def _predicted(self, X: Array) -> tuple[Array, Array]:
        with users_code(self.inputs.comm), extrapolating():
            outputs = np.column_stack([np.ravel(x.predict(X)) for x in self.models.values()])
            deviations = np.column_stack([own(X) for own in self.deviations.values()])
        return outputs, self.inputs.comm.bcast(deviations)

    @property
    def smooths(self) -> bool:
        """Whether its deviations are the scatter of added runs about a committee's fit."""
        return len(self._surprises) == _RECENT and all(x.floor for x in self.deviations.values())

    def with_deviations(self, xi: Array, t: Array) -> tuple[Array, Array]:
        """Predictions, and standard errors that are widened if the latest runs lay outside them."""
        outputs, deviations = self._predicted(self.features(xi, t))
        if len(self._surprises):
            return outputs, deviations * np.clip(np.quantile(self._surprises, 0.68, axis=0), 1, 10)
        floors = self.inputs.comm.bcast([own.floor for own in self.deviations.values()])
        return outputs, np.hypot(deviations, floors)

    def solvability(self, xi: Array, t: Array) -> Array | None:
        """From 1 at a run that was solved to −1 at one that was not, if there are such."""
        return self._solvability(self.features(xi, t)) if self.unsolved else None

    def _solvability(self, X: Array) -> Array:
        runs = np.vstack([self.X, self.gaps])
        unit = runs.std(axis=0) + 1e-12 * np.abs(runs).max(axis=0) + 1e-300
        solved, unsolved = (KDTree(x / unit).query(X / unit)[0] for x in (self.X, self.gaps))
        return (unsolved - solved) / (unsolved + solved + 1e-300)

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        X = np.hstack([values[p.number] for p in self.inputs.parameters])
        self.solves += count
        if self.unsolved:
            self._require_known(X)
        with users_code(self.inputs.comm):
            return np.column_stack([np.ravel(model.predict(X)) for model in self.models.values()])

    def _require_known(self, X: Array) -> None:
        if (unknown := self._solvability(X) < 0).any():
            raise blaming(ValueError("The surrogate's nearest run could not be solved."), unknown)

    def identity(self) -> Identity:
        runs = {"the surrogate's runs": np.vstack([series(x) for x in (*self.X.T, *self.y.T)])}
        return self.original.identity() | runs

    def recover(self) -> None:
        self.original.recover()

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
