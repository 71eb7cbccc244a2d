"""Solves at a fixed point, which tell models apart and check a problem of the user's own."""

import numpy as np

from .._guards import pass_on_interrupt
from .._typing import Array
from ..interfaces import Caution, Problem
from ..parameters.bystanders import hidden_influences

_STEP = 1e-4
_JITTER = 1e-9


def fingerprinted(problem: Problem) -> Array:
    """The problem's fingerprint at the point of `Inputs.probe`."""
    problem.inputs.set(*problem.inputs.probe())
    return np.array(problem.fingerprint(), dtype=float)


def probed(problem: Problem, stretch: float = 1.0, shift: float = 0.0) -> Array:
    """The outputs there, with `xi` stretched and `t` shifted."""
    xi, t = problem.inputs.probe()
    problem.inputs.set(stretch * xi, np.clip(t + shift, 0, 1))
    return problem.outputs_now()


def tried(problem: Problem, stretch: float = 1.0, shift: float = 0.0) -> Array:
    """The same, or NaN if the model has none there: the point is no sample."""
    try:
        return probed(problem, stretch, shift)
    except Exception as error:
        pass_on_interrupt(error)
        return np.full(len(problem.names), np.nan)


def unlike(problem: Problem, new: Array, old: Array, allowed: Array | None = None) -> str | None:
    """An output that differs on its own scale, in words. The outputs may stand there repeatedly."""
    if new.shape != old.shape:
        return "its outputs"
    new, old = np.where(np.isnan(new + old), 0, [new, old])
    gaps = np.abs(new - old) - (1e-6 * np.abs(old) if allowed is None else allowed)
    gaps[new * old == 0] -= 1e-12 * np.abs(old).max()
    if np.all(gaps <= 0):
        return None
    for k in np.flatnonzero(~(gaps <= 30 * np.resize(_round_off(problem), len(gaps)))):
        name = problem.names[k % len(problem.names)]
        return f"the output {name!r} ({new[k]:.7g} against {old[k]:.7g})"
    return None


def _round_off(problem: Problem) -> Array:
    """How far each output moves when the inputs all but stay, as one does that is zero by symmetry.

    Only this tells such an output from a true one in small units.
    """
    values = [tried(problem, 1 + k * _JITTER, k * _JITTER) for k in range(3)]
    return np.nan_to_num(np.ptp(values, axis=0))


def scrutinised(problem: Problem) -> list[Caution]:
    """What is amiss with the `solve` and the `gradient` of a user's own problem."""
    try:
        first = probed(problem)
        texts = hidden_influences(
            problem.inputs.comm, problem.names, first, np.abs(first), lambda: probed(problem)
        )
        if problem.differentiable and not texts:
            texts = _wrong_gradients(problem)
    except (ValueError, RuntimeError, ArithmeticError):  # the analysis had no need of this point
        return []
    return [Caution(text, voids_proofs=True) for text in texts]


def _wrong_gradients(problem: Problem) -> list[str]:
    """Compare each gradient with differences to both sides, along one line."""
    inputs = problem.inputs
    xi, t = (x[None] for x in inputs.probe())
    behind, ahead = (probed(problem, 1 + step, step) for step in (-_STEP, _STEP))
    here = probed(problem)
    for k, name in enumerate(problem.names):
        gradient = problem.gradient(name, inputs.parameters)
        by_xi = inputs.pullback_random(xi, t, gradient) * xi
        by_t = inputs.pullback(xi, t, gradient)
        slope = by_xi.sum() + inputs.sum(by_t)[0]
        sides = np.array([here[k] - behind[k], ahead[k] - here[k]]) / _STEP
        allowed = 0.05 * (np.abs(by_xi).sum() + inputs.sum(np.abs(by_t))[0]) + np.ptp(sides)
        if abs(slope - sides.mean()) > allowed + 1e-6 * abs(here[k]) + 1e-9 * np.abs(here).max():
            ranks = " For a parameter on a mesh, give this rank's part." * (inputs.comm.size > 1)
            return [
                f"The gradient of {name!r} is wrong: along a line it gives {slope:.3g}, and "
                f"differences of solve() give {sides.mean():.3g}.{ranks}"
            ]
    return []
