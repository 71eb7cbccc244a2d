"""The values from which a loop starts, though each solve leaves others in the same Functions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from dolfinx import fem

from .._caller import warn
from .._parallel import everywhere
from .._typing import Array
from ..parameters.escapes import Origin, origin_of


@dataclass(frozen=True, eq=False)
class _Given:
    values: Array
    origin: Origin


@dataclass
class _Record:
    """What all the problems that share a Function know of it.

    Attributes:
        given: What the user last put into it.
        left: What a problem last saw or left there. None while one is at work.
        later: What the user last put there for the problems that were already built.
    """

    given: _Given
    left: Array | None
    later: _Given | None = None


def _present(function: fem.Function) -> _Given:
    return _Given(function.x.array.real.copy(), origin_of(function))


class _Start:
    """That of one Function."""

    def __init__(self, function: fem.Function):
        self.function = function
        self.comm = function.function_space.mesh.comm
        present = _present(function)
        self.record: _Record = vars(function).setdefault(
            "_hybrid_start", _Record(present, present.values)
        )
        if self.changed():
            self.record.given = present
            self.record.left = present.values
        self.given = self.record.given
        self._seen = self.record.later

    def holds(self, values: Array) -> bool:
        return everywhere(self.comm, self.function.x.array == values)

    def changed(self) -> bool:
        return self.record.left is not None and not self.holds(self.record.left)

    def take_up(self, own_change: bool) -> None:
        record = self.record
        if own_change:
            record.later = record.given = _present(self.function)
        if record.later is not None and record.later is not self._seen:
            self.given = self._seen = record.later


class InitialValues:
    """Those of the carried Functions: as they were at first, or as the user has set them since.

    What a solve has left in them is neither, for this problem or for another. Collective.

    Args:
        solutions: The Functions that the first of the `carried` take after each step.
    """

    def __init__(self, carried: Sequence[fem.Function], solutions: Sequence[fem.Function]):
        self._starts = [_Start(x) for x in carried]
        self._solutions = [_Start(x) for x in solutions]

    @property
    def values(self) -> list[Array]:
        """A local array for each Function, which must not be changed."""
        return [x.given.values for x in self._starts]

    @property
    def origins(self) -> list[Origin]:
        """Where those came from."""
        return [x.given.origin for x in self._starts]

    def _pairs(self) -> Iterator[tuple[_Start, _Start]]:
        return zip(self._starts, self._solutions, strict=False)

    @property
    def look_stepped(self) -> bool:
        """Whether they equal the solutions, and were neither interpolated nor set to a number."""
        return any(
            old.holds(new.function.x.array)
            and old.holds(old.given.values)
            and everywhere(old.comm, not old.given.origin.checksum)
            and not old.holds(old.given.values[:1])
            for old, new in self._pairs()
        )

    @property
    def only_in_solutions(self) -> bool:
        """Whether they are zero, although the user has put values into the solutions."""
        pairs = list(self._pairs())
        comm = self._solutions[0].comm
        zero = [
            everywhere(comm, [not x.given.values.any() for x in own])
            for own in zip(*pairs, strict=True)
        ]
        return zero == [True, False]

    def _stepped_by_user(self) -> bool:
        return any(
            old.changed()
            and new.changed()
            and old.holds(new.function.x.array)
            and not old.holds(old.given.values)
            for old, new in self._pairs()
        )

    @contextmanager
    def overwritten(self) -> Iterator[None]:
        """Take up the user's changes, and let the block write to the Functions."""
        if stepped := self._stepped_by_user():
            warn(
                "u and previous have both been given the same new values, as a time loop of your "
                "own leaves them. The problem keeps its initial state. To change that, set "
                "previous alone."
            )
        for start in self._starts:
            start.take_up(not stepped and start.changed())
        everyone = [*self._starts, *self._solutions]
        try:
            for start in everyone:
                start.record.left = None
            yield
        finally:
            for start in everyone:
                start.record.left = start.function.x.array.real.copy()

    def put(self) -> None:
        """Put them into their Functions."""
        for start in self._starts:
            start.function.x.array[:] = start.given.values
