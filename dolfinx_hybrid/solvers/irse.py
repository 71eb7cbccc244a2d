"""The interval rational series expansion (IRSE) of Muscolino, Santoro and Sofi (2014).

With K = K0 + Σ α_i v_i v_iᵀ and p = 1 + iωc1, the frequency response is about
H0 − Σ p α_i / (1 + p α_i b_i) · H0 v_i v_iᵀ H0, where b_i = v_iᵀ H0 v_i. Each α_i is then taken at
the ends of its interval only, so the result does not enclose the true range.
"""

from collections.abc import Iterable

import numpy as np
from scipy import linalg

from .._typing import Array
from .spectral_moments import Integrator

WAY_OUT = "Use the default method."


def irse(
    K: Array,
    M: Array,
    changes: Iterable[Array],
    rayleigh: tuple[float, float],
    loads: Array,
    output_vectors: Array,
    rule: Integrator,
) -> tuple[Array, Array]:
    """The middles (outputs, 4) of μ, λ0, λ1 and λ2, and deviations (outputs, intervals, 4).

    Args:
        changes: What half of each interval adds to K.
        loads: As columns: the random ones, and then any mean.
        rule: The quadrature of the nominal response.
    """
    masses, modes = linalg.eigh(M, K)
    shapes, sizes, owners = [np.zeros((len(K), 0))], [], []
    for i, change in enumerate(changes):
        values, vectors = np.linalg.eigh(change)
        kept = np.abs(values) > 1e-10 * np.abs(values).max() + 1e-14 * np.abs(K).max()
        shapes.append(modes.T @ vectors[:, kept])
        sizes += values[kept].tolist()
        owners += [i] * kept.sum()

    count = rule.densities.shape[1]
    c0, c1 = rayleigh
    V = np.hstack(shapes)
    F, output_vectors = modes.T @ loads, modes.T @ output_vectors
    w = np.r_[0, rule.omegas][:, None]
    H = 1 / (1 + 1j * w * (c1 + c0 * masses) - w**2 * masses)
    spread, b = (1 + 1j * w * c1) * sizes, H @ V**2
    if (worst := np.abs(spread * b).max(initial=0)) >= 1:
        raise ValueError(
            f"The series of IRSE does not converge: |p·Δα·b| reaches {worst:.3g}, as the intervals "
            f"are wide or the damping light. {WAY_OUT}"
        )
    radius = spread / (1 - (spread * b) ** 2)
    into, out_of = (V.T @ (H[..., None] * x) for x in (F, output_vectors))
    middle = output_vectors.T @ (H[..., None] * F) + out_of.mT @ (
        (radius * spread * b)[..., None] * into
    )

    powers, h = rule.weights[:, None] * rule.omegas[:, None] ** np.arange(3), middle[1:, :, :count]
    pushed = h.conj() @ rule.densities.mT
    middles = np.c_[
        middle[0, :, count:].real.sum(axis=1),
        np.sum(pushed * h, axis=2).real.T @ powers,
    ]
    moved = -(radius[..., None] * out_of).mT
    means = (moved[0] * into[0, :, count:].sum(axis=1)).real
    moments = 2 * np.einsum(
        "wkv,wl->kvl", (moved[1:] * (pushed @ into[1:, :, :count].mT)).real, powers
    )
    belongs = np.arange(len(shapes) - 1)[:, None] == np.array(owners)
    return middles, belongs @ np.concatenate([means[..., None], moments], axis=2)
