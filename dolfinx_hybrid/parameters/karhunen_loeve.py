"""Karhunen-Loève expansions: the leading eigenpairs of a correlation on a mesh."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from slepc4py import SLEPc

from .._caller import warn
from .._guards import users_code
from .._memory import require_memory
from .._parallel import chunks, from_first, gathered, total
from .._real import COMPLEX_BUILD, real_eigenvectors
from .._typing import Array
from .correlations import Kernel, Stationary, as_kernel, require_semidefinite
from .covariance import AmongCells, CorrelationOperator, OnGrid, correlation_operator, resolution
from .region import Domain

_DEFAULT_VARIANCE, DEFAULT_TERMS = 0.95, 100
_DENSE = 4096  # cells on which all modes take seconds
_SOME = 400  # cells on which a correlation is tried
ALL = 1 - 1e-4  # a share of the variance that is all of it, to the accuracy of an expansion
_REPEATED = 1e-6  # eigenvalues that differ by less than this share count as one
_NEGLIGIBLE = 1e-12  # eigenvalues below this share of the first are round-off
_KEPT = 8  # expansions that a mesh keeps for further fields
_SHARED_AT_ONCE = 2**25  # numbers of the modes that are copied on their way to the ghosts

T = TypeVar("T")


@dataclass(frozen=True)
class Expansion:
    """Eigenvalues, descending, and their modes: one column each, orthonormal over the domain."""

    eigenvalues: Array
    modes: Array
    measure: float

    @property
    def captured_variance(self) -> float:
        """The share of the variance, averaged over the domain, that these terms hold."""
        return min(1.0, float(self.eigenvalues.sum() / self.measure))

    def truncated(self, terms: int) -> "Expansion":
        """The first terms."""
        return Expansion(self.eigenvalues[:terms], self.modes[:, :terms], self.measure)


def some_centres(cells: Domain) -> Array:
    """Those of a few hundred cells of all ranks, the same on any partition. Collective."""
    some = cells.noise()[: cells.owned, 0] < _SOME / cells.size
    return gathered(cells.comm, cells.centres[: cells.owned][some])


def checked_kernel(cells: Domain, correlation: Any, title: str) -> Kernel:
    """A user's correlation, tried on the cells. Collective."""
    kernel = _kernel_of(cells, correlation, title)
    _warn_if_coarse(cells, kernel, title)
    return kernel


def _kernel_of(cells: Domain, correlation: Any, title: str) -> Kernel:
    points = some_centres(cells)
    with users_code(cells.comm):
        return as_kernel(correlation, points, title)


def expands_whole(cells: Domain, kernel: Kernel) -> bool:
    """Whether all the modes that matter are soon found. Collective."""
    return cells.size <= _DENSE or _is_smooth(cells, kernel)


def _is_smooth(cells: Domain, kernel: Kernel) -> bool:
    """Whether a few dozen modes leave only round-off."""
    points = some_centres(cells)
    with users_code(cells.comm):
        sizes = np.linalg.eigvalsh(kernel(points, points))
    return cells.comm.bcast(np.sum(sizes > 1e-10 * len(points)) < len(points) / 3)


def shared(cells: Domain, correlation: Any, label: Any, work: Callable[[], T]) -> T:
    """The result of work on a correlation, which the fields of these cells do only once."""
    key = correlation if isinstance(correlation, Stationary) else id(correlation), label
    if key not in cells.shared:
        found = work()
        for old in list(cells.shared)[:-_KEPT]:
            del cells.shared[old]
        cells.shared[key] = found, correlation  # kept so that its id stays its own
    return cells.shared[key][0]


