"""A separated form on a small basis, for many samples at once."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from .._parallel import chunks, total
from .._typing import Array, Selection
from ..forms import formulas as f
from ..forms.separation import is_field
from ..forms.terms import Term, values_of
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from .empirical_interpolation import Interpolant, interpolate


@dataclass
class _Table:
    """A term's reduced tensors for the fields of an interpolant."""

    interpolant: Interpolant
    tensors: Array


class Projection:
    """Σ θ · VᵀAV over the terms and cells of a form, or Σ θ · Vᵀb. All methods are collective.

    Methods take the `rows` of the samples, and `t` with one row for each of them or one for all.
    Vectors have this rank's unknowns, ghosts included.

    Args:
        terms: The form's terms.
        inputs: The problem's parameters.
        xi: All the samples.
        symmetric: Whether the matrices are, so that one triangle is enough.
    """

    def __init__(self, terms: Sequence[Term], inputs: Inputs, xi: Array, symmetric: bool = False):
        self.terms, self._inputs, self._xi, self._symmetric = terms, inputs, xi, symmetric
        self._interpolants: dict[tuple[Term, bytes], Interpolant | None] = {}

    def resample(self, xi: Array) -> None:
        """Let the rows stand for these samples. What was interpolated is kept."""
        if len(xi) > len(self._xi):  # more samples may be worth interpolating
            self._interpolants = {key: x for key, x in self._interpolants.items() if x}
        self._xi = xi

    def use(self, basis: Array) -> None:
        """Project on the columns of this basis from now on."""
        self._basis, size = basis, basis.shape[1]
        self._tables: dict[tuple[Term, bytes], _Table] = {}
        self._sums: dict[Term, Array] = {}
        rank = self.terms[0].tensors.ndim - 1 if self.terms else 1
        places = np.arange(size**rank).reshape((size,) * rank)
        self._packed = places[np.triu_indices(size)] if self._symmetric else places.ravel()
        if self._symmetric:
            places = np.minimum(places, places.T)
        self._unpacked = np.searchsorted(self._packed, places)

    def _contract(self, term: Term, weights: Any, count: int) -> Array:
        """Σ_cells weight · (projected share) for `count` rows of `weights(cells)`, packed."""
        size, result = self._basis.shape[1], np.zeros((count, len(self._packed)))
        if term.tensors.ndim == 2 or count <= 2:  # cheaper to assemble first and project then
            for i, row in enumerate(weights(slice(None))):
                result[i] = self._projected(term, row)
            return total(self._inputs.comm, result)
        buffer = np.empty((min(len(term.cells), 512), len(self._packed)))
        for part in chunks(len(term.cells), 1, 512):
            packed = buffer[: part.stop - part.start]
            for small in chunks(len(packed), size**2, 2**16):  # these stay in the cache
                local = self._basis[term.dofs[part][small]]
                shares = local.transpose(0, 2, 1) @ (term.tensors[part][small] @ local)
                np.take(shares.reshape(-1, size**2), self._packed, 1, packed[small], "clip")
            result += weights(part) @ packed
        return total(self._inputs.comm, result)

    def _projected(self, term: Term, weights: Array) -> Array:
        if term.tensors.ndim == 2:
            return (term.scatter @ (weights[:, None] * term.tensors).ravel()) @ self._basis
        return (self._basis.T @ term.times(weights, self._basis)).ravel()[self._packed]

    def _sum(self, term: Term) -> Array:
        if term not in self._sums:
            ones = np.ones((1, len(term.cells)))
            self._sums[term] = self._contract(term, lambda part: ones[:, part], 1)
        return self._sums[term]

    def _keys(self, term: Term, t: Array) -> list[tuple[Term, bytes]]:
        """For each row of `t`, what identifies the interval values that a term sees."""
        own = np.hstack([t[:, :0], *(t[:, self._inputs.columns(x.source)] for x in term.leaves)])
        digests = b"".join(hashlib.sha1(np.ascontiguousarray(row)).digest()[:16] for row in own)
        comm = self._inputs.comm
        sums = np.frombuffer(digests, np.uint64).reshape(-1, 2) * np.uint64(2 * comm.rank + 1)
        comm.Allreduce(MPI.IN_PLACE, sums)
        return [(term, row.tobytes()) for row in sums]

    def tabulate(self, t: Array, cells: Cells, accuracy: float) -> None:
        """Prepare for all samples at the interval values `t`, so that each costs no cell loop."""
        for term in self.terms:
            (key,) = self._keys(term, t[None])
            if term.uniform or key in self._tables:
                continue
            if key not in self._interpolants:
                self._interpolants[key] = interpolate(
                    term, self._inputs, self._xi, t, cells, accuracy
                )
            if interpolant := self._interpolants[key]:
                tensors = self._contract(term, interpolant.fields, interpolant.size)
                self._tables[key] = _Table(interpolant, tensors)

    def reduced(self, rows: Array, t: Array) -> Array:
        """The reduced matrix, or vector, of each sample."""
        result = np.zeros((len(rows), len(self._packed)))
        for term in self.terms:
            result += self._reduced(term, self._xi[rows], t)
        return result[:, self._unpacked]

    def _reduced(self, term: Term, xi: Array, t: Array) -> Array:
        if term.uniform:
            return values_of(term.formula, _ANY_CELL, self._inputs, xi, t) * self._sum(term)
        keys = self._keys(term, t)
        groups = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        member = np.broadcast_to([groups[key] for key in keys], len(xi))
        result, left = np.empty((len(xi), len(self._packed))), np.ones(len(xi), dtype=bool)
        for key in filter(self._tables.__contains__, groups):
            these, table = member == groups[key], self._tables[key]
            coefficients, left[these] = table.interpolant.coefficients(xi[these])
            result[these] = coefficients @ table.tensors
        rows = np.flatnonzero(left)
        copies: Selection = slice(None)
        if not term.random:  # one sample stands for all that share its interval values
            _, first, copies = np.unique(member[rows], return_index=True, return_inverse=True)
            rows = rows[first]
        if len(rows):
            result[left] = self._exact(term, xi[rows], t[rows] if len(groups) > 1 else t[:1])[
                copies
            ]
        return result

    def _exact(self, term: Term, xi: Array, t: Array) -> Array:
        def theta(part: Selection) -> Array:
            return term.theta(self._inputs, xi, t, part)

        return self._contract(term, theta, len(theta(slice(0))))

    def apply(
        self, row: int, t: Array, vectors: Array | None = None, transpose: bool = False
    ) -> Array:
        """This rank's part of one sample's full matrix times `vectors`, or of its full vector."""
        result = np.zeros((len(self._basis), 1 if vectors is None else vectors.shape[1]))
        for term in self.terms:
            theta = term.theta(self._inputs, self._xi[[row]], t[None])[0]
            if vectors is None:
                result[:, 0] += term.scatter @ (theta[:, None] * term.tensors).ravel()
            else:
                result += term.times(theta, vectors, transpose)
        return result

    def gradient(
        self, rows: Array, t: Array, left: Array, right: Array | None = None
    ) -> dict[Any, Array]:
        """This rank's part of the derivatives of leftᵀ·A·right, or of leftᵀ·b, for each sample."""
        inputs, xi = self._inputs, self._xi[rows]
        found: dict[Any, Array] = {}
        expanded = None
        for term in self.terms:
            varying = [leaf for leaf in term.leaves if leaf.source in inputs.with_intervals]
            if not varying:
                continue
            if term.uniform:
                whole = left @ self._sum(term)[0, self._unpacked]
                energy = whole if right is None else np.sum(whole * right, axis=1)
                energies, cells = energy[:, None] / inputs.comm.size, _ANY_CELL
            else:
                expanded = expanded or [self._basis @ x.T for x in (left, right) if x is not None]
                energies, cells = term.energies(*expanded), term.cells
            for leaf in varying:
                slope = f.derivative(term.formula, leaf.__eq__)
                parts = values_of(slope, cells, inputs, xi, t) * energies
                entries = found.setdefault(leaf.source, np.zeros((len(rows), leaf.source.entries)))
                if not is_field(leaf):
                    entries[:, leaf.component] += parts.sum(axis=1)
                elif term.two_sided:
                    np.add.at(entries.T, cells[:, leaf.side], parts.T)
                else:
                    entries[:, cells[:, 0]] += parts
        return found


_ANY_CELL = np.zeros((1, 1), dtype=int)
