"""Failure events: an output beyond a limit, and systems of those."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from numbers import Real
from typing import Any, TypeVar

import numpy as np

from ..._typing import Array
from ...results.interval import Interval

T = TypeVar("T")


class Event:
    """A way to fail. `a | b` fails if either does (series), and `a & b` if both do (parallel)."""

    def __or__(self, other: "Event") -> "Event":
        return _joined("|", self, other)

    def __and__(self, other: "Event") -> "Event":
        return _joined("&", self, other)

    def __bool__(self) -> bool:
        raise TypeError("Join failure events with | and &, not with `or` and `and`.")

    @property
    def components(self) -> list["Component"]:
        """The distinct components, in the order of their appearance."""
        raise NotImplementedError

    def fold(self, of: Callable[["Component"], T], join: Callable[[str, list[T]], T]) -> T:
        """Combine a value for each component up the tree."""
        raise NotImplementedError

    def margin(self, margins: Array) -> Array:
        """The system's margin from its components', along the last axis. It fails below zero."""
        places = {component: k for k, component in enumerate(self.components)}
        return self.fold(
            lambda component: margins[..., places[component]],
            lambda kind, parts: reduce(np.minimum if kind == "|" else np.maximum, parts),
        )

    def independent(self, probabilities: Mapping[Any, Iterable[float]]) -> Interval:
        """The range of the failure probability, if the components fail independently.

        `probabilities` holds each one's own range, by component or by the name of its output.
        """

        def own(component: Component) -> Array:
            return np.array(
                [*probabilities[component if component in probabilities else component.name]]
            )

        def join(kind: str, parts: list[Array]) -> Array:
            with np.errstate(divide="ignore"):
                return (
                    np.prod(parts, 0)
                    if kind == "&"
                    else 0.0 - np.expm1(np.log1p(-np.array(parts)).sum(0))
                )

        return Interval(*self.fold(own, join))


@dataclass(frozen=True, eq=False, repr=False)
class Component(Event):
    """An output that is above (`sense` 1) or below (−1) its limit."""

    name: str
    sense: int
    limit: Any

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise TypeError(f"A failure event takes the name of an output, not {self.name!r}.")
        if isinstance(self.limit, Real) and not math.isfinite(self.limit):
            raise ValueError(f"The limit of {self.name!r} must be finite, not {self.limit}.")

    @property
    def components(self) -> list["Component"]:
        return [self]

    def fold(self, of: Callable[["Component"], T], join: Callable[[str, list[T]], T]) -> T:
        return of(self)

    def __repr__(self) -> str:
        limit = f"{self.limit:g}" if isinstance(self.limit, Real | Interval) else self.limit
        limit = limit if isinstance(limit, str) else getattr(limit, "name", "a random limit")
        return f"{self.name} {'>' if self.sense > 0 else '<'} {limit}"


@dataclass(frozen=True, eq=False, repr=False)
class System(Event):
    """Events in series ("|") or in parallel ("&")."""

    kind: str
    parts: tuple[Event, ...]

    @property
    def components(self) -> list[Component]:
        return list(dict.fromkeys(x for part in self.parts for x in part.components))

    def fold(self, of: Callable[[Component], T], join: Callable[[str, list[T]], T]) -> T:
        return join(self.kind, [part.fold(of, join) for part in self.parts])

    def __repr__(self) -> str:
        return f" {self.kind} ".join(f"({part})" for part in self.parts)


def _joined(kind: str, *events: Event) -> Event:
    if not all(isinstance(event, Event) for event in events):
        return NotImplemented
    parts = (x.parts if isinstance(x, System) and x.kind == kind else (x,) for x in events)
    return System(kind, sum(parts, ()))


def above(name: str, limit: Any) -> Event:
    """Failure where an output exceeds a limit.

    The limit is a number, the name of another output, or uncertain: a distribution, an `Imprecise`,
    an `Interval` or a variable. Components that are given the same variable share its value; any
    other uncertain limit is the component's own.
    """
    return Component(name, 1, limit)


def below(name: str, limit: Any) -> Event:
    """Failure where an output falls below a limit, which is given as for `above`."""
    return Component(name, -1, limit)
