"""What drives a transient: its loads and its Dirichlet values, at each time. All is collective.

Vectors have a row for each unknown that this rank owns.
"""

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from .._compat import core
from .._guards import users_code
from .._real import real_part
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.dofs import Unknowns
from ..assembly.operators import Load
from ..interfaces import Gradient, combined
from ..parameters.escapes import data_in
from ..parameters.followers import Follower

# The rate at 0 of the parabola through three times of the first step. It ignores a jump at 0.
_EARLY, _RATE_WEIGHTS = np.array([1, 2, 3]) / 3, np.array([-7.5, 12, -4.5])


def padded(unknowns: Unknowns, owned: Array) -> Array:
    """This rank's part of a local array, from the rows that it owns."""
    return np.concatenate([owned, np.zeros(unknowns.size - unknowns.owned)])


class Time:
    """The user's Constant for the time, if there is one, and the followers that hold it."""

    def __init__(self, constant: Any, followers: Sequence[Follower]):
        self.constant = constant
        self.followers = [x for x in followers if self.stands_in(x)]

    def stands_in(self, *items: Any) -> bool:
        """Whether any of some forms, expressions and Dirichlet conditions depends on it."""
        return any(core(x) is core(self.constant) for x in data_in(items))

    def set(self, time: float) -> None:
        """Put the model at this time."""
        if self.constant is not None:
            self.constant.value = time
        for follower in self.followers:
            follower.refresh()


class Loading:
    """The sum of some loads, each times a function of the time.

    Attributes:
        times: When it is wanted.
    """

    def __init__(
        self,
        loads: Sequence[Load],
        factors: Sequence[Callable[[float], Any]],
        time: Time,
        times: Array,
        unknowns: Unknowns,
    ):
        self.times = times
        self._loads = loads
        self._factors = factors
        self._time = time
        self._unknowns = unknowns
        self._timed = [time.stands_in(x.form) for x in loads]

    def tabulated(self) -> Array:
        """The factors, with a row for each of the times."""
        table = np.empty((len(self.times), len(self._factors)))
        with users_code(self._unknowns.comm):
            for time, row in zip(self.times.tolist(), table, strict=True):
                if self._time.constant is not None:  # a factor may read it
                    self._time.constant.value = time
                factors = np.ravel([factor(time) for factor in self._factors])
                row[:] = real_part(MPI.COMM_SELF, factors, "A load's factor")
        return table

    def update(self) -> None:
        """Take the parameters' present values. It leaves the factors in `table`."""
        self.table = self.tabulated()
        pairs = zip(self._loads, self._timed, strict=True)
        self._vectors = [None if timed else self._assembled(x) for x, timed in pairs]

    def _assembled(self, load: Load) -> Array:
        return self._unknowns.accumulate(load.assemble())[: self._unknowns.owned]

    def go_to(self, slot: int) -> None:
        """Let the forms be those of one of the times."""
        if any(self._timed):
            self._time.set(self.times[slot])

    def __call__(self, slot: int) -> Array:
        self.go_to(slot)
        found = np.zeros(self._unknowns.owned)
        for load, vector, factor in zip(self._loads, self._vectors, self.table[slot], strict=True):
            found += factor * (self._assembled(load) if vector is None else vector)
        return found


class Supports:
    """The Dirichlet values, which are zero in the free rows.

    Attributes:
        moving: Whether they depend on the time.
    """

    def __init__(self, prescribed: DirichletLifting, unknowns: Unknowns, time: Time, step: float):
        self.moving = time.stands_in(*(getattr(x, "bc", x) for x in prescribed.conditions))
        self._prescribed = prescribed
        self._unknowns = unknowns
        self._time = time
        rates = zip((_EARLY * step).tolist(), (_RATE_WEIGHTS / step).tolist(), strict=True)
        self._rates = list(rates) if self.moving else []

    def at(self, time: float) -> Array:
        """Their values."""
        self._time.set(time)
        return self._prescribed.values()[: self._unknowns.owned]

    def start(self) -> Array:
        """Their values and their rates at time 0."""
        rates = sum(weight * self.at(time) for time, weight in self._rates)
        return np.array(np.broadcast_arrays(self.at(0.0), rates))

    def holds(self, wanted: Sequence[Any]) -> bool:
        """Whether they depend on any of these parameters or Functions."""
        return self._prescribed.holds(wanted)

    def pullback(self, time: float, load: Array, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of load · `at`."""
        self._time.set(time)
        return self._prescribed.pullback(padded(self._unknowns, load), wanted)

    def start_pullback(self, loads: Sequence[Array], wanted: Sequence[Any]) -> Gradient:
        """The derivatives of the sum of loads · `start`."""
        rates = [(weight, self.pullback(time, loads[1], wanted)) for time, weight in self._rates]
        return combined(*rates, (1, self.pullback(0.0, loads[0], wanted)))
