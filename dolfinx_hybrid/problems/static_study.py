"""What the cells' shares of a linear problem allow: a proof of bounds, and a reduced model."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import ufl

from .._typing import Array
from ..forms import formulas as f
from ..forms.admissibility import limits_at, limits_over
from ..forms.corners import Corners, NoProof, moving, uniform, without
from ..forms.definiteness import Shares, common_factor
from ..forms.formulas import Monomial
from ..forms.separation import NotSeparable, parameters_in
from ..forms.terms import Limits, Term, range_of
from .assembly import Load
from .base import ReducedModel, Study
from .load_slopes import LoadSlopes
from .static_proof import Proof
from .static_reduced import ReducedStatics

if TYPE_CHECKING:
    from .static import StaticProblem


def study_of(problem: "StaticProblem", xi: Array | None) -> Study:
    """Split the forms into their cells' shares, and check those of the stiffness."""
    try:
        shares = problem.stiffness.admissible_shares(problem.inputs, xi, either_sign=True)
        return StaticStudy(problem, xi, shares, problem.load.terms(problem.inputs))
    except NotSeparable as error:
        return Study(f"a form does not split into cell terms: {error}")


class StaticStudy(Study):
    """Encloses linear outputs of a symmetric, positive problem, and reduces any."""

    def __init__(
        self, problem: "StaticProblem", xi: Array | None, stiffness: Shares, loads: list[Term]
    ):
        super().__init__("")
        self._problem, self._inputs, self._xi = problem, problem.inputs, xi
        self._stiffness, self._loads = stiffness, loads
        if loads and all(term.uniform for term in loads):
            problem.load_slopes = LoadSlopes(loads)
        self._obstacles: dict[str, None] = {}
        self._outputs: dict[str, list[Term]] = {}
        self._corners: dict[Monomial, Corners] = {}

    def reduce(self, tolerance: float) -> ReducedModel:
        assert self._xi is not None
        terms = self._stiffness.terms + self._stiffness.two_sided
        return ReducedStatics(self._problem, terms, self._loads, self._xi, tolerance)

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        try:
            limit = self._limit(name, sense, t)
            if not np.isfinite(limit):
                raise NoProof("a factor of the forms is unbounded over the intervals")
        except (NoProof, NotSeparable) as error:
            self._obstacles[str(error)] = None
            self.obstacle = "; ".join(self._obstacles)
            return None
        return sense * limit

    def _limit(self, name: str, sense: int, t: Array) -> float:
        """The proven greatest value of the output times the sense."""
        problem, inputs = self._problem, self._inputs
        if not self._stiffness.symmetric:
            raise NoProof("the bilinear form is not symmetric")
        if self._stiffness.two_sided:
            raise NoProof("a factor of the stiffness depends on both sides of a facet at once")
        terms = [replace(x, tensors=sense * x.tensors) for x in self._output_terms(name)]
        # A variable that scales the whole stiffness or the whole output only scales the answer.
        stiff = () if self._is_driven else self._scaling(self._stiffness.terms)
        own = self._scaling(terms)
        if stiff not in self._corners:
            self._corners[stiff] = Corners(self._stiffness, inputs, stiff)

        inputs.set(None, t)
        value = sense * problem.solve()[name]
        c = sense * problem.outputs[name].load()[:, None]
        linear = inputs.comm.allreduce(float(c[:, 0] @ problem.u.x.array.real))
        self.noise[name] = problem.outputs[name].noise()
        point, box = limits_at(inputs, None, t), limits_over(inputs, None)
        proof = Proof(problem, self._corners[stiff], t, _ends(stiff, point)[0], self._loads)
        with np.errstate(all="ignore"):
            reach = linear + proof.gain(c, terms, own, _ends(own, point)[0])
        ratio = without(own, stiff)
        return value - linear + float(np.max(reach * _ends(ratio, box) / _ends(ratio, point)))

    @cached_property
    def _is_driven(self) -> bool:
        """Whether any Dirichlet value can differ from zero."""
        return bool(self._inputs.comm.allreduce(int(self._problem.prescribed.shapes().any())))

    def _scaling(self, terms: list[Term]) -> Monomial:
        """The positive factor that all the terms have in all cells, and that moves."""
        factor = common_factor([uniform(moving(term.factors, self._inputs)) for term in terms])
        return factor if _ends(factor, limits_over(self._inputs, None))[0] > 0 else ()

    def _output_terms(self, name: str) -> list[Term]:
        problem, output = self._problem, self._problem.outputs[name]
        if not output.linear:
            raise NoProof("the output is not linear in the solution")
        if name not in self._outputs:
            rest = ufl.algorithms.expand_derivatives(output.form)
            rest = ufl.replace(rest, {problem.u: ufl.zero(problem.u.ufl_shape)})
            if any(p in self._inputs.with_intervals for p in parameters_in(rest)):
                raise NoProof("a part of the output depends on intervals but not on the solution")
            self._outputs[name] = Load(output.slope, problem.unknowns).terms(self._inputs)
        return self._outputs[name]


def _ends(factor: Monomial, limits: Limits) -> Array:
    span = range_of(f.product(factor), np.zeros((1, 1), dtype=int), limits)
    return np.r_[span.lower, span.upper]
