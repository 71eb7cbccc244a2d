"""A form as a sum over terms and cells of θ(the cell's parameters) · (the cell's share)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .._compat import facets_per_cell
from .._compiler import Compiled
from .._parallel import chunks
from .._sums import balanced_sum
from .._typing import Array, Selection
from ..parameters.base import Parameter
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from . import formulas as f
from .formulas import Formula, Leaf, Monomial
from .interval_arithmetic import IntervalArray
from .kernels import cell_dofs, element_tensors
from .packing import Packed, packed
from .separation import is_field, separate

_LARGE = 2e7  # numbers in a term's tensors


@dataclass(frozen=True, eq=False)
class Term:
    """One θ, and the tensors that it scales.

    A row belongs to an owned cell. With facet integrals, a cell's share reaches over the unknowns
    of its neighbours too. Only a θ that needs both sides of a facet at once, such as a harmonic
    mean, has a row for each facet instead.

    Attributes:
        factors: θ as a monomial.
        cells: The cell of each row, ascending, or the two cells of each facet.
        dofs: The local unknowns of each row.
        tensors: The matrix, or for a linear form the vector, of each row. Those of a large term
            may be packed, so take them by chunks.
        size: The number of local unknowns, ghosts included.
    """

    factors: Monomial
    cells: Array
    dofs: Array
    tensors: Array | Packed
    size: int

    @cached_property
    def formula(self) -> Formula:
        """θ as a formula."""
        return f.product(self.factors)

    @cached_property
    def leaves(self) -> list[Leaf]:
        """The leaves of θ that are parameters."""
        return [leaf for leaf in f.leaves(self.formula) if isinstance(leaf.source, Parameter)]

    @cached_property
    def uniform(self) -> bool:
        """Whether θ is the same in all cells."""
        return not any(map(is_field, f.leaves(self.formula)))

    @property
    def random(self) -> bool:
        """Whether θ differs between samples."""
        return any(leaf.source.random_size for leaf in self.leaves)

    @property
    def two_sided(self) -> bool:
        """Whether the rows are facets."""
        return self.cells.shape[1] == 2

    @cached_property
    def scatter(self) -> sparse.csr_array:
        """The matrix that adds the rows' entries into the local unknowns."""
        count = self.dofs.size
        entries = np.ones(count), self.dofs.ravel(), np.arange(count + 1, dtype=self.dofs.dtype)
        return sparse.csc_array(entries, shape=(self.size, count)).tocsr()

    @cached_property
    def _assembly(self) -> tuple[sparse.csc_array, Array, Array]:
        """The map from weights to the entries of the assembled matrix, and their places."""
        dofs = self.dofs.astype(np.int64)
        keys = dofs[:, :, None] * self.size + dofs[:, None, :]
        tensors = self.tensors[:]
        nonzero = tensors != 0
        places, entry = np.unique(keys[nonzero], return_inverse=True)
        starts = np.r_[0, np.cumsum(nonzero.sum(axis=(1, 2)))]
        entries = tensors[nonzero], entry.astype(np.int32), starts.astype(np.int32)
        pointers = np.searchsorted(places, self.size * np.arange(self.size + 1))
        mapping = sparse.csc_array(entries, shape=(len(places), len(dofs)))
        return mapping, (places % self.size).astype(np.int32), pointers.astype(np.int32)

    def assembled(self, weights: Array) -> sparse.csr_array:
        """This rank's part of the matrix with a weight for each row."""
        mapping, *places = self._assembly
        return sparse.csr_array((mapping @ weights, *places), shape=(self.size, self.size))

    @property
    def large(self) -> bool:
        """Whether the map to the assembled matrix would take too much memory."""
        return self.tensors.size >= _LARGE

    def matrix(self, weights: Array) -> Any:
        """That matrix, or for a large term an operator that does without it."""
        if not self.large:
            return self.assembled(weights)
        product, transposed = (partial(self._times, x, weights) for x in (False, True))
        return LinearOperator((self.size,) * 2, product, transposed, product, float, transposed)

    def vector(self, weights: Array) -> Array:
        """This rank's part of a linear form with a weight for each row, as a column."""
        return self.scatter @ (weights[:, None] * self.tensors[:]).reshape(-1, 1)

    def times(self, weights: Array, vectors: Array, transpose: bool = False) -> Array:
        """This rank's part of the matrix times some vectors."""
        matrix = self.matrix(weights)
        return (matrix.T if transpose else matrix) @ vectors

    def _times(self, transpose: bool, weights: Array, vectors: Array) -> Array:
        vectors = np.column_stack([vectors])
        result = np.empty(vectors.shape)
        for columns in chunks(vectors.shape[1], 1, 8):
            own = np.ascontiguousarray(vectors[:, columns])
            pushed = np.empty((*self.dofs.shape, own.shape[1]))
            for part in chunks(len(self.cells), pushed[0].size, 2**16):
                tensors = self.tensors[part].mT if transpose else self.tensors[part]
                pushed[part] = tensors @ (own[self.dofs[part]] * weights[part, None, None])
            result[:, columns] = self.scatter @ pushed.reshape(-1, own.shape[1])
        return result

    def traces(self) -> Array:
        """That of each row's matrix."""
        parts = chunks(len(self.cells), self.dofs.shape[1] ** 2)
        return np.concatenate([np.zeros(0), *(np.einsum("eii->e", self.tensors[x]) for x in parts)])

    def energies(self, left: Array, right: Array | None = None) -> Array:
        """leftᵀ·share·right, or leftᵀ·share, for each column of the vectors and each row."""
        result = np.empty((left.shape[1], len(self.cells)))
        for part in chunks(len(self.cells), self.dofs.shape[1] * left.shape[1], 2**16):
            dofs, tensors = self.dofs[part], self.tensors[part]
            pushed = tensors[..., None] if right is None else tensors @ right[dofs]
            result[:, part] = np.einsum("eib,eib->be", left[dofs], pushed)
        return result

    def theta(
        self, inputs: Inputs, xi: Array | None, t: Array, rows: Selection = slice(None)
    ) -> Array:
        """θ with one row for each sample, and one column for each of the `rows`."""
        return values_of(self.formula, self.cells[rows], inputs, xi, t)


