"""The derivatives of a load that holds many variables, without an assembly for each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array
from ..forms import formulas as f
from ..forms.terms import Term
from ..interfaces import Gradient


class LoadGradient:
    """For a load Σ θ_q b_q, in which no θ varies between cells."""

    def __init__(self, terms: Sequence[Term]):
        self._vectors = sparse.vstack(
            [sparse.csr_array((term.scatter @ np.ravel(term.tensors))[None]) for term in terms]
        )
        self._slopes = [
            (q, leaf, f.derivative(term.formula, leaf.__eq__))
            for q, term in enumerate(terms)
            for leaf in term.leaves
        ]

    def __call__(self, z: Array, parameters: Sequence[Any]) -> Gradient:
        """This rank's part of the derivatives of zᵀ · load, at the present values."""
        works, found = self._vectors @ z, {p: np.zeros((1, p.entries)) for p in parameters}
        for q, leaf, slope in self._slopes:
            if leaf.source in found:
                factor = slope if isinstance(slope, float) else f.evaluate(slope, _present)
                found[leaf.source][0, leaf.component] += factor * works[q]
        return found


def _present(leaf: f.Leaf) -> float:
    return leaf.source.value.real.ravel()[leaf.component]
