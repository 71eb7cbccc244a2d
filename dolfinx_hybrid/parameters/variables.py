"""Uncertain variables: Constants that stand anywhere in a form or a Dirichlet condition."""

from typing import Any

import numpy as np
from dolfinx import default_scalar_type, fem

from .._caller import called_by_library
from .._compat import core
from .._guards import users_code
from .._typing import Array, Selection
from .escapes import inherited, note_reading, now, register, watch_dolfinx
from .imprecise import source_of
from .sources import Drawing, Intervals, Numbers


class Variable(fem.Constant, Drawing):  # FFCx knows a terminal by its chain of first bases
    """A Constant that takes its value from a source of uncertain numbers."""

    def __init__(self, mesh: Any, source: Numbers):
        fem.Constant.__init__(self, mesh, np.zeros(source.shape, default_scalar_type))
        self.mesh, self.comm = mesh, mesh.comm
        self._draw_on(source, np.arange(source.entries))
        self.frozen = inherited(self)
        self.created = now()
        register(self)
        watch_dolfinx()

    @property
    def nominal(self) -> float | Array:
        """The mean or the midpoint as plain numbers, which stay fixed in an analysis."""
        values = self._nominal_entries()
        return values.reshape(self.ufl_shape).copy() if self.ufl_shape else float(values[0])

    @property
    def value(self) -> Array:
        """The present value. A copy of it does not vary in an analysis."""
        if not called_by_library():
            note_reading(self)
        return core(self).value

    @value.setter
    def value(self, given: Any) -> None:
        np.copyto(core(self).value, np.asarray(given))
        self.chosen = True

    def assign(self, values: Array, at: Selection = slice(None)) -> None:
        core(self).value[...] = values.reshape(self.ufl_shape)

    def present(self) -> Array:
        return core(self).value.real.flatten()

    def __float__(self) -> float:
        if self.ufl_shape:
            raise TypeError(f"{self.title} is a vector, and has no single value.")
        note_reading(self)
        return float(self.present()[0])

    def __complex__(self) -> complex:
        return complex(float(self))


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

    def altered(self) -> bool:
        ends = zip((self.lower, self.upper), self.limits(None), strict=True)
        return not all(np.array_equal(np.ravel(shown), own[0]) for shown, own in ends)


class RandomVariable(Variable):
    """A number with a known distribution.

    Args:
        mesh: The mesh of the forms it will stand in.
        distribution: A chaospy distribution, a scipy.stats one or an `Imprecise`. A joint one of
            chaospy, or scipy's multivariate normal, gives a vector of dependent components.
        name: Its name in results and messages.
    """

    def __init__(self, mesh: Any, distribution: Any, name: str | None = None):
        self._identify(name, "RandomVariable")
        with users_code(mesh.comm):
            source = source_of(distribution, self.title)
        super().__init__(mesh, source)
        self.distribution = self._distribution = distribution

    def altered(self) -> bool:
        return self.distribution is not self._distribution
