"""The stationary response to Gaussian loads with a cross-spectrum."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._identity import Identity, series
from .._parallel import gathered
from .._typing import Array
from ..assembly.operators import Operator, multiply
from ..forms.separation import parameters_in
from ..interfaces import Gradient, combined
from ..reduction.engine import ReducedEquations
from ..reduction.modes import Separating
from ..reduction.vibration import VibrationEquations
from ..solvers.irse import WAY_OUT, irse
from ..solvers.spectral_moments import Integrator
from ._finite_element import solving
from ._frequency_domain import SpectralProblem
from ._keywords import Keywords

_STATISTICS = {"mean": 0, "variance": 1, "velocity_variance": 3}  # among μ, λ0, λ1 and λ2
_MOST_UNKNOWNS, _MOST_INTERVALS = 1000, 500  # for IRSE, which is dense


class RandomVibrationProblem(SpectralProblem):
    """For each output: "name.mean", "name.variance" and "name.velocity_variance". Collective.

    Args:
        stiffness, mass: Symmetric bilinear UFL forms.
        u: The Function in which the outputs are written. For block forms, a list of them.
        bcs: Dirichlet conditions, of value zero.
        damping: The pair (c0, c1) of C = c0·M + c1·K, or a bilinear form.
        loads: The linear forms of a unit amplitude of each random load.
        spectrum: G(ω), the one-sided cross-spectrum of the amplitudes, with ω in rad/s. G_ij is
            the expectation of X_i times the conjugate of X_j, for loads Re X exp(iωt).
        mean_load: The linear form of the mean load.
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
        damping: Any = None,
        loads: Sequence[Any] = (),
        spectrum: Callable[[float], Any] | None = None,
        mean_load: Any = None,
        outputs: Mapping[str, Any] | None = None,
        *,
        petsc_options: Mapping[str, Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        if not isinstance(loads, Sequence) or not loads or spectrum is None:
            raise ValueError("Give loads, as a list of linear forms, and their spectrum.")
        forms = [*loads, *([] if mean_load is None else [mean_load])]
        super().__init__(stiffness, mass, u, bcs, damping, forms, outputs, petsc_options)
        self.names = tuple(f"{name}.{key}" for name in self.outputs for key in _STATISTICS)
        self.random_loads = len(loads)
        self.integrator = Integrator(spectrum, len(loads), self.inputs.comm)

    def _own_identity(self) -> Identity:
        G = self.integrator.matrices(np.geomspace(1e-3, 1e6, 1000))
        sizes = np.sqrt(np.abs(np.einsum("wii->wi", G))) + 1e-150
        phases = G / sizes[:, :, None] / sizes[:, None, :]
        spectrum = np.vstack(
            [series(np.log(sizes)) * [1, 1e-3], series([phases.real, phases.imag])]
        )
        return super()._own_identity() | {"the spectrum": spectrum}

    def _random(self, omegas: Array) -> Array:
        return self.transfer(omegas)[..., : self.random_loads]

    def _integrated(self) -> Array:
        moments = self.integrator.moments(self._random, self.poles())
        means = self.offsets + (self.output_vectors.T @ self.forces[:, self.random_loads :]).sum(
            axis=1
        )
        self._states = np.c_[means, moments]
        return moments

    @solving
    def solve(self) -> dict[str, float]:
        """The statistics at the parameters' present values."""
        self._converge(self._integrated)
        return dict(zip(self.names, self._states[:, [0, 1, 3]].ravel().tolist(), strict=True))

    def _place(self, name: str) -> int:
        if name not in self.outputs:
            raise ValueError(f"Unknown output {name!r}. The outputs are {', '.join(self.outputs)}.")
        return list(self.outputs).index(name)

    def state(self, name: str) -> Array:
        """An output's mean, and its spectral moments λ0, λ1 and λ2, at the last solve."""
        return self._states[self._place(name)].copy()

    def response_spectrum(self, name: str, omegas: Any) -> Array:
        """An output's one-sided spectrum at some ω, at the last solve. Collective."""
        omegas = np.atleast_1d(np.asarray(omegas, dtype=float))
        h = self._random(omegas)[:, [self._place(name)]]
        return np.sum((h @ self.integrator.matrices(omegas)) * h.conj(), axis=(1, 2)).real

    def state_gradient(self, name: str, weights: Array, parameters: Sequence[Any]) -> Gradient:
        """The derivatives of a weighted sum of `state`."""
        return self.feeds.chain(partial(self._state_derivatives, name, weights), parameters)

    def _state_derivatives(self, name: str, weights: Array, parameters: Sequence[Any]) -> Gradient:
        k, rule, count = self._place(name), self.integrator, self.random_loads
        factors = 2 * rule.weights * np.polynomial.polynomial.polyval(rule.omegas, weights[1:])
        pulls = np.zeros((len(factors) + 1, len(self.loads)), dtype=complex)
        pulls[:-1, :count] = (
            factors[:, None]
            * (rule.densities @ self._random(rule.omegas)[:, k, :, None].conj())[..., 0]
        )
        pulls[-1, count:] = weights[0]  # the mean is the response at no frequency
        offset = self.direct(k, np.zeros(len(self.unknowns.free)), parameters)
        return combined(
            (1, self.transfer_gradient(k, np.r_[rule.omegas, 0], pulls, parameters)),
            (weights[0], offset),
        )

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        name, statistic = name.rsplit(".", 1)
        return self._state_derivatives(name, np.eye(4)[_STATISTICS[statistic]], parameters)

    def explicit_states(self) -> dict[str, tuple[Array, Array]]:
        """By IRSE, the middle of each output's `state`, and each interval's deviation of it."""
        inputs, comm = self.inputs, self.inputs.comm
        forms = [x.form for x in self.loads] + [x.form for x in self.outputs.values()]
        others = parameters_in(self.mass.form, *forms, *self.feeds.parameters)
        if not self.rayleigh or any(p in inputs.with_intervals for p in others):
            raise ValueError(
                f"IRSE takes intervals in the stiffness alone, and fixed c0 and c1. {WAY_OUT}"
            )
        if self.unknowns.count > _MOST_UNKNOWNS or inputs.interval_count > _MOST_INTERVALS:
            raise ValueError(
                f"IRSE takes {_MOST_UNKNOWNS} unknowns and {_MOST_INTERVALS} intervals. {WAY_OUT}"
            )
        self.reset()
        self.solve()
        K, M = (self._dense(x, inputs.midpoint) for x in (self.stiffness, self.mass))
        loads, vectors = np.hsplit(gathered(comm, self.vectors), [len(self.loads)])
        middles, deviations = irse(
            K, M, self._changes(K), self.rayleigh, loads, vectors, self.integrator
        )
        middles[:, 0] += self.offsets
        self.reset()
        return dict(zip(self.outputs, zip(middles, deviations, strict=True), strict=True))

    def _dense(self, operator: Operator, t: Array) -> Array:
        self.inputs.set(None, t)
        with self.feeds.updated():
            matrix = operator.assemble()
        return gathered(self.inputs.comm, multiply(matrix, self.unknowns.identity()))

    def _changes(self, K: Array) -> Iterator[Array]:
        """What half of each interval adds to the stiffness, which must be linear in them."""
        inputs = self.inputs
        rest = K - self._dense(self.stiffness, 0 * inputs.midpoint)
        for i in range(inputs.interval_count):
            change = self._dense(self.stiffness, 0.5 + 0.5 * (inputs.numbering == i)) - K
            rest -= change
            yield change
        if np.abs(rest).max() > 1e-9 * np.abs(K).max():
            raise ValueError(f"IRSE needs a stiffness that is linear in the intervals. {WAY_OUT}")

    def explicit_bounds(self) -> dict[str, tuple[float, float]]:
        return {
            f"{name}.{key}": (middle[j] - radius[j], middle[j] + radius[j])
            for name, (middle, deviations) in self.explicit_states().items()
            for radius in [np.abs(deviations).sum(axis=0)]
            for key, j in _STATISTICS.items()
        }

    def _reduced_equations(self, forms: Separating, tolerance: float) -> ReducedEquations:
        self.inputs.set(*self.inputs.probe())  # no response is then zero by symmetry
        self.solve()
        return VibrationEquations(
            forms(self.loads, list(self._slopes.values())),
            self.integrator,
            self.random_loads,
            lambda: self._states_at(np.linspace(0, self._telling_frequency(), 6)),
            tolerance,
        )

    def _telling_frequency(self) -> float:
        """That below which lies nine tenths of the first output's velocity variance."""
        rule, order = self.integrator, np.argsort(self.integrator.omegas)
        h = self._random(rule.omegas)
        power = (
            rule.weights
            * rule.omegas**2
            * np.sum((h @ rule.densities) * h.conj(), axis=2)[:, 0].real
        )
        summed = np.cumsum(power[order])
        return float(rule.omegas[order][summed.searchsorted(0.9 * summed[-1])])
