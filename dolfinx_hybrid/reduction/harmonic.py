"""Frequency responses on a reduced basis. It holds the adjoints too, which squares its accuracy."""

from collections.abc import Callable

import numpy as np

from .._typing import Array
from .dynamic import DynamicEquations, DynamicForms, Modes, Slopes


class HarmonicEquations(DynamicEquations):
    """The amplitudes of each output at some ω."""

    def __init__(
        self, full: DynamicForms, omegas: Array, states: Callable[[], Array], tolerance: float
    ):
        super().__init__(full, 0.0, states, tolerance)
        self._omegas = omegas

    def _response(self, modes: Modes, omega: float, vectors: Array) -> Array:
        """Each sample's to its columns of `vectors`."""
        K, M, C = (modes.matrices[name] for name in "KMC")
        undamped = K - omega**2 * M
        if C.ndim == 2:
            return vectors / (undamped + 1j * omega * C)[..., None]
        return np.linalg.solve(1j * omega * C + undamped[..., None] * np.eye(C.shape[1]), vectors)

    def _values(self, modes: Modes) -> Array:
        found = [
            np.abs(np.sum(modes.outputs * self._response(modes, omega, modes.loads), axis=1))
            for omega in self._omegas
        ]
        return np.stack(found, axis=-1).reshape(len(modes.shapes), -1)

    def _motions(self, modes: Modes) -> Array:
        vectors = np.concatenate([modes.loads, modes.outputs], axis=2)
        found = np.concatenate([self._response(modes, x, vectors) for x in self._omegas], axis=2)
        found /= np.linalg.norm(found, axis=1, keepdims=True) + 1e-300
        return np.concatenate([found.real, found.imag], axis=2)

    def _floor(self, modes: Modes) -> Array:
        """A hundredth of each sweep's median, or the round-off of one that is zero by symmetry."""
        sweeps = self._values(modes).reshape(-1, len(self._omegas))
        reach = [np.linalg.norm(self._response(modes, x, modes.loads)) for x in self._omegas]
        noise = 1e-5 * np.outer(np.linalg.norm(modes.outputs[0], axis=0), reach)
        return np.maximum(0.01 * np.median(sweeps, axis=1, keepdims=True), noise).ravel()

    def _slopes(self, modes: Modes, output: int) -> Slopes:
        k, j = divmod(output, len(self._omegas))
        omega, own = self._omegas[j], modes.outputs[..., [k]]
        u, z = (self._response(modes, omega, x) for x in (modes.loads, own))
        phase = np.exp(-1j * np.angle(own.mT @ u))
        work = phase * z @ u.mT
        outputs = np.zeros(modes.outputs.shape)
        outputs[..., [k]] = (phase * u).real
        matrices = {"K": -work.real, "C": omega * work.imag, "M": omega**2 * work.real}
        return Slopes(matrices, (phase * z).real, outputs)
