"""Some samples with their forms on a basis. All is collective."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._parallel import total
from .._typing import Array, Selection
from ..interfaces import Gradient, combined
from ..parameters.inputs import Inputs
from .projection import Projection

_NEW = 1e-6  # the least share of a vector's energy that must lie outside the basis


@dataclass(frozen=True)
class Pair:
    """The derivatives of leftᵀ·form·right, or of leftᵀ·form, are to count by this factor."""

    form: str
    factor: Array | float
    left: Array
    right: Array | None = None


@dataclass(frozen=True)
class Batch:
    """The samples `rows`, at `xi` and `t`. `t` has a row for each, or one for all.

    Attributes:
        projected: Each form's matrices or vectors, with the samples first.
        size: The number of basis vectors.
        blocks: Those and then the lifting, as the columns of some local arrays.
        observed: The rows of the columns that the equations asked for.
    """

    inputs: Inputs
    rows: Array
    xi: Array
    t: Array
    projected: Mapping[str, Array]
    size: int
    blocks: tuple[Array, ...]
    observed: Array
    projections: Mapping[str, Projection]
    assembled: dict[str, list[Any]] = field(default_factory=dict)

    def part(self, own: Selection) -> "Batch":
        """Some of the samples."""
        places = np.arange(len(self.rows))[own]
        return replace(
            self,
            rows=self.rows[own],
            xi=self.xi[own],
            t=self.t[own] if len(self.t) > 1 else self.t,
            projected={name: tensors[own] for name, tensors in self.projected.items()},
            assembled={name: [x[i] for i in places] for name, x in self.assembled.items()},
        )

    def singly(self) -> list["Batch"]:
        """Each sample by itself. Their full forms are assembled together, which is faster."""
        for name in self.projections:
            self.full(name)
        return [self.part(slice(i, i + 1)) for i in range(len(self.rows))]

    def full(self, form: str) -> list[Any]:
        """This rank's part of each sample's full matrix, or of its full vector as a column."""
        if form not in self.assembled:
            self.assembled[form] = self.projections[form].full(self.rows, self.t)
        return self.assembled[form]

    def expand(self, coefficients: Array) -> Array:
        """The local vectors of some columns of coefficients."""
        first, *rest = np.split(coefficients, np.cumsum([x.shape[1] for x in self.blocks])[:-1])
        found = self.blocks[0] @ first
        for block, own in zip(self.blocks[1:], rest, strict=True):
            found += block @ own
        return found

    def project(self, forces: Array) -> Array:
        """The work of columns of this rank's part of some forces on each column of the basis."""
        return total(self.inputs.comm, np.vstack([block.T @ forces for block in self.blocks]))

    def enlarged(self, more: Array, norm: Mapping[str, float]) -> "Batch":
        """One sample with symmetric forms, on the basis and what is new in some local vectors.

        `norm` has the factors of a positive sum of the forms.
        """
        larger = replace(self, blocks=(*self.blocks, more))
        projected = {}
        for name, (small,) in self.projected.items():
            (whole,) = self.full(name)
            if small.ndim == 1:
                projected[name] = np.r_[small, total(self.inputs.comm, more.T @ whole)[:, 0]]
            else:
                side, corner = np.split(larger.project(whole @ more), [self.size])
                projected[name] = np.block([[small, side], [side.T, (corner + corner.T) / 2]])
        energy = np.sum([factor * projected[name] for name, factor in norm.items()], axis=0)
        mixing = self.inputs.comm.bcast(_new_directions(energy, self.size))
        turn = np.zeros((len(energy), self.size + mixing.shape[1]))
        turn[: self.size, : self.size] = np.eye(self.size)
        turn[self.size :, self.size :] = mixing
        projected = {name: x @ turn for name, x in projected.items()}
        return replace(
            self,
            projected={
                name: (turn.T @ x if x.ndim > 1 else x)[None] for name, x in projected.items()
            },
            size=turn.shape[1],
            blocks=(*self.blocks, more @ mixing),
        )

    def gradient(self, pairs: list[Pair]) -> Gradient:
        """This rank's part of the sum of the pairs' derivatives, with a row for each sample."""
        basis = self.blocks[0] if len(self.blocks) == 1 else np.hstack(self.blocks)
        parts = [
            (x.factor, self.projections[x.form].gradient(self.rows, self.t, basis, x.left, x.right))
            for x in pairs
        ]
        return combined(*parts)

    def work_gradient(self, form: str, left: Array, right: Array | None = None) -> Gradient:
        """That of one pair of local vectors, in one sample."""
        vectors = np.column_stack([left] if right is None else [left, right])
        units = np.eye(vectors.shape[1])[:, None]
        return self.projections[form].gradient(self.rows, self.t, vectors, *units)


def _new_directions(energy: Array, size: int) -> Array:
    """Combinations of the vectors from `size` on that are independent of those before."""
    side, corner = energy[:size, size:], energy[size:, size:]
    sizes = np.sqrt(np.abs(np.diag(corner)))
    scale = np.divide(1, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    outside = corner - side.T @ np.linalg.solve(energy[:size, :size], side)
    shares, mixing = np.linalg.eigh(outside * np.outer(scale, scale))
    kept = shares > _NEW
    return scale[:, None] * mixing[:, kept] / np.sqrt(shares[kept])
