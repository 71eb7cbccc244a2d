"""The geometric stiffness of reduced prestresses, on a basis of modes. All is collective.

It is assembled in each sample, unless there are many. Then it is tabulated: it is linear in the
prestress's coordinates, and each of its θ is a sum of few fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from scipy.sparse.linalg import LinearOperator

from .._parallel import total
from .._typing import Array
from ..assembly.operators import Operator, multiply
from ..forms import formulas as f
from ..forms.linearity import is_affine
from ..forms.separation import NotSeparable
from ..forms.terms import Term
from ..parameters.cells import Cells
from .batch import Batch
from .empirical_interpolation import Interpolant
from .projection import Key, Projection

_WORTH = 8  # assemblies that the table of one coordinate costs


@dataclass(frozen=True)
class _Table:
    """One term at one point of the intervals.

    Attributes:
        tensors: Packed, for each field and each prestress: none, and then each of the basis'.
    """

    interpolant: Interpolant | None
    tensors: Array


class GeometricStiffness:
    """An operator that holds the Function `u`, as its prestress."""

    def __init__(self, operator: Operator, u: fem.Function, accuracy: float):
        self._operator = operator
        self._u = u
        self._accuracy = accuracy
        self._unknowns = operator.unknowns
        self._projection: Projection | None = None
        self._tables: dict[Key, _Table] = {}
        self._bases: tuple[Array, ...] = ()
        self._size = 1.0  # of the prestresses that are tabulated

    def impose(self, sample: Batch, prestress: Array) -> None:
        """Give the forms one sample's parameters, and a local vector as its prestress."""
        sample.inputs.set(sample.xi[0], sample.t[0])
        self._u.x.array[:] = prestress

    def full(self, sample: Batch, prestress: Array) -> Any:
        """One sample's matrix, as `Batch.full` gives it."""
        self.impose(sample, prestress)
        matrix, free = self._operator.assemble().copy(), self._unknowns.free
        PETSc.garbage_cleanup(matrix.comm)  # on several ranks, earlier samples' wait for this

        def product(vectors: Array) -> Array:
            vectors = np.column_stack([vectors])
            found = np.zeros(vectors.shape)
            found[free] = multiply(matrix, vectors[free])
            return found

        return LinearOperator((self._unknowns.size,) * 2, product, matmat=product, dtype=float)

    def reduced(self, batch: Batch, static: Batch, coordinates: Array) -> Array:
        """Each sample's on the basis of `batch`, for its `coordinates` on that of `static`."""
        found, left = self._tabulated(batch, static, coordinates)
        modes = np.asfortranarray(batch.blocks[0][self._unknowns.free]) if left.any() else None
        for i in np.flatnonzero(left).tolist():
            assert modes is not None
            self.impose(batch.part(slice(i, i + 1)), static.expand(coordinates[i]))
            found[i] = total(
                batch.inputs.comm, modes.T @ multiply(self._operator.assemble(), modes)
            )
        return found

    def _is_for(self, *batches: Batch) -> bool:
        return len(self._bases) == 2 and all(
            x is batch.blocks[0] for x, batch in zip(self._bases, batches, strict=True)
        )

    def _tabulated(self, batch: Batch, static: Batch, coordinates: Array) -> tuple[Array, Array]:
        """The matrices, and a mask of the samples for which the tables give none."""
        count, form = len(batch.rows), self._projection
        nothing = np.empty((count, batch.size, batch.size)), np.ones(count, dtype=bool)
        if form is None or not self._is_for(batch, static):
            return nothing
        shares = coordinates / self._size
        shares = np.c_[1 - shares.sum(axis=1), shares]
        packed, left = [], np.zeros(count, dtype=bool)
        for term in form.terms:
            keys = set(form.keys(term, batch.t))
            if len(keys) > 1 or not (table := self._tables.get(keys.pop())):
                return nothing
            fields = np.ones((1, 1))
            if table.interpolant:
                fields, poor = table.interpolant.coefficients(batch.xi)
                left |= poor
            weights = (fields[:, :, None] * shares[:, None]).reshape(count, -1)
            packed.append(form.scale(term, batch.xi, batch.t) * (weights @ table.tensors))
        return form.unpacked(np.sum(packed, axis=0)), left

    def prepare(
        self, batch: Batch, static: Batch, typical: Array, xi: Array, points: Sequence[Array]
    ) -> None:
        """Tabulate for samples at some `t` if that pays. `typical` are some coordinates."""
        prestresses = static.blocks[0]
        if not self._is_for(batch, static):
            self._bases, self._tables = (batch.blocks[0], prestresses), {}
            self._size = float(np.linalg.norm(typical)) or 1.0
        if len(xi) < _WORTH * prestresses.shape[1] or not (
            form := self._separated(batch, static, xi)
        ):
            return
        form.resample(xi)
        form.use(batch.blocks[0])
        cells = Cells.of(self._unknowns.space.mesh)
        for t in points:
            keys = [form.keys(term, t[None])[0] for term in form.terms]
            if all(key in self._tables for key in keys):
                continue
            fields = [x for term in form.terms if (x := form.fields(term, t, cells))]
            if len(fields) < len(keys):
                return
            tensors = self._contracted(form, [x.at(slice(None)) for x in fields], prestresses)
            for key, own, table in zip(keys, fields, tensors, strict=True):
                self._tables[key] = _Table(own.interpolant, table)

    def _separated(self, batch: Batch, static: Batch, xi: Array) -> Projection | None:
        """With the terms of a prestress that is nowhere zero."""
        if self._projection is None and is_affine(self._operator.form, self._u):
            noise = np.random.default_rng(0).uniform(1, 2, static.blocks[0].shape[1])
            self._u.x.array[:] = self._size * static.expand(np.asarray(noise))
            try:
                terms = self._operator.terms(batch.inputs)
            except NotSeparable:
                return None
            held = (leaf.source is self._u for x in terms for leaf in f.leaves(x.formula))
            if terms and not any(held) and not any(term.two_sided for term in terms):
                self._projection = Projection(
                    terms, batch.inputs, xi, self._accuracy, symmetric=True
                )
        return self._projection

    def _contracted(
        self, form: Projection, weights: list[Array], prestresses: Array
    ) -> list[Array]:
        """Each term's tensors of a `_Table`, for its rows of weights."""
        found: list[list[Array]] = [[] for _ in weights]
        for prestress in (0 * prestresses[:, 0], *prestresses.T):
            self._u.x.array[:] = self._size * prestress
            terms = self._operator.present_terms()
            for own, term, whole, fields in zip(found, terms, form.terms, weights, strict=True):
                own.append(form.contract(term, _in_cells(fields, whole, term), len(fields)))
        return [np.stack(own, axis=1).reshape(-1, own[0].shape[1]) for own in found]


def _in_cells(fields: Array, whole: Term, term: Term) -> Callable[[slice], Array]:
    """Some rows of weights for the cells of a `whole` term, as those for another's."""
    if np.array_equal(whole.cells, term.cells):
        return lambda part: fields[:, part]
    present = np.isin(term.cells[:, 0], whole.cells[:, 0])  # any other share is round-off
    own = np.zeros((len(fields), len(present)))
    own[:, present] = fields[:, np.searchsorted(whole.cells[:, 0], term.cells[present, 0])]
    return lambda part: own[:, part]
