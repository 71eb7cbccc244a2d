"""The likeliest failing inputs, and each parameter's share in them."""

from typing import Any

import numpy as np

from ..._guards import pass_on_interrupt
from ..._typing import Array
from ...parameters.inputs import Inputs
from ...parameters.sources import Drawing
from ...runtime.run import Run
from .indices import Worst, design_point
from .limit_state import LimitState

_STEPS = 15
_FEW = 20  # random numbers: among more, a single failure is mostly noise
_MOST_DIFFERENCES = 200  # random numbers, of a problem that has no gradients


def nearest(failures: Array) -> Array:
    """A first guess of the design point."""
    if failures.shape[1] > _FEW:
        return failures.mean(axis=0)
    return failures[np.argmin(np.sum(failures**2, axis=1))]


def polished(state: LimitState, guess: Array, t: Array, likely: bool, run: Run) -> Array | None:
    """The design point that FORM's iteration reaches from there, if it does. Collective.

    Args:
        likely: Whether the means may fail themselves, so that failures lie nearer than the point.
    """
    if not state.differentiable and len(guess) > _MOST_DIFFERENCES:
        return None
    with run.uncounted(), run.stage("checks"):
        try:
            found = design_point(state, Worst(t), guess, run.scope("design point"), _STEPS)[0]
        except Exception as error:  # these are not the user's samples
            pass_on_interrupt(error)
            return None
    further = np.linalg.norm(found) > np.linalg.norm(guess) + 0.01 and len(guess) <= _FEW
    return found if np.isfinite(found).all() and (likely or not further) else None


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
