"""Empirical interpolation of a term's θ over the samples.

Over all samples, the fields θ span few dimensions. A basis for them comes from some training
samples, and any sample's coefficients come from its values in a few probe cells. Its reduced
matrix then costs the same on any mesh.
"""

from dataclasses import dataclass

import numpy as np

from .._parallel import chunks, everywhere, total
from .._typing import Array, Selection
from ..forms.terms import Term
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs

_PROBES = 1200
_FEW_CELLS = 2000
_HELD_OUT = 32


@dataclass
class Interpolant:
    """θ(sample) ≈ coefficients(sample) · fields, at fixed interval values `t`."""

    term: Term
    inputs: Inputs
    t: Array
    training: Array  # the samples whose θ the fields combine
    mixing: Array  # and how they combine them
    probes: Array
    scale: Array  # makes errors relative in each probe cell
    basis: Array  # the scaled fields in the probe cells, orthonormal over all ranks
    accuracy: float
    _latest: tuple[bytes, Array, Array] | None = None

    @property
    def size(self) -> int:
        """The number of fields."""
        return len(self.mixing)

    def fields(self, rows: Selection) -> Array:
        """The fields in some of the term's rows."""
        return self.mixing @ self.term.theta(self.inputs, self.training, self.t, rows)

    def coefficients(self, xi: Array) -> tuple[Array, Array]:
        """The coefficients of some samples, and which of them they fit too poorly. Collective."""
        if self._latest is None or self._latest[0] != xi.tobytes():
            probed = self.term.theta(self.inputs, xi, self.t, self.probes) * self.scale
            coefficients = total(self.inputs.comm, probed @ self.basis.T)
            probed -= coefficients @ self.basis
            misfit = total(self.inputs.comm, np.einsum("ij,ij->i", probed, probed))
            self._latest = xi.tobytes(), coefficients, ~(misfit <= (10 * self.accuracy) ** 2)
        return self._latest[1:]


def interpolate(
    term: Term, inputs: Inputs, xi: Array, t: Array, cells: Cells, accuracy: float
) -> Interpolant | None:
    """Fit a random θ to a relative RMS `accuracy`. None if that is no cheaper than cell loops."""
    comm, t = inputs.comm, t[None]
    count = comm.allreduce(len(term.cells))
    if count <= _FEW_CELLS:
        return None
    lots = cells.noise()[term.cells, 0].sum(axis=1) % 1
    held_out = xi[-_HELD_OUT:]
    for size in (128, 384, 1024):
        if size + _HELD_OUT > len(xi):
            break
        probes = np.flatnonzero(lots < max(_PROBES, 4 * size) / count)
        probed = term.theta(inputs, xi[:size], t, probes)
        scale = _inverse_rms(probed) / np.sqrt(comm.allreduce(len(probes)))
        probed = probed * scale
        energies, directions = comm.bcast(np.linalg.eigh(total(comm, probed @ probed.T)))
        lost = np.cumsum(np.maximum(energies, 0)) / size
        kept = (lost > (accuracy / 2) ** 2) & (energies > 1e-14 * energies[-1])
        if kept.sum() > 0.85 * size:  # so many would not carry over to other samples
            continue
        mixing = (directions[:, kept] / np.sqrt(energies[kept])).T
        # The Gram matrix loses digits of the small directions; orthonormalise once more.
        basis = mixing @ probed
        repair = np.linalg.inv(np.linalg.cholesky(total(comm, basis @ basis.T)))
        found = Interpolant(
            term, inputs, t, xi[:size], repair @ mixing, probes, scale, repair @ basis, accuracy
        )
        if _fits_every_cell(found, held_out, count):
            return found
    return None


def _inverse_rms(theta: Array) -> Array:
    rms = np.sqrt(np.mean(theta**2, axis=0))
    return np.divide(1, rms, out=np.zeros_like(rms), where=rms > 0)


def _fits_every_cell(found: Interpolant, xi: Array, count: int) -> bool:
    """Try other samples in all cells: the probes may miss a small region with a law of its own."""
    term, inputs = found.term, found.inputs
    weights = found.coefficients(xi)[0] @ found.mixing
    errors = np.zeros(len(term.cells))
    for part in chunks(len(errors), len(found.training), 2**17):
        theta = term.theta(inputs, xi, found.t, part)
        fitted = weights @ term.theta(inputs, found.training, found.t, part)
        errors[part] = np.mean(((fitted - theta) * _inverse_rms(theta)) ** 2, axis=0)
    mean = total(inputs.comm, errors.sum()) / count
    return everywhere(inputs.comm, errors <= (30 * found.accuracy) ** 2) and bool(
        mean <= (2 * found.accuracy) ** 2
    )
