"""The cells' shares of a symmetric form, for any weights of its terms, and their inverses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._parallel import chunks, everywhere
from .._typing import Array
from ..forms import formulas as f
from ..forms.definiteness import ElementMatrices, semidefinite
from ..forms.formulas import Monomial
from ..forms.packing import Packed
from ..forms.terms import Limits, range_of
from ..parameters.inputs import Inputs
from .pieces import NoProof, Piece, split, without

_KEPT = 1e8  # numbers in the whitenings that are kept for another use

Part = tuple[Array, Array, Array | Packed]
Weights = dict[Monomial, Array]


class Indefinite(NoProof):
    """A share is not positive semidefinite."""

    def __init__(self) -> None:
        super().__init__("the stiffness is not a sum of positive semidefinite cell terms")


@dataclass(frozen=True)
class Shares:
    """A weighted sum of tensors in each cell. It is formed in chunks, to save a copy of them.

    Attributes:
        parts: For each term: its cells, ascending, and the weight and the tensor of each.
        shape: That of the sum.
    """

    parts: list[Part]
    shape: tuple[int, ...]

    def chunks(self) -> Iterator[tuple[slice, Array]]:
        """Some cells at a time, and their sums."""
        for part in chunks(self.shape[0], int(np.prod(self.shape[1:]))):
            result = np.zeros((part.stop - part.start, *self.shape[1:]))
            for cells, weights, tensors in self.parts:
                own = slice(*cells.searchsorted([part.start, part.stop]))
                with np.errstate(all="ignore"):
                    result[cells[own] - part.start] += (weights[own] * tensors[own].T).T
            yield part, result

    def whole(self) -> Array:
        """The sums of all cells."""
        result = np.empty(self.shape)
        for part, sums in self.chunks():
            result[part] = sums
        return result

    def __matmul__(self, vectors: Array) -> Array:
        result = np.zeros(vectors.shape)
        for cells, weights, tensors in self.parts:
            for part in chunks(
                len(cells), self.shape[1] * max(self.shape[1], vectors.shape[2]), 2**18
            ):
                with np.errstate(all="ignore"):
                    own = tensors[part] @ vectors[cells[part]]
                    result[cells[part]] += weights[part, None, None] * own
        return result


class Whitened:
    """Matrices A, and W with WᵀW as the pseudo-inverse of each, if they are `positive`."""

    def __init__(self, matrices: Shares):
        self.matrices, self.whitening = matrices, np.empty(matrices.shape)
        self.symmetric = self.positive = True
        for part, own in matrices.chunks():
            skew = np.abs(own - own.mT).max(axis=(1, 2))
            self.symmetric &= not np.any(skew > 1e-9 * np.abs(own).max(axis=(1, 2)))
            self.positive &= bool(semidefinite(own).all())
            if self.symmetric and self.positive:
                self.whitening[part] = _whitening(own)

    def has(self, matrices: Shares) -> bool:
        """Whether these have the same terms with the same weights, but for round-off."""
        pairs = zip(self.matrices.parts, matrices.parts, strict=True)
        return all(np.allclose(a[1], b[1], rtol=1e-14, atol=0) for a, b in pairs)

    def greatest(self, other: Shares) -> Array:
        """For each cell, the least factor that takes A above the other matrix."""
        found = np.ones(self.matrices.shape[0])
        for part, matrices in () if other is self.matrices else other.chunks():
            relative = self.whitening[part] @ matrices @ self.whitening[part].mT
            found[part] = np.abs(np.linalg.eigvalsh(relative)).max(axis=1)
        return found

    @cached_property
    def sizes(self) -> list[Array]:
        """For each term, a limit of that for its tensors, in the term's cells."""
        found = []
        for cells, _, tensors in self.matrices.parts:
            found.append(np.empty(len(cells)))
            for part in chunks(len(cells), tensors.shape[1] ** 2):
                W = self.whitening[cells[part]]
                found[-1][part] = np.linalg.norm(W @ tensors[part] @ W.mT, axis=(1, 2))
        return found


