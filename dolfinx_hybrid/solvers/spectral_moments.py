"""Adaptive integration of a load spectrum against a structure's response."""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._guards import users_code
from .._parallel import everywhere
from .._typing import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(7)
_ACCURACY = 1e-8
_CLEARANCE = 0.7  # in widths of a panel: a pole so far off leaves an error of 1e-7


class Integrator:
    """Gauss rules on halved octaves. The panels recur, so the spectrum's values are kept.

    Attributes:
        omegas, weights, densities: The last rule, and the spectrum's matrices at its nodes.
        panels: The ends of panels twice as wide as that rule's, which were fine enough too.
    """

    def __init__(self, spectrum: Callable[[float], Any], loads: int, comm: MPI.Comm):
        if not callable(spectrum):
            raise TypeError(f"spectrum must be a function of ω, not {type(spectrum).__name__}.")
        self._spectrum, self._loads, self._comm = spectrum, loads, comm
        self._known: dict[tuple[float, float], Array] = {}
        self.matrices(np.ones(1))

    def matrices(self, omegas: Array) -> Array:
        """The spectrum's matrices, checked. Collective."""
        with users_code(self._comm):
            found = [np.asarray(self._spectrum(omega), dtype=complex) for omega in omegas.tolist()]
            size = self._loads
            if odd := [
                G.shape for G in found if G.shape != (size, size) and not size == G.size == 1
            ]:
                raise ValueError(
                    f"The spectrum must have shape {(size, size)} for {size} loads, not {odd[0]}."
                )
            G = np.array([x.reshape(size, size) for x in found]).reshape(-1, size, size)
            scale = np.sqrt(np.abs(np.einsum("wii->wi", G))) + 1e-150
            with np.errstate(all="ignore"):
                unit = np.nan_to_num(G / scale[:, :, None] / scale[:, None, :], nan=-1.0).clip(
                    -9, 9
                )
            for fault, bad in (
                ("finite", ~np.isfinite(G).all(axis=(1, 2))),
                ("Hermitian", np.abs(unit - unit.conj().mT).max(axis=(1, 2)) > 1e-8),
                ("positive semidefinite", np.linalg.eigvalsh(unit)[:, 0] < -1e-3),
            ):
                if bad.any():
                    raise ValueError(f"The spectrum is not {fault} at {omegas[bad][0]:.6g} rad/s.")
        return G

    def _rule(self, panels: Array) -> tuple[Array, Array, Array]:
        half = np.diff(panels) / 2
        omegas, keys = panels[:, :1] + half * (1 + _NODES), list(map(tuple, panels.tolist()))
        if len(self._known) * self._loads**2 > 1e6:
            self._known.clear()
        if new := [i for i, key in enumerate(keys) if key not in self._known]:
            values = np.split(self.matrices(omegas[new].ravel()), len(new))
            self._known |= {keys[i]: G for i, G in zip(new, values, strict=True)}
        return (
            omegas.ravel(),
            (half * _WEIGHTS).ravel(),
            np.concatenate([self._known[key] for key in keys]),
        )

    def resolving(self, panels: Array, poles: Array) -> tuple[Array, Array, Array]:
        """The nodes, weights and matrices of some panels, halved until no pole is near one."""
        done = []
        for _ in range(40):
            middles = panels.mean(axis=1)
            near = np.abs(middles[:, None] - poles) < _CLEARANCE * np.diff(panels)
            coarse, poles = near.any(axis=1), poles[near.any(axis=0)]
            done.append(panels[~coarse])
            low, high = panels[coarse].T
            panels = np.c_[np.r_[low, middles[coarse]], np.r_[middles[coarse], high]]
            if not len(panels):
                break
        return self._rule(np.vstack([*done, panels]))

    def _drop_if_changed(self) -> None:
        """The user's spectrum may follow data that have been changed since."""
        panels = sorted(self._known)[:: len(self._known) // 16 + 1]
        omegas = np.array([low + (high - low) / 2 * (1 + _NODES[0]) for low, high in panels])
        if panels and not everywhere(
            self._comm, self.matrices(omegas) == [self._known[x][0] for x in panels]
        ):
            self._known.clear()

    def moments(self, transfer: Callable[[Array], Array], poles: Array) -> Array:
        """λ0, λ1 and λ2 of each output, one row each, of ∫ ω^l h* G hᵀ dω. Collective."""

        self._drop_if_changed()

        def integrals(panels: Array) -> Array:
            omegas, weights, G = self._rule(panels)
            h = transfer(omegas)
            power = weights[:, None] * np.sum((h @ G) * h.conj(), axis=2).real
            terms = power[..., None] * omegas[:, None, None] ** np.arange(3)
            return terms.reshape(len(panels), len(_NODES), -1).sum(axis=1)

        if np.any(poles.imag <= 1e-9 * poles.real):
            raise ValueError("A mode has no damping, so its variance does not converge.")
        marks = np.r_[np.abs(poles), getattr(self._spectrum, "breakpoints", ())]
        marks = np.log2(marks[marks > 0]) if marks.any() else np.zeros(1)
        edges = 2.0 ** np.arange(np.floor(marks.min()) - 8, np.ceil(marks.max()) + 32)
        edges = np.unique(np.r_[0, edges, getattr(self._spectrum, "breakpoints", ())])
        panels, done = np.c_[edges[:-1], edges[1:]], []
        sums: list[Array] = []
        whole = integrals(panels)
        size = np.abs(whole).sum(axis=0)
        if np.any(whole[-1] > 1e-6 * size):
            raise ValueError(
                "A spectral moment does not converge: the response falls too slowly with the "
                "frequency. Cut the spectrum off, or give the loaded unknowns mass."
            )
        for _ in range(80):
            middles = panels.mean(axis=1)
            halves = np.stack([np.c_[panels[:, 0], middles], np.c_[middles, panels[:, 1]]], axis=1)
            parts = integrals(halves.reshape(-1, 2)).reshape(len(panels), 2, -1)
            size = np.sum(sums, axis=0) + parts.sum(axis=(0, 1))
            fine = np.all(
                np.abs(parts.sum(axis=1) - whole) <= _ACCURACY * size + 1e-24 * size.max(), axis=1
            )
            # A narrow resonance can lie between all the nodes of a panel.
            fine &= np.all(np.abs(middles[:, None] - poles) > np.diff(panels) / 3, axis=1)
            matters = np.any(parts.sum(axis=1) > 1e-12 * size, axis=1)
            done.append(halves[fine & matters].reshape(-1, 2))
            sums.append(parts[fine].sum(axis=(0, 1)))
            panels, whole = halves[~fine].reshape(-1, 2), parts[~fine].reshape(-1, parts.shape[2])
            if not len(panels) or len(panels) > 20_000:
                break
        if len(panels):
            raise ValueError(
                f"A spectral moment does not converge near {panels[0].mean():.3g} rad/s. Check the "
                "spectrum for a pole or for noise there."
            )
        # A panel of no width keeps the rule from being empty where there is no response.
        halves = np.vstack([*done, [[1.0, 1.0]] * 2])
        self.panels = halves.reshape(-1, 4)[:, ::3]
        self.omegas, self.weights, self.densities = self._rule(halves[:-1])
        return np.sum(sums, axis=0).reshape(-1, 3)