def _evaluate(formula: Formula, cells: Array, uncertain: Callable[[Any, Selection], Any]) -> Any:
    def lookup(leaf: Leaf) -> Any:
        at = cells[:, leaf.side or 0] if is_field(leaf) else np.array([leaf.component])
        if isinstance(leaf.source, Parameter):
            whole = cells.shape[1] == 1 and len(at) > 1 and np.all(np.diff(at) == 1)
            return uncertain(leaf.source, slice(at[0], at[-1] + 1) if whole else at)  # no copies
        if is_field(leaf):
            return leaf.source.x.array.real[leaf.source.function_space.dofmap.list[at, 0]]
        return leaf.source.value.real.ravel()[at]

    return f.evaluate(formula, lookup)


def values_of(formula: Formula, cells: Array, inputs: Inputs, xi: Array | None, t: Array) -> Array:
    """A formula in some cells, one row a sample, or one row if it is the same in all."""
    values = np.atleast_2d(_evaluate(formula, cells, lambda p, at: inputs.values(p, xi, t, at)))
    return np.broadcast_to(values, (len(values), len(cells)))


Limits = Callable[[Any, Selection], IntervalArray]


def range_of(formula: Formula, cells: Array, limits: Limits) -> IntervalArray:
    """An enclosure of a formula in some cells, given the `limits` of a parameter's entries."""
    found = IntervalArray.of(_evaluate(formula, cells, limits))
    return IntervalArray(
        np.broadcast_to(found.lower, len(cells)), np.broadcast_to(found.upper, len(cells))
    )


class SeparatedForm:
    """A form split into terms, compiled once as Σ switch_q · a_q. Collective.

    Raises:
        NotSeparable: If the form has no such split.
    """

    def __init__(self, form: Any, space: Any):
        self._space = space
        self._integrals = separate(form)
        self._switches = fem.Constant(space.mesh, np.zeros(max(1, len(self._integrals))))
        alike: dict[Any, list[Any]] = {}
        for q, integrals in enumerate(self._integrals.values()):
            for x in integrals:
                key = x.integral_type(), x.subdomain_id(), repr(x.metadata())
                alike.setdefault(key, []).append(x.reconstruct(self._switches[q] * x.integrand()))
        switched = [
            same[0].reconstruct(balanced_sum([x.integrand() for x in same]))
            for same in alike.values()
        ]
        self._compiled = Compiled(ufl.Form(switched)) if switched else None

    def terms(self) -> list[Term]:
        """The terms, with the present values of all that is not a parameter. Collective."""
        if self._compiled is None:
            return []
        kinds = [{i.integral_type() for i in integrals} for integrals in self._integrals.values()]
        with_facets = any("interior_facet" in kind for kind in kinds)
        layout = _Layout(self._space, self._compiled.current().rank, with_facets)
        merged: dict[Monomial, list[tuple[int, int | None]]] = {}
        terms = []
        for q, factors in enumerate(self._integrals):
            sides = {leaf.side for leaf in f.leaves(f.product(factors)) if is_field(leaf)}
            if len(sides) == 2:
                terms.append(layout.by_facet(factors, self._tensors(q, kinds[q])))
            else:
                plain = f.monomial((f.with_sides(b, lambda _: None), n) for b, n in factors)
                merged.setdefault(plain, []).append((q, next(iter(sides), None)))
        for factors, parts in merged.items():
            pieces = ((side, *chunk) for q, side in parts for chunk in self._tensors(q, kinds[q]))
            terms.append(layout.by_cell(factors, pieces))
        return terms

    def _tensors(self, q: int, kinds: set[str]) -> Any:
        assert self._compiled
        self._switches.value = np.arange(len(self._integrals)) == q
        tags = {x.subdomain_id() for x in list(self._integrals.values())[q]}
        return element_tensors(
            self._compiled, self._space, kinds, () if "everywhere" in tags else tags
        )


