"""Proven bounds on the outputs of a symmetric, positive linear problem."""

from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from .._parallel import gathered
from .._typing import Array
from ..forms.admissibility import limits_between
from ..forms.definiteness import ElementMatrices
from ..forms.formulas import Leaf, Monomial
from ..forms.separation import NotSeparable
from ..forms.terms import Term
from ..interfaces import Decomposition, ReducedModel
from ..reduction.linear_system import LinearModel
from ..solvers.linear import is_direct
from .branches import BranchProof, require_norms
from .pieces import UNPROVEN_LIMITS, NoProof, Reading, moving, pieces_of
from .proof import Equation, Proof, scaling
from .readings import Branches, reading_of
from .shares import Stiffness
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
        self._ends: tuple[Array, Array] | None = None  # of a part of the box

    def within(self, low: Array, high: Array) -> Self:
        part = copy(self)
        part._ends = low, high
        part.__dict__.pop("_equation", None)
        return part

    @cached_property
    def _equation(self) -> Equation:
        inputs, shares = self._inputs, self._shares.times(self._sign)
        if unproven := [p for p in inputs.with_intervals if not p.proven_limits]:
            raise NoProof(UNPROVEN_LIMITS.format(unproven[0].title))
        if not shares.symmetric:
            raise NoProof("the bilinear form is not symmetric")
        if shares.two_sided:
            raise NoProof("a factor of the stiffness depends on both sides of a facet at once")
        box = limits_between(inputs, self._ends)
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
        if isinstance(reading, Reading):
            return self._of_linear(name, reading, sense, t)
        require_norms(reading, self._shares.cells, equation.box)
        limits = []
        for point in (self._middle, t)[: 1 if reading.greatest and sense > 0 else 2]:
            proof = self._proof(name, point, reading.kind)[1]
            own = BranchProof(reading, proof, self._shares.cells, lambda x: self._weigh(name, x))
            limits.append(own.upper() if sense > 0 else -own.lower())
        return min(limits)

    def _of_linear(self, name: str, reading: Reading, sense: int, t: Array) -> float:
        def about(point: Array) -> tuple[float, bool]:
            """The limit, and whether it is sharp without weights."""
            value, proof = self._proof(name, point, reading)

            def gains(weightings: list[Weighting]) -> Array:
                here, span = proof.limits(reading, weightings)
                return np.r_[span.upper - here, here - span.lower][::sense]

            found = gains([])
            sharp = found[0] <= _SHARP * found.sum()
            if not sharp and (weightings := self._weigh(name, cells.astype(int))):
                found = gains(weightings)
            return sense * value + float(found[0]), sharp

        cells = np.unique(np.r_[*(x.cells.ravel() for x in reading.slopes), []])
        limit, sharp = about(t)
        return limit if sharp or self._ends is not None else min(limit, about(self._middle)[0])

    @property
    def _middle(self) -> Array:
        return self._inputs.midpoint if self._ends is None else np.mean(self._ends, axis=0)

    def _proof(self, name: str, t: Array, kind: Reading) -> tuple[float, Proof]:
        """The output at a point, and a proof about that."""
        self._inputs.set(None, t)
        value, output = self._problem.solve()[name], self._problem.outputs[name]
        output.aim(0)
        self.noise[name] = output.noise()
        return value, Proof(self._equation, t, kind)

    @cached_property
    def _weigher(self) -> Weigher:
        equation = self._equation
        return Weigher(equation.stiffness, self._problem.unknowns, self._inputs, equation.box)

    def _weigh(self, name: str, cells: Array) -> list[Weighting]:
        """Weightings that peak at some of this rank's cells, if they suit the output there."""
        problem, centres = self._problem, self._shares.cells.centres[cells]
        if (
            self._ends is not None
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
