"""Proofs about a symmetric form, from the signs of its cells' shares.

A sum of positive semidefinite shares is positive semidefinite. Applied to the form, this shows
that a stiffness is admissible; applied to its derivative, that it rises with a parameter.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from .._parallel import chunks, everywhere
from .._typing import Array
from ..parameters.cells import Cells
from . import formulas as f
from .formulas import Formula, Leaf, Monomial
from .interval_arithmetic import IntervalArray
from .packing import Packed
from .separation import is_field
from .terms import Limits, Term, range_of

_MOST_INDEFINITE = 4  # each indefinite term with an uncertain weight doubles the work


def semidefinite(matrices: Array | Packed) -> Array:
    """Which of a stack of symmetric matrices are positive semidefinite, up to round-off."""
    result = np.zeros(len(matrices), dtype=bool)
    for part in chunks(len(matrices), matrices.shape[1] ** 2):
        block = matrices[part]
        diagonal = np.einsum("eii->ei", block)
        # Rotations and displacements differ in their units, so each row has its own allowance.
        largest = np.abs(diagonal).max(axis=1, keepdims=True)
        shifted = diagonal + 1e-11 * np.abs(diagonal) + 1e-14 * largest + 1e-150
        hopeful = (shifted > 0).all(axis=1) & np.isfinite(block.sum(axis=(1, 2)))
        block, shifted = block[hopeful], shifted[hopeful]
        np.einsum("eii->ei", block)[...] = shifted
        try:
            np.linalg.cholesky(block)
        except np.linalg.LinAlgError:
            scale = shifted**-0.5
            scaled = block * scale[:, :, None] * scale[:, None, :]
            hopeful[hopeful] = np.linalg.eigvalsh(scaled)[:, 0] > 0
        result[part] = hopeful
    return result


class ElementMatrices:
    """The terms of a symmetric form, and what can be proven of them cell by cell.

    Methods take the numbers of owned cells and answer for each. Only one communicates.
    """

    def __init__(self, terms: Sequence[Term], cells: Cells, symmetric: bool = True):
        self.cells, self.symmetric = cells, symmetric
        self.terms = [term for term in terms if not term.two_sided]
        self.two_sided = [term for term in terms if term.two_sided]
        self.all_terms = self.terms + self.two_sided

    def times(self, sign: int) -> "ElementMatrices":
        """The same shares, or their negatives."""
        if sign > 0:
            return self
        terms = [replace(term, tensors=-term.tensors) for term in self.all_terms]
        return ElementMatrices(terms, self.cells, self.symmetric)

    def traces(self) -> "ElementMatrices":
        """The symmetric terms alone, each as its trace: all that can be asked of a skew form."""
        terms = []
        for term in self.terms:
            tensors = term.tensors[:]
            skew = np.abs(tensors - tensors.mT).max(axis=(1, 2), initial=0)
            plain = skew <= 1e-10 * np.abs(tensors).max(axis=(1, 2), initial=0)
            traces = term.traces()
            # The certain term holds the skew part, and with it the 2 of a factor such as 2 − k.
            traces *= plain | ((traces > 0) & (not term.leaves))
            terms.append(replace(term, tensors=traces[:, None, None]))
        return ElementMatrices(terms, self.cells)

    def of_gradients(self) -> "ElementMatrices":
        """The shares that a constant does not excite, as is so of a stiffness or a conductivity."""
        terms = []
        for term in self.terms:
            tensors = term.tensors[:]
            whole, size = tensors.sum(axis=(1, 2)), np.abs(tensors).sum(axis=(1, 2))
            kept = (np.abs(whole) <= 1e-10 * size)[:, None, None]
            terms.append(replace(term, tensors=np.where(kept, tensors, 0)))
        return ElementMatrices(terms, self.cells, self.symmetric)

    @cached_property
    def _signs(self) -> dict[Term, Array]:
        """For each term and owned cell: 1 or −1 if semidefinite, 0 if absent, NaN otherwise."""
        signs = {}
        for term in self.terms:
            own = np.where(semidefinite(term.tensors), 1.0, np.nan)
            rest = np.flatnonzero(np.isnan(own))
            own[rest[semidefinite(-term.tensors[rest])]] = -1
            signs[term] = np.zeros(self.cells.owned)
            signs[term][term.cells[:, 0]] = own
        return signs

    def combined(self, weights: dict[Term, Array], cells: Array) -> Array:
        """The weighted sum of some terms' shares."""
        result = np.zeros((len(cells), *self.terms[0].tensors.shape[1:]))
        for term, weight in weights.items():
            present = self._signs[term][cells] != 0
            rows = np.searchsorted(term.cells[:, 0], cells[present])
            result[present] += weight[present, None, None] * term.tensors[rows]
        return result

    def at(self, point: Limits, cells: Array) -> Array:
        """The whole shares at a point, which is limits of no width."""
        weights = {term: range_of(term.formula, cells[:, None], point).lower for term in self.terms}
        with np.errstate(all="ignore"):
            return self.combined(weights, cells)

    def holds(self, weights: dict[Term, IntervalArray], cells: Array) -> Array:
        """Where the weighted sum is positive semidefinite for all weights in their ranges."""
        worst, free = {}, []
        plain, known = np.ones(len(cells), dtype=bool), np.ones(len(cells), dtype=bool)
        for term, weight in weights.items():
            sign = self._signs[term][cells]
            worst[term] = np.where(sign == 0, 0.0, np.where(sign < 0, weight.upper, weight.lower))
            vanishes = (weight.lower == 0) & (weight.upper == 0)
            plain &= (sign * worst[term] >= 0) | vanishes | (sign == 0)
            known &= (sign == 0) | (np.isfinite(weight.lower) & np.isfinite(weight.upper))
            if np.any(np.isnan(sign) & (weight.lower < weight.upper)):
                free.append(term)
        result = plain & known
        # One term alone has been judged already.
        doubtful = np.flatnonzero(known & ~plain & (len(weights) > 1))
        if len(free) > _MOST_INDEFINITE or not len(doubtful):
            return result
        for part in chunks(len(doubtful), self.terms[0].tensors.shape[1] ** 2):
            left = doubtful[part]
            # The semidefinite matrices are convex, so the corners of the ranges decide.
            for corner in itertools.product((False, True), repeat=len(free)):
                chosen = {term: weight[left] for term, weight in worst.items()}
                for term in itertools.compress(free, corner):
                    indefinite = np.isnan(self._signs[term][cells[left]])
                    chosen[term] = np.where(indefinite, weights[term].upper[left], chosen[term])
                left = left[semidefinite(self.combined(chosen, cells[left]))]
            result[left] = True
        return result

    def positive(self, limits: Limits, cells: Array) -> Array:
        """Where the whole share is positive semidefinite within the limits."""
        return self._signed({term: term.factors for term in self.terms}, 1.0, limits, cells)

    def _signed(
        self, factors: dict[Term, Monomial], times: Formula, limits: Limits, cells: Array
    ) -> Array:
        """Where `times` · Σ factors · share is positive semidefinite within the limits."""
        # A factor that all terms have in common adds only its sign. Left inside, it would widen
        # each weight independently.
        common = common_factor(list(factors.values()))
        inverse = [(base, -exponent) for base, exponent in common]
        outer = range_of(f.multiply(times, f.product(common)), cells[:, None], limits)
        sign = np.select([outer.upper <= 0, outer.lower >= 0], [-1.0, 1.0], np.nan)
        sign[(outer.lower == 0) & (outer.upper == 0)] = 0
        weights = {}
        for term, own in factors.items():
            inner = range_of(f.product(f.monomial([*own, *inverse])), cells[:, None], limits)
            weights[term] = inner * sign
        return self.holds(weights, cells)

    def rises(self, leaf: Leaf, limits: Limits, sense: int = 1) -> Array:
        """In which owned cells the share never falls (or, with `sense` −1, never rises)."""
        cells = np.arange(self.cells.owned)
        if any(_depends(term.formula, leaf) for term in self.two_sided):
            return np.zeros(len(cells), dtype=bool)
        result = np.ones(len(cells), dtype=bool)
        for varying, rests in _grouped(self.terms, leaf).items():
            slope = f.derivative(f.product(varying), lambda other: other == leaf)
            cells = np.flatnonzero(result)
            result[cells] = self._signed(rests, f.multiply(float(sense), slope), limits, cells)
        return result

    def scales(self, leaf: Leaf, limits: Limits, sense: int = 1) -> bool:
        """Whether a variable only scales the whole form, by a factor that moves in this sense."""
        groups = _grouped(self.all_terms, leaf)
        if is_field(leaf) or [len(g) for g in groups.values()] != [len(self.all_terms)]:
            return False
        factor = f.product(next(iter(groups)))
        if any(map(is_field, f.leaves(factor))):
            return False
        slope = f.multiply(float(sense), factor, f.derivative(factor, lambda other: other == leaf))
        return bool(range_of(slope, np.zeros((1, 1), int), limits).lower[0] >= 0)

    def stays_positive(self, point: Limits, changes: dict[Term, Array]) -> bool:
        """Whether all shares at a point stay clear of zero after the changes. Collective."""
        if not changes:
            return True
        matrices = (1 - 1e-4) * self.at(point, np.arange(self.cells.owned))
        for term, tensors in changes.items():
            matrices[term.cells[:, 0]] += tensors
        return everywhere(self.cells.comm, semidefinite(matrices))

    def excess(self, term: Term, change: IntervalArray) -> Array:
        """Matrices no less than the term's shares times any weight in the range."""
        values, vectors = np.linalg.eigh(term.tensors[:])
        weights = np.where(values > 0, change.upper[:, None], change.lower[:, None])
        # Rigid motions must gain no stiffness from the round-off in their eigenvalues.
        weights[np.abs(values) < 1e-15 * np.abs(values).max(axis=1, keepdims=True)] = 0
        split = (vectors * (weights * values)[:, None]) @ vectors.transpose(0, 2, 1)
        sign = self._signs[term][term.cells[:, 0], None, None]
        whole = np.where(sign > 0, change.upper[:, None, None], change.lower[:, None, None])
        return np.where(np.isnan(sign), split, whole * term.tensors[:])


def _depends(formula: Formula, leaf: Leaf) -> bool:
    return any(
        other.source is leaf.source and other.component == leaf.component
        for other in f.leaves(formula)
    )


def _grouped(terms: Sequence[Term], leaf: Leaf) -> dict[Monomial, dict[Term, Monomial]]:
    """Group terms by the factors that hold the leaf, and give each term's other factors."""
    groups: dict[Monomial, dict[Term, Monomial]] = {}
    for term in terms:
        if varying := tuple(factor for factor in term.factors if _depends(factor[0], leaf)):
            groups.setdefault(varying, {})[term] = tuple(
                x for x in term.factors if x not in varying
            )
    return groups


def common_factor(monomials: list[Monomial]) -> Monomial:
    """The greatest common divisor, in which a factor of negative power is a denominator."""
    exponents: list[dict[Any, float]] = [dict(factors) for factors in monomials]
    bases = dict.fromkeys(base for own in exponents for base in own)
    return f.monomial((base, min(own.get(base, 0.0) for own in exponents)) for base in bases)
