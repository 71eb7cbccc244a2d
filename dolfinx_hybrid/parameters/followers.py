"""Functions and meshes that follow parameters. Problems bring them up to date before a solve."""

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import ufl
from dolfinx import fem

from .._compat import core
from .._typing import Array


class Source(Protocol):
    """What gives a local array from an expression, as `Interpolation` does."""

    expression: Any

    def values(self) -> Array: ...

    def holds(self, wanted: Sequence[Any]) -> bool: ...

    def pullback(self, load: Array, wanted: Sequence[Any]) -> dict[Any, Array]: ...


class Follower(fem.Function):
    """A Function that stands for an expression. See `interpolate`."""

    def __init__(self, space: Any, source: Source, name: str | None = None):
        super().__init__(space, name=name)
        self.source = source
        self.expression = source.expression
        _FOLLOWERS[id(core(self))] = self

    def refresh(self) -> None:
        """Take the expression's present values. Collective."""
        self.x.array[:] = self.source.values()


_FOLLOWERS: "weakref.WeakValueDictionary[int, Follower]" = weakref.WeakValueDictionary()


def follower_of(value: Any) -> Follower | None:
    """The Function behind the value of a Dirichlet condition, if it follows an expression."""
    return _FOLLOWERS.get(id(core(value)))


def followers_on(mesh: Any) -> list[Follower]:
    """All that live on this rank, oldest first."""
    found = [x for x in list(_FOLLOWERS.values()) if x.function_space.mesh is mesh]
    return sorted(found, key=lambda x: x.count())


def terminals_in(*items: Any) -> set[Any]:
    """Those of forms, integrals and expressions, and of what their followers stand for."""
    found = set()
    for item in items:
        found |= ufl.algorithms.extract_type(item, ufl.classes.Terminal)
    behind = [x.expression for x in found if isinstance(x, Follower)]
    return found | terminals_in(*behind) if behind else found


def followers_in(*items: Any) -> list[Follower]:
    """Those that some forms or expressions need, each after those that it needs itself."""
    found = (x for x in terminals_in(*items) if isinstance(x, Follower))
    return sorted(found, key=lambda x: x.count())


_SHAPES: dict[int, Any] = {}  # by the number of the mesh, which is all that a form knows of it


def shape_of(mesh: Any) -> Any:
    """The `Shape` by which a mesh, or a UFL domain, is moved just now. None if it is at rest."""
    return _SHAPES.get(ufl.domain.as_domain(mesh).ufl_id())


@contextmanager
def moved_by(mesh: Any, shape: Any) -> Iterator[None]:
    """Let `shape_of` give this one."""
    key, before = mesh.ufl_domain().ufl_id(), shape_of(mesh)
    try:
        _SHAPES[key] = shape
        yield
    finally:
        _SHAPES[key] = before
        if before is None:
            del _SHAPES[key]


def resting_nodes(mesh: Any) -> Array:
    """Where a mesh's nodes are when no `Shape` moves them."""
    shape = shape_of(mesh)
    return mesh.geometry.x if shape is None else shape.rest
