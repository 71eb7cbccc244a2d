"""A basis that is orthonormal in an energy norm, and grows by proper orthogonal decomposition."""

from typing import Any

import numpy as np

from .._parallel import chunks, largest, total
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.operators import multiply

MOST_VECTORS = 400


class Basis:
    """Vectors on the free unknowns, orthonormal in the norm of a positive matrix. Collective.

    Attributes:
        local: The vectors as a local array.
    """

    def __init__(self, unknowns: Unknowns, norm: Any):
        self.unknowns, self._norm = unknowns, norm
        self.local = np.zeros((unknowns.size, 0))

    @property
    def size(self) -> int:
        """The number of vectors."""
        return self.local.shape[1]

    def places(self) -> Array:
        """See `Unknowns.places`."""
        return self.unknowns.places()

    def vectors(self, start: int = 0) -> Array:
        """This rank's free rows of the vectors from `start` on."""
        return self.local[self.unknowns.free, start:]

    def put(self, start: int, vectors: Array) -> None:
        """Let orthonormal vectors take the place of those from `start` on."""
        self.local = np.hstack([self.local[:, :start], self.unknowns.extend(vectors)])

    def _parts(self, vectors: Array) -> list[slice]:
        """The columns in chunks, which are the same on all ranks."""
        return list(chunks(vectors.shape[1], largest(self.unknowns.comm, len(vectors)), 2**22))

    def norms(self, vectors: Array) -> Array:
        """The norm of each vector, or 1 for a zero one."""
        energy = np.zeros(vectors.shape[1])
        for part in self._parts(vectors):
            own = vectors[:, part]
            energy[part] = np.einsum("ij,ij->j", own, multiply(self._norm, own))
        norms = np.sqrt(np.abs(total(self.unknowns.comm, energy)))
        return np.where(norms > 0, norms, 1)

    def normalised(self, vectors: Array) -> Array:
        """The vectors scaled to unit norm."""
        return vectors / self.norms(vectors)

    def extend(self, candidates: Array, lost: float, most: int = MOST_VECTORS) -> int:
        """Add the directions that leave out at most `lost` of the candidates' summed energy.

        The candidates are overwritten.
        """
        before = self.size
        # The second pass restores the orthogonality that the first loses to round-off.
        new = self._directions(candidates, lost, max(0, most - before))
        if new.shape[1]:
            new = self._orthonormal(new)
            self.put(before, new)
        return self.size - before

    def _project_out(self, vectors: Array) -> tuple[Array, Array]:
        """Take the basis out of the vectors, and give the eigenpairs of their Gram matrix."""
        comm, free = self.unknowns.comm, self.unknowns.free
        parts = self._parts(vectors)
        for part in parts:
            pushed = np.zeros((len(self.local), part.stop - part.start))
            pushed[free] = multiply(self._norm, vectors[:, part])
            vectors[:, part] -= (self.local @ total(comm, self.local.T @ pushed))[free]
        gram = np.hstack([vectors.T @ multiply(self._norm, vectors[:, part]) for part in parts])
        return comm.bcast(np.linalg.eigh(total(comm, gram + gram.T) / 2))

    def _directions(self, candidates: Array, lost: float, most: int) -> Array:
        energies, mixing = self._project_out(candidates)
        kept = (np.cumsum(np.maximum(energies, 0)) > lost) & (energies > 1e-12 * energies[-1])
        return candidates @ (mixing[:, kept] / np.sqrt(energies[kept]))[:, ::-1][:, :most]

    def _orthonormal(self, vectors: Array) -> Array:
        energies, mixing = self._project_out(vectors)
        kept = energies > 0.25  # all are near 1, but for directions that were mere round-off
        scaled = mixing[:, kept] / np.sqrt(energies[kept])
        return vectors @ (scaled @ mixing.T if kept.all() else scaled)  # this keeps their order
