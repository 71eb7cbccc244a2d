"""Proven bounds on the linear outputs of a linear problem."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._typing import Array
from ..assembly.operators import Load
from ..forms import formulas as f
from ..forms.admissibility import limits_at, limits_over
from ..forms.definiteness import ElementMatrices, common_factor
from ..forms.formulas import Monomial
from ..forms.separation import NotSeparable
from ..forms.terms import Limits, Term, range_of
from ..interfaces import Decomposition, ReducedModel
from ..reduction.linear_system import LinearModel
from .complementary_energy import Proof
from .vertices import UNPROVEN_LIMITS, NoProof, Vertices, moving, uniform, without


class LinearEnclosure(Decomposition):
    """Encloses the linear outputs of a symmetric, positive problem.

    With a `sign` of −1, the whole equation is written with a minus.
    """

    def __init__(
        self,
        problem: LinearModel,
        stiffness: ElementMatrices,
        loads: list[Term],
        reduction: Callable[[float], ReducedModel],
        sign: int = 1,
    ):
        super().__init__("", True, reduction)
        self._problem = problem
        self._inputs = problem.inputs
        self._shares = stiffness
        self._sign = sign
        self._loads = loads
        self._obstacles: dict[str, None] = {}
        self._outputs: dict[str, list[Term]] = {}
        self._corners: dict[Monomial, Vertices] = {}

    @cached_property
    def _stiffness(self) -> ElementMatrices:
        return self._shares.times(self._sign)

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        try:
            with self._problem.equations.precisely():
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
        if unproven := [p for p in inputs.with_intervals if not p.proven_limits]:
            raise NoProof(UNPROVEN_LIMITS.format(unproven[0].title))
        if not self._stiffness.symmetric:
            raise NoProof("the bilinear form is not symmetric")
        if self._stiffness.two_sided:
            raise NoProof("a factor of the stiffness depends on both sides of a facet at once")
        terms = [replace(x, tensors=sense * x.tensors[:]) for x in self._output_terms(name)]
        # A variable that scales the whole stiffness or the whole output only scales the answer.
        stiff = () if self._is_driven else self._scaling(self._stiffness.terms)
        own = self._scaling(terms)
        if stiff not in self._corners:
            self._corners[stiff] = Vertices(self._stiffness, inputs, stiff)

        inputs.set(None, t)
        value = sense * problem.solve()[name]
        c = sense * problem.outputs[name].load()[:, None]
        linear = inputs.comm.allreduce(float(c[:, 0] @ problem.u.x.array.real))
        self.noise[name] = problem.outputs[name].noise()
        point, box = limits_at(inputs, None, t), limits_over(inputs, None)
        proof = Proof(
            problem, self._corners[stiff], t, _ends(stiff, point)[0], self._loads, self._sign
        )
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
            if any(p in self._inputs.with_intervals for p in output.offset_parameters):
                raise NoProof("a part of the output depends on intervals but not on the solution")
            self._outputs[name] = Load(output.slope, problem.unknowns).terms(self._inputs)
        return self._outputs[name]


def _ends(factor: Monomial, limits: Limits) -> Array:
    span = range_of(f.product(factor), np.zeros((1, 1), dtype=int), limits)
    return np.r_[span.lower, span.upper]
