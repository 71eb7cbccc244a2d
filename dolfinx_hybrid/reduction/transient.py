"""A motion in time on a reduced basis, by the full model's own steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._costs import Effort
from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import affine_factors, affine_gradient
from ..interfaces import Gradient, Unpromising, combined, stacked
from ..outputs.series import Readings
from ..parameters.base import Parameter
from ..parameters.inputs import Inputs
from ..solvers.scheme import Multipliers, Scheme, State, StepMatrices
from .batch import Batch
from .curved_series import CurvedSeries
from .dynamic import DynamicEquations
from .modes import DynamicForms, Modes, Motion, Slopes


@dataclass(frozen=True)
class Schedule:
    """The steps, and what is read from them.

    Attributes:
        factors: Those of the loads, in each of the scheme's slots.
    """

    scheme: Scheme
    factors: Array
    readings: Readings


@dataclass(frozen=True)
class InitialState:
    """A displacement and a velocity that are affine in some variables.

    Attributes:
        shapes: Of shape (free unknowns, 2, 1 + entries): the certain part, and the derivatives.
    """

    shapes: Array
    variables: Sequence[Parameter]

    @staticmethod
    def of(
        present: Callable[[], Array], variables: Sequence[Parameter], inputs: Inputs
    ) -> "InitialState":
        """From what gives both at the present values. It moves the parameters. Collective."""
        inputs.reset()
        middle, slopes = present(), []
        certain = middle.copy()
        for p in variables:
            values = p.present().copy()
            for k, step in enumerate(np.abs(values) + (values == 0)):
                p.assign(values + step * (np.arange(len(values)) == k))
                slopes.append((present() - middle) / step)
                certain -= values[k] * slopes[-1]
            p.assign(values)
        certain[np.abs(certain) <= 1e-12 * np.abs(middle)] = 0
        found = InitialState(np.transpose([certain, *slopes], (2, 1, 0)), variables)
        inputs.set(*inputs.probe())
        expected = present()
        misfit = np.abs(found.shapes @ found.factors(None)[0] - expected.T).sum(axis=0)
        if np.any(total(inputs.comm, misfit - 1e-9 * np.abs(expected).sum(axis=1)) > 0):
            raise Unpromising("the initial state is not linear in its variables")
        return found

    def factors(self, batch: Batch | None) -> Array:
        """What each sample multiplies the shapes by. With none, the present values."""
        if batch is None:
            return np.concatenate([[1.0], *(p.present() for p in self.variables)])[None]
        return affine_factors(self.variables, batch.inputs, batch.xi, batch.t)


class _ModalMatrices(StepMatrices):
    """Those of many samples at once, one row each."""

    def __init__(self, scheme: Scheme, modes: Modes):
        self._matrices = matrices = modes.matrices
        weights = scheme.weights
        diagonal = weights["K"] * matrices["K"] + weights["M"] * matrices["M"]
        damping = weights.get("C", 0.0) * matrices["C"]
        if damping.ndim == 2:
            self._inverse = 1 / (diagonal + damping)
        else:
            self._inverse = np.linalg.inv(damping + diagonal[..., None] * np.eye(damping.shape[1]))

    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        return _product(self._matrices[name], x)

    def solve(self, x: Array, transpose: bool = False) -> Array:
        return _product(self._inverse, x)


def _product(matrices: Array, x: Array) -> Array:
    return matrices * x if matrices.ndim == 2 else (matrices @ x[..., None])[..., 0]


def _by_matrix(solves: Sequence[Multipliers]) -> dict[str, Array]:
    """The derivatives by the entries of each matrix, summed over the solves."""
    found = {}
    for name in solves[0].matrices:
        left, right = np.moveaxis(np.array([x.matrices[name] for x in solves]), 0, -1)
        found[name] = left @ right.mT
    return {"C": np.zeros_like(found["K"])} | found


class TransientEquations(DynamicEquations):
    """A motion from an initial state."""

    def __init__(
        self,
        full: DynamicForms,
        schedule: Schedule,
        initial: InitialState,
        curved: CurvedSeries | None,
        states: Callable[[], Array],
        tolerance: float,
    ):
        starts = np.hstack(list(np.moveaxis(initial.shapes, 1, 0)))
        self._readings = readings = schedule.readings
        self._series_read = [k for k, _ in readings.sources.values()]
        super().__init__(full, readings.times[-1] ** -2, states, tolerance, starts)
        self._schedule = schedule
        self._initial = initial
        self._curved = curved
        steps = len(readings.times)
        reading = 1.5 * steps * curved.unknowns_read / self.unknowns.count if curved else 0
        calls = steps * len(curved.numbers) if curved else 0
        self.effort = Effort(28 + 4 * len(schedule.factors) + reading, 20 + reading, 25, calls)

    def start(self) -> Array:
        snapshots, curved = super().start(), self._curved
        if curved:
            floors = dict(zip(curved.numbers, 0.1 * curved.sizes, strict=True))
            each = zip(self._series_read, np.ravel(self.floor), strict=True)
            self.floor = np.array([floors.get(k, floor) for k, floor in each])
        return snapshots

    def _steps(self, modes: Modes) -> Iterator[State]:
        schedule, factors = self._schedule, self._initial.factors(modes.batch)
        d, v = (np.sum(x * factors[:, None], axis=2) for x in np.split(modes.starts, 2, axis=2))
        loads = modes.loads.reshape(d.size, schedule.factors.shape[1])

        def load(slot: int) -> Array:
            return (loads @ schedule.factors[slot]).reshape(d.shape)

        matrices = _ModalMatrices(schedule.scheme, modes)
        return schedule.scheme.forward(matrices, (d, v), load, len(schedule.readings.times) - 1)

    def _series(self, modes: Modes) -> Array:
        """Of shape (samples, series, times)."""
        if self._curved is None or modes.batch is None:  # the nominal model reads only gauges
            found = [np.einsum("sm,smo->so", d, modes.outputs) for d, *_ in self._steps(modes)]
            return np.stack(found, axis=-1) + self._full.offsets[:, None]
        d = np.stack([d for d, *_ in self._steps(modes)], axis=-1)
        series = modes.outputs.mT @ d + self._full.offsets[:, None]
        for i, own in enumerate(series):
            sample = modes.batch.part(slice(i, i + 1))
            own[self._curved.numbers] = self._curved.values(sample, modes.shapes[i] @ d[i])
        return series

    def _values(self, modes: Modes) -> Array:
        series = self._series(modes)
        sound = np.isfinite(series).all(axis=2)[:, self._series_read]
        return np.where(sound, self._readings.values(series), np.nan)

    def _motion(self, modes: Modes) -> Motion:
        """All steps' states, and the outputs' static adjoints, which square their accuracy."""
        states = np.moveaxis(np.array(list(self._steps(modes))), 0, -1)
        d = states[0]
        v, a = self._schedule.scheme.rates(states)
        reach = np.linalg.norm(d, axis=1, keepdims=True).max(axis=2, keepdims=True) + 1e-300
        adjoints = modes.outputs / (np.linalg.norm(modes.outputs, axis=1, keepdims=True) + 1e-300)
        scale = reach * np.sqrt(d.shape[2] / 8)
        d, v, a = (
            np.concatenate([x / scale, k * adjoints], 2) for k, x in ((1, d), (0, v), (0, a))
        )
        return Motion(d, v, a)

    def _floor(self, modes: Modes) -> Array:
        """A tenth of each series' peak, or the round-off of one that is zero by symmetry."""
        reach = max(np.linalg.norm(d) for d, *_ in self._steps(modes))
        noise = 1e-5 * reach * np.linalg.norm(modes.outputs[0], axis=0)
        sizes = np.maximum(0.1 * np.abs(self._series(modes)[0]).max(axis=1), noise)
        return sizes[self._series_read]

    def _slopes(self, modes: Modes, output: int) -> Slopes:
        schedule, states = self._schedule, list(self._steps(modes))
        d = np.stack([d for d, *_ in states], axis=-1)
        k = self._series_read[output]
        weights = self._readings.picks(self._readings.names[output], self._series(modes))
        outputs = np.zeros(modes.outputs.shape)
        if self._curved and k in self._curved.numbers:
            sources, direct = self._curved_sources(modes, k, d, weights)
        else:
            sources, direct = modes.outputs[..., [k]] * weights[:, None], {}
            outputs[..., k] = np.sum(d * weights[:, None], axis=-1)
        solves: list[Multipliers] = []
        matrices = _ModalMatrices(schedule.scheme, modes)
        by_start = schedule.scheme.backward(
            matrices, states, lambda n: sources[..., n], solves.append
        )
        shapes = np.split(modes.starts, 2, axis=2)
        by_shape = np.einsum("ksm,ksmj->sj", np.array(by_start), np.array(shapes))
        varying = self._full.inputs.with_intervals
        explicit = affine_gradient(self._initial.variables, by_shape / self._comm.size, varying)
        z = np.stack([x.load for x in solves], axis=-1)
        by_load = z @ schedule.factors[[x.slot for x in solves]]
        return Slopes(_by_matrix(solves), by_load, outputs, combined((1, explicit), (1, direct)))

    def _curved_sources(
        self, modes: Modes, k: int, d: Array, weights: Array
    ) -> tuple[Array, Gradient]:
        """The derivatives of a weighted sum of a curved series: by each state, and the direct."""
        assert self._curved and modes.batch
        sources, parts = np.empty(d.shape), []
        for i, shapes in enumerate(modes.shapes):
            sample, own = modes.batch.part(slice(i, i + 1)), weights[i % len(weights)]
            by_state, direct = self._curved.slopes(sample, k, shapes @ d[i], own)
            sources[i] = shapes.T @ by_state
            parts.append(direct)
        return sources, stacked(parts)
