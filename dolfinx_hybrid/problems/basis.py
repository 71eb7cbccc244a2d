"""A basis that is orthonormal in an energy norm, and grows by proper orthogonal decomposition."""

from typing import Any

import numpy as np

from .._parallel import total
from .._typing import Array
from .assembly import Unknowns, multiply

MOST_VECTORS = 400


class Basis:
    """Vectors on the free unknowns, orthonormal in the norm of a positive matrix. Collective.

    Attributes:
        vectors: This rank's free rows.
        local: The same as a local array.
    """

    def __init__(self, unknowns: Unknowns, norm: Any):
        self._unknowns, self._norm = unknowns, norm
        self.vectors = np.zeros((len(unknowns.free), 0))
        self.local = np.zeros((unknowns.size, 0))

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.vectors.shape[1]

    def normalised(self, vectors: Array) -> Array:
        """The vectors scaled to unit norm. Zero vectors stay zero."""
        energy = np.einsum("ij,ij->j", vectors, multiply(self._norm, vectors))
        norms = np.sqrt(np.abs(total(self._unknowns.comm, energy)))
        return vectors / np.where(norms > 0, norms, 1)

    def extend(self, candidates: Array, lost: float, most: int = MOST_VECTORS) -> int:
        """Add the directions that leave out at most `lost` of the candidates' summed energy."""
        before = self.size
        # The second pass restores the orthogonality that the first loses to round-off.
        new = self._directions(candidates, lost)[:, : max(0, most - before)]
        if new.shape[1]:
            self.vectors = np.hstack([self.vectors, self._orthonormal(new)])
            added = self._unknowns.extend(self.vectors[:, before:])
            self.local = np.hstack([self.local, added])
        return self.size - before

    def _remainder(self, vectors: Array) -> tuple[Array, Array, Array]:
        """The part of the vectors outside the basis, and the eigenpairs of its Gram matrix."""
        comm = self._unknowns.comm
        pushed = multiply(self._norm, vectors)
        vectors = vectors - self.vectors @ total(comm, self.vectors.T @ pushed)
        gram = total(comm, vectors.T @ multiply(self._norm, vectors))
        energies, mixing = comm.bcast(np.linalg.eigh((gram + gram.T) / 2))
        return vectors, energies, mixing

    def _directions(self, candidates: Array, lost: float) -> Array:
        rest, energies, mixing = self._remainder(candidates)
        kept = (np.cumsum(np.maximum(energies, 0)) > lost) & (energies > 1e-12 * energies[-1])
        return rest @ (mixing[:, kept] / np.sqrt(energies[kept]))[:, ::-1]

    def _orthonormal(self, vectors: Array) -> Array:
        rest, energies, mixing = self._remainder(vectors)
        kept = energies > 0.25  # all are near 1, but for directions that were mere round-off
        scaled = mixing[:, kept] / np.sqrt(energies[kept])
        return rest @ (scaled @ mixing.T if kept.all() else scaled)  # this keeps their order
