"""Users' forms as PETSc matrices on the unknowns that no Dirichlet condition fixes."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._compat import core
from .._compiler import HOW_TO_MAP, Compiled, is_mapped
from .._parallel import box_around, everywhere, total
from .._real import COMPLEX_BUILD, assembled_as_complex
from .._typing import Array
from ..forms.admissibility import require_admissible, require_no_negative_cell, sign_of, with_sign
from ..forms.definiteness import ElementMatrices
from ..forms.separation import NotSeparable, parameters_in
from ..forms.terms import SeparatedForm, Term
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from .dofs import Unknowns
from .entries import Entries

_KINDS = ("a scalar form", "a linear form", "a bilinear form")
_WIDEST_BLOCK = 6  # DOLFINx's own format does not take blocks of any size
_ALIKE = 1e3  # diagonal entries within this factor hide no asymmetry from one another


def is_blocked(form: Any) -> bool:
    """Whether this is a list of forms, or a form on a `MixedFunctionSpace`."""
    in_parts = isinstance(form, ufl.Form) and any(a.part() is not None for a in form.arguments())
    return in_parts or isinstance(form, list | tuple)


def refuse_compiled(item: Any, label: str) -> None:
    """Refuse what `fem.form` returns, also in nested lists."""
    if isinstance(item, list | tuple):
        for part in item:
            refuse_compiled(part, label)
    elif isinstance(item, fem.Form):
        raise TypeError(
            f"{label} was compiled by fem.form, which hides its parameters. Pass the UFL form "
            "instead, and give any jit_options, form_compiler_options or entity_maps to the "
            "problem."
        )


def require_form(form: Any, rank: int, label: str) -> None:
    """Refuse anything but a UFL form of this many arguments."""
    refuse_compiled(form, label)
    if is_blocked(form):
        raise TypeError(
            f"{label} is a block form, which is not supported here. Write it on one mixed element "
            "(basix.ufl.mixed_element), or put your block solver in a FunctionProblem."
        )
    if not isinstance(form, ufl.Form):
        raise TypeError(f"{label} must be {_KINDS[rank]} in UFL, not {type(form).__name__}.")
    if len(form.arguments()) != rank:
        raise ValueError(
            f"{label} must be {_KINDS[rank]}, with {rank} trial and test functions, but it has "
            f"{len(form.arguments())}."
        )


def space_of(forms: Sequence[Any], u: Any = None) -> Any:
    """The one space of the forms' trial and test functions, and of the solution `u` if given."""
    space, *others = (a.ufl_function_space() for form in forms for a in form.arguments())
    if any(other != space for other in others):
        raise ValueError(
            "The trial and test functions of all the forms must share a space. For unknowns on "
            "several meshes, put your solver in a FunctionProblem."
        )
    if any(x.ufl_domain() != space.ufl_domain() for form in forms for x in form.integrals()):
        raise ValueError(
            "A form is integrated over another mesh than that of the unknowns. Use tags of their "
            "own mesh. For unknowns on a submesh, put your solver in a FunctionProblem."
        )
    if u is not None and not (isinstance(u, fem.Function) and u.function_space == space):
        raise ValueError("u must be a Function in the space of the trial and test functions.")
    return space


def inputs_of(mesh: Any, *forms: Any) -> Inputs:
    """The parameters in some forms or expressions, which must all be on this mesh or a submesh."""
    parameters = parameters_in(*forms)
    for p in parameters:
        if p.mesh is not mesh and not is_mapped(mesh, p.mesh):
            raise ValueError(
                f"{p.title} was made on another mesh than the problem's. Make it on the mesh "
                f"of the forms. {HOW_TO_MAP}"
            )
    return Inputs(parameters, mesh.comm)


def multiply(matrix: Any, vectors: Array) -> Array:
    """A PETSc matrix times each column of an array of this rank's rows. Collective."""
    return columnwise(matrix.mult, matrix, vectors)


