"""How far a linear output q = cᵀu + d of K u = f can move, as the cells' terms do.

Take u and the adjoint z at a reference point. Anywhere else, with the residuals r = δf − δK u and
s = δc − δK z, it holds exactly that

    q − q* = δd + δcᵀu + zᵀr + sᵀK⁻¹r ≤ δd + δcᵀu + zᵀr + ¼ wᵀK⁻¹w,   w = αr + s/α, for any α > 0.

By the principle of complementary energy, wᵀK⁻¹w is at most the sum of the same over the cells.
Each cell's part is convex in its terms, so it is greatest at one of its vertices. With a
`Weighting`, α may differ from cell to cell.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._parallel import chunks, total
from .._typing import Array
from ..forms.terms import Limits
from ..parameters.inputs import Inputs
from .pieces import Piece
from .shares import Indefinite, Stiffness
from .vertices import Vertex, Vertices
from .weighting import Weighting


@dataclass(frozen=True)
class Side:
    """Solutions or adjoints as local columns, and the pieces of their loads that cells hold."""

    vectors: Array
    pieces: Sequence[Piece] = ()
    offsets: Sequence[Piece] = ()


@dataclass(frozen=True)
class Residual:
    """Each cell's part at a vertex.

    Attributes:
        white: The part, in coordinates in which K⁻¹ is the identity.
        doubt: How far that may be off, as the weights are known only within a radius.
        of_pieces, of_matrices: The work that its two shares do on the other side's vectors.
        slack: How far that may be off.
    """

    white: Array
    doubt: Array
    of_pieces: Array
    of_matrices: Array
    slack: Array


class Energies:
    """Limits about one point. Collective.

    Args:
        unit: The value there of the factor that the stiffness leaves out.
    """

    def __init__(
        self, stiffness: Stiffness, vertices: Vertices, inputs: Inputs, point: Limits, unit: float
    ):
        self._stiffness, self._vertices, self._comm = stiffness, vertices, inputs.comm
        self._point, self._unit = point, unit
        self.shares = stiffness.shares(
            {k: unit * w for k, w in stiffness.weights_at(point).items()}
        )

    def parts(self, load: Side, output: Side) -> Array:
        """By vertex, cell and column: the signed term, its slack, ¼ rᵀK⁻¹r and ¼ sᵀK⁻¹s."""
        u, z = (side.vectors[self._stiffness.dofs] for side in (load, output))
        before = self.shares @ u, self.shares @ z
        try:
            return np.stack([self._at(x, load, output, u, z, before) for x in self._vertices], 1)
        except Indefinite:
            if not self._vertices.amend():
                raise
            return self.parts(load, output)

    def _at(
        self, vertex: Vertex, load: Side, output: Side, u: Array, z: Array, before: Sequence[Array]
    ) -> Array:
        r = self._residual(vertex, load, u, before[0], z)
        s = self._residual(vertex, output, z, before[1], u)
        signed = r.of_pieces + s.of_pieces + s.of_matrices + _dots(r.white, s.white) / 2
        a, b = (np.sqrt(_dots(x.white, x.white)) for x in (r, s))
        softer = np.sqrt(1 - vertex.doubt)[:, None]
        most_a, most_b = (a + r.doubt) / softer, (b + s.doubt) / softer
        slack = r.slack + s.slack + (most_a * most_b - a * b) / 2
        for piece in output.offsets:
            cells, change, radius = self._change(vertex, piece)
            signed[cells] += change * piece.tensors[:, 0]
            slack[cells] += radius * np.abs(piece.tensors[:, 0])
        return np.array(np.broadcast_arrays(signed, slack, most_a**2 / 4, most_b**2 / 4))

    def _change(self, vertex: Vertex, piece: Piece) -> tuple[Array, Array, Array]:
        cells = piece.cells[:, 0]
        centre, radius = self._vertices.weight(vertex.index, piece.key, cells)
        return cells, (centre - piece.weights(self._point).lower)[:, None], radius[:, None]

    def _residual(
        self, vertex: Vertex, side: Side, own: Array, before: Array, other: Array
    ) -> Residual:
        scale, whitening = self._unit * vertex.scale[:, None, None], vertex.whitened.whitening
        forces = vertex.matrices @ own
        forces *= -self._unit
        forces += before
        of_matrices = _dots(forces, other)
        of_pieces, slack = np.zeros(of_matrices.shape), np.zeros(of_matrices.shape)
        doubt = np.zeros((len(own), own.shape[2]))

        def add_doubt(cells: Array, vectors: Array, share: float) -> None:
            white = whitening[cells, :, : vectors.shape[1]] @ vectors / np.sqrt(scale[cells])
            doubt[cells] += np.sqrt(_dots(white, white))
            slack[cells] += share * np.abs(_dots(vectors, other[cells, : vectors.shape[1]]))

        for piece in side.pieces:
            (cells, change, radius), width = self._change(vertex, piece), piece.dofs.shape[1]
            forces[cells, :width] += change[:, None] * piece.tensors
            of_pieces[cells] += change * _dots(piece.tensors, other[cells, :width])
            if radius.any():
                add_doubt(cells, radius[:, None] * piece.tensors, 1)
        for key, (cells, fixed, tensors) in self._stiffness.parts.items():
            if vertex.doubt.any():  # both sides count the same term
                radius = self._unit * fixed * self._vertices.weight(vertex.index, key, cells)[1]
                add_doubt(cells, radius[:, None, None] * (tensors @ own[cells]), 0.5)
        for part in chunks(len(forces), forces[:1].size, 2**18):  # in place, to save memory
            forces[part] = whitening[part] @ forces[part] / np.sqrt(scale[part])
        return Residual(forces, doubt, of_pieces, of_matrices, slack)

    def gains(self, parts: Array, weightings: Sequence[Weighting], steps: int) -> Array:
        """How far each column can fall, and rise. α is tuned in so many steps."""
        signed, slack, primal, dual = parts
        first = np.array([self._grouped(slack - signed), self._grouped(slack + signed)])
        found = self._gains(first, self._grouped(primal), self._grouped(dual), steps)
        for x in weightings:
            weights = x.weights[:, None]
            heavy, light = (self._grouped(x.norm * y) for y in (primal * weights, dual / weights))
            found = np.minimum(found, self._gains(first, heavy, light, steps))
        return found

    def _gains(self, first: Array, primal: Array, dual: Array, steps: int) -> Array:
        def gain(weight: Array) -> Array:  # of α², by sense, affine combination and column
            w = weight[:, :, None, None, None]
            cells = (first + w * primal + dual / w).max(axis=3)
            return total(self._comm, cells.sum(axis=3)).max(axis=2)

        sizes = total(self._comm, [x.sum(axis=(1, 2, 3)) for x in (primal, dual)]) + 1e-150
        return least(gain, np.array([np.log(sizes[1] / sizes[0]) / 2] * 2), steps).max(axis=1)

    def _grouped(self, values: Array) -> Array:
        """Sum the cells that are always at one vertex together, and tell the axes apart."""
        if groups := self._vertices.groups:
            summed = np.zeros((groups[1], values.shape[0], values.shape[2]))
            np.add.at(summed, groups[0], values.swapaxes(0, 1))
            values = total(self._comm, summed).swapaxes(0, 1) / self._comm.size
        return values.reshape(*self._vertices.shape, *values.shape[1:])


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("eik,eik->ek", a, b)


def least(function: Callable[[Array], Array], guess: Array, steps: int) -> Array:
    """Minimise, entry by entry, a function that is convex in the logarithm of its argument."""
    reach = min(10, steps)
    low, high = guess - reach, guess + reach
    for _ in range(steps):
        left, right = low + 0.45 * (high - low), low + 0.55 * (high - low)
        falls = function(np.exp(left)) > function(np.exp(right))
        low, high = np.where(falls, left, low), np.where(falls, high, right)
    return function(np.exp((low + high) / 2))