def expand(
    cells: Domain,
    correlation: Any,
    terms: int | None,
    variance: float | None,
    title: str,
    operator: CorrelationOperator | None = None,
) -> Expansion:
    """Expand to a number of `terms` or to a share of the `variance`. Collective.

    A correlation may bring the `operator` that applies it.
    """
    size = cells.size
    if terms is not None and terms > size:
        raise ValueError(
            f"{title}: {terms} terms were asked for, but it varies in only {size} cells. Use "
            "fewer terms or a finer mesh."
        )
    kernel = correlation if operator else _kernel_of(cells, correlation, title)

    def leading(count: int) -> Expansion:
        known: list[Expansion] = shared(cells, correlation, resolution(count), list)
        if not known or len(known[0].eigenvalues) < count:
            known[:] = [_solve(cells, kernel, count, title, operator)]
        return known[0].truncated(count)

    if terms is not None:
        return leading(terms)
    most = size if variance else min(size, DEFAULT_TERMS)
    wanted = (variance or _DEFAULT_VARIANCE) - 1e-10
    expansion = leading(most if variance == 1 and not _is_smooth(cells, kernel) else min(16, most))
    while expansion.captured_variance < wanted and len(expansion.eigenvalues) < most:
        if expansion.eigenvalues[-1] <= _NEGLIGIBLE * expansion.eigenvalues[0]:
            break
        expansion = leading(min(2 * len(expansion.eigenvalues), most))
    if expansion.captured_variance < min(wanted, ALL):
        warn(
            f"{title}: {len(expansion.eigenvalues)} terms capture only "
            f"{expansion.captured_variance:.2%} of the variance. Choose the truncation by terms=, "
            "or keep the whole field by variance=1.0."
        )
    shares = np.cumsum(expansion.eigenvalues) / expansion.measure
    return expansion.truncated(int(np.searchsorted(shares, wanted)) + 1)


def _warn_if_coarse(cells: Domain, kernel: Kernel, title: str) -> None:
    """Look at the correlation across the cells that are longest along each axis."""
    nodes = cells.nodes(slice(cells.owned))[..., : cells.centres.shape[1]]
    longest: Any = np.ptp(nodes, axis=1).argmax(axis=0) if cells.owned else []
    with users_code(cells.comm):
        least = min((kernel(nodes[cell], nodes[cell]).min() for cell in longest), default=1.0)
    if (least := min(cells.comm.allgather(least))) < 0.45:
        warn(
            f"{title}: the cells are too coarse for the correlation length: across one of them "
            f"the correlation falls to {least:.2f}. Refine the mesh to at most half that length."
        )


class _Shell:
    """W^½ C W^½ for SLEPc, with W the cells' shares of the domain and C their correlations."""

    def __init__(self, operator: CorrelationOperator, root: Array):
        self._operator, self._root = operator, root

    def apply(self, x: Array) -> Array:
        return self._root * self._operator.apply(self._root * x)

    def apply_to_each(self, columns: Array) -> Array:
        if isinstance(self._operator, AmongCells):
            return self._root[:, None] * self._operator.apply(self._root[:, None] * columns)
        return np.column_stack([self.apply(x) for x in columns.T])

    def mult(self, _: Any, x: Any, y: Any) -> None:
        y.array[:] = self.apply(x.array_r.real)
        if COMPLEX_BUILD:
            y.array[:] += 1j * self.apply(x.array_r.imag)


def _solve(
    cells: Domain, kernel: Kernel, terms: int, title: str, operator: CorrelationOperator | None
) -> Expansion:
    comm = cells.comm
    measure = float(total(comm, cells.measures[: cells.owned].sum()))
    root = np.sqrt(cells.measures[: cells.owned] / measure)
    _require_room(cells, terms, 0, title)
    basis, shell = _condensed(
        cells, operator or correlation_operator(cells, kernel, resolution(terms)), root, terms
    )
    unknowns = basis.shape[1]
    _require_room(cells, terms, unknowns, title)
    sizes = unknowns, comm.allreduce(unknowns)
    matrix = PETSc.Mat().createPython([sizes] * 2, shell, comm=comm).setUp()
    try:
        values, vectors = _leading_eigenpairs(matrix, terms, title)
    finally:
        matrix.destroy()
    require_semidefinite(values, title)
    _orient(cells, values, vectors, basis.T * root, terms)
    modes = _in_all_cells(cells, basis / (np.sqrt(measure) * root[:, None]), vectors[:, :terms])
    return Expansion(measure * np.maximum(values[:terms], 0), modes, measure)


def _require_room(cells: Domain, terms: int, unknowns: int, title: str) -> None:
    """For the modes, and for the eigensolver's vectors of so many unknowns on this rank."""
    require_memory(
        cells.comm,
        (terms + 10.0) * (cells.count + 4 * unknowns) + 12.0 * terms**2,
        f"{title}: {terms} terms on {cells.size} cells",
        "Use fewer terms, a lower share of the variance, or more nodes.",
    )


def _condensed(
    cells: Domain, operator: CorrelationOperator, root: Array, terms: int
) -> tuple[sparse.sparray, _Shell]:
    """Orthonormal columns that span the eigenvectors, and the matrix in terms of them."""
    if isinstance(operator, OnGrid):
        basis, small = operator.condensed(root)
        if cells.comm.allreduce(basis.shape[1]) >= terms:
            return basis, _Shell(small, np.ones(basis.shape[1]))
    return sparse.eye_array(cells.owned, format="csr"), _Shell(operator, root)