def columnwise(operation: Callable[[Any, Any], None], matrix: Any, vectors: Array) -> Array:
    """Apply `operation(x, y)`, on a square matrix's PETSc vectors, to each column. Collective."""
    x, y = matrix.createVecs()
    result = np.empty(vectors.shape, order="F")
    for j in range(vectors.shape[1]):
        x.array[:] = vectors[:, j]
        operation(x, y)
        result[:, j] = y.array_r.real
    x.destroy(), y.destroy()
    return result


def diagonal(matrix: Any) -> Array:
    """This rank's part of a PETSc matrix's diagonal. Collective."""
    vector = matrix.getDiagonal()
    values = vector.array_r.real.copy()
    vector.destroy()
    return values


def weighted_sum(parts: Sequence[tuple[float, PETSc.Mat]], into: PETSc.Mat | None) -> PETSc.Mat:
    """Σ weight · matrix. Collective.

    `into` is an earlier sum of the same matrices. It is refilled in place, so that its solver
    keeps the symbolic factorisation.
    """
    structure = PETSc.Mat.Structure
    if into is None:
        into = parts[0][1].copy()
        for _, matrix in parts[1:]:
            into.axpy(1.0, matrix, structure.UNKNOWN)
    into.zeroEntries()
    for weight, matrix in parts:
        same = matrix.getInfo()["nz_used"] == into.getInfo()["nz_used"]
        into.axpy(weight, matrix, structure.SAME if same else structure.SUBSET)
    return into


class FormData:
    """Remembers all that the assembly of a form reads, so that it need not be repeated."""

    def __init__(self, form: Any, mesh: Any):
        self._mesh = mesh
        self._functions = [core(x) for x in form.coefficients()]
        self._constants = [core(x) for x in form.constants()]
        self._kept: list[bytes] | None = None

    def _present(self) -> list[bytes]:
        arrays = [x.x.array for x in self._functions] + [x.value for x in self._constants]
        return [x.tobytes() for x in (*arrays, self._mesh.geometry.x)]

    def keep(self) -> None:
        self._kept = self._present()

    def forget(self) -> None:
        self._kept = None

    def unchanged(self, intact: bool = True) -> bool:
        """Whether all is as it was kept, and the result `intact`, on every rank. Collective."""
        return everywhere(self._mesh.comm, intact and self._kept == self._present())


