"""Real arithmetic on any build of PETSc.

On a complex build, users' Functions and PETSc's vectors are complex. Forms are compiled for real
copies of their data, and what PETSc returns is read by its real part.
"""

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms import extract_type

from ._compat import with_operands
from ._parallel import collective, everywhere, total
from ._typing import Array

COMPLEX_BUILD = np.issubdtype(PETSc.ScalarType, np.complexfloating)
_WAY_OUT = (
    "Only real-valued models have ranges. Split the model into its real and imaginary parts, or "
    "give damping to a HarmonicProblem."
)


def real_function(space: Any, name: str | None = None) -> Any:
    """A Function of real numbers, for the package's own forms. Collective."""
    return fem.Function(space, name=name, dtype=np.float64)


def stored(data: Any) -> Array:
    """The array in which a Function or a Constant keeps its numbers."""
    return data.x.array if isinstance(data, fem.Function) else data.value


def real_part(comm: MPI.Comm, values: Array, label: str) -> Array:
    """The values, which must have no imaginary part on any rank. Collective."""
    if np.iscomplexobj(values) and not everywhere(comm, values.imag == 0):
        raise ValueError(f"{label} is complex. {_WAY_OUT}")
    return values.real


class RealCopies:
    """Real doubles in place of the other Functions and Constants of a form or an expression.

    Collective.

    Attributes:
        source, real: The form or the expression: as it was given, and in terms of the copies.
    """

    def __init__(self, item: Any, comm: MPI.Comm):
        if extract_type(item, (ufl.classes.ComplexValue, ufl.classes.Imag)):
            raise ValueError(f"A form holds a complex number or an imaginary part. {_WAY_OUT}")
        self._comm = comm
        found = extract_type(item, ufl.classes.Terminal)
        data = [x for x in found if isinstance(x, fem.Function | fem.Constant)]
        data.sort(key=lambda x: (isinstance(x, fem.Function), x.count()))
        self._copies = {x: _copy(x) for x in data if stored(x).dtype != np.float64}
        self.source = item
        self.real = _replaced(item, self._copies) if self._copies else item
        self.require_real()

    def refresh(self) -> None:
        """Give the copies the present values."""
        for original, copy in self._copies.items():
            stored(copy)[...] = stored(original).real

    def require_real(self) -> None:
        """Refuse data with an imaginary part. Collective."""
        for x in self._copies:
            label = f"The Function {x.name!r}" if isinstance(x, fem.Function) else "A Constant"
            real_part(self._comm, stored(x), f"{label}, a coefficient of the model,")


def _replaced(item: Any, copies: dict[Any, Any]) -> Any:
    """`ufl.replace` refuses a derivative by the coordinates, which only the compiler takes."""
    if not extract_type(item, ufl.classes.CoordinateDerivative):
        return ufl.replace(item, copies)
    if isinstance(item, ufl.Form):
        return ufl.Form([x.reconstruct(_replaced(x.integrand(), copies)) for x in item.integrals()])
    inner, *rest = item.ufl_operands
    return with_operands(item, _replaced(inner, copies), *rest)


def _copy(data: Any) -> Any:
    if isinstance(data, fem.Function):
        layout = data.function_space.dofmap  # a part of a Function has all the memory of the whole
        memory = la.vector(layout.index_map, layout.index_map_bs, np.float64)
        return fem.Function(data.function_space, memory, dtype=np.float64)
    return fem.Constant(data.ufl_domain(), np.zeros(data.ufl_shape))


def assembled_as_complex(form: Any, matrix: Any = None) -> Any:
    """A real form's entries, and a whole diagonal, in a complex PETSc matrix. Collective.

    `matrix` is an earlier result for the same form, to fill again.
    """
    real = fem.assemble_matrix(form)
    entries = real.to_scipy(ghosted=True).tocoo()
    block = real.block_size[0]
    diagonal = np.arange(real.index_map(0).size_local * block)
    if matrix is None:
        places = []
        for axis, local in enumerate((entries.row, entries.col)):
            nodes, within = np.divmod(np.r_[local, diagonal].astype(np.int32), block)
            places.append(real.index_map(axis).local_to_global(nodes) * block + within)
        matrix = PETSc.Mat().create(form.mesh.comm)
        matrix.setSizes([(len(diagonal), None)] * 2, bsize=block)
        matrix.setType("aij")
        matrix.setPreallocationCOO(*(x.astype(PETSc.IntType) for x in places))
    matrix.setValuesCOO(np.r_[entries.data, 0j * diagonal])
    return matrix


def negative_eigenvalues(matrix: Any) -> int:
    """Count those of a symmetric PETSc matrix, by a factorisation on the first rank. Collective."""
    comm = matrix.comm.tompi4py()
    pointers, columns, entries = matrix.getValuesCSR()
    shape = len(pointers) - 1, matrix.getSize()[1]
    parts = comm.gather(sparse.csr_array((entries.real, columns, pointers), shape))
    count = None
    with collective(comm):
        if comm.rank == 0:
            count = _negative_pivots(sparse.vstack(parts, format="csc"))
    return comm.bcast(count)


def _negative_pivots(matrix: sparse.csc_array) -> int:
    factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    if np.array_equal(factors.perm_r, factors.perm_c):
        return int(np.sum(factors.U.diagonal() < 0))
    # A pivot was zero, as at a constraint, and each constraint has one negative eigenvalue.
    return max(1, int(np.sum(matrix.diagonal() <= 0)))


def real_eigenvectors(
    comm: MPI.Comm, vectors: Array, weighted: Callable[[Array], Array] = lambda x: x
) -> Array:
    """Real, orthonormal eigenvectors of a real pencil, from columns of any phase. Collective.

    `weighted` multiplies by the matrix of the inner product.
    """
    if not np.iscomplexobj(vectors) or not vectors.shape[1]:
        return vectors.real
    squares = np.sum(vectors**2, axis=0)
    real, imaginary = total(comm, [squares.real, squares.imag])
    turned = (vectors * np.exp(-0.5j * np.arctan2(imaginary, real))).real
    # The real parts of vectors that share an eigenvalue need not be orthogonal.
    gram = total(comm, turned.T @ weighted(turned))
    return turned @ np.linalg.inv(np.linalg.cholesky(gram)).T
