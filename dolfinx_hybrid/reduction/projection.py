"""A separated form on a small basis, for many samples at once."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse.linalg import aslinearoperator

from .._parallel import chunks, total
from .._typing import Array, Selection
from ..forms import formulas as f
from ..forms.separation import is_field
from ..forms.terms import Term, values_of
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from .empirical_interpolation import Interpolant, interpolate

_FEW = 8  # for so few samples it is cheaper to assemble first and project then
_ROUND_OFF = 0.02  # the share of the accuracy that single precision may take
_MANY_CELLS = 2000  # with fewer, that would save no time
_TABLES_AT_ONCE = 4  # more would gain little, and take memory
_ANY_CELL = np.zeros((1, 1), dtype=int)

Key = tuple[Term, bytes]  # a term, at the interval values that it sees


@dataclass(frozen=True)
class Factors:
    """A term's θ in parts, each as a term of the same cells.

    Attributes:
        scale: The part that is the same in all cells.
        field: The rest, which is `random` times `fixed`.
    """

    scale: Term
    field: Term
    random: Term
    fixed: Term

    @staticmethod
    def of(term: Term) -> "Factors":
        """Those of a term."""
        single = [replace(term, factors=(factor,)) for factor in term.factors]

        def those(wanted: Callable[[Term], bool]) -> Term:
            return replace(term, factors=tuple(x.factors[0] for x in single if wanted(x)))

        return Factors(
            those(lambda x: x.uniform),
            those(lambda x: not x.uniform),
            those(lambda x: not x.uniform and x.random),
            those(lambda x: not x.uniform and not x.random),
        )


@dataclass(frozen=True)
class Fields:
    """Each row of `fixed`, times each field of the interpolant if there is one."""

    interpolant: Interpolant | None
    fixed: Array

    @property
    def count(self) -> int:
        """Their number."""
        return len(self.fixed) * (self.interpolant.size if self.interpolant else 1)

    def at(self, rows: slice) -> Array:
        """Their values in some of the term's rows."""
        if self.interpolant is None:
            return self.fixed[:, rows]
        return (self.fixed[:, None, rows] * self.interpolant.fields(rows)).reshape(self.count, -1)


