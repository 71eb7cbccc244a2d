"""Parameters that stand in no form: the inputs of a function, and uncertain limits."""

from typing import Any

from mpi4py import MPI

import numpy as np

from .._typing import Array, Selection
from ..results.interval import Interval
from .base import Parameter
from .imprecise import source_of
from .sources import Drawing, Intervals, Numbers


class Plain(Drawing):
    """A named number, or vector, from an `Interval`, a distribution or an `Imprecise`."""

    comm = MPI.COMM_SELF

    def __init__(self, given: Any, name: str):
        self._identify(name, "Input")
        if isinstance(given, Interval):
            given = Intervals(given.lower, given.upper, self.title)
        source = given if isinstance(given, Numbers) else source_of(given, self.title)
        self._draw_on(source, np.arange(source.entries))

    def __eq__(self, other: object) -> bool:  # as in UFL, a copy stands for its original
        return isinstance(other, Plain) and other.number == self.number

    def __hash__(self) -> int:
        return self.number

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        self.value = values.reshape(self.source.shape)

    def present(self) -> Array:
        return self.value.flatten()


def parameter_of(given: Any, name: str) -> Any:
    """The parameter itself, or a plain one of this name."""
    return given if isinstance(given, Parameter) else Plain(given, name)
