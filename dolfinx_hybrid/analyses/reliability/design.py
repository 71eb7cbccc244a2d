"""The likeliest failing inputs, and each parameter's share in them."""

import zlib
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
from scipy import optimize

from ..._guards import if_solvable
from ..._typing import Array
from ...interfaces import ONE
from ...parameters.inputs import Inputs
from ...parameters.sources import Drawing
from ...propagation.full_order import FullOrderModel
from ...runtime.run import Run
from .indices import Worst, design_point
from .limit_state import LimitState

_STEPS = 15
_FEWER, _FEW = 3, 20  # random numbers: among more, a single failure is noisy, or mostly noise
_MOST_DIFFERENCES = 200  # random numbers, of a problem that has no gradients


def nearest(failures: Array) -> Array:
    """A first guess of the design point."""
    if failures.shape[1] > _FEW:
        return failures.mean(axis=0)
    sizes = np.linalg.norm(failures, axis=1)
    best = failures[sizes.argmin()]
    if len(best) <= _FEWER:
        return best
    return failures[failures @ best >= 0.5 * sizes * sizes.min()].mean(axis=0)


def polished(state: LimitState, guess: Array, t: Array, likely: bool, run: Run) -> Array | None:
    """The design point that FORM's iteration reaches from there, if it does. Collective.

    Args:
        likely: Whether the means may fail themselves, so that failures lie nearer than the point.
    """
    if not state.differentiable and len(guess) > _MOST_DIFFERENCES:
        return None

    def iterated() -> Array:
        if len(state.senses) > 1:
            label = f"corner {zlib.crc32(guess.tobytes())}"
            return run.numbers(label, partial(_corner, state, guess, t))
        return design_point(state, Worst(t), guess, run.scope("design point"), _STEPS)[0]

    with run.uncounted(), run.stage("checks"), np.errstate(all="ignore"):
        if (found := if_solvable(iterated)) is None:
            return None
    further = np.linalg.norm(found) > np.linalg.norm(guess) + 0.01 and len(guess) <= _FEW
    return found if np.isfinite(found).all() and (likely or not further) else None


def _corner(state: LimitState, x: Array, t: Array) -> Array:
    """The same for a system: the nearest point at which the linearised components all fail."""
    separate = LimitState(state.base, state.failure, separate=True)
    separate.inputs, separate.limits, separate.scale = state.inputs, state.limits, state.scale
    places = {component: k for k, component in enumerate(state.failure.components)}
    margins = FullOrderModel(separate, x[None]).evaluate(ONE, t[None])[0][0]

    def join(kind: str, parts: list[list[int]]) -> list[int]:
        return [*chain(*parts)] if kind == "&" else min(parts, key=lambda own: margins[own].max())

    needed = state.failure.fold(lambda component: [places[component]], join)
    for _ in range(_STEPS):
        values, slopes = FullOrderModel(separate, x[None]).random_gradients(0, t, needed)
        # The least distance under inequalities, by non-negative least squares (Lawson and Hanson).
        rows = np.c_[-slopes, values[needed] - slopes @ x].T / np.linalg.norm(slopes, axis=1)
        aim = np.eye(1, len(rows), len(x))[0]
        rest = rows @ optimize.nnls(rows, aim)[0] - aim
        last, x = x, -rest[:-1] / rest[-1]
        if np.linalg.norm(x - last) < 1e-4:
            return x
    return np.full(len(x), np.nan)


def described(inputs: Inputs, xi: Array, t: Array) -> tuple[dict[str, Any], dict[str, float]]:
    """By name: the values at a point, and the shares of its squared distance. Collective."""
    values: dict[str, Any] = {}
    shares, left = {}, xi**2 / (xi @ xi or 1)
    for p in inputs.parameters:
        own, s = inputs.draws(p, xi[None]), t[None, inputs.columns(p)]
        if isinstance(p, Drawing) or p.cells is None:
            found = (p.source if isinstance(p, Drawing) else p).values(own, s)[0]
            values[p.name] = float(found[0]) if len(found) == 1 else found
        elif own is not None:
            values[p.name] = own[0]
        if p.random_size:
            shares[p.name] = float(left[inputs.random_columns(p)].sum())
            left[inputs.random_columns(p)] = 0
    return inputs.comm.bcast((values, shares))
