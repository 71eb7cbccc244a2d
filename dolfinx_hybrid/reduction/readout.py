"""Outputs of reduced solutions: the user's own forms, evaluated in their cells alone."""

from collections.abc import Iterator, Mapping, Sequence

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

    Attributes:
        observed: The local unknowns that the outputs look at.
    """

    def __init__(self, outputs: Sequence[Output], u: fem.Function):
        self.outputs = outputs
        self._u = u
        self._comm = u.function_space.mesh.comm
        self._cells = np.unique(np.concatenate([output.cells for output in outputs]))
        self._held = parameters_in(*(output.form for output in outputs))
        self.observed = np.unique(cell_dofs(u.function_space)[self._cells])
        # A linear output with no parameter is a vector and a number.
        self._plain = np.array([x.linear and not parameters_in(x.form) for x in outputs])
        kept = u.x.array.copy()
        u.x.array[:] = 0
        plain = [outputs[k] for k in np.flatnonzero(self._plain)]
        self._vectors = np.reshape(
            [x.load()[self.observed] for x in plain], (len(plain), len(self.observed))
        )
        self._offsets = np.array([x.part() for x in plain])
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
        parts = np.empty((len(solutions), len(self.outputs)))
        parts[:, self._plain] = solutions @ self._vectors.T + self._offsets
        if len(others := np.flatnonzero(~self._plain)):
            for i in self.visit(batch, solutions):
                parts[i, others] = [self.outputs[k].part() for k in others]
        return total(self._comm, parts)

    def slopes(
        self, batch: Batch, solutions: Array, k: int, sense: int, direct: bool = True
    ) -> tuple[Array, Gradient]:
        """This rank's part of an output's derivatives: by the observed unknowns, and `direct`."""
        if self._plain[k]:
            return np.tile(self._vectors[self._plain[:k].sum()], (len(solutions), 1)), {}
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
