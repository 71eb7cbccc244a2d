"""What a user's function may read beside its arguments: followers, solutions and a moved mesh."""

import gc
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import ufl
from dolfinx import fem

from .._identity import Identity
from .._parallel import everywhere
from ..assembly.dofs import Unknowns
from ..forms.parts import holds_values_of
from ..forms.separation import parameters_in
from ..parameters.base import Parameter
from ..parameters.followers import Follower, followers_in, followers_on, terminals_in
from ._feeds import Feeds, Stage


class Surroundings:
    """Those of a function whose arguments are these parameters. Collective.

    Attributes:
        feeds: The earlier problems and the shape, on `mesh`.
    """

    def __init__(self, arguments: Sequence[Parameter], after: Sequence[Any], shape: Any):
        self.mesh = _mesh_of(arguments, after, shape)
        self.feeds = Feeds(self.mesh, [], after, shape)
        self._parameters = {p.number for p in (*arguments, *self.feeds.parameters)}
        meshes = dict.fromkeys([self.mesh, *(p.mesh for p in arguments if p.mesh is not None)])
        self._seen: dict[Any, list[int] | None] = dict.fromkeys(meshes)
        self._reached: dict[Any, set[int]] = {}

    @contextmanager
    def updated(self) -> Iterator[None]:
        """Work everything out for the parameters' present values, and hold the mesh moved."""
        with self.feeds.updated():
            self._follow()
            yield

    def reset(self) -> None:
        """Follow the nominal values, once they are back."""
        self.feeds.reset()
        self._follow()

    def _follow(self) -> None:
        for mesh in self._seen:
            for follower in self._followers(mesh):
                follower.refresh()

    def _followers(self, mesh: Any) -> list[Follower]:
        """Those that the parameters reach. The function may make more at any call."""
        found = followers_on(mesh)
        if not everywhere(mesh.comm, [x.count() for x in found] == self._seen[mesh]):
            del found
            found = _agreed_followers(mesh)
            self._seen[mesh] = [x.count() for x in found]
            self._reached[mesh] = {x.count() for x in followers_in(*filter(self._varies, found))}
        return [x for x in found if x.count() in self._reached[mesh]]

    def _varies(self, follower: Follower) -> bool:
        if self.feeds.shape and follower is self.feeds.shape.movement:  # which is read at rest
            return False
        held = any(p.number in self._parameters for p in parameters_in(follower))
        apart = [not holds_values_of([follower], u) for u in self.feeds.solutions]
        return held or not everywhere(follower.function_space.mesh.comm, apart)

    @cached_property
    def _unknowns(self) -> Any:
        return self.feeds.shape and Unknowns(self.feeds.shape.space, [])

    def identity(self) -> Identity:
        """See `Problem`."""
        with self.feeds.blanked():
            return self.feeds.identity(self._unknowns)


def _agreed_followers(mesh: Any) -> list[Follower]:
    """All that live. One that was dropped may linger on some ranks, until it is collected."""
    if mesh.comm.size > 1:
        gc.collect()
    found = followers_on(mesh)
    if len(set(mesh.comm.allgather(len(found)))) > 1:
        raise ValueError(
            "The ranks hold different numbers of dh.interpolate Functions, so they cannot bring "
            "them up to date together. Keep each on all ranks, or on none."
        )
    return found


def _mesh_of(arguments: Sequence[Parameter], after: Sequence[Any], shape: Any) -> Any:
    """That of the earlier problems, of the shape, or of the first parameter that has one."""
    meshes = [x.solutions[0].function_space.mesh for x in after if isinstance(x, Stage)]
    given = shape if isinstance(shape, list | tuple) else [shape]
    expressions = [x for x in given if isinstance(x, ufl.core.expr.Expr)]
    meshes += [p.mesh for p in parameters_in(*expressions)]
    functions = (x for x in terminals_in(*expressions) if isinstance(x, fem.Function))
    meshes += [x.function_space.mesh for x in functions]
    meshes += [p.mesh for p in arguments if p.mesh is not None]
    if not meshes and shape is not None:
        raise ValueError(
            "shape must be a UFL vector that holds a parameter of the mesh, such as a "
            "dh.IntervalVariable. Move a mesh by fixed amounts yourself."
        )
    return next(iter(meshes), None)  # with none, `Feeds` refuses what is in `after`
