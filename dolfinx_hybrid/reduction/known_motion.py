"""The part of a loop's states that needs no solve: its Dirichlet values and its initial state."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import affine_factors, affine_gradient
from ..interfaces import Gradient, Unpromising
from ..parameters.base import Parameter
from .batch import Batch

_MOST_SHAPES = 40
_NEW = 1e-10  # the share of the greatest vector so far that makes a new shape


@dataclass(frozen=True)
class KnownMotion:
    """Σ shape · course(time) · factor, where each factor is 1 or an entry of a variable.

    Attributes:
        shapes: Local columns.
        courses: A row for each shape, with a column for the start and for each step.
        owners: The number of each shape's factor: 0 for 1, and then the variables' entries.
    """

    shapes: Array
    courses: Array
    owners: Array
    variables: Sequence[Parameter]

    def coefficients(self, batch: Batch | None) -> Array:
        """Those of the shapes, as (samples, shapes, times). With no batch, the present ones."""
        if batch is None:
            factors = np.concatenate([[1.0], *(p.present() for p in self.variables)])[None]
        else:
            factors = affine_factors(self.variables, batch.inputs, batch.xi, batch.t)
        return factors[:, self.owners, None] * self.courses

    def gradient(self, slopes: Array, wanted: Iterable[Parameter]) -> Gradient:
        """From derivatives by such coefficients."""
        units = np.eye(1 + sum(p.entries for p in self.variables))[self.owners]
        return affine_gradient(self.variables, np.sum(slopes * self.courses, 2) @ units, wanted)


def few_shapes(comm: MPI.Comm, vectors: Iterable[Array], size: int) -> tuple[Array, Array]:
    """Columns that span the Dirichlet values of all steps, and a row of factors for each."""
    shapes, factors, greatest = np.zeros((0, size)), [], 0.0
    for vector in vectors:
        greatest = max(greatest, float(total(comm, vector @ vector)) ** 0.5)
        own = np.zeros(len(shapes))
        for _ in range(2):  # the second pass restores the orthogonality that the first loses
            part = total(comm, shapes @ vector)
            own, vector = own + part, vector - part @ shapes
        if (left := float(total(comm, vector @ vector)) ** 0.5) > _NEW * greatest:
            shapes, own = np.vstack([shapes, vector / left]), np.r_[own, left]
        if len(shapes) > _MOST_SHAPES:
            raise Unpromising(f"the Dirichlet values take more than {_MOST_SHAPES} shapes in time")
        factors.append(own)
    return shapes.T, np.column_stack([np.pad(x, (0, len(shapes) - len(x))) for x in factors])
