"""A singly diagonally implicit Runge-Kutta method for M u̇ + K u = f, and its adjoint.

A step is three backward Euler solves of length γh, with γ = 1 − √(2/3). It multiplies a mode that
decays at the rate λ by (1 − βλh)² / (1 + γλh)³, with β = √(3/2) γ. That is of second order, is
never negative, and vanishes for the fastest modes. So nothing rings after a jump in the data, as it
does with the trapezoidal rule, and unknowns may have no capacity.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._typing import Array
from .scheme import BySlot, Multipliers, Scheme, State, StepMatrices

_GAMMA = 1 - np.sqrt(2 / 3)
_STRIDE = (1 - _GAMMA) / 2  # from the base of one stage to that of the next, in steps
_REACHES = _STRIDE / _GAMMA, _STRIDE / _GAMMA, 1.0  # the same, in units of the stage's change
_JUST_BEFORE = 1e-9  # a jump at the end of a step belongs to the next one


class RungeKutta(Scheme):
    """Slot 3n + i is stage i of the step from n. A state has the changes of two stages too."""

    kept = 3
    signature = 0.0

    def __init__(self, step: float):
        self.h = step
        self.weights = {"K": 1.0, "M": 1 / (_GAMMA * step)}

    def load_times(self, steps: int) -> Array:
        stages = _GAMMA, _GAMMA + _STRIDE, 1 - _JUST_BEFORE
        return np.add.outer(np.arange(steps), stages).ravel() * self.h

    def support_times(self, steps: int) -> Array:
        return self.load_times(steps)

    def forward(
        self,
        matrices: StepMatrices,
        start: Sequence[Array],
        load: BySlot,
        steps: int,
        supports: BySlot | None = None,
    ) -> Iterator[State]:
        d = start[0]
        yield d, 0 * d, 0 * d
        for n in range(steps):
            changes = []
            for slot, reach in enumerate(_REACHES, 3 * n):
                forces = load(slot) - matrices.times("K", d)
                if supports is None:
                    changes.append(matrices.solve(forces))
                else:
                    changes.append(self._solve_moving(matrices, forces, supports(slot) - d))
                d = d + reach * changes[-1]
            yield d, *changes[:2]

    def backward(
        self,
        matrices: StepMatrices,
        states: Sequence[State],
        source: Callable[[int], Array],
        visit: Callable[[Multipliers], None],
        moving: bool = False,
    ) -> tuple[Array, Array]:
        D = source(len(states) - 1)
        for n in reversed(range(len(states) - 1)):
            for i, (base, change) in reversed(list(enumerate(_stages(*states[n : n + 2])))):
                pull = _REACHES[i] * D
                z = matrices.solve(pull, True)
                G = self._by_moves(matrices, pull, z) if moving else 0.0
                works = {"K": (-z, base + change), "M": (-z, self.weights["M"] * change)}
                visit(Multipliers(3 * n + i, z, works, G))
                D = D - G - matrices.times("K", z, True)
            D = D + source(n)
        return D, np.zeros_like(D)

    def rates(self, states: Array) -> tuple[Array, Array]:
        d = states[0]
        return np.zeros_like(d), np.diff(d, prepend=d[..., :1]) / self.h


def _stages(before: State, after: State) -> Iterator[tuple[Array, Array]]:
    """Where each stage of a step started, and how far it went."""
    base = before[0]
    for reach, change in zip(_REACHES, after[1:], strict=False):
        yield base, change
        base = base + reach * change
    yield base, after[0] - base
