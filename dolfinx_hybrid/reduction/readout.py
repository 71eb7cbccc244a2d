"""Outputs of reduced solutions: the user's own forms, evaluated in their cells alone."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._parallel import total
from .._typing import Array
from ..forms.kernels import cell_dofs
from ..forms.separation import parameters_in
from ..interfaces import Gradient, stacked
from ..outputs.functionals import Output, SpatialMaximum
from ..parameters.base import Parameter
from .batch import Batch

# A cell may hold a peak if it lies within so many of its deviations, and a share of the peak.
_DEVIATIONS, _MARGIN = 7, 0.1


@dataclass(frozen=True)
class Hidden:
    """The indirect side of a problem.

    Attributes:
        parameters: Those that act on it.
        functions: What they change, beside the mesh.
        updated: Works that out for their present values, and holds the mesh moved.
        jumps: Whether a condition on a parameter is a part of that.
    """

    parameters: Sequence[Parameter]
    functions: Sequence[Any]
    updated: Callable[[], AbstractContextManager[None]]
    jumps: bool


class Readout:
    """Reads the outputs of a solution `u`, for rows of its observed unknowns. Collective.

    Args:
        separated: The numbers of linear outputs of which only the offsets are to be read.
        hidden: What the others may depend on besides. It is worked out for each sample.

    Attributes:
        observed: The local unknowns that the outputs look at.
    """

    def __init__(
        self,
        outputs: Sequence[Output],
        u: fem.Function,
        separated: Collection[int] = (),
        hidden: Hidden | None = None,
    ):
        self._hidden = hidden
        self.outputs = outputs
        self._u = u
        self._separated = separated
        self._comm = u.function_space.mesh.comm
        read = [output for k, output in enumerate(outputs) if k not in separated]
        self._cells = np.unique(np.concatenate([np.zeros(0, np.int32), *(x.cells for x in read)]))
        self._held = parameters_in(
            *(output.form for output in read), *(hidden.parameters if hidden else ())
        )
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
            elif output.linear and not (parameters_in(output.form) or hidden):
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
            with self._hidden.updated() if self._hidden else nullcontext():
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
        return loads, stacked(parts)

    def narrowed(self, trials: Iterable[tuple[Batch, Array]]) -> "Readout":
        """One whose maxima look only where these samples' solutions show that a peak could be."""
        peaks = {k: x for k, x in enumerate(self.outputs) if isinstance(x, SpatialMaximum)}
        hot = {k: np.zeros(len(x.cells), dtype=bool) for k, x in peaks.items()}
        for batch, solutions in trials:
            seen = [[x.by_cell() for x in peaks.values()] for _ in self.visit(batch, solutions)]
            for k, values in zip(peaks, np.swapaxes(seen, 0, 1), strict=True):
                tops = total(self._comm, values.max(axis=1, initial=-np.inf), MPI.MAX)
                gaps = tops[:, None] - values
                reach = _DEVIATIONS * gaps.std(axis=0) + _MARGIN * np.abs(tops).mean()
                hot[k] |= gaps.mean(axis=0) <= reach
        outputs = [
            peaks[k].among(x.cells[hot[k]]) if k in hot else x for k, x in enumerate(self.outputs)
        ]
        return Readout(outputs, self._u, self._separated, self._hidden)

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
