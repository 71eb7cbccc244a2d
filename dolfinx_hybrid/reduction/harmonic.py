"""Frequency responses on a reduced basis. It holds the adjoints too, which squares its accuracy."""

from collections.abc import Callable

import numpy as np

from .._costs import Effort
from .._typing import Array
from .dynamic import DynamicEquations
from .modes import DynamicForms, Modes, Motion, Slopes

EFFORT = Effort(solve=110, correction=16, dense=25)


class Receptance:
    """(I + iωC − ω²M)⁻¹ of some samples' modes. Arrays have the samples first.

    Dampers couple the modes. Then the system of first order, in u and iω√M·u, is diagonalised.
    """

    def __init__(self, modes: Modes):
        self._mass, self._damping = modes.matrices["M"], modes.matrices["C"]
        self._coupled = self._damping.ndim == 3
        if self._coupled:
            size = self._mass.shape[1]
            root = np.sqrt(self._mass)[..., None] * np.eye(size)
            self._times, shapes = np.linalg.eig(
                np.block([[self._damping, root], [-root, 0 * root]])
            )
            self._left, self._right = shapes[:, :size], np.linalg.inv(shapes)[..., :size]

    def poles(self) -> Array:
        """The complex ω of all the samples' resonances, with positive real and imaginary parts."""
        if self._coupled:
            times = self._times
        else:
            root = np.sqrt(self._damping**2 - 4 * self._mass + 0j)
            times = np.hstack([self._damping + root, self._damping - root]) / 2
        rates = 1 / times[np.abs(times) > 1e-10 * np.abs(times).max()]
        return np.abs(rates.imag) + 1j * np.abs(rates.real)

    def _gains(self, omegas: Array) -> Array:
        """That of each uncoupled coordinate, with the frequencies last."""
        if self._coupled:
            return 1 / (1 + 1j * omegas * self._times[..., None])
        gains = np.empty((*self._mass.shape, len(omegas)), dtype=complex)
        real, imaginary = 1 - omegas**2 * self._mass[..., None], -omegas * self._damping[..., None]
        size = real * real
        size += imaginary * imaginary
        np.divide(real, size, out=gains.real)
        np.divide(imaginary, size, out=gains.imag)
        return gains

    def responses(self, omegas: Array, forces: Array) -> Array:
        """To a column of forces for each frequency, or to one for all."""
        if self._coupled:
            return self._left @ (self._gains(omegas) * (self._right @ forces))
        return self._gains(omegas) * forces

    def transfer(self, omegas: Array, outputs: Array, loads: Array) -> Array:
        """Of shape (samples, outputs, loads, frequencies)."""
        if self._coupled:
            outputs, loads = self._left.mT @ outputs, self._right @ loads
        residues = (outputs[..., None] * loads[:, :, None]).reshape(*loads.shape[:2], -1).mT
        gains = self._gains(omegas)
        found = residues @ gains if self._coupled else (residues @ gains.view(float)).view(complex)
        return found.reshape(len(loads), outputs.shape[2], loads.shape[2], len(omegas))


def motion_at(modes: Modes, omegas: Array) -> Motion:
    """The responses to all loads and to all outputs' vectors at some frequencies."""
    receptance, vectors = Receptance(modes), np.concatenate([modes.loads, modes.outputs], axis=2)
    found = np.concatenate(
        [receptance.responses(omegas, x[..., None]) for x in vectors.transpose(2, 0, 1)], 2
    )
    found /= np.linalg.norm(found, axis=1, keepdims=True) + 1e-300
    states = np.concatenate([found.real, found.imag], axis=2)
    rates = np.tile(omegas, 2 * vectors.shape[2])
    return Motion(states, rates * states, rates**2 * states)


def transfer_slopes(modes: Modes, k: int, omegas: Array, pulls: Array) -> Slopes:
    """Those of Re Σ pulls · transfer for output k. `pulls` has the shape (samples, loads, ω)."""
    receptance = Receptance(modes)
    u = receptance.responses(omegas, modes.loads @ pulls)
    z = receptance.responses(omegas, modes.outputs[..., [k]])
    outputs = np.zeros(modes.outputs.shape)
    outputs[..., k] = u.sum(axis=2).real
    factors = {"K": -1, "C": -1j * omegas, "M": omegas**2}
    matrices = {name: ((factor * z) @ u.mT).real for name, factor in factors.items()}
    return Slopes(matrices, (z @ pulls.mT).real, outputs)


class HarmonicEquations(DynamicEquations):
    """The amplitudes of each output at some ω."""

    effort = EFFORT

    def __init__(
        self, full: DynamicForms, omegas: Array, states: Callable[[], Array], tolerance: float
    ):
        super().__init__(full, 0.0, states, tolerance)
        self._omegas = omegas

    def _values(self, modes: Modes) -> Array:
        transfer = Receptance(modes).transfer(self._omegas, modes.outputs, modes.loads)
        return np.abs(transfer).reshape(len(transfer), -1)

    def _motion(self, modes: Modes) -> Motion:
        return motion_at(modes, self._omegas)

    def _floor(self, modes: Modes) -> Array:
        """A hundredth of each sweep's median, or the round-off of one that is zero by symmetry."""
        sweeps = self._values(modes).reshape(-1, len(self._omegas))
        reach = np.linalg.norm(Receptance(modes).responses(self._omegas, modes.loads)[0], axis=0)
        noise = 1e-5 * np.outer(np.linalg.norm(modes.outputs[0], axis=0), reach)
        return np.maximum(0.01 * np.median(sweeps, axis=1, keepdims=True), noise).ravel()

    def _slopes(self, modes: Modes, output: int) -> Slopes:
        k, j = divmod(output, len(self._omegas))
        omegas = self._omegas[[j]]
        transfer = Receptance(modes).transfer(omegas, modes.outputs, modes.loads)[:, k]
        return transfer_slopes(modes, k, omegas, np.exp(-1j * np.angle(transfer)))
