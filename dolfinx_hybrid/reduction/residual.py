"""A nonlinear problem's own forms, at the solutions of many samples. All is collective.

The problem takes any change of `u` for the user's new start, so all here leave it as they found it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any, Protocol

import numpy as np
import ufl
from dolfinx import fem

from .._parallel import total
from .._real import real_function
from .._typing import Array
from ..assembly.operators import Load, Operator, multiply
from ..forms.derivatives import Derivatives
from ..forms.separation import parameters_in
from ..interfaces import Gradient
from .batch import Batch
from .linear_system import LinearModel
from .readout import Readout


class NonlinearModel(LinearModel, Protocol):
    """The full-order side of R(u) = 0. Its linear equations are those of the tangent."""

    def linearisation(self) -> tuple[Load, Operator]: ...


@contextmanager
def borrowed(u: fem.Function) -> Iterator[None]:
    """Let the block overwrite a Function."""
    kept = u.x.array.copy()
    try:
        yield
    finally:
        u.x.array[:] = kept


def projected_tangent(full: NonlinearModel, batch: Batch) -> Array:
    """That at the present `u` and parameters, or NaN. It has no rows for the lifting."""
    columns = batch.blocks[0][: full.unknowns.owned]
    tangent = full.linearisation()[1]
    try:
        tangent.assemble()
    except ValueError:  # `u` is outside the range of a formula
        return np.full((batch.size, columns.shape[1]), np.nan)
    return total(full.inputs.comm, columns[:, : batch.size].T @ multiply(tangent.whole, columns))


class TidyReadout(Readout):
    """One that puts `u` back."""

    def values(self, batch: Batch, solutions: Array) -> Array:
        with borrowed(self._u):
            return super().values(batch, solutions)

    def slopes(
        self, batch: Batch, solutions: Array, k: int, sense: int, direct: bool = True
    ) -> tuple[Array, Gradient]:
        with borrowed(self._u):
            return super().slopes(batch, solutions, k, sense, direct)


class Residual:
    """R(u), and the derivatives of its work zᵀR(u).

    Methods take a local row of `u` and of `z` for each sample, and give this rank's part.
    """

    def __init__(self, full: NonlinearModel):
        self._full = full
        self._u = full.u
        self._load = full.linearisation()[0]
        self._held = parameters_in(self._load.form)
        self._z = real_function(full.unknowns.space)
        (self._test,) = self._load.form.arguments()
        self._work = ufl.replace(self._load.form, {self._test: self._z})
        self._by_parameters = Derivatives(self._work)

    @cached_property
    def _by_solution(self) -> Load:
        return Load(ufl.derivative(self._work, self._u, self._test), self._load.unknowns)

    def hold(self, batch: Batch) -> Batch:
        """Let the batch, and the parts that are taken from it, keep the parameters' values."""
        if "parameters" not in batch.assembled:
            values = [batch.inputs.values(p, batch.xi, batch.t) for p in self._held]
            batch.assembled["parameters"] = [
                [x[i % len(x)] for x in values] for i in range(len(batch.rows))
            ]
        return batch

    def _each(
        self, work: Callable[[], Any], batch: Batch, u: Array, z: Array | None = None
    ) -> list[Any]:
        found = []
        with borrowed(self._u):
            for i, values in enumerate(self.hold(batch).assembled["parameters"]):
                for p, own in zip(self._held, values, strict=True):
                    p.assign(own)
                self._u.x.array[:] = u[i]
                if z is not None:
                    self._z.x.array[:] = z[i]
                found.append(work())
        return found

    def forces(self, batch: Batch, u: Array) -> Array:
        """Rows of R(u)."""
        return np.array(self._each(self._load.vector, batch, u))

    def transposed(self, batch: Batch, u: Array, z: Array) -> Array:
        """Rows of the transposed tangent at `u`, times `z`."""
        return np.array(self._each(self._by_solution.vector, batch, u, z))

    def tangents(self, batch: Batch, u: Array) -> Array:
        """The whole of each sample's projected tangent. That is far dearer than its forces."""
        return np.array(self._each(partial(projected_tangent, self._full, batch), batch, u))

    def gradient(self, batch: Batch, u: Array, z: Array) -> Gradient:
        """The work's derivatives by the parameters that have intervals."""
        parts = self._each(lambda: self._by_parameters(batch.inputs.with_intervals), batch, u, z)
        return {p: np.vstack([x[p] for x in parts]) for p in parts[0]}