class Stiffness:
    """The terms of the owned cells' shares, with random inputs at their means. Collective.

    Args:
        held: A factor of the whole form to leave out.

    Attributes:
        dofs: The local unknowns of each cell's share.
        parts: The terms by their moving factors. Their weights are the other factors.
        prop: A factor on all weights, and an addition to each, that give a softer whole.
    """

    def __init__(self, shares: ElementMatrices, inputs: Inputs, held: Monomial):
        self.held, self._comm = held, inputs.comm
        self.dofs = np.zeros((shares.cells.owned, shares.terms[0].dofs.shape[1]), dtype=np.int32)
        alike: dict[Monomial, list[Part]] = {}
        for term in shares.terms:
            self.dofs[term.cells[:, 0]] = term.dofs
            key, fixed = split(term, inputs)
            alike.setdefault(without(key, held), []).append((term.cells[:, 0], fixed, term.tensors))
        self.parts = {key: _merged(parts) for key, parts in alike.items()}
        self.prop: tuple[float, Weights] | None = None
        self._kept: list[Whitened] = []

    def weights_at(self, point: Limits) -> Weights:
        """Those of each term, in its cells."""
        return {
            key: range_of(f.product(key), cells[:, None], point).lower
            for key, (cells, _, _) in self.parts.items()
        }

    def shares(self, weights: Weights) -> Shares:
        """The cells' matrices."""
        with np.errstate(all="ignore"):
            parts = [(cells, weights[key] * w, x) for key, (cells, w, x) in self.parts.items()]
        return Shares(parts, (*self.dofs.shape, self.dofs.shape[1]))

    def whitened(self, weights: Weights) -> tuple[Array, Whitened]:
        """The same as a scale times matrices, which cells of one term share among all weights."""
        scale, bare = np.zeros(len(self.dofs)), np.ones(len(self.dofs), dtype=bool)
        for key, (cells, _, _) in self.parts.items():
            scale[cells], bare[cells] = np.maximum(scale[cells], np.abs(weights[key])), False
        scale[bare] = 1
        if not everywhere(self._comm, np.isfinite(scale)):
            raise NoProof("a factor of the forms is unbounded over the intervals")
        matrices = self.shares({k: weights[k] / scale[x[0]] for k, x in self.parts.items()})
        found = next((x for x in self._kept if x.has(matrices)), None)
        if found is None:
            del self._kept[int(_KEPT / (1 + np.prod(matrices.shape))) :]
            self._kept.append(found := Whitened(matrices))
        if not any(self.parts) and not everywhere(self._comm, found.symmetric and found.positive):
            found.whitening[:], found.positive = 0, False  # they leave no residual to weigh
            return scale, found
        if not everywhere(self._comm, found.symmetric):
            raise NoProof("a cell's share of the bilinear form is not symmetric")
        if not everywhere(self._comm, found.positive):
            raise Indefinite
        return scale, found

    def is_positive(self, point: Limits) -> bool:
        """Whether the shares are. Only those that do not move need not be."""
        return self.whitened(self.weights_at(point))[1].positive

    def holds(self, piece: Piece, point: Limits) -> bool:
        """Whether a piece is, like a stress, blind to the motions that its cells do not resist."""
        if piece.two_sided or piece.dofs.shape[1] > self.dofs.shape[1]:
            return False
        found, cells = self.whitened(self.weights_at(point))[1], piece.cells[:, 0]
        vectors = np.zeros((*self.dofs.shape, piece.tensors.shape[2]))
        vectors[cells, : piece.dofs.shape[1]] = piece.tensors
        back = found.matrices @ (found.whitening.mT @ (found.whitening @ vectors))
        missed = np.abs(back - vectors)[cells].max(axis=1)
        return everywhere(self._comm, missed <= 1e-2 * np.abs(vectors[cells]).max(axis=1))


def _merged(parts: list[Part]) -> Part:
    if len(parts) == 1:
        return parts[0]
    cells = np.unique(np.concatenate([own for own, _, _ in parts]))
    among = [(cells.searchsorted(own), w, x) for own, w, x in parts]
    shape = len(cells), *parts[0][2].shape[1:]
    return cells, np.ones(len(cells)), Shares(among, shape).whole()


def _whitening(matrices: Array) -> Array:
    """W with WᵀW the inverse of each matrix, made regular by a shift at the level of round-off."""
    diagonal = np.einsum("eii->ei", matrices)
    scale = (diagonal + 1e-14 * diagonal.max(axis=1, keepdims=True) + 1e-100) ** -0.5
    scaled = matrices * scale[:, :, None] * scale[:, None, :]
    for shift in (1e-13, 1e-10):
        try:
            lower = np.linalg.cholesky(scaled + shift * np.eye(matrices.shape[1]))
        except np.linalg.LinAlgError:
            continue
        return np.linalg.inv(lower) * scale[:, None, :]
    return np.full(matrices.shape, np.nan)
