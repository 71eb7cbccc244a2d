"""A load whose form holds the time, as a sum of itself at a few times."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from .._parallel import total
from .._typing import Array
from ..assembly.operators import Load
from ..forms import formulas as f
from ..forms.terms import Term
from ..interfaces import Unpromising
from ..parameters.inputs import Inputs

_MOST_SHAPES = 40


@dataclass(frozen=True)
class LoadAt:
    """A load with its Constant `clock` set to one time."""

    load: Load
    clock: Any
    time: float

    def assemble(self) -> Array:
        """See `Load`."""
        self.clock.value = self.time
        return self.load.assemble()

    def terms(self, inputs: Inputs) -> list[Term]:
        """See `Load`."""
        self.clock.value = self.time
        return self.load.terms(inputs)


def at_few_times(load: Load, clock: Any, times: Array, inputs: Inputs) -> tuple[list[Any], Array]:
    """Some `LoadAt`, and for each of the times a row of their factors. Collective.

    This is an interpolative decomposition of a random sketch of the load. It moves the parameters.
    """
    generator = np.random.default_rng(0)
    sketch = np.random.default_rng(inputs.comm.rank).normal(
        size=(_MOST_SHAPES + 8, load.unknowns.size)
    )
    terms = LoadAt(load, clock, times[len(times) // 3]).terms(inputs)
    points = inputs.scattered(min(len(terms), 8) + 1)
    rows = []
    for t in points:  # each term may have its own course in time
        inputs.set(generator.uniform(-1, 1, inputs.random_size), t)
        rows.append(np.column_stack([sketch @ LoadAt(load, clock, x).assemble() for x in times]))
    whole = total(inputs.comm, np.vstack(rows))
    upper, order = inputs.comm.bcast(linalg.qr(whole, mode="r", pivoting=True))
    rank = int(np.sum(np.abs(np.diag(upper)) > 1e-9 * abs(upper[0, 0])))
    if rank > _MOST_SHAPES:
        raise Unpromising(f"a load takes more than {_MOST_SHAPES} shapes in time")
    found = [LoadAt(load, clock, time) for time in times[order[:rank]]]
    leaves = (
        leaf for x in found[:1] for term in x.terms(inputs) for leaf in f.leaves(term.formula)
    )
    if any(leaf.source is clock for leaf in leaves):
        raise Unpromising("a load's course in time depends on a parameter")
    factors = np.zeros((len(times), rank))
    factors[order] = linalg.solve_triangular(upper[:rank, :rank], upper[:rank]).T
    return found, factors