class Operator:
    """A bilinear form, compiled once, and its matrix, refilled in place as its data change.

    Collective.

    Attributes:
        matrix: The matrix on the free unknowns, once assembled.
        sign: −1 if its equation is written with a minus. None leaves that to the next watched
            assembly.
    """

    def __init__(self, form: Any, unknowns: Unknowns, label: str, keeps_whole: bool = True):
        self.form, self.unknowns, self.label = form, unknowns, label
        self.compiled, self._keeps_whole = Compiled(form), keeps_whole
        self._by_petsc = unknowns.large or unknowns.space.dofmap.bs > _WIDEST_BLOCK
        self._entries: Entries | None = None
        self._whole: Any = None
        self._whole_lags = False
        self.matrix: Any = None
        self._separated: SeparatedForm | None = None
        self._watch_cells = False
        self.sign: int | None = 1
        self._data = FormData(form, unknowns.space.mesh)
        self._state = 0  # PETSc's count of changes to the matrix, after its last assembly
        self._symmetric: bool | None = None

    @property
    def whole(self) -> Any:
        """The matrix on all unknowns, as last assembled, unless it is not to be kept."""
        if self._entries and self._whole_lags:
            self._whole = self._entries.matrix(np.arange(self.unknowns.owned), self._whole)
            self._whole_lags = False
        return self._whole

    def _fill(self) -> None:
        self._data.forget()
        self.compiled.require_real()
        form = self.compiled.current()
        if COMPLEX_BUILD:
            self._whole = assembled_as_complex(form, self._whole)
        elif self._by_petsc:
            self._fill_by_petsc(form)
        else:
            self._entries = self._entries or Entries(form, self.unknowns)
            self._whole_lags = True
            self._entries.fill(form)

    def _fill_by_petsc(self, form: Any) -> None:
        """This is slower than `Entries`, but takes far less memory."""
        if new := self._whole is None:
            self._whole = dolfinx.fem.petsc.create_matrix(form)
        whole = self._whole
        whole.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(whole, form)
        if new:  # a factorisation needs a diagonal entry in every row
            whole.assemble(PETSc.Mat.AssemblyType.FLUSH)
            whole.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            rows = np.arange(self.unknowns.owned, dtype=PETSc.IntType)[:, None]
            whole.setValuesLocalRCV(rows, rows, np.zeros(rows.shape), PETSc.InsertMode.ADD)
        whole.assemble()

    def recover(self) -> None:
        """Drop a matrix that an interrupt may have left half filled."""
        self._data.forget()
        self._whole = None
        self._whole_lags = True

    def _restrict(self) -> None:
        self._symmetric = None
        if self._entries:
            self.matrix = self._entries.matrix(self.unknowns.free, self.matrix)
            return
        free = self.unknowns.index_set
        self.matrix = self._whole.createSubMatrix(free, free, submat=self.matrix)
        if not self._keeps_whole:
            self._whole.destroy()
            self._whole = None

    def assemble(self) -> Any:
        """The matrix on the free unknowns at the parameters' present values."""
        if self._data.unchanged(self.matrix is not None and self.matrix.stateGet() == self._state):
            return self.matrix
        self._fill()
        self._restrict()
        if not np.isfinite(self.matrix.norm(PETSc.NormType.FROBENIUS)):
            raise ValueError(f"The {self.label} has NaN or infinite entries. Check its data.")
        if self._watch_cells:
            space = self.unknowns.space
            self.sign = require_no_negative_cell(
                self.compiled, space, self.label, self.form, self.sign
            )
        self._state = self.matrix.stateGet()
        self._data.keep()
        return self.matrix

    def negated(self) -> "Operator":
        """That of the form with a minus."""
        return Operator(-self.form, self.unknowns, with_sign(self.label, -1), self._keeps_whole)

    def watch_cells(self) -> None:
        """From now on, let each assembly refuse a cell whose matrix has not the `sign`."""
        self._watch_cells = True
        self._data.forget()

    def admissible_shares(
        self, inputs: Inputs, xi: Array | None, either_sign: bool = False
    ) -> ElementMatrices:
        """The cells' shares, checked for the samples and intervals. It moves the parameters.

        With `either_sign`, the whole form may be written with a minus.

        Raises:
            NotSeparable: If the form has no such shares. Each assembly is then checked instead.
        """
        self.sign = None if either_sign else 1
        self.watch_cells()
        try:
            terms = self.terms(inputs)
        except NotSeparable:
            if either_sign:  # or a faulty sample that came first would decide it
                inputs.reset()
                with suppress(ValueError):  # the solves will tell
                    self.assemble()
            raise
        self._watch_cells = False
        self._restrict()
        shares = ElementMatrices(terms, Cells.of(self.unknowns.space.mesh), self.is_symmetric())
        self.sign = sign = sign_of(shares, inputs) if either_sign else 1
        watched = shares.times(sign) if shares.symmetric else shares.times(sign).traces()
        require_admissible(watched, inputs, xi, with_sign(self.label, sign))
        return shares

    def is_symmetric(self) -> bool:
        """Whether the assembled matrix is, up to round-off."""
        if self._symmetric is None:
            self._symmetric = self._probed_symmetric()
        return self._symmetric

    def _probed_symmetric(self) -> bool:
        size = np.abs(diagonal(self.matrix))
        weights = np.divide(1, np.sqrt(size), out=np.zeros_like(size), where=size > 0)
        probes = self.unknowns.free_probes
        least, most = box_around(self.unknowns.comm, size)
        alike = most < _ALIKE * least
        if not np.all(least > 0):  # a multiplier has no diagonal, and is weighed by its coupling
            coupling = np.linalg.norm(multiply(self.matrix, probes * weights[:, None]), axis=1)
            np.divide(1, coupling, out=weights, where=(size == 0) & (coupling > 0))
        # Once with every unknown counting alike, whatever its unit, and once as it is.
        for x in (probes * weights[:, None], probes)[: 1 if alike else 2]:
            terms = x[:, ::-1] * multiply(self.matrix, x)
            skew, scale = total(self.unknowns.comm, [np.sum(terms @ [1, -1]), np.sum(terms**2)])
            if abs(skew) > 1e-9 * np.sqrt(scale):
                return False
        return True

    def present_terms(self) -> list[Term]:
        """As `terms`, with no check."""
        self._separated = self._separated or SeparatedForm(self.form, self.unknowns.space)
        return self._separated.terms()

    def terms(self, inputs: Inputs) -> list[Term]:
        """The form's separated terms, checked against its matrix. It moves the parameters.

        Raises:
            NotSeparable: If the form has no such terms.
        """
        terms, t = self.present_terms(), inputs.scattered(1)
        inputs.set(None, t[0])
        self._fill()
        x, owned = self.unknowns.probes(), self.unknowns.owned
        expected = x[:owned, 0] * multiply(self.whole, x[:owned, 1:])[:, 0]
        return _checked(terms, inputs, t, expected, x[:, :1], x[:, 1:])


