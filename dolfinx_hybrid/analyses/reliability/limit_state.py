"""A failure event as a problem, whose outputs are margins that are negative where it fails."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from ..._typing import Array
from ...interfaces import (
    Branches,
    Correction,
    Decomposition,
    DerivedProblem,
    ErrorEstimate,
    Gradient,
    Problem,
    ReducedModel,
    Traits,
    combined,
)
from ...parameters.base import Parameter
from ...parameters.inputs import Inputs
from ...parameters.meshless import parameter_of
from .events import Event


class LimitState(DerivedProblem):
    """The margin of a system, or with `separate` that of each of its components.

    Its parameters are the problem's, and then those of the limits. A component's margin is
    `weights` · outputs + `sense` · limit, over its `scale`.
    """

    def __init__(self, problem: Problem, failure: Event, separate: bool = False):
        components = failure.components
        self.base = problem
        self.opaque = problem.opaque
        self.vectorized = problem.vectorized
        self.failure = failure
        self.separate = separate
        numbered = tuple(f"{x} (component {k + 1})" for k, x in enumerate(components))
        self.names = numbered if separate else ("margin",)
        self.senses = np.array([component.sense for component in components])
        self.scale = np.ones(len(components))
        self.weights = np.zeros((len(components), len(problem.names)))
        self.limits: dict[int, Parameter] = {}
        self._fixed = np.zeros(len(components))
        for k, component in enumerate(components):
            self.weights[k, self._place(component.name)] -= component.sense
            if isinstance(component.limit, str):
                self.weights[k, self._place(component.limit)] += component.sense
            elif isinstance(component.limit, Real):
                self._fixed[k] = component.sense * float(component.limit)
            else:
                self.limits[k] = parameter_of(
                    component.limit, f"limit {k + 1}, of {component.name}"
                )
                if self.limits[k].cells is not None or self.limits[k].entries != 1:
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
    def solves(self) -> int:
        """Those of the problem."""
        return self.base.solves

    @solves.setter
    def solves(self, count: int) -> None:
        self.base.solves = count

    @property
    def differentiable(self) -> bool:
        return self.base.differentiable

    @property
    def batched(self) -> bool:
        return self.base.batched

    def margins(self, outputs: Array, limits: Mapping[int, Array]) -> Array:
        """The components' margins, from rows of outputs and of the limits by parameter number."""
        margins = outputs @ self.weights.T + self._fixed
        for k, p in self.limits.items():
            margins[:, k] += self.senses[k] * limits[p.number][:, 0]
        return margins / self.scale

    def margins_at(self, outputs: Array, xi: Array, t: Array) -> Array:
        """The same, with the limits at rows of coordinates."""
        limits = {p.number: self.inputs.values(p, xi, t) for p in self.limits.values()}
        return self.margins(outputs, limits)

    def outputs_of(self, margins: Array) -> Array:
        """This problem's outputs, from rows of the components' margins."""
        return margins if self.separate else self.failure.margin(margins)[:, None]

    def governing(self, margins: Array) -> Array:
        """For each row, the component whose margin is the system's."""
        return np.argmax(margins == self.outputs_of(margins), axis=1)

    def solve(self) -> dict[str, float]:
        self._outputs = self.base.outputs_now()
        limits = {p.number: p.present()[None] for p in self.limits.values()}
        self._last = self.margins(self._outputs[None], limits)
        return dict(zip(self.names, self.outputs_of(self._last)[0].tolist(), strict=True))

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        self._last = self.margins(self.base.batch(values, count), values)
        return self.outputs_of(self._last)

    def _component(self, name: str) -> int:
        return self.names.index(name) if self.separate else int(self.governing(self._last)[0])

    def by_limits(self, components: Array) -> Gradient:
        """The derivatives by the limits of one component's margin in each row."""
        parts = []
        for k, p in self.limits.items():
            ranks = 1 if p.mesh is None else self.inputs.comm.size  # each gives its part
            parts.append((self.senses[k] / self.scale[k] / ranks, {p: (components == k)[:, None]}))
        return combined(*parts)

    def gradient(self, name: str, parameters: Sequence[Parameter], sense: int = 0) -> Gradient:
        if self.separate:
            return self._gradient(self._component(name), parameters, sense)
        governing = self.governing(self._last)[:, None]  # of each sample of a batch
        components = np.unique(governing).tolist()
        return combined(
            *((governing == k, self._gradient(k, parameters, sense)) for k in components)
        )

    def _gradient(
        self, k: int, parameters: Sequence[Parameter], sense: int, held: int = -1
    ) -> Gradient:
        """That of a component, as if the output `held` were fixed."""
        parts = [(1.0, self.by_limits(np.array([k])))]
        for j, weight in enumerate(self.weights[k]):
            if weight and j != held:
                own = self.base.gradient(self.base.names[j], parameters, sense * int(weight))
                parts.append((weight / self.scale[k], own))
        return combined(*parts)

    def traits(self, name: str) -> Traits:
        weights = self.weights[[self.names.index(name)]] if self.separate else self.weights
        used = {
            j: self.base.traits(self.base.names[j]) for j in np.flatnonzero(weights.any(axis=0))
        }
        blend = Traits.of_blend(list(used.values()))
        for j, own in used.items():
            if own.branches:
                sense = own.branches.sense * int(weights[:, j][weights[:, j] != 0][0])
                margin = _MarginBranches(self, name, sense)
                return replace(blend, branches=Branches(margin.values, margin.gradient, sense))
        return blend

    def own(self, xi: Array) -> Array:
        """The columns of samples that belong to the problem."""
        return xi[:, : self.base.inputs.random_size]

    def study(self, xi: Array | None) -> Decomposition:
        return _Decomposition(self, xi)


