"""A failure event as a problem, whose outputs are margins that are negative where it fails."""

from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from ..._typing import Array
from ...parameters.inputs import Inputs
from ...parameters.plain import parameter_of
from ...problems.base import Problem, ReducedModel, Study
from .events import Event


class LimitState(Problem):
    """The margin of a system, or with `separate` that of each of its components.

    Its parameters are the problem's, and then those of the limits. A component's margin is
    `weights` · outputs + `sense` · limit, over its `scale`.
    """

    def __init__(self, problem: Problem, failure: Event, separate: bool = False):
        self.base, self.failure, self.separate = problem, failure, separate
        self.differentiable, components = problem.differentiable, failure.components
        self.names = (
            tuple(f"{x} (component {k + 1})" for k, x in enumerate(components))
            if separate
            else ("margin",)
        )
        self.senses = np.array([component.sense for component in components])
        self.scale, self._fixed = np.ones(len(components)), np.zeros(len(components))
        self.weights = np.zeros((len(components), len(problem.names)))
        self.limits: dict[int, Any] = {}
        for k, component in enumerate(components):
            self.weights[k, self._place(component.name)] -= component.sense
            if isinstance(component.limit, str):
                self.weights[k, self._place(component.limit)] += component.sense
            elif isinstance(component.limit, Real):
                self._fixed[k] = component.sense * float(component.limit)
            else:
                self.limits[k] = p = parameter_of(
                    component.limit, f"limit {k + 1}, of {component.name}"
                )
                if p.cells is not None or p.entries != 1:
                    raise ValueError(f"The limit of {component.name!r} must be one number.")
        self.inputs = Inputs(
            [*problem.inputs.parameters, *self.limits.values()], problem.inputs.comm
        )

    def only(self, k: int) -> "LimitState":
        """The margin of one component, in the coordinates of the whole system."""
        one = copy(self)
        one.failure = self.failure.components[k]
        one.senses, one.scale, one._fixed, one.weights = (
            x[[k]] for x in (self.senses, self.scale, self._fixed, self.weights)
        )
        one.limits = {0: self.limits[k]} if k in self.limits else {}
        return one

    def _place(self, name: str) -> int:
        if name not in self.base.names:
            raise ValueError(
                f"The failure event names the unknown output {name!r}. The outputs are "
                f"{', '.join(self.base.names)}."
            )
        return self.base.names.index(name)

    @property
    def solves(self) -> int:  # type: ignore[override]
        """Those of the problem."""
        return self.base.solves

    def margins(self, outputs: Array, limits: Mapping[int, Array]) -> Array:
        """The components' margins, from rows of outputs and of the limits by parameter number."""
        margins = outputs @ self.weights.T + self._fixed
        for k, p in self.limits.items():
            margins[:, k] += self.senses[k] * limits[p.number][:, 0]
        return margins / self.scale

    def outputs_of(self, margins: Array) -> Array:
        """This problem's outputs, from rows of the components' margins."""
        return margins if self.separate else self.failure.margin(margins)[:, None]

    def governing(self, margins: Array) -> Array:
        """For each row, the component whose margin is the system's."""
        return np.argmax(margins == self.outputs_of(margins), axis=1)

    def solve(self) -> dict[str, float]:
        outputs = np.array([list(self.base.solve().values())])
        limits = {p.number: p.present()[None] for p in self.limits.values()}
        self._last = self.margins(outputs, limits)
        return dict(zip(self.names, self.outputs_of(self._last)[0].tolist(), strict=True))

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        return self.outputs_of(self.margins(self.base.batch(values, count), values))

    def gradient(self, name: str, parameters: Sequence[Any], sense: int = 0) -> dict[Any, Array]:
        k = self.names.index(name) if self.separate else int(self.governing(self._last)[0])
        found = {}
        if k in self.limits:
            share = self.senses[k] / self.scale[k] / self.inputs.comm.size
            found[self.limits[k]] = np.full((1, 1), share)
        for j in np.flatnonzero(self.weights[k]):
            weight = self.weights[k, j]
            for p, part in self.base.gradient(
                self.base.names[j], parameters, sense * int(weight)
            ).items():
                found[p] = found.get(p, 0) + weight / self.scale[k] * part
        return found

    def own(self, xi: Array) -> Array:
        """The columns of samples that belong to the problem."""
        return xi[:, : self.base.inputs.random_size]

    def study(self, xi: Array | None) -> Study:
        return _Study(self, xi)


