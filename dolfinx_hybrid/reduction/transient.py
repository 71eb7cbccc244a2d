"""A motion in time on a reduced basis, by the full model's own steps."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._typing import Array
from ..solvers.generalised_alpha import GeneralisedAlpha
from .dynamic import DynamicEquations, DynamicForms, Modes, Slopes

Source = tuple[int, tuple[int, ...] | float]  # a series, with the signs of its peak or a time


@dataclass(frozen=True)
class Schedule:
    """The steps, and what is read from them.

    Attributes:
        radius: The spectral radius.
        factors: Those of the loads, at the start and in each step.
    """

    times: Array
    radius: float
    factors: Array
    sources: Sequence[Source]


class _Stepper(GeneralisedAlpha):
    """Steps many samples at once, one row each."""

    def __init__(self, schedule: Schedule, modes: Modes):
        super().__init__(schedule.times[1], schedule.radius)
        self._matrices = matrices = modes.matrices
        weights = self.weights
        diagonal = weights["K"] * matrices["K"] + weights["M"] * matrices["M"]
        damping = weights["C"] * matrices["C"]
        if damping.ndim == 2:
            self._inverse = 1 / (diagonal + damping)
        else:
            self._inverse = np.linalg.inv(damping + diagonal[..., None] * np.eye(damping.shape[1]))

    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        return _product(self._matrices[name], x)

    def _solve(self, x: Array, transpose: bool = False) -> Array:
        return _product(self._inverse, x)


def _product(matrices: Array, x: Array) -> Array:
    return matrices * x if matrices.ndim == 2 else (matrices @ x[..., None])[..., 0]


class TransientEquations(DynamicEquations):
    """A motion from rest."""

    def __init__(
        self, full: DynamicForms, schedule: Schedule, states: Callable[[], Array], tolerance: float
    ):
        super().__init__(full, schedule.times[-1] ** -2, states, tolerance)
        self._schedule = schedule

    def _steps(self, modes: Modes) -> Iterator[tuple[Array, Array]]:
        schedule, rest = self._schedule, np.zeros(modes.shapes.shape[:2])
        loads = modes.loads.reshape(rest.size, -1)

        def load(n: int) -> Array:
            return (loads @ schedule.factors[n + 1]).reshape(rest.shape)

        return _Stepper(schedule, modes).forward(rest, rest, load, len(schedule.times) - 1)

    def _series(self, modes: Modes) -> Array:
        """Of shape (samples, series, times)."""
        found = [np.einsum("sm,smo->so", d, modes.outputs) for d, _ in self._steps(modes)]
        return np.stack(found, axis=-1) + self._full.offsets[:, None]

    def _weights(self, series: Array, source: Source) -> Array:
        """For each sample, what an output takes of each time of its series."""
        (k, how), times = source, self._schedule.times
        if not isinstance(how, tuple):
            return np.maximum(1 - np.abs(times - how) / times[1], 0)[None]
        signed = series[:, k, None] * np.array(how)[:, None]
        side, step = np.divmod(signed.reshape(len(series), -1).argmax(axis=1), len(times))
        return np.array(how)[side, None] * (np.arange(len(times)) == step[:, None])

    def _values(self, modes: Modes) -> Array:
        series, sources = self._series(modes), self._schedule.sources
        return np.column_stack(
            [np.sum(self._weights(series, x) * series[:, x[0]], axis=1) for x in sources]
        )

    def _motions(self, modes: Modes) -> Array:
        return np.stack([d for d, _ in self._steps(modes)], axis=-1)

    def _floor(self, modes: Modes) -> Array:
        """A tenth of each series' peak, or the round-off of one that is zero by symmetry."""
        reach = np.linalg.norm(self._motions(modes)[0], axis=0).max()
        noise = 1e-5 * reach * np.linalg.norm(modes.outputs[0], axis=0)
        sizes = np.maximum(0.1 * np.abs(self._series(modes)[0]).max(axis=1), noise)
        return sizes[[k for k, _ in self._schedule.sources]]

    def _slopes(self, modes: Modes, output: int) -> Slopes:
        schedule, stepper = self._schedule, _Stepper(self._schedule, modes)
        d, v = np.moveaxis(np.array(list(self._steps(modes))), 0, -1)
        k = schedule.sources[output][0]
        series = modes.outputs.mT @ d + self._full.offsets[:, None]
        weights = self._weights(series, schedule.sources[output])
        z, y = np.zeros((2, *d.shape))  # the start's, and then each step's

        def visit(n: int, forces: Array, inertia: Array) -> None:
            z[..., n + 1], y[..., n + 1] = forces, inertia

        stepper.backward(lambda n: weights[:, [n]] * modes.outputs[..., k], d.shape[-1] - 1, visit)
        moves = [np.diff(x, prepend=0) for x in (d, v)]
        between = [x - (1 - stepper.af) * move for x, move in zip((d, v), moves, strict=True)]
        outputs = np.zeros(modes.outputs.shape)
        outputs[..., k] = np.sum(d * weights[:, None], axis=-1)
        matrices = {"K": -z @ between[0].mT, "C": -z @ between[1].mT, "M": y @ moves[1].mT}
        return Slopes(matrices, z @ schedule.factors, outputs)
