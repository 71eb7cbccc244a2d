"""Proven bounds on the outputs of a symmetric, positive linear problem."""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from .._parallel import gathered, largest
from .._typing import Array
from ..forms.admissibility import limits_between, limits_over
from ..forms.definiteness import ElementMatrices
from ..forms.formulas import Leaf, Monomial
from ..forms.separation import NotSeparable
from ..forms.terms import Term
from ..interfaces import Decomposition, ReducedModel
from ..parameters.base import Parameter
from ..reduction.linear_system import LinearModel
from ..solvers.linear import is_direct
from .branches import BranchProof, require_norms
from .pieces import UNPROVEN_LIMITS, NoProof, Reading, leaves_of, moving, pieces_of
from .proof import Equation, Proof, scaling
from .props import propped
from .readings import Branches, reading_of
from .shares import Indefinite, Stiffness
from .weighting import Weigher, Weighting

_SHARP = 0.02  # of its width: an enclosure that is so near a solved value is not improved
_MOST_PEAKS = 400  # cells at which a weighting may peak


class LinearEnclosure(Decomposition):
    """Encloses linear outputs, their norms at points, and the maxima of both.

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
        self._readings: dict[str, Reading | Branches] = {}
        self._weightings: dict[bytes, list[Weighting]] = {}
        self._is_part = False  # of the whole box

    def within(self, low: Array, high: Array) -> Self:
        part, box = copy(self), limits_between(self._inputs, (low, high))
        part._is_part, part._equation = True, replace(self._equation, box=box)
        part.__dict__.pop("_propped", None)
        return part

    def looseness(self, p: Parameter) -> float:
        """Its width over its size, if it is in the stiffness."""
        if all(x.source is not p for x in leaves_of(self._equation.stiffness.parts, self._inputs)):
            return 0.0
        span = self._equation.box(p, slice(None))
        widths = (span.upper - span.lower) / (np.abs(span.upper) + np.abs(span.lower) + 1e-300)
        return largest(self._inputs.comm, float(widths.max(initial=0)))

    def _attempts(self, t: Array) -> Iterator[tuple[Equation, Array]]:
        """The proofs to try in turn, each with its point."""
        for equation in self._each_equation():
            yield equation, t
            if not self._is_part:
                yield equation, self._inputs.midpoint

    def _each_equation(self) -> Iterator[Equation]:
        yield self._equation
        yield from self._propped

    @cached_property
    def _propped(self) -> list[Equation]:
        equation = self._equation
        stiffness = propped(equation.stiffness, self._problem.unknowns, equation.box)
        return [replace(equation, stiffness=stiffness)] if stiffness else []

    @cached_property
    def _equation(self) -> Equation:
        inputs, shares = self._inputs, self._shares.times(self._sign)
        if unproven := [p for p in inputs.with_intervals if not p.proven_limits]:
            raise NoProof(UNPROVEN_LIMITS.format(unproven[0].title))
        if not shares.symmetric:
            raise NoProof("the bilinear form is not symmetric")
        if shares.two_sided:
            raise NoProof("a factor of the stiffness depends on both sides of a facet at once")
        box = limits_over(inputs, None)
        held = scaling([moving(x.factors, inputs) for x in shares.terms], [], inputs, box)
        loads = pieces_of(self._loads, inputs)
        stiffness = Stiffness(shares, inputs, held)
        return Equation(self._problem, stiffness, loads, self._supports(), self._sign, box)

    def _supports(self) -> dict[Monomial, Array]:
        inputs, prescribed = self._inputs, self._problem.prescribed
        leaves = [Leaf(p, k) for p in prescribed.parameters for k in range(p.entries)]
        fixed, *shapes = prescribed.shapes().T
        found: dict[Monomial, Array] = {}
        for leaf, shape in zip(leaves, shapes, strict=True):
            if leaf.source in inputs.with_intervals:
                found[((leaf, 1.0),)] = shape
            else:
                fixed += (
                    shape
                    * inputs.values(leaf.source, None, inputs.midpoint[None])[0, leaf.component]
                )
        return {
            k: x for k, x in (found | {(): fixed}).items() if inputs.comm.allreduce(int(x.any()))
        }

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        try:
            with self._problem.equations.precisely(), np.errstate(all="ignore"):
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
        equation = self._equation
        if name not in self._readings:
            self._readings[name] = reading_of(self._problem.outputs[name], self._problem)
        reading = self._readings[name]
        if isinstance(reading, Branches):
            require_norms(reading, self._shares.cells, equation.box)
        limit, failures = np.inf, []
        for equation, point in self._attempts(t):
            costly = isinstance(reading, Branches) and reading.greatest and sense > 0
            if costly and point is t and not self._is_part:
                continue
            self._inputs.set(None, point)
            value, output = sense * self._problem.solve()[name], self._problem.outputs[name]
            output.aim(0)
            self.noise[name] = output.noise()
            try:
                own, width = self._about(equation, point, name, sense, value)
            except Indefinite as error:
                failures.append(error)
                continue
            limit = np.fmin(limit, own)
            if point is t and own - value <= _SHARP * min(width, abs(value)):
                break
        if failures and np.isinf(limit):
            raise failures[0]
        return limit

    def _about(
        self, equation: Equation, t: Array, name: str, sense: int, value: float
    ) -> tuple[float, float]:
        """That limit from a solved point, and the width between both limits if that is at hand."""
        reading, weigh = self._readings[name], partial(self._weigh, equation, name)
        if isinstance(reading, Branches):
            proof = Proof(equation, t, reading.kind)
            own = BranchProof(reading, proof, self._shares.cells, weigh)
            limit = own.upper() if sense * reading.sign > 0 else -own.lower()
            return limit + sense * reading.shift, 0.0
        proof = Proof(equation, t, reading)

        def gains(weightings: list[Weighting]) -> Array:
            here, span = proof.limits(reading, weightings)
            return np.r_[span.upper - here, here - span.lower][::sense]

        found = gains([])
        cells = np.unique(np.r_[*(x.cells.ravel() for x in reading.slopes), []]).astype(int)
        if found[0] > _SHARP * found.sum() and (weightings := weigh(cells)):
            found = gains(weightings)
        return value + float(found[0]), float(found.sum())

    @cached_property
    def _weigher(self) -> Weigher:
        equation = self._equation
        return Weigher(equation.stiffness, self._problem.unknowns, self._inputs, equation.box)

    def _weigh(self, equation: Equation, name: str, cells: Array) -> list[Weighting]:
        """Weightings that peak at some of this rank's cells, if they suit the output there."""
        problem, centres = self._problem, self._shares.cells.centres[cells]
        if (
            self._is_part
            or equation.stiffness.prop
            or not any(self._equation.stiffness.parts)
            or not problem.outputs[name].is_local_strain
            or problem.unknowns.space.mesh.topology.dim < 2
            or problem.equations.null_space
            or not is_direct(problem.equations.solver.ksp)
            or not 0 < len(peaks := gathered(self._inputs.comm, centres)) <= _MOST_PEAKS
        ):
            return []
        if peaks.tobytes() not in self._weightings:
            self._weightings[peaks.tobytes()] = self._weigher.around(cells)
        return self._weightings[peaks.tobytes()]
