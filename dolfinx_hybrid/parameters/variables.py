"""Uncertain variables: Constants that stand anywhere in a form or a Dirichlet condition."""

from typing import Any
from weakref import WeakValueDictionary

import numpy as np
from dolfinx import default_scalar_type, fem

from .._compat import core
from .._typing import Array, Selection
from .imprecise import source_of
from .sources import Drawing, Intervals, Numbers

_BY_CONSTANT: WeakValueDictionary[int, "Variable"] = WeakValueDictionary()


class Variable(fem.Constant, Drawing):  # FFCx knows a terminal by its chain of first bases
    """A Constant that takes its value from a source of uncertain numbers."""

    def __init__(self, mesh: Any, source: Numbers):
        fem.Constant.__init__(self, mesh, np.zeros(source.shape, default_scalar_type))
        self.mesh, self.comm = mesh, mesh.comm
        self._draw_on(source, np.arange(source.entries))
        # A Dirichlet condition keeps only the C++ Constant, so the mesh keeps the variable.
        vars(mesh).setdefault("_hybrid_variables", []).append(self)
        _BY_CONSTANT[id(core(self))] = self

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        self.value = values.reshape(self.ufl_shape)

    def present(self) -> Array:
        return core(self).value.real.flatten()

    def __float__(self) -> float:
        if self.ufl_shape:
            raise TypeError(f"{self.title} is a vector, and has no single value.")
        return float(self.present()[0])


def variable_of(value: Any) -> Variable | None:
    """The variable behind the value of a Dirichlet condition, if it is one."""
    return _BY_CONSTANT.get(id(core(value)))


class IntervalVariable(Variable):
    """A number of which only the limits are known.

    Args:
        mesh: The mesh of the forms it will stand in.
        lower, upper: Its limits. Arrays give a vector of independent intervals.
        name: Its name in results and messages.
    """

    def __init__(self, mesh: Any, lower: Any, upper: Any, name: str | None = None):
        self._identify(name, "IntervalVariable")
        source = Intervals(lower, upper, self.title)
        super().__init__(mesh, source)
        self.lower = source.lower.reshape(source.shape)[()]
        self.upper = source.upper.reshape(source.shape)[()]


class RandomVariable(Variable):
    """A number with a known distribution.

    Args:
        mesh: The mesh of the forms it will stand in.
        distribution: A chaospy distribution, a frozen scipy.stats one or an `Imprecise`. A joint
            chaospy distribution gives a vector, whose components may be dependent.
        name: Its name in results and messages.
    """

    def __init__(self, mesh: Any, distribution: Any, name: str | None = None):
        self._identify(name, "RandomVariable")
        super().__init__(mesh, source_of(distribution, self.title))
        self.distribution = distribution
