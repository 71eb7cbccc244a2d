"""A growing basis with some forms projected on it, and several bases as one. All is collective."""

from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np

from .._parallel import total
from .._typing import Array
from ..forms.terms import Term
from ..interfaces import Correction
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from ..solvers.basis import Basis
from .batch import Batch
from .projection import Projection


class Subspace:
    """The projections of some forms for the samples `xi`, kept up with their basis.

    Args:
        extend: As `Basis.extend`, with the basis first.
        symmetric, lifting, observed: As in `ReducedEquations`.
    """

    def __init__(
        self,
        basis: Basis,
        extend: Callable[[Basis, Array, float], int],
        forms: Mapping[str, Sequence[Term]],
        symmetric: Collection[str],
        inputs: Inputs,
        xi: Array,
        tolerance: float,
        lifting: Array | None = None,
        observed: Array | None = None,
    ):
        self.basis = basis
        self._extend = extend
        self._inputs = inputs
        self._xi = xi
        self._lifting = lifting
        self._rows = np.zeros(0, dtype=int) if observed is None else observed
        self._projections = {
            name: Projection(terms, inputs, xi, tolerance / 2, name in symmetric)
            for name, terms in forms.items()
        }
        self._projected: Array | None = None

    @property
    def cells(self) -> int:
        """The number of matrices whose θ differs between cells."""
        terms = (term for form in self._projections.values() for term in form.terms)
        own = sum(len(x.cells) for x in terms if x.tensors.ndim == 3 and not x.uniform)
        return self._inputs.comm.allreduce(own)

    @property
    def columns(self) -> Array:
        """The basis and then the lifting, as a local array."""
        local = self.basis.local
        if self._projected is not local:
            self._projected = local
            self._columns = local if self._lifting is None else np.hstack([local, self._lifting])
            self._observed = self._columns[self._rows]
            for projection in self._projections.values():
                projection.use(self._columns)
        return self._columns

    def resample(self, xi: Array) -> None:
        """See `ReducedModel`."""
        self._xi = xi
        for projection in self._projections.values():
            projection.resample(xi)

    def prepare(self, points: Sequence[Array], finer: float) -> None:
        """See `ReducedModel`."""
        assert self.columns is not None
        cells = Cells.of(self.basis.unknowns.space.mesh)
        for projection in self._projections.values():
            projection.sharpen(finer)
            projection.tabulate(points, cells)

    def project_exactly(self) -> None:
        """Do without tables and single precision, whose errors hide that two residuals are one."""
        for projection in self._projections.values():
            projection.sharpen(np.inf)

    def batch(self, rows: Array, t: Array) -> Batch:
        """Some samples on the present basis."""
        on_basis = self.basis.size, (self.columns,), self._observed, self._projections
        projected = {name: form.reduced(rows, t) for name, form in self._projections.items()}
        return Batch(self._inputs, rows, self._xi[rows], t, projected, *on_basis)

    def add_snapshots(self, snapshots: Array, lost: float) -> int:
        """Give the number of new vectors. Of each snapshot's energy, `lost` may be left out."""
        return self._extend(self.basis, self.basis.normalised(snapshots), lost)

    def add_corrections(self, corrections: list[Correction], lost: float) -> int:
        """The same, with their errors as their energies. The list is emptied."""
        errors = np.concatenate([correction.errors for correction in corrections])
        vectors = np.empty((len(corrections[0].vectors), len(errors)), order="F")
        end = len(errors)
        while corrections:  # a large model has no room for two copies
            own = corrections.pop().vectors
            vectors[:, end - own.shape[1] : end] = own
            end -= own.shape[1]
        vectors *= np.sqrt(errors) / self.basis.norms(vectors)
        return self._extend(self.basis, vectors, lost)


class JointBasis:
    """Several bases as one `ReducedBasis`. A vector has the rows of all, but fills those of one."""

    def __init__(self, bases: Sequence[Basis]):
        self._bases = bases
        self._cuts = np.cumsum([len(basis.unknowns.free) for basis in bases])
        self._order: list[int] = []

    @property
    def size(self) -> int:
        """The number of vectors."""
        return sum(basis.size for basis in self._bases)

    def _owners(self) -> Array:
        """The basis of each vector, in the order in which they were first seen."""
        for k, basis in enumerate(self._bases):
            self._order += [k] * (basis.size - self._order.count(k))
        return np.array(self._order, dtype=int)

    def places(self) -> Array:
        """See `ReducedBasis`."""
        return np.vstack([x.places() - [0, 0, 0, 2**30 * k] for k, x in enumerate(self._bases)])

    def vectors(self, start: int = 0) -> Array:
        """See `ReducedBasis`."""
        owners = self._owners()
        found = np.zeros((self._cuts[-1], self.size - start))
        for k, rows in enumerate(np.split(found, self._cuts[:-1])):
            rows[:, owners[start:] == k] = self._bases[k].vectors(np.sum(owners[:start] == k))
        return found

    def put(self, start: int, vectors: Array) -> None:
        """See `ReducedBasis`."""
        kept, parts = self._owners()[:start], np.split(vectors, self._cuts[:-1])
        comm = self._bases[0].unknowns.comm
        owners = total(comm, [np.any(rows, axis=0) for rows in parts]).argmax(axis=0)
        for k, basis in enumerate(self._bases):
            basis.put(np.sum(kept == k), parts[k][:, owners == k])
        self._order = [*kept.tolist(), *owners.tolist()]
