"""What problems with stiffness, damping and mass share."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._identity import Identity
from .._parallel import everywhere
from .._real import real_function
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting, listed
from ..assembly.dofs import Unknowns
from ..assembly.operators import Load, Operator, is_blocked, is_negated, require_form, space_of
from ..forms.derivatives import Derivatives
from ..forms.parts import holds_values_of
from ..forms.separation import NotSeparable, parameters_in
from ..forms.terms import Term
from ..interfaces import Decomposition, ReducedModel, Unpromising
from ..outputs.functionals import Output
from ..parameters.escapes import expressions_of
from ..reduction.engine import GalerkinModel, ReducedEquations
from ..reduction.modes import DynamicForms, Separable, Separating
from ..solvers import field_split, multigrid
from ._blocks import Blocks
from ._finite_element import FiniteElementProblem


class DynamicProblem(FiniteElementProblem):
    """M ü + C u̇ + K u = Σ loads. Collective.

    `damping` is None, a bilinear form, or the pair (c0, c1) of C = c0·M + c1·K.

    Attributes:
        blocks: For block forms, the mixed space that stands in for theirs.
    """

    blocks: Blocks | None = None
    _mass_label = "mass"

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        u: Any,
        bcs: Sequence[Any],
        damping: Any,
        loads: Sequence[Any],
        petsc_options: Mapping[str, Any] | None,
    ):
        bcs = listed(bcs)
        if is_blocked(stiffness):
            self.blocks = blocks = Blocks(stiffness, u)
            u, bcs = blocks.u, blocks.conditions(bcs)
            stiffness, mass, *loads = map(blocks.form, (stiffness, mass, *loads))
            damping = damping if damping is None or is_rayleigh(damping) else blocks.form(damping)
        require_form(stiffness, 2, "stiffness")
        require_form(mass, 2, self._mass_label)
        self.rayleigh: tuple[float, float] | None = None
        if damping is not None and not isinstance(damping, ufl.Form):
            damping = self._proportional(damping, stiffness, mass)
        self.forms = [stiffness, mass, *([] if damping is None else [damping]), *loads]
        for load in loads:
            require_form(load, 1, "A load")
        self.u, self.unknowns = u, Unknowns(space_of(self.forms, u), bcs)
        self._prescribed = DirichletLifting(bcs, self.unknowns)
        self._conditions = [getattr(bc, "bc", bc) for bc in bcs]
        self._filled = [u, *(self.blocks.functions if self.blocks else [])]
        self._require_supports()
        self.stiffness = Operator(stiffness, self.unknowns, "stiffness")
        self.mass = Operator(mass, self.unknowns, self._mass_label)
        self.damping = None if damping is None else Operator(damping, self.unknowns, "damping")
        self.loads = [Load(load, self.unknowns) for load in loads]
        self.options = self._settings.options("dh_dynamic_", petsc_options)
        multigrid.offer(self.unknowns, self.options)
        field_split.offer(self.unknowns, self.options, self.blocks.names if self.blocks else [])

    def _require_supports(self) -> None:
        """Refuse Dirichlet values that this kind of problem cannot take."""
        uncertain = parameters_in(*expressions_of(self._conditions))
        if uncertain or not everywhere(self.unknowns.comm, self._prescribed.values() == 0):
            raise ValueError(
                "The Dirichlet values of a frequency response must be zero. Solve for the motion "
                "relative to the supports, with their acceleration as a load."
            )

    def _unblocked(self, outputs: Any) -> Any:
        """The user's outputs by name, in terms of `u`."""
        return self.blocks.outputs(outputs) if self.blocks else outputs

    def _watch(self, outputs: Iterable[Output], *more: Any) -> None:
        """Find the parameters and the equation's sign, and start the review."""
        self._measures = list(outputs)
        self._connect([*self.forms, *more], self._filled, self._measures)
        if is_negated(self.inputs, self.mass, self.stiffness):
            self._negate()

    def _negate(self) -> None:
        """Take an overall minus out of the equation, so that all else sees positive matrices."""
        self.stiffness = self.stiffness.negated()
        self.mass = self.mass.negated()
        self.damping = self.damping and self.damping.negated()
        self.loads = [Load(-x.form, self.unknowns) for x in self.loads]

    def _dynamic_identity(self, *varying: Any) -> Identity:
        labels = ["the stiffness", "the mass", *["the damping"] * bool(self.damping)]
        labels += [f"load {k + 1}" for k in range(len(self.loads))]
        outputs = {f"number {k + 1}": x for k, x in enumerate(self._measures)}
        return self._identity(
            dict(zip(labels, self.forms, strict=True)), outputs, [*self._filled, *varying]
        )

    def _own_identity(self) -> Identity:
        return self._dynamic_identity()

    def _require_unchanged(self) -> None:
        """Refuse later changes that a solve would pass over."""
        self._require_supports()
        for output in self._measures:
            output.require_unmoved()
        given = [*self.forms, *self._conditions]
        if not everywhere(
            self.unknowns.comm, [not holds_values_of(given, u) for u in self._filled]
        ):
            raise ValueError(
                "The forms or conditions hold the solution u itself. Give them a copy of it."
            )

    def _proportional(self, pair: Any, stiffness: Any, mass: Any) -> Any:
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise TypeError(f"damping must be a bilinear form or a pair (c0, c1), not {pair!r}.")
        if any(isinstance(c, Real) and not 0 <= float(c) < float("inf") for c in pair):
            raise ValueError(f"The damping constants must be finite and not negative: {pair}.")
        if all(isinstance(c, Real) for c in pair):
            self.rayleigh = float(pair[0]), float(pair[1])
        mesh = space_of([stiffness]).mesh
        parts = [
            (fem.Constant(mesh, float(c)) if isinstance(c, Real) else c) * form
            for c, form in zip(pair, (mass, stiffness), strict=True)
            if not (isinstance(c, Real) and c == 0)
        ]
        return sum(parts) if parts else None

    @cached_property
    def works(self) -> dict[Any, tuple[Any, Any, Derivatives]]:
        """For each operator and load: a left and a right Function, and its work's derivatives."""
        found, space = {}, self.unknowns.space
        left, right = real_function(space), real_function(space)
        items: list[Any] = [self.stiffness, self.mass, self.damping, *self.loads]
        for item in filter(None, items):
            form = item.form
            work = ufl.replace(form, dict(zip(form.arguments(), (left, right), strict=False)))
            found[item] = left, right, Derivatives(work)
        return found

    def work_slopes(
        self,
        item: Any,
        parameters: Sequence[Any],
        left: Array,
        right: Array | None = None,
        extend: Callable[[Array], Array] | None = None,
    ) -> dict[Any, Array]:
        """The derivatives of leftᵀ · matrix · right, or of leftᵀ · load.

        The vectors are free ones, unless `extend` makes local arrays of them.
        """
        if item is None or not self.works[item][2].holds(parameters):
            return {}
        *functions, derivatives = self.works[item]
        for function, values in zip(functions, (left, right), strict=True):
            if values is not None:
                function.x.array[:] = (extend or self.unknowns.extend)(values)
        return derivatives(parameters)

    def _positive_operators(self) -> list[Operator]:
        return [self.stiffness, self.mass]

    def _study(self, xi: Array | None) -> Decomposition:
        terms = {}
        for name, operator in (("K", self.stiffness), ("M", self.mass)):
            with suppress(NotSeparable):  # each assembly is then checked instead
                terms[name] = operator.admissible_shares(self.inputs, xi).all_terms

        def reduction(tolerance: float) -> ReducedModel:
            assert xi is not None
            try:
                equations = self._reduced_equations(partial(self._separated, terms), tolerance)
            except NotSeparable as error:
                raise Unpromising(f"a form does not split into cell terms: {error}") from None
            return GalerkinModel(equations, self.inputs, xi, tolerance)

        found = Decomposition("no enclosure is known for a dynamic response", True, reduction)
        found.first_format = 4
        reason = self._why_in_full()
        return found.without_reduction(reason) if reason else found

    def _why_in_full(self) -> str | None:
        """Why the outputs allow no reduced model, if they do not."""
        held = any(output.offset_parameters for output in self._measures)
        return "a part of an output holds a parameter, but not the solution" if held else None

    @abstractmethod
    def _reduced_equations(self, forms: Separating, tolerance: float) -> ReducedEquations:
        """The small equations, given a function that separates the forms."""

    def _separated(
        self, known: dict[str, list[Term]], loads: Sequence[Separable], outputs: Sequence[Separable]
    ) -> DynamicForms:
        """The matrices and some linear forms in terms, given those that are `known`."""
        inputs = self.inputs
        operators = {"K": self.stiffness, "M": self.mass}
        if self.damping and not self.rayleigh:
            operators["C"] = self.damping
        for operator in operators.values():
            operator.assemble()
            if not operator.is_symmetric():
                raise Unpromising(f"the {operator.label} is not symmetric")
        terms = {name: known.get(name) or x.terms(inputs) for name, x in operators.items()}
        for kind, forms in (("load", loads), ("output", outputs)):
            terms |= {f"{kind} {k}": form.terms(inputs) for k, form in enumerate(forms)}
        offsets = self._offsets(self._measures, len(outputs))
        vectors = [x.assemble for x in loads], [x.assemble for x in outputs]
        rayleigh = self.rayleigh or (0.0, 0.0)
        local = any(output.is_local_strain for output in self._measures)
        return DynamicForms(
            inputs, self.options, operators, rayleigh, *vectors, offsets, terms, local
        )

    def _offsets(self, measures: Sequence[Output], count: int) -> Array:
        """The plain ones' values where `u` is zero, and zeros for the others among `count`."""
        kept = self.u.x.array.copy()
        self.u.x.array[:] = 0
        offsets = np.zeros(count)
        offsets[: len(measures)] = [x.value() if x.plain else 0 for x in measures]
        self.u.x.array[:] = kept
        return offsets

    @cached_property
    def _slopes(self) -> dict[int, Load]:
        """Those of the plain outputs, by their numbers."""
        return {k: Load(x.slope, self.unknowns) for k, x in enumerate(self._measures) if x.plain}


def is_rayleigh(damping: Any) -> bool:
    """Whether it is Rayleigh's constants, and not a block form."""
    blocks = list | tuple | ufl.Form
    return not isinstance(damping, ufl.Form) and not (
        isinstance(damping, Sequence) and any(isinstance(x, blocks) for x in damping)
    )