class Projection:
    """Σ θ · VᵀAV over the terms and cells of a form, or Σ θ · Vᵀb. All methods are collective.

    Methods take the `rows` of the samples, and `t` with one row for each of them or one for all.
    Vectors have this rank's unknowns, ghosts included.

    Args:
        terms: The form's terms.
        inputs: The problem's parameters.
        xi: All the samples.
        accuracy: The relative error that any θ may be given.
        symmetric: Whether the matrices are, so that one triangle is enough.
    """

    def __init__(
        self, terms: Sequence[Term], inputs: Inputs, xi: Array, accuracy: float, symmetric: bool
    ):
        self._accuracy = self._first_accuracy = accuracy
        self.terms = terms
        self._inputs = inputs
        self._xi = xi
        self._symmetric = symmetric
        self._factors = {term: Factors.of(term) for term in terms}
        self._interpolants: dict[Key, Interpolant | None] = {}
        self._assembled: dict[Term, tuple[Array, Any]] = {}
        self._latest: tuple[Any, Array] | None = None

    def resample(self, xi: Array) -> None:
        """Let the rows stand for these samples. What was interpolated is kept."""
        if len(xi) > len(self._xi):  # more samples may be worth interpolating
            self._interpolants = {key: x for key, x in self._interpolants.items() if x}
        self._xi = xi
        self._latest = None

    def use(self, basis: Array) -> None:
        """Project on the columns of this basis from now on."""
        self._basis = basis
        self._tables: dict[Key, tuple[Interpolant | None, Array]] = {}
        self._sums: dict[Term, Array] = {}
        self._latest = None
        size = basis.shape[1]
        rank = self.terms[0].tensors.ndim - 1 if self.terms else 1
        places = np.arange(size**rank).reshape((size,) * rank)
        self._packed = places[np.triu_indices(size)] if self._symmetric else places.ravel()
        if self._symmetric:
            places = np.minimum(places, places.T)
        self._unpacked = np.searchsorted(self._packed, places)

    def unpacked(self, packed: Array) -> Array:
        """Matrices or vectors, from rows that `contract` gives."""
        return np.take(packed, self._unpacked, axis=1)

    def contract(self, term: Term, weights: Callable[[slice], Array], count: int) -> Array:
        """Σ_cells weight · (projected share) for `count` rows of `weights(cells)`, packed."""
        result = np.zeros((count, len(self._packed)))
        if term.tensors.ndim == 3 and count <= (2 if term.large else _FEW) * (
            term in self._factors
        ):
            for row, own in zip(result, weights(slice(None)), strict=True):
                row[:] = (self._basis.T @ (term.matrix(own) @ self._basis)).ravel()[self._packed]
            return total(self._inputs.comm, result)
        noise = _ROUND_OFF * self._accuracy * (count > 1 and len(term.cells) > _MANY_CELLS)
        step = int(np.clip(2**20 // max(len(self._packed), count, 128), 256, None))
        for part in chunks(len(term.cells), 1, step):
            # The errors of the parts average out.
            allowed = noise * np.sqrt(len(term.cells) / (part.stop - part.start))
            shares, units = self._shares(term, part, allowed)
            own = weights(part)
            scale = np.abs(own).max(initial=0) or 1.0  # single precision has a narrow range too
            result += ((own / scale).astype(shares.dtype) @ shares) * (scale * units)
        return total(self._inputs.comm, result)

    def _shares(self, term: Term, part: slice, noise: float) -> tuple[Array, float]:
        """Each projected share of some of a term's rows, packed, and their unit.

        They have single precision if that leaves a relative error below `noise`.
        """
        local, tensors = self._basis[term.dofs[part]], term.tensors[part]
        if tensors.ndim == 2:
            return np.einsum("ei,eij->ej", tensors, local), 1.0
        pushed, size, unit = tensors @ local, local.shape[2], 1.0
        if noise and _single_precision_error(local, pushed) < noise:
            units = [np.abs(x).max() or 1.0 for x in (local, pushed)]
            local, pushed = (
                (local / units[0]).astype(np.float32),
                (pushed / units[1]).astype(np.float32),
            )
            unit = np.prod(units)
        packed = np.empty((len(local), len(self._packed)), local.dtype)
        for small in chunks(len(local), size**2, 2**16):  # these stay in the cache
            shares = local[small].mT @ pushed[small]
            np.take(shares.reshape(-1, size**2), self._packed, 1, packed[small], "clip")
        return packed, np.float64(unit)

    def _sum(self, term: Term) -> Array:
        if term not in self._sums:
            ones = np.ones((1, len(term.cells)))
            self._sums[term] = self.contract(term, lambda part: ones[:, part], 1)
        return self._sums[term]

    def keys(self, term: Term, t: Array) -> list[Key]:
        """For each row of `t`, what identifies a term without its scale."""
        return _keys(self._factors[term].field, self._inputs, t)

    def scale(self, term: Term, xi: Array, t: Array) -> Array:
        """The part of a term's θ that is the same in all cells, as a column."""
        return values_of(self._factors[term].scale.formula, _ANY_CELL, self._inputs, xi, t)

    def fields(self, term: Term, t: Array, cells: Cells) -> Fields | None:
        """Few fields of which the rest of θ is a sum in all samples at `t`, if there are such."""
        factors = self._factors[term]
        fixed = factors.fixed.theta(self._inputs, None, t[None])
        if not factors.field.random:
            return Fields(None, fixed)
        (key,) = _keys(factors.random, self._inputs, t[None])
        if key not in self._interpolants:
            self._interpolants[key] = interpolate(
                factors.random, self._inputs, self._xi, t, cells, self._accuracy
            )
        if (interpolant := self._interpolants[key]) is None:
            return None
        return Fields(interpolant, fixed)

    def sharpen(self, finer: float) -> None:
        """Be at least so many times more accurate than at first."""
        if self._first_accuracy / finer < self._accuracy:
            self._accuracy = self._first_accuracy / finer
            self._interpolants, self._tables, self._latest = {}, {}, None

    def tabulate(self, points: Sequence[Array], cells: Cells) -> None:
        """Prepare for all samples at some interval values, so that each costs no cell loop."""
        for term in (term for term in self.terms if not term.uniform):
            missing = {self.keys(term, t[None])[0]: t for t in points}
            alike: dict[int, list[tuple[Key, Fields]]] = {}
            for key, t in missing.items():
                if key not in self._tables and (found := self.fields(term, t, cells)):
                    alike.setdefault(id(found.interpolant), []).append((key, found))
            for group in alike.values():
                for part in chunks(len(group), 1, _TABLES_AT_ONCE):
                    self._tabulate(term, dict(group[part]))

    def _tabulate(self, term: Term, wanted: dict[Key, Fields]) -> None:
        """Tables of one interpolant share its fields, and the projections of the cells."""
        fixed = np.vstack([x.fixed for x in wanted.values()])
        joint = replace(next(iter(wanted.values())), fixed=fixed)
        tables = np.split(self.contract(term, joint.at, joint.count), len(wanted))
        self._tables |= {key: (joint.interpolant, x) for key, x in zip(wanted, tables, strict=True)}

    def reduced(self, rows: Array, t: Array) -> Array:
        """The reduced matrix, or vector, of each sample. It must not be written to."""
        xi = self._xi[rows]
        scales = [self.scale(term, xi, t) for term in self.terms]
        keys = [self.keys(term, t) for term in self.terms]
        # Both ends of a range are often the same to one form.
        given = rows.tobytes(), keys, [scale.tobytes() for scale in scales]
        if self._latest is None or self._latest[0] != given:
            self._latest = None
            parts = [
                scale * self._by_field(term, xi, t, own)
                for term, scale, own in zip(self.terms, scales, keys, strict=True)
            ]
            found = self.unpacked(reduce(add, parts or [np.zeros((1, len(self._packed)))]))
            self._latest = given, np.broadcast_to(found, (len(rows), *found.shape[1:]))
        return self._latest[1]

    def _by_field(self, term: Term, xi: Array, t: Array, keys: list[Key]) -> Array:
        """A term without its scale: a row for each sample, or one for all."""
        if term.uniform:
            return self._sum(term)
        groups = {key: i for i, key in enumerate(dict.fromkeys(keys))}
        member = np.array([groups[key] for key in keys])
        if not self._factors[term].field.random:  # one sample stands for all of its group
            xi, t = xi[: len(groups)], t[np.unique(member, return_index=True)[1]]
            return self._grouped(term, xi, t, groups, np.arange(len(groups)))[
                member if len(groups) > 1 else [0]
            ]
        member = np.broadcast_to(member, len(xi))
        return self._grouped(term, xi, t if len(groups) > 1 else t[:1], groups, member)

    def _grouped(
        self, term: Term, xi: Array, t: Array, groups: dict[Key, int], member: Array
    ) -> Array:
        """From the tables where they serve, and else by a cell loop."""
        result = np.empty((len(xi), len(self._packed)))
        left = np.ones(len(xi), dtype=bool)
        for key in filter(self._tables.__contains__, groups):
            these = member == groups[key] if len(groups) > 1 else slice(None)
            interpolant, table = self._tables[key]
            coefficients, left[these] = (
                interpolant.coefficients(xi[these]) if interpolant else (np.ones((1, 1)), False)
            )
            result[these] = coefficients @ table
        if left.any():
            field, own = self._factors[term].field, t[left] if len(t) > 1 else t

            def theta(part: Selection) -> Array:
                return field.theta(self._inputs, xi[left], own, part)

            result[left] = self.contract(term, theta, len(theta(slice(0))))
        return result

    def full(self, rows: Array, t: Array) -> list[Any]:
        """This rank's part of each sample's matrix, or of its vector as a column."""
        parts: list[list[Any]] = [[] for _ in rows]
        for term in self.terms:
            thetas = term.theta(self._inputs, self._xi[rows], t)
            for i, own in enumerate(parts):
                own.append(self._assemble(term, thetas[i % len(thetas)]))
        if any(term.large and term.tensors.ndim == 3 for term in self.terms):
            parts = [list(map(aslinearoperator, own)) for own in parts]
        return [reduce(add, own or [np.zeros((len(self._basis), 1))]) for own in parts]

    def _assemble(self, term: Term, theta: Array) -> Any:
        if term not in self._assembled or not np.array_equal(self._assembled[term][0], theta):
            whole = term.matrix(theta) if term.tensors.ndim == 3 else term.vector(theta)
            self._assembled[term] = theta.copy(), whole
        return self._assembled[term][1]

    def gradient(
        self, rows: Array, t: Array, basis: Array, left: Array, right: Array | None = None
    ) -> dict[Any, Array]:
        """This rank's part of the derivatives of leftᵀ·A·right, or of leftᵀ·b, for each sample.

        `left` and `right` have rows of coefficients on a `basis`, which need not be the usual one.
        """
        inputs, xi = self._inputs, self._xi[rows]
        found: dict[Any, Array] = {}
        expanded = None
        for term in self.terms:
            varying = [leaf for leaf in term.leaves if leaf.source in inputs.with_intervals]
            if not varying:
                continue
            whole = self._whole(term, rows, t, varying) if basis is self._basis else None
            if whole is not None:
                pushed = (left[:, None] @ whole)[:, 0] if right is not None else whole
                energy = np.sum(pushed * (left if right is None else right), axis=1)
                energies, cells = energy[:, None] / inputs.comm.size, _ANY_CELL
                formula = self._factors[term].scale.formula
            else:
                expanded = expanded or [basis @ x.T for x in (left, right) if x is not None]
                energies, cells, formula = term.energies(*expanded), term.cells, term.formula
            for leaf in varying:
                slope = f.derivative(formula, leaf.__eq__)
                parts = values_of(slope, cells, inputs, xi, t) * energies
                entries = found.setdefault(leaf.source, np.zeros((len(rows), leaf.source.entries)))
                if not is_field(leaf):
                    entries[:, leaf.component] += parts.sum(axis=1)
                elif term.two_sided:
                    np.add.at(entries.T, cells[:, leaf.side], parts.T)
                else:
                    entries[:, cells[:, 0]] += parts
        return found

    def _whole(self, term: Term, rows: Array, t: Array, varying: list[f.Leaf]) -> Array | None:
        """A term's reduced tensors without its scale, if they give its derivatives cheaply."""
        field = self._factors[term].field
        if any(leaf in field.leaves for leaf in varying):
            return None
        keys = self.keys(term, t)
        if not (term.uniform or keys[0] in self._tables):
            return None
        return self.unpacked(self._by_field(term, self._xi[rows], t, keys))


def _single_precision_error(local: Array, pushed: Array) -> float:
    """That of the sum of some cells' energies, in which the rigid motions of each cell cancel."""
    terms = local[..., :: local.shape[2] // 8 + 1] * pushed[..., :: local.shape[2] // 8 + 1]
    lost, energies = np.sqrt(np.sum(terms**2, axis=(0, 1))), np.abs(terms.sum(axis=1)).sum(axis=0)
    return 1e-7 * (1 + np.max(lost / (energies + 1e-300)))


def _keys(term: Term, inputs: Inputs, t: Array) -> list[Key]:
    """For each row of `t`, what identifies the interval values that a term sees. Collective."""
    varying = [x.source for x in term.leaves if x.source in inputs.with_intervals]
    if not varying:
        return [(term, b"")]
    own = np.hstack([t[:, inputs.columns(p)] for p in varying])
    digests = b"".join(hashlib.sha1(np.ascontiguousarray(row)).digest()[:16] for row in own)
    comm = inputs.comm
    sums = np.frombuffer(digests, np.uint64).reshape(-1, 2) * np.uint64(2 * comm.rank + 1)
    comm.Allreduce(MPI.IN_PLACE, sums)
    return [(term, row.tobytes()) for row in sums]
