"""Series in time that are not linear in the solution, such as a von Mises stress. All collective.

They are read by the user's forms in each step. For the basis to serve them as it does linear ones,
each has a few linear *gauges*: its leading derivatives along a motion.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from dolfinx import fem

from .._parallel import chunks, largest, total
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..forms.terms import Term
from ..interfaces import Gradient
from ..outputs.functionals import Output
from ..parameters.inputs import Inputs
from .batch import Batch
from .readout import Readout

_MOST_GAUGES = 6  # as many as a strain has components


@dataclass(frozen=True)
class Gauge:
    """A linear form with no parameter, given by this rank's part of its local vector."""

    vector: Array

    def assemble(self) -> Array:
        """See `Load`."""
        return self.vector.copy()

    def terms(self, inputs: Inputs) -> list[Term]:
        """See `Load`."""
        dofs = np.flatnonzero(self.vector)[:, None]
        return [Term((), 0 * dofs, dofs, self.vector[dofs], len(self.vector))]


def gauges(output: Output, u: fem.Function, unknowns: Unknowns, states: Array) -> list[Gauge]:
    """At least one, from some columns of free states. They are left in `u`."""
    slopes, values = [], []
    for state in states.T:
        u.x.array[:] = unknowns.extend(state)
        output.aim(0)
        slopes.append(unknowns.extend(unknowns.restrict(output.load())))
        values.append(output.value())
    weighted = np.transpose(slopes) * np.abs(values) / (np.abs(values).max() or 1.0)
    weighted[unknowns.owned :] = 0
    energies, mixing = unknowns.comm.bcast(
        np.linalg.eigh(total(unknowns.comm, weighted.T @ weighted))
    )
    count = np.clip(np.sum(energies > 1e-4 * energies[-1]), 1, _MOST_GAUGES)
    return [Gauge(weighted @ x) for x in mixing.T[::-1][:count]]


class CurvedSeries:
    """Reads some outputs, by the numbers of their series, from one sample's reduced states.

    Attributes:
        sizes: The greatest magnitude of each series in one full solve.
    """

    def __init__(self, outputs: Mapping[int, Output], u: fem.Function, sizes: Array):
        self.numbers = list(outputs)
        self.sizes = sizes
        self._u = u
        self._readout = Readout(list(outputs.values()), u)
        self._comm = u.function_space.mesh.comm
        self._widest = largest(self._comm, len(self._readout.observed))
        self.unknowns_read = self._comm.allreduce(len(self._readout.observed))

    @contextmanager
    def _observing(self, sample: Batch) -> Iterator[Array]:
        """Give the observed rows of a basis. `u` is put back, as it may be the initial state."""
        observed = self._readout.observed
        kept = self._u.x.array[observed]
        try:
            yield np.hstack([block[observed] for block in sample.blocks])
        finally:
            self._u.x.array[observed] = kept

    def values(self, sample: Batch, states: Array) -> Array:
        """A row for each series, from columns of coefficients."""
        with self._observing(sample) as rows:
            parts = chunks(states.shape[1], self._widest)
            return np.vstack(
                [self._readout.values(sample, (rows @ states[:, x]).T) for x in parts]
            ).T

    def slopes(
        self, sample: Batch, k: int, states: Array, weights: Array
    ) -> tuple[Array, Gradient]:
        """The derivatives of a weighted sum of series k: by each state, and the direct ones."""
        steps, found = np.flatnonzero(weights), np.zeros(states.shape)
        with self._observing(sample) as rows:
            solutions = (rows @ states[:, steps]).T
            loads, direct = self._readout.slopes(sample, solutions, self.numbers.index(k), 0)
        found[:, steps] = total(self._comm, loads @ rows).T * weights[steps]
        return found, {p: weights[None, steps] @ x for p, x in direct.items()}