def _in_all_cells(cells: Domain, to_owned: sparse.sparray, vectors: Array) -> Array:
    """The product, with rows for the ghosts too. Nothing as large is held beside it."""
    to_all = to_owned.tocsr()
    to_all.resize(cells.count, len(vectors))
    modes = to_all @ vectors
    for part in chunks(vectors.shape[1], cells.size // cells.comm.size, _SHARED_AT_ONCE):
        modes[:, part] = cells.accumulate(modes[:, part])
    return modes


def _leading_eigenpairs(matrix: Any, terms: int, title: str) -> tuple[Array, Array]:
    """At least `terms` eigenpairs, with every copy of each repeated eigenvalue among them."""
    size = matrix.getSize()[0]
    if size <= max(100, 3 * terms):
        return _all_eigenpairs(matrix)
    values, vectors = _eigenpairs(matrix, terms + 2, [], title)
    # A Krylov method can miss copies, so look again in what is left, until nothing more turns up.
    while len(values) < min(size, 2 * terms + 20):
        sizes = np.sort(np.abs(values))[::-1]
        more, more_vectors = _eigenpairs(matrix, 1, vectors, title)
        values, vectors = values + more, vectors + more_vectors
        if abs(more[0]) < max(sizes[terms - 1] * (1 - _REPEATED), sizes[0] * _NEGLIGIBLE):
            break
    order = np.argsort(values)[::-1]
    return np.array(values)[order], np.column_stack([vectors[i] for i in order])


def _all_eigenpairs(matrix: Any) -> tuple[Array, Array]:
    """With nearly as many terms as cells, the modes are as large as the dense matrix anyway."""
    comm, own = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRange())
    shell = matrix.getPythonContext()
    rows = shell.apply_to_each(np.eye(matrix.getSize()[0])[own])
    values, vectors = from_first(comm, np.linalg.eigh(gathered(comm, rows)))
    return values[::-1], vectors[own, ::-1].copy()


def _eigenpairs(
    matrix: Any, count: int, known: list[Array], title: str
) -> tuple[list[float], list[Array]]:
    comm, size = matrix.comm, matrix.getSize()[0]
    solver, work = SLEPc.EPS().create(comm), matrix.createVecRight()
    arrays = (np.ascontiguousarray(v, PETSc.ScalarType) for v in known)
    deflation = [PETSc.Vec().createWithArray(v, (len(v), size), comm=comm) for v in arrays]
    try:
        solver.setOperators(matrix)
        solver.setProblemType(SLEPc.EPS.ProblemType.HEP)
        solver.setDimensions(count, min(size - len(known), max(2 * count, 30)))
        # All eigenvalues sum to 1, and the smallest have no relative accuracy to give.
        solver.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        solver.setTolerances(1e-14, 500)
        solver.setDeflationSpace(deflation)
        work.array[:] = np.random.default_rng([comm.rank, len(known)]).normal(size=work.local_size)
        solver.setInitialSpace(work)
        solver.solve()
        if solver.getConverged() < count:
            raise RuntimeError(
                f"{title}: the Karhunen-Loève eigensolver did not converge. The correlation "
                "length may be far smaller than the cells."
            )
        values, vectors = [], []
        for i in range(count):
            values.append(solver.getEigenpair(i, work).real)
            vectors.append(work.array.copy())
        return values, list(real_eigenvectors(comm.tompi4py(), np.transpose(vectors)).T)
    finally:
        for item in (solver, work, *deflation):
            item.destroy()


def _orient(
    cells: Domain, values: Array, vectors: Array, from_cells: sparse.sparray, terms: int
) -> None:
    """Fix signs, and rotations among equal eigenvalues, by a rule that ignores the partition.

    Within each group, the modes are the projections of fixed patterns, orthonormalised in turn.
    """
    starts = np.flatnonzero(np.r_[True, values[1:] < values[:-1] * (1 - _REPEATED), True])
    groups = [slice(a, b) for a, b in itertools.pairwise(starts.tolist()) if a < terms]
    patterns = cells.noise(max(g.stop - g.start for g in groups))[: cells.owned] - 0.4
    overlaps = total(cells.comm, vectors.T @ (from_cells @ patterns))
    for group in groups:
        q, r = np.linalg.qr(overlaps[group, : group.stop - group.start])
        vectors[:, group] = vectors[:, group] @ (q * np.copysign(1, np.diag(r)))
