"""The steady response to a harmonic load."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._memory import require_memory
from .._typing import Array
from ..interfaces import Gradient, Traits
from ..reduction.engine import ReducedEquations
from ..reduction.harmonic import HarmonicEquations
from ..reduction.modes import Separating
from ._finite_element import solving
from ._frequency_domain import SpectralProblem
from ._keywords import Keywords


class HarmonicProblem(SpectralProblem):
    """The amplitudes of linear outputs under load · cos(2πft), each named "name@f". Collective.

    Args:
        stiffness, mass: Symmetric bilinear UFL forms.
        u: The Function in which the outputs are written. For block forms, a list of them.
        bcs: Dirichlet conditions, of value zero.
        damping: A bilinear form, or the pair (c0, c1) of C = c0·M + c1·K.
        load: The linear form of the load's amplitude.
        frequencies: The f, in Hz.
        outputs: By name: scalar forms or `at`, linear in `u`.
        petsc_options: Options for the linear solver of the stiffness.
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        u: Any,
        bcs: Sequence[Any] = (),
        *,
        damping: Any,
        load: Any,
        frequencies: Any,
        outputs: Mapping[str, Any],
        petsc_options: Mapping[str, Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        super().__init__(stiffness, mass, u, bcs, damping, [load], outputs, petsc_options)
        count = len(frequencies) if isinstance(frequencies, range) else np.size(frequencies)
        numbers = count * (30.0 * len(self.outputs) + 200)  # their names, and the modes' responses
        require_memory(self.inputs.comm, numbers, f"{count} frequencies", "Use fewer.")
        self.frequencies = np.unique(np.asarray(frequencies, dtype=float))
        if not (
            len(self.frequencies)
            and np.isfinite(self.frequencies).all()
            and self.frequencies[0] >= 0
        ):
            raise ValueError(f"frequencies must be finite and not negative: {frequencies!r}.")
        self.names = tuple(f"{name}@{f:.10g}" for name in self.outputs for f in self.frequencies)
        self._omegas = 2 * np.pi * self.frequencies

    def _amplitudes(self) -> Array:
        self.response = self.transfer(self._omegas)[..., 0].T
        return np.abs(self.response).ravel()

    @solving
    def solve(self) -> dict[str, float]:
        """The amplitudes. `response` keeps them as complex numbers, one row an output."""
        self._converge(self._amplitudes)
        return dict(zip(self.names, np.abs(self.response).ravel().tolist(), strict=True))

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        k, j = divmod(self.names.index(name), len(self._omegas))
        phase = np.exp(-1j * np.angle(self.response[k, j]))
        return self.transfer_gradient(k, self._omegas[[j]], np.full((1, 1), phase), parameters)

    def traits(self, name: str) -> Traits:
        return Traits(multimodal=True)  # a resonance may pass the frequency

    def _reduced_equations(self, forms: Separating, tolerance: float) -> ReducedEquations:
        states = partial(self._states_at, self._omegas[:: len(self._omegas) // 8 + 1])
        return HarmonicEquations(
            forms(self.loads, list(self._slopes.values())), self._omegas, states, tolerance
        )

    def _telling_frequency(self) -> float:
        return float(self._omegas[-1])