class _Study(Study):
    def __init__(self, state: LimitState, xi: Array | None):
        self._state, self._xi = state, xi
        self._base = state.base.study(None if xi is None else state.own(xi))
        super().__init__(self._base.obstacle, self._base.offers_reduction)

    def extremes(self) -> tuple[Array, Array] | None:
        state = self._state
        signs = np.unique(state.weights[state.weights != 0])
        if len(signs) != 1 or any(p.interval_size for p in state.limits.values()):
            return None
        ends = self._base.extremes()
        return ends and (ends if signs[0] > 0 else ends[::-1])

    def reduce(self, tolerance: float) -> ReducedModel:
        assert self._xi is not None
        # The margin's tolerance is a share of the scatter, which is less than the outputs.
        return _Reduced(self._state, self._base.reduce(tolerance / 20), self._xi)


class _Reduced(ReducedModel):
    """The system's margin on the problem's reduced model. It doubts what is near the limit most."""

    floor = 1.0

    def __init__(self, state: LimitState, base: ReducedModel, xi: Array):
        self._state, self._base, self.affordable = state, base, base.affordable
        self.basis, self._columns = base.basis, slice(state.base.inputs.interval_size)
        self.resample(xi)

    def project(self) -> None:
        self._base.project()

    @property
    def corrections(self) -> list[Any]:  # type: ignore[override]
        return self._base.corrections

    def resample(self, xi: Array) -> None:
        self._xi, self.doubt = xi, np.full(len(xi), -np.inf)
        self._base.resample(self._state.own(xi))

    def _margins(self, rows: Array, t: Array, outputs: Array) -> Array:
        state = self._state
        limits = {
            p.number: state.inputs.values(p, self._xi[rows], t) for p in state.limits.values()
        }
        return state.margins(outputs, limits)

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        state, inputs = self._state, self._state.inputs
        margins = self._margins(rows, t, self._base.evaluate(rows, t[:, self._columns])[0])
        values = state.outputs_of(margins)
        self.doubt[rows] = np.maximum(self.doubt[rows], -np.abs(values[:, 0]))
        if output is None:
            return values, np.empty((len(rows), 0))
        governing = state.governing(margins)
        by_limit: dict[Any, Array] = {}
        for k, p in state.limits.items():
            share = (governing == k)[:, None] * state.senses[k] / state.scale[k] / inputs.comm.size
            by_limit[p] = by_limit.get(p, 0) + share
        slope = inputs.pullback(self._xi[rows], t, by_limit, len(rows))
        weights = (state.weights / state.scale[:, None])[governing]
        t = np.broadcast_to(t, slope.shape)
        for j in np.flatnonzero(weights.any(axis=0)).tolist():
            own = weights[:, j] != 0
            part = self._base.evaluate(
                rows[own], t[own, self._columns], j, sense * int(np.sign(weights[own, j][0]))
            )[1]
            slope[own, self._columns] += weights[own, j, None] * part
        return values, slope

    def estimate(self, rows: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        state, own = self._state, t[:, self._columns]
        margins = self._margins(rows, t, self._base.evaluate(rows, own)[0])
        values = state.outputs_of(margins)
        near, weights = np.abs(margins - values) < 0.5, np.abs(state.weights) / state.scale[:, None]
        errors = self._base.estimate(rows, own, near @ weights > 0)[1]
        return values, np.max(near * (errors @ weights.T), axis=1, keepdims=True)

    def prepare(self, patterns: Sequence[Array]) -> None:
        self._base.prepare([t[self._columns] for t in patterns])

    def remember(self) -> None:
        self._base.remember()

    def enrich(self, tolerance: float) -> bool:
        return self._base.enrich(tolerance / 20)
