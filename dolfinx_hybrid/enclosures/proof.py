"""Proven limits of linear outputs of K u = f, about one solved point of the intervals.

Pieces of the load and of the output that move with the stiffness or with each other are enclosed
together, cell by cell. Any other piece, and any Dirichlet value, is the coefficient of one more
such product, which is enclosed in the same way.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .._parallel import chunks, gathered, largest, offset, total
from .._typing import Array
from ..forms import formulas as f
from ..forms.admissibility import limits_at
from ..forms.definiteness import common_factor
from ..forms.formulas import Leaf, Monomial
from ..forms.interval_arithmetic import IntervalArray
from ..forms.terms import Limits
from ..parameters.inputs import Inputs
from ..reduction.linear_system import LinearModel
from .complementary_energy import Energies, Side
from .load_fields import LoadFields
from .pieces import NoProof, Piece, Reading, is_uniform, leaves_of, span_of, without
from .shares import Stiffness
from .vertices import TooMany, Vertices
from .weighting import Weighting

_MOST_ROWS = 400  # each cell of a moving load takes a solve, up to so many
_MOST_FACTORS = 32
_MOST_SPREAD = 4  # intervals of the loads that are taken into every cell


@dataclass(frozen=True)
class Equation:
    """K u = f over a box of the intervals.

    Attributes:
        loads: The pieces of f.
        supports: The Dirichlet values, as local vectors by their monomials.
        sign: What the problem's equation is multiplied by to give the stiffness.
    """

    problem: LinearModel
    stiffness: Stiffness
    loads: list[Piece]
    supports: dict[Monomial, Array]
    sign: int
    box: Limits


def scaling(
    keys: Sequence[Monomial], others: Sequence[Monomial], inputs: Inputs, box: Limits
) -> Monomial:
    """The positive, uniform factor of all the keys, in intervals that occur nowhere else."""
    common = common_factor(list(keys)) if keys else ()
    elsewhere = set(leaves_of([*(without(key, common) for key in keys), *others], inputs))
    return tuple(
        x
        for x in common
        if is_uniform((x,))
        and not elsewhere & set(leaves_of([(x,)], inputs))
        and span_of(f.product((x,)), box)[0] > 0
    )


class Proof:
    """Enclosures about `t`, at which the problem must stay solved. Collective.

    A variable that scales the whole stiffness, load or output is taken out: it scales the answer.

    Args:
        kind: A reading with every piece that those to be enclosed may have.

    Attributes:
        u: The solution at `t`, as a local array.
        point: The limits, of no width, at `t`.
        size, cost: The numbers that are worked out for each output: at once, and in all.
    """

    def __init__(self, equation: Equation, t: Array, kind: Reading):
        self._problem = problem = equation.problem
        self._stiffness, self._box, self._sign = equation.stiffness, equation.box, equation.sign
        self._inputs, self._comm = problem.inputs, problem.inputs.comm
        self.point, self.u = (
            limits_at(self._inputs, None, t),
            problem.solution("").x.array.real.copy(),
        )
        self._middle = limits_at(self._inputs, None, self._inputs.midpoint)
        self._take_out_scales(equation, kind)
        kind = self._scaled(kind)
        if any(piece.two_sided for piece in kind.offsets):
            raise NoProof("a part of the output depends on both sides of a facet at once")
        try:
            self._share_out(kind, generous=self._stiffness.is_positive(self._middle))
        except TooMany:
            self._share_out(kind, generous=False)
        self._energies = Energies(
            self._stiffness,
            self._vertices,
            self._inputs,
            self.point,
            self._at(self._stiffness.held),
        )
        self._fields = LoadFields(self._many, problem, self._sign, self.point, self._box)
        self.size = largest(self._comm, self._stiffness.dofs.size) * int(
            np.prod(self._vertices.shape)
        )
        self.cost = self.size * (1 + sum(map(self._count, self._cases)) + len(self._supports))

    def _at(self, factor: Monomial) -> float:
        return float(span_of(f.product(factor), self.point)[0])

    def _reach(self, factor: Monomial) -> Array:
        """How far a uniform factor can fall and rise from the point."""
        return span_of(f.product(factor), self._box) - self._at(factor)

    def _take_out_scales(self, equation: Equation, kind: Reading) -> None:
        inputs, stiff, inner = self._inputs, self._stiffness.held, list(self._stiffness.parts)
        self._own = own = scaling([x.key for x in kind.slopes], inner, inputs, self._box)
        keys = [without(x.key, without(stiff, own)) for x in equation.loads]
        keys += [f.monomial(key + own) for key in equation.supports]
        keys += [x.key for x in kind.offsets if x.key]
        inner += [without(x.key, own) for x in kind.slopes]
        self._ratio = scaling(keys, inner, inputs, self._box)
        divisor = without(self._ratio, own)
        loads = [x.over(f.monomial(divisor + stiff), self.point) for x in equation.loads]
        self._loads = [x for x in loads if x.key]
        supports = {
            without(k, divisor): self._at(divisor) * x for k, x in equation.supports.items()
        }
        self._supports = {key: x for key, x in supports.items() if key}

    def _scaled(self, reading: Reading) -> Reading:
        slopes = [x.over(self._own, self.point) for x in reading.slopes]
        offsets = [x.over(self._ratio, self.point) for x in reading.offsets if x.key]
        return Reading(slopes, offsets, reading.count)

    def _count(self, piece: Piece) -> int:
        return 1 if is_uniform(piece.key) else self._comm.allreduce(len(piece.cells))

    def _leaves(self, pieces: Sequence[Piece]) -> set[Leaf]:
        return set(leaves_of([x.key for x in pieces], self._inputs))

    def _share_out(self, kind: Reading, generous: bool) -> None:
        """Decide which pieces the cells hold."""
        stiffness, slopes = self._stiffness, [x for x in kind.slopes if x.key]
        stiff = set(leaves_of(list(stiffness.parts), self._inputs)) | self._leaves(kind.offsets)

        def is_inside(piece: Piece, others: set[Leaf], most: int) -> bool:
            tied = bool(self._leaves([piece]) & others) or self._count(piece) > most
            wanted = tied if generous else piece.key in stiffness.parts
            return wanted and stiffness.holds(piece, self._middle)

        by_output, by_load = stiff | self._leaves(slopes), stiff | self._leaves(self._loads)
        self._outside = {x.key for x in slopes if not is_inside(x, by_load, _MOST_FACTORS)}
        if (
            sum(self._count(x) for x in slopes if x.key in self._outside)
            > _MOST_FACTORS * kind.count
        ):
            raise NoProof("the output's own factors vary in too many cells")
        inside = [x for x in self._loads if is_inside(x, by_output, _MOST_ROWS)]
        rest = [x for x in self._loads if x not in inside]
        tied = [x for x in rest if generous and is_uniform(x.key) and self._leaves([x]) & by_output]
        tied = tied if len(self._leaves(tied)) <= _MOST_SPREAD else []
        self._inside = [replace(x, tensors=self._sign * x.tensors) for x in inside]
        self._inside += map(self._spread, tied)
        self._many = [x for x in rest if self._count(x) > _MOST_ROWS]
        self._cases = [x for x in rest if x not in [*tied, *self._many]]
        slopes = [x for x in slopes if x.key not in self._outside]
        pieces = [*self._inside, *slopes, *kind.offsets]
        curved = self._leaves(self._inside) & self._leaves(slopes)
        self._vertices = Vertices(stiffness, self._inputs, self._box, pieces, curved)

    def _spread(self, load: Piece) -> Piece:
        """The same load, as the forces with which the cells carry it at the point."""
        stiffness, unit = self._stiffness, self._at(self._stiffness.held)
        solution = self._problem.response(load.scattered(load.tensors, len(self.u)))
        forces = stiffness.shares(stiffness.weights_at(self.point)) @ solution[stiffness.dofs]
        return Piece(load.key, np.arange(len(forces))[:, None], stiffness.dofs, unit * forces)

    def limits(
        self, reading: Reading, weightings: Sequence[Weighting] = (), steps: int = 40
    ) -> tuple[Array, IntervalArray]:
        """The outputs at the point, and their limits. Fewer `steps` are quicker and looser."""
        fixed = self._sum([x.tensors for x in reading.offsets if not x.key], reading.count)
        reading = self._scaled(reading)
        c = np.zeros((len(self.u), reading.count))
        for piece in reading.slopes:
            c += piece.scattered(piece.at(self.point), len(c))
        here = total(self._comm, self.u @ c)
        here += self._sum([x.at(self.point) for x in reading.offsets], reading.count)
        inside = [x for x in reading.slopes if x.key and x.key not in self._outside]
        offsets = [x for x in reading.offsets if x.key]
        span = self._change(c, inside, offsets, weightings, steps) + here
        for piece in (x for x in reading.slopes if x.key in self._outside):
            for part, change in self._factors(piece):
                own = self._change(part, [], [], weightings, steps) + total(
                    self._comm, self.u @ part
                )
                span += own * change
        ratio = span_of(f.product(self._ratio), self._box) / self._at(self._ratio)
        return here + fixed, span * IntervalArray(*ratio) + fixed

    def _sum(self, tensors: Sequence[Array], count: int) -> Array:
        return total(self._comm, sum((x.sum(axis=(0, 1)) for x in tensors), np.zeros(count)))

    def _moves(self, piece: Piece) -> tuple[Array, Array]:
        """Each row's number among the piece's coefficients, and how far each of those can move."""
        if is_uniform(piece.key):
            return np.zeros(len(piece.cells), dtype=int), self._reach(piece.key)[None]
        span, here = piece.weights(self._box), piece.weights(self.point).lower
        numbers = offset(self._comm, len(here)) + np.arange(len(here))
        return numbers, gathered(self._comm, np.c_[span.lower - here, span.upper - here])

    def _factors(self, piece: Piece) -> Iterator[tuple[Array, IntervalArray]]:
        numbers, changes = self._moves(piece)
        for k, change in enumerate(changes):
            own = piece.rows(numbers == k)
            yield own.scattered(own.tensors, len(self.u)), IntervalArray(*change)

    def _change(
        self,
        c: Array,
        inside: Sequence[Piece],
        offsets: Sequence[Piece],
        weightings: Sequence[Weighting],
        steps: int,
    ) -> IntervalArray:
        """How far cᵀu can move through the cells, the loads and the Dirichlet values."""
        energies, z = self._energies, self._sign * self._problem.adjoint(c)
        parts = energies.parts(Side(self.u[:, None], self._inside), Side(z, inside, offsets))
        down, up = energies.gains(parts, weightings, steps)
        if self._many:
            energy = 4 * total(self._comm, parts[3].max(axis=0).sum(axis=0))
            down, up = np.array([down, up]) + self._fields.gains(z, energy, lambda: self._softest)
        del parts
        for solutions, change in self._load_cases(together=c.shape[1] == 1):
            here = total(self._comm, c.T @ solutions)
            parts = energies.parts(Side(solutions), Side(z, inside))
            fall, rise = energies.gains(parts, weightings, min(steps, 12)).reshape(2, *here.shape)
            span = IntervalArray(here - fall, here + rise) * change
            down, up = down - span.lower.sum(axis=1), up + span.upper.sum(axis=1)
        return IntervalArray(-down, up)

    @cached_property
    def _unit_cases(self) -> tuple[sparse.csc_array, Array]:
        """A column for each moving coefficient of the loads, and how far each moves."""
        size, blocks, ends = len(self.u), [], []
        for piece in self._cases:
            numbers, changes = self._moves(piece)
            places = piece.dofs.ravel(), np.repeat(numbers, piece.dofs.shape[1])
            blocks.append(sparse.csc_array((piece.tensors.ravel(), places), (size, len(changes))))
            ends.append(changes)
        loads = sparse.hstack([sparse.csc_array((size, 0)), *blocks], format="csc")
        return loads, np.vstack([np.zeros((0, 2)), *ends])

    def _load_cases(self, together: bool) -> Iterator[tuple[Array, IntervalArray]]:
        """The solutions for a unit of each moving coefficient, and how far it moves."""
        loads, ends = self._unit_cases
        count, response = loads.shape[1], self._problem.response
        for part in chunks(count, self.size) if together else chunks(count, 1, 1):
            yield response(loads[:, part].toarray()), IntervalArray(*ends[part].T)
        for key, values in self._supports.items():
            change = IntervalArray(*self._reach(key))
            yield response(np.zeros((len(values), 1)), values[:, None]), change

    @cached_property
    def _softest(self) -> float:
        """The greatest factor such that no stiffness is below it times that at the point."""
        scale, here = self._stiffness.whitened(self._stiffness.weights_at(self.point))
        ratio = 1.0
        for x in self._vertices:
            ratio = max(ratio, x.softness(scale, here).max(initial=0))
        return 1 / largest(self._comm, ratio)