def is_negated(inputs: Inputs, *operators: Operator) -> bool:
    """Whether an equation's matrices are written with an overall minus. Collective.

    One that is zero or undefined has no say: its data may be filled in later.
    """
    negative = []
    for operator in operators:
        with suppress(ValueError):
            entries = diagonal(operator.assemble())
            if not everywhere(inputs.comm, entries <= 0):
                return False
            if not everywhere(inputs.comm, entries == 0):
                negative.append(operator)
    return bool(negative) and all(_has_minus(x, inputs) for x in negative)


def _has_minus(operator: Operator, inputs: Inputs) -> bool:
    """Whether a negative matrix is so by its form, and not by a faulty parameter."""
    try:
        terms = operator.present_terms()
    except NotSeparable:
        return True
    cells = Cells.of(operator.unknowns.space.mesh)
    return sign_of(ElementMatrices(terms, cells, symmetric=False), inputs) < 0


class Load:
    """A linear form, which may be empty, compiled once. Collective."""

    def __init__(self, form: Any, unknowns: Unknowns):
        self.form, self.unknowns = form, unknowns
        self._compiled = None if form.empty() else Compiled(form)
        self._separated: SeparatedForm | None = None
        self._data = FormData(form, unknowns.space.mesh)
        self._last = np.zeros(0)

    def vector(self) -> Array:
        """As `assemble`, with no check."""
        vector = np.zeros(self.unknowns.size)
        if self._compiled is not None:
            fem.assemble_vector(vector, self._compiled.current())
        return vector

    def assemble(self) -> Array:
        """This rank's part of the vector at the parameters' present values, as a local array."""
        if self._data.unchanged():
            return self._last.copy()
        if self._compiled is not None:
            self._compiled.require_real()
        vector = self.vector()
        if not everywhere(self.unknowns.comm, np.isfinite(vector)):
            raise ValueError("The load has NaN or infinite entries. Check its data.")
        self._data.forget()  # in case of an interrupt
        self._last = vector
        self._data.keep()
        return vector.copy()

    def terms(self, inputs: Inputs) -> list[Term]:
        """As `Operator.terms`."""
        if self._compiled is None:
            return []
        self._separated = self._separated or SeparatedForm(self.form, self.unknowns.space)
        terms, t, x = self._separated.terms(), inputs.scattered(1), self.unknowns.probes()[:, :1]
        inputs.set(None, t[0])
        return _checked(terms, inputs, t, x[:, 0] * self.vector(), x)


def _checked(
    terms: list[Term], inputs: Inputs, t: Array, expected: Array, *probes: Array
) -> list[Term]:
    """The terms, if their value for the probes is the sum of `expected`."""
    with np.errstate(all="ignore"):
        parts = [term.theta(inputs, None, t) * term.energies(*probes) for term in terms]
        # The cells' shares may cancel, as those of a thermal load do.
        squares = expected @ expected + sum(np.vdot(x, x) for x in parts if np.isfinite(x).all())
        gap, scale = total(inputs.comm, [sum(map(np.sum, parts)) - expected.sum(), squares])
    if abs(gap) > 1e-9 * np.sqrt(scale) or (np.isnan(gap) and np.isfinite(scale)):
        raise NotSeparable("its cells' shares do not add up to the whole")
    return terms
