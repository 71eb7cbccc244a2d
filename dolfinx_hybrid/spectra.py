"""Ready-made load spectra. Each is one-sided, in rad/s: its integral from 0 to ∞ is a variance."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._checks import positive
from ._typing import Array


@dataclass(frozen=True)
class Spectrum:
    """A function of ω, with the frequencies at which it jumps or bends."""

    function: Callable[[float], Any]
    breakpoints: tuple[float, ...] = ()

    def __call__(self, omega: float) -> Any:
        return self.function(omega)


def white_noise(level: Any, cutoff: float = np.inf) -> Spectrum:
    """The same number, or matrix, at all frequencies up to `cutoff`."""
    level = np.asarray(level)
    return Spectrum(lambda omega: level * (omega <= cutoff), (cutoff,) if cutoff < np.inf else ())


def kanai_tajimi(level: float, omega: float, zeta: float) -> Spectrum:
    """A ground acceleration: white noise of this `level`, through soil of this ω and ζ."""
    positive(omega, "omega"), positive(zeta, "zeta")

    def density(at: float) -> float:
        ratio = (at / omega) ** 2
        return level * (1 + 4 * zeta**2 * ratio) / ((1 - ratio) ** 2 + 4 * zeta**2 * ratio)

    return Spectrum(density, (omega,))


def table(omegas: Any, values: Any) -> Spectrum:
    """Numbers, or matrices, at ascending frequencies: linear between them, and zero outside."""
    omegas, values = np.asarray(omegas, dtype=float), np.asarray(values)
    if (
        omegas.ndim != 1
        or len(omegas) < 2
        or len(values) != len(omegas)
        or not np.all(np.diff(omegas) > 0)
        or omegas[0] < 0
    ):
        raise ValueError("A table needs two or more ascending frequencies, and a value for each.")

    def density(omega: float) -> Any:
        k = np.clip(omegas.searchsorted(omega), 1, len(omegas) - 1)
        share = (omega - omegas[k - 1]) / (omegas[k] - omegas[k - 1])
        return (values[k - 1] + share * (values[k] - values[k - 1])) * (0 <= share <= 1)

    return Spectrum(density, tuple(omegas))


class Davenport:
    """The forces of a gusty wind on some areas, by Davenport's spectrum. All units are SI.

    Args:
        speed: The mean speed at a height of 10 m.
        heights, areas: One for each load.
        exponent: That of the speed's power law in the height.
        roughness: The surface drag coefficient.
        drag, density: The drag coefficient of the areas, and the density of the air.
        decay: How fast the coherence falls with the difference in height.

    Attributes:
        mean: The mean force on each area.
    """

    def __init__(
        self,
        speed: float,
        heights: Any,
        areas: Any,
        *,
        exponent: float = 0.3,
        roughness: float = 0.03,
        drag: float = 1.2,
        density: float = 1.25,
        decay: float = 10.0,
    ):
        z = np.array([positive(height, "A height") for height in np.ravel(heights).tolist()])
        speeds = positive(speed, "speed") * (z / 10) ** exponent
        gains = density * drag * np.asarray(areas) * speeds
        self.mean, self._speed = gains * speeds / 2, speed
        self._level = 4 * roughness * speed**2 * np.outer(gains, gains)
        self._lags = (
            decay * np.abs(np.subtract.outer(z, z)) / (np.pi * np.add.outer(speeds, speeds))
        )

    def __call__(self, omega: float) -> Array:
        time = 600 / (np.pi * self._speed)
        shape = time**2 * omega / (1 + (time * omega) ** 2) ** (4 / 3)
        return self._level * shape * np.exp(-omega * self._lags)
