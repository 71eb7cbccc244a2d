"""The element matrices of a large model, with each number that they repeat kept once.

A symmetric matrix needs one triangle. The mass of a vector field needs only that of one component.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._parallel import chunks
from .._typing import Array, Selection

_ROUND_OFF = 1e-14  # of a kernel's entries, beside the diagonal ones of their row and column


@dataclass(frozen=True, eq=False)
class Packed:
    """A stack of matrices. Indexing gives some of them in full, and numpy takes it as all.

    Attributes:
        numbers: The distinct entries of each matrix.
        layout: Which of those each entry of a matrix is.
    """

    numbers: Array
    layout: Array
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole stack."""
        return len(self), *self.layout.shape

    @property
    def size(self) -> int:
        """The number of its entries."""
        return len(self) * self.layout.size

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Selection) -> Array:
        return np.take(self.numbers[rows], self.layout, axis=1)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.asarray(self[:], dtype)

    def __neg__(self) -> "Packed":
        return replace(self, numbers=-self.numbers)


def packed(matrices: Array, block: int) -> Array | Packed:
    """Symmetric matrices in less memory, and others as they are. A node has `block` unknowns."""
    width = matrices.shape[1]
    rows, columns = np.indices((width, width))
    first, second = np.minimum(rows, columns), np.maximum(rows, columns)
    by_entry = first * width + second
    # All couplings of two components stand for that of a node's first two, which is zero.
    by_node = np.where(rows % block == columns % block, by_entry - rows % block * (width + 1), 1)
    for sources in (by_node, by_entry):
        if found := _taken_from(matrices, sources):
            return found
    return matrices


def _taken_from(matrices: Array, sources: Array) -> Packed | None:
    """The matrices, if each entry equals the one with the flat index in `sources`."""
    distinct, layout = np.unique(sources, return_inverse=True)
    found = Packed(np.empty((len(matrices), len(distinct))), layout.reshape(sources.shape))
    for part in chunks(len(matrices), sources.size, 2**16):
        whole = matrices[part]
        found.numbers[part] = whole.reshape(len(whole), -1)[:, distinct]
        roots = np.sqrt(np.abs(np.einsum("eii->ei", whole)))
        if not np.all(
            np.abs(found[part] - whole) <= _ROUND_OFF * roots[:, None] * roots[..., None]
        ):
            return None
    return found