class _Layout:
    """Where element tensors go: a cell's own unknowns first, then each neighbour's in turn."""

    def __init__(self, space: Any, rank: int, with_facets: bool):
        self._rank, self._cells = rank, Cells.of(space.mesh)
        self._dofs = cell_dofs(space)
        self._block = space.dofmap.bs
        index_map = space.dofmap.index_map
        self._size = (index_map.size_local + index_map.num_ghosts) * space.dofmap.index_map_bs
        patches = np.arange(self._cells.count)[:, None]
        if with_facets:
            patches = np.hstack([patches, _neighbours(space.mesh, self._cells.count)])
        self._patches = patches

    def by_facet(self, factors: Monomial, pieces: Any) -> Term:
        width = 2 * self._dofs.shape[1]
        empty = np.zeros((0, 2), np.int32), None, np.zeros((0, *[width] * self._rank))
        cells, _, tensors = zip(empty, *pieces, strict=True)
        pairs = np.concatenate(cells)
        dofs = self._dofs[pairs].reshape(-1, width)
        return Term(factors, pairs, dofs, np.concatenate(tensors), self._size)

    def by_cell(self, factors: Monomial, pieces: Any) -> Term:
        own = self._dofs.shape[1]
        width = own * self._patches.shape[1]
        shares = np.zeros((self._cells.count, *[width] * self._rank))
        for side, cells, places, tensors in pieces:
            if cells.shape[1] == 1:
                self._add(shares, cells[:, 0], tensors, np.arange(own), places[:, 0])
                continue
            # A θ that is the same on both sides gives each of them half.
            sides = (0, 1) if side is None else (side,)
            for s in sides:
                for place in np.unique(places[:, s]):
                    slots = [np.arange(own), np.arange(own) + own * (1 + place)]
                    these = places[:, s] == place
                    part, where = tensors[these] / len(sides), np.concatenate(slots[:: 1 - 2 * s])
                    self._add(shares, cells[these, s], part, where, places[these, s])
        # A facet or a vertex that this rank owns may be integrated in a ghost cell.
        if self._cells.comm.allreduce(int(shares[self._cells.owned :].any())):
            shares = self._cells.accumulate(shares)
        shares = shares[: self._cells.owned]
        used = np.flatnonzero(shares.any(axis=tuple(range(1, shares.ndim))))
        dofs = self._dofs[self._patches[used]].reshape(len(used), width)
        kept = shares if len(used) == len(shares) else shares[used]
        term = Term(factors, used[:, None], dofs, kept, self._size)
        if term.large and self._rank == 2:
            return replace(term, tensors=packed(kept, self._block))
        return term

    def _add(
        self, shares: Array, cells: Array, tensors: Array, where: Array, places: Array
    ) -> None:
        """Add tensors to the shares. Among entities of one place, no cell occurs twice."""
        whole = np.array_equal(where, np.arange(shares.shape[1]))
        if whole and len(cells) and np.all(np.diff(cells) == 1):  # the usual case needs no copies
            shares[cells[0] : cells[-1] + 1] += tensors
            return
        for place in np.unique(places):
            these = places == place
            index = cells[these] if whole else np.ix_(cells[these], *[where] * self._rank)
            shares[index] += tensors[these]


def _neighbours(mesh: Any, count: int) -> Array:
    """The cell behind each facet of each cell, or the cell itself where there is none."""
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim - 1, dim)
    mesh.topology.create_connectivity(dim, dim - 1)
    around = mesh.topology.connectivity(dim - 1, dim)
    facets = mesh.topology.connectivity(dim, dim - 1).array.reshape(count, facets_per_cell(mesh))
    first, last = around.array[around.offsets[facets]], around.array[around.offsets[facets + 1] - 1]
    return np.where(first == np.arange(count)[:, None], last, first)
