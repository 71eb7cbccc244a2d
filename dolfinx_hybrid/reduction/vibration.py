"""Random vibration on a reduced basis.

The spectral moments are integrated on the panels that the full model needed, halved further
wherever a sample has a resonance.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._parallel import chunks
from .._typing import Array
from ..solvers.spectral_moments import Integrator
from .dynamic import DynamicEquations
from .harmonic import EFFORT, Receptance, motion_at, transfer_slopes
from .modes import DynamicForms, Modes, Motion, Slopes

_SHARING = 8  # samples that share a rule
_LEVELS = np.r_[1e-3, np.linspace(0.02, 0.98, 9), 0.995, 0.999, 0.9999]  # of a moment's integral


class VibrationEquations(DynamicEquations):
    """The mean, the variance and the velocity's variance of each output.

    Args:
        integrator: The full model's, after a solve.
        random_loads: How many loads are random. Any other is the mean load.
    """

    effort = EFFORT

    def __init__(
        self,
        full: DynamicForms,
        integrator: Integrator,
        random_loads: int,
        states: Callable[[], Array],
        tolerance: float,
    ):
        super().__init__(full, 0.0, states, tolerance)
        self._integrator = integrator
        self._panels = integrator.panels
        self._random = random_loads

    def _integrands(self, modes: Modes) -> tuple[Array, Array, Array]:
        """The nodes ω, each output's transfer h, and the weights times G h*."""
        receptance = Receptance(modes)
        poles = self._comm.bcast(receptance.poles())
        omegas, weights, G = self._integrator.resolving(self._panels, poles)
        h = receptance.transfer(omegas, modes.outputs, modes.loads[..., : self._random])
        return omegas, h, np.einsum("wij,sojw->soiw", weights[:, None, None] * G, h.conj())

    def _values(self, modes: Modes) -> Array:
        found = []
        for own in chunks(len(modes.shapes), 1, _SHARING):
            omegas, h, pulls = self._integrands(modes.part(own))
            found.append(np.sum(h * pulls, axis=2).real @ omegas[:, None] ** [0, 2])
        means = self._full.offsets + np.sum(modes.outputs.mT @ modes.loads[..., self._random :], 2)
        return np.dstack([means, np.concatenate(found)]).reshape(len(means), -1)

    def _motion(self, modes: Modes) -> Motion:
        """At frequencies that divide up the variances."""
        omegas, h, pulls = self._integrands(modes)
        order = np.argsort(omegas)
        powers = np.sum(h * pulls, axis=2).real[0][:, order]
        sums = np.cumsum(np.vstack([powers, powers * omegas[order] ** 2]), axis=1)
        places = np.concatenate([np.searchsorted(x, _LEVELS * x[-1]) for x in sums])
        chosen = omegas[order][np.unique(places.clip(max=len(omegas) - 1))]
        return motion_at(modes, np.r_[0, self._comm.bcast(chosen)])

    def _floor(self, modes: Modes) -> Array:
        """A hundredth of the deviation for a mean, or the round-off of what is zero by symmetry."""
        values = self._values(modes).reshape(-1, 3)
        sizes = np.linalg.norm(modes.outputs[0], axis=0) + 1e-300
        units = np.eye(modes.shapes.shape[2])[None]
        omegas, h, pulls = self._integrands(replace(modes, outputs=units))
        whole = np.sum(h * pulls, axis=(0, 1, 2)).real @ omegas[:, None] ** [0, 2]
        static = sizes * np.linalg.norm(modes.loads[0, :, self._random :])
        mean = np.maximum(0.01 * np.sqrt(np.abs(values[:, 1])), 1e-5 * static)
        return np.c_[mean, 1e-10 * np.outer(sizes**2, whole)].ravel()

    def _slopes(self, modes: Modes, output: int) -> Slopes:
        k, statistic = divmod(output, 3)
        samples, _, loads = modes.loads.shape
        if statistic == 0:  # the mean is the response at no frequency
            means = (np.arange(loads) >= self._random)[:, None] * np.ones((samples, 1, 1))
            return transfer_slopes(modes, k, np.zeros(1), means)
        omegas, _, pulls = self._integrands(modes)
        pulls = np.pad(pulls[:, k], ((0, 0), (0, loads - self._random), (0, 0)))
        return transfer_slopes(modes, k, omegas, 2 * omegas ** (2 * statistic - 2) * pulls)
