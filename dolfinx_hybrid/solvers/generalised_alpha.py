"""The generalised-α method for M ü + C u̇ + K u = f, and its adjoint.

It is written as a first-order system, in the displacement d, the velocity v, the rate e of d, and
the inertia force p. So it needs no initial acceleration, and unknowns may have no mass. With a
spectral radius of 1 it is Newmark's average acceleration.
"""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .._typing import Array
from .scheme import BySlot, Multipliers, Scheme, State, StepMatrices


class GeneralisedAlpha(Scheme):
    """Slot 0 is the balance at the start, and slot n the step that ends at n·h."""

    kept = 2

    def __init__(self, step: float, radius: float):
        self.h = step
        self.am = (3 - radius) / (2 + 2 * radius)
        self.af = self.signature = 1 / (1 + radius)
        self.gamma = 0.5 + self.am - self.af
        self._kappa = step * self.gamma * self.af / self.am
        self.weights = {
            "K": self.af * self._kappa,
            "C": self.af,
            "M": self.am / (self.gamma * step),
        }

    def load_times(self, steps: int) -> Array:
        return np.r_[0.0, (np.arange(steps) + self.af) * self.h]

    def support_times(self, steps: int) -> Array:
        return np.arange(steps + 1) * self.h

    def forward(
        self,
        matrices: StepMatrices,
        start: Sequence[Array],
        load: BySlot,
        steps: int,
        supports: BySlot | None = None,
    ) -> Iterator[State]:
        h, am, af, gamma, times = self.h, self.am, self.af, self.gamma, matrices.times
        if af == 0.5 and supports is None:
            yield from self._newmark(matrices, start, load, steps)
            return
        d, v = start
        e, p = v, load(0) - times("C", v) - times("K", d)
        yield d, v
        for n in range(1, steps + 1):
            rate = (v - (1 - am) * e) / am
            move = h * (gamma * rate + (1 - gamma) * e)
            forces = load(n) - times("C", v) - times("K", d + af * move) - (1 - am / gamma) * p
            if supports is None:
                w = matrices.solve(forces)
            else:
                w = self._solve_moving(matrices, forces, (supports(n) - d - move) / self._kappa)
            p = (times("M", w) / h - (1 - gamma) * p) / gamma
            d, v, e = d + move + self._kappa * w, v + w, rate + af / am * w
            yield d, v

    def _newmark(
        self, matrices: StepMatrices, start: Sequence[Array], load: BySlot, steps: int
    ) -> Iterator[State]:
        """`forward` at a spectral radius of 1, where e and p drop out."""
        d, v = start
        yield d, v
        for n in range(1, steps + 1):
            middle = d + self.h / 2 * v
            v = v + matrices.solve(load(n) - matrices.times("C", v) - matrices.times("K", middle))
            d = middle + self.h / 2 * v
            yield d, v

    def backward(
        self,
        matrices: StepMatrices,
        states: Sequence[State],
        source: Callable[[int], Array],
        visit: Callable[[Multipliers], None],
        moving: bool = False,
    ) -> tuple[Array, Array]:
        h, am, af, gamma, times = self.h, self.am, self.af, self.gamma, matrices.times
        D = source(len(states) - 1)
        V = E = P = np.zeros_like(D)
        for n in range(len(states) - 1, 0, -1):
            pull = self._kappa * D + V + af / am * E + times("M", P, True) / (gamma * h)
            z = matrices.solve(pull, True)
            G = self._by_moves(matrices, pull, z) / self._kappa if moving else 0.0
            works = self._works(states[n - 1], states[n], z, (P - am * z) / (gamma * h))
            visit(Multipliers(n, z, works, G))
            Kz = times("K", z, True)
            move = D - G - af * Kz
            rate = E + h * gamma * move
            D = D - G - Kz + source(n - 1)
            V = V - times("C", z, True) + rate / am
            E = h * (1 - gamma) * move - (1 - am) / am * rate
            P = (1 - 1 / gamma) * P - (1 - am / gamma) * z
        visit(Multipliers(0, P, self._works(states[0], states[0], P, P), 0.0))
        return D - times("K", P, True), V + E - times("C", P, True)

    def _works(
        self, before: State, after: State, z: Array, y: Array
    ) -> dict[str, tuple[Array, Array]]:
        """For the multipliers z of f − C v − K d, and y of M Δv."""
        d, v = (a + self.af * (b - a) for a, b in zip(before, after, strict=True))
        return {"K": (-z, d), "C": (-z, v), "M": (y, after[1] - before[1])}

    def rates(self, states: Array) -> tuple[Array, Array]:
        v = states[1]
        return v, np.diff(v, prepend=v[..., :1]) / self.h