@dataclass(frozen=True)
class _MarginBranches:
    """A margin times `sense`, with each branch of a maximum in the place of that maximum.

    Where the governing component holds no such maximum, the margin is its own single branch.
    """

    state: LimitState
    name: str
    sense: int

    def _maximum(self, k: int) -> tuple[int, Branches | None]:
        base, weights = self.state.base, self.state.weights[k]
        for j in np.flatnonzero(weights):
            branches = base.traits(base.names[j]).branches
            if branches and branches.sense * weights[j] == self.sense:
                return int(j), branches
        return -1, None

    def values(self) -> Array:
        state = self.state
        k = state._component(self.name)
        j, branches = self._maximum(k)
        top = self.sense * state._last[0, k]
        if branches is None:
            return np.full(int(state.inputs.comm.rank == 0), top)
        return top + (branches.values() - branches.sense * state._outputs[j]) / state.scale[k]

    def gradient(self, weights: Array, parameters: Sequence[Parameter]) -> Gradient:
        state = self.state
        k = state._component(self.name)
        j, branches = self._maximum(k)
        parts: list[tuple[float, Gradient]] = [(self.sense, state._gradient(k, parameters, 0, j))]
        if branches:
            parts.append((1 / state.scale[k], branches.gradient(weights, parameters)))
        return combined(*parts)


class _Decomposition(Decomposition):
    def __init__(self, state: LimitState, xi: Array | None):
        self._state = state
        self._xi = xi
        self._base = state.base.study(None if xi is None else state.own(xi))
        super().__init__(self._base.obstacle, self._base.offers_reduction)
        self.no_reduction = self._base.no_reduction
        self.first_format = self._base.first_format

    def extremes(self) -> tuple[Array, Array] | None:
        state = self._state
        signs = np.unique(state.weights[state.weights != 0])
        if len(signs) != 1 or any(p.interval_size for p in state.limits.values()):
            return None
        ends = self._base.extremes()
        return ends and (ends if signs[0] > 0 else ends[::-1])

    def reduce(self, tolerance: float) -> ReducedModel:
        assert self._xi is not None
        return _ReducedMargin(self._state, self._base.reduce(tolerance / _FINER), self._xi)


_FINER = 20  # the margin's tolerance is a share of the scatter, which is less than the outputs


class _ReducedMargin(ReducedModel):
    """The system's margin on the problem's reduced model. What is near the limit is checked."""

    floor = 1.0

    def __init__(self, state: LimitState, base: ReducedModel, xi: Array):
        self._state = state
        self._base = base
        self._columns = slice(state.base.inputs.interval_size)
        self.affordable = base.affordable
        self.basis = base.basis
        self.costs = base.costs
        self.most_vectors = base.most_vectors
        self.resample(xi)

    def resample(self, xi: Array) -> None:
        self._xi = xi
        self._base.resample(self._state.own(xi))

    def start_correcting(self, passes: int) -> None:
        self._base.start_correcting(passes)

    def _margins(self, rows: Array, t: Array) -> tuple[Array, Array]:
        """Those of the components, and the problem's own error indicators."""
        outputs, _, indicators = self._base.solve(rows, t[:, self._columns])
        return self._state.margins_at(outputs, self._xi[rows], t), indicators

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        state = self._state
        margins, indicators = self._margins(rows, t)
        values = state.outputs_of(margins)
        nearness = np.where(np.isinf(indicators), np.inf, -np.abs(values[:, 0]))
        if output is None:
            return values, np.empty((len(rows), 0)), nearness
        governing = state.governing(margins)
        gradient = state.inputs.pullback(self._xi[rows], t, state.by_limits(governing), len(rows))
        weights = (state.weights / state.scale[:, None])[governing]
        t = np.broadcast_to(t, gradient.shape)
        for j in np.flatnonzero(weights.any(axis=0)).tolist():
            own = weights[:, j] != 0
            towards = sense * int(np.sign(weights[own, j][0]))
            part = self._base.evaluate(rows[own], t[own, self._columns], j, towards)[1]
            gradient[own, self._columns] += weights[own, j, None] * part
        return values, gradient, nearness

    def estimate(self, rows: Array, t: Array, wanted: Array) -> ErrorEstimate:
        state = self._state
        margins = self._margins(rows, t)[0]
        values = state.outputs_of(margins)
        near = np.abs(margins - values) < 0.5
        weights = np.abs(state.weights) / state.scale[:, None]
        own = self._base.estimate(rows, t[:, self._columns], near @ weights > 0)
        errors = np.max(near * (own.errors @ weights.T), axis=1, keepdims=True)
        return ErrorEstimate(values, errors, own.corrections)

    def prepare(self, points: Sequence[Array], finer: float = 1.0) -> None:
        self._base.prepare([t[self._columns] for t in points], finer)

    def snapshots(self) -> Array:
        return self._base.snapshots()

    def enrich(self, snapshots: list[Array], corrections: list[Correction], aim: float) -> bool:
        return self._base.enrich(snapshots, corrections, aim / _FINER)
