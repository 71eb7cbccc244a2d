"""The interval rational series expansion (IRSE) of Muscolino, Santoro and Sofi (2014).

With K = K0 + Σ α_i v_i v_iᵀ and p = 1 + iωc1, the frequency response is about
H0 − Σ p α_i / (1 + p α_i b_i) · H0 v_i v_iᵀ H0, where b_i = v_iᵀ H0 v_i. Each α_i is then taken at
the ends of its interval only, so the result does not enclose the true range.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import linalg

from .._parallel import gathered
from .._typing import Array
from ..forms.separation import parameters_in
from .assembly import multiply

if TYPE_CHECKING:
    from .random_vibration import RandomVibrationProblem

_MOST_UNKNOWNS, _MOST_INTERVALS = 1000, 500
_WAY_OUT = "Use the default method."


def irse(problem: "RandomVibrationProblem") -> tuple[Array, Array]:
    """The middles (outputs, 4) of μ, λ0, λ1 and λ2, and deviations (outputs, intervals, 4)."""
    inputs, unknowns, comm = problem.inputs, problem.unknowns, problem.inputs.comm
    others = [
        problem.mass.form,
        *(x.form for x in problem.loads),
        *(x.form for x in problem.outputs.values()),
    ]
    if not problem.rayleigh or any(p in inputs.with_intervals for p in parameters_in(*others)):
        raise ValueError(
            f"IRSE takes intervals in the stiffness alone, and fixed c0 and c1. {_WAY_OUT}"
        )
    if unknowns.count > _MOST_UNKNOWNS or inputs.interval_count > _MOST_INTERVALS:
        raise ValueError(
            f"IRSE takes {_MOST_UNKNOWNS} unknowns and {_MOST_INTERVALS} intervals. {_WAY_OUT}"
        )
    identity = unknowns.identity()

    def dense(operator: Any, t: Array) -> Array:
        inputs.set(None, t)
        return gathered(comm, multiply(operator.assemble(), identity))

    K, M = (dense(operator, inputs.midpoint) for operator in (problem.stiffness, problem.mass))
    masses, modes = linalg.eigh(M, K)
    shapes, sizes, owners, whole = [np.zeros((len(K), 0))], [], [], K.copy()
    for i in range(inputs.interval_count):
        change = dense(problem.stiffness, 0.5 + 0.5 * (inputs.numbering == i)) - K
        whole -= change
        values, vectors = np.linalg.eigh(change)
        kept = np.abs(values) > 1e-10 * np.abs(values).max() + 1e-14 * np.abs(K).max()
        shapes.append(modes.T @ vectors[:, kept])
        sizes += values[kept].tolist()
        owners += [i] * kept.sum()
    if np.abs(dense(problem.stiffness, 0 * inputs.midpoint) - whole).max() > 1e-9 * np.abs(K).max():
        raise ValueError(f"IRSE needs a stiffness that is linear in the intervals. {_WAY_OUT}")

    problem.reset()
    problem.solve()
    rule = problem.integrator
    count = problem.random_loads
    c0, c1 = problem.rayleigh
    V = np.hstack(shapes)
    F, gauges = np.split(modes.T @ gathered(comm, problem.vectors), [len(problem.loads)], axis=1)
    w = np.r_[0, rule.omegas][:, None]
    H = 1 / (1 + 1j * w * (c1 + c0 * masses) - w**2 * masses)
    spread, b = (1 + 1j * w * c1) * sizes, H @ V**2
    if (worst := np.abs(spread * b).max(initial=0)) >= 1:
        raise ValueError(
            f"The series of IRSE does not converge: |p·Δα·b| reaches {worst:.3g}, as the intervals "
            f"are wide or the damping light. {_WAY_OUT}"
        )
    radius = spread / (1 - (spread * b) ** 2)
    into, out_of = (V.T @ (H[..., None] * x) for x in (F, gauges))
    middle = gauges.T @ (H[..., None] * F) + out_of.mT @ ((radius * spread * b)[..., None] * into)

    powers, h = rule.weights[:, None] * rule.omegas[:, None] ** np.arange(3), middle[1:, :, :count]
    pushed = h.conj() @ rule.densities.mT
    middles = np.c_[
        problem.offsets + middle[0, :, count:].real.sum(axis=1),
        np.sum(pushed * h, axis=2).real.T @ powers,
    ]
    moved = -(radius[..., None] * out_of).mT
    means = (moved[0] * into[0, :, count:].sum(axis=1)).real
    moments = 2 * np.einsum(
        "wkv,wl->kvl", (moved[1:] * (pushed @ into[1:, :, :count].mT)).real, powers
    )
    belongs = np.arange(inputs.interval_count)[:, None] == np.array(owners)
    return middles, belongs @ np.concatenate([means[..., None], moments], axis=2)
