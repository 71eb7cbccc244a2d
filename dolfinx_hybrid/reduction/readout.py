"""Outputs of reduced solutions: the user's own forms, evaluated in their cells alone."""

from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np
from dolfinx import fem

from .._parallel import total
from .._typing import Array
from ..forms.kernels import cell_dofs
from ..forms.separation import parameters_in
from ..interfaces import Gradient
from ..outputs.functionals import Output
from .batch import Batch


class Readout:
    """Reads the outputs of a solution `u`, for rows of its observed unknowns. Collective.

    Args:
        separated: The numbers of linear outputs of which only the offsets are to be read.

    Attributes:
        observed: The local unknowns that the outputs look at.
    """

    def __init__(self, outputs: Sequence[Output], u: fem.Function, separated: Collection[int] = ()):
        self.outputs = outputs
        self._u = u
        self._comm = u.function_space.mesh.comm
        read = [output for k, output in enumerate(outputs) if k not in separated]
        self._cells = np.unique(np.concatenate([np.zeros(0, np.int32), *(x.cells for x in read)]))
        self._held = parameters_in(*(output.form for output in read))
        self.observed = np.unique(cell_dofs(u.function_space)[self._cells])
        # A linear output with no parameter is a vector and a number.
        self._vectors = np.zeros((len(outputs), len(self.observed)))
        self._offsets = np.zeros(len(outputs))
        self._others: list[int] = []
        kept = u.x.array.copy()
        u.x.array[:] = 0
        for k, output in enumerate(outputs):
            if k in separated:
                self._offsets[k] = output.part()
            elif output.linear and not parameters_in(output.form):
                self._offsets[k] = output.part()
                self._vectors[k] = output.load()[self.observed]
            else:
                self._others.append(k)
        u.x.array[:] = kept

    def visit(self, batch: Batch, solutions: Array) -> Iterator[int]:
        """Give the outputs' cells each sample's parameters and solution in turn."""
        places = [slice(None) if p.cells is None else self._cells for p in self._held]
        held = [
            (p, at, batch.inputs.values(p, batch.xi, batch.t, at))
            for p, at in zip(self._held, places, strict=True)
        ]
        array = self._u.x.array
        for i, solution in enumerate(solutions):
            array[self.observed] = solution
            for p, at, values in held:
                p.assign(values[i % len(values)], at)
            yield i

    def values(self, batch: Batch, solutions: Array) -> Array:
        """The outputs of each sample."""
        parts = solutions @ self._vectors.T + self._offsets
        for i in self.visit(batch, solutions) if self._others else ():
            parts[i, self._others] = [self.outputs[k].part() for k in self._others]
        return total(self._comm, parts)

    def slopes(
        self, batch: Batch, solutions: Array, k: int, sense: int, direct: bool = True
    ) -> tuple[Array, Gradient]:
        """This rank's part of an output's derivatives: by the observed unknowns, and `direct`."""
        if k not in self._others:
            return np.tile(self._vectors[k], (len(solutions), 1)), {}
        output, loads, parts = self.outputs[k], np.empty(solutions.shape), []
        for i in self.visit(batch, solutions):
            output.aim(sense)
            loads[i] = output.load()[self.observed]
            parts.append(output.direct(batch.inputs.with_intervals) if direct else {})
        return loads, {p: np.vstack([x[p] for x in parts]) for p in parts[0]}

    def local(self, rows: Array) -> Array:
        """Local columns, from rows of the observed unknowns."""
        found = np.zeros((len(self._u.x.array), len(rows)))
        found[self.observed] = rows.T
        return found


def hides_errors(outputs: Mapping[str, Output]) -> str | None:
    """The reason why no reduced model can be checked by these outputs, if there is one."""
    for name, output in outputs.items():
        if output.levels_off:
            return (
                f"the output {name!r} is a flag or a clipped value, which hides a model's error. "
                "Sample the quantity underneath instead"
            )
    return None
