"""What is worked out before a problem's own solve: earlier solves, its shape and followers."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any, Protocol, runtime_checkable

import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .._identity import Identity
from .._parallel import everywhere
from .._typing import Array
from ..assembly.dofs import Unknowns
from ..assembly.identity import identity_of
from ..assembly.shape import Shape
from ..forms.parts import holds_values_of, is_part
from ..forms.separation import parameters_in
from ..interfaces import Caution, Decomposition, Gradient, combined
from ..parameters.escapes import Origin, data_in, expressions_of, origin_of, solution_of
from ..parameters.followers import followers_in
from ..parameters.inputs import Inputs
from ..reduction.readout import Hidden


@runtime_checkable
class Stage(Protocol):
    """A problem whose solution may stand in the forms of another.

    Attributes:
        solutions: The Functions that a solve fills.
    """

    inputs: Inputs
    feeds: "Feeds"
    solutions: list[fem.Function]

    def solve(self) -> dict[str, float]: ...

    def pullback(self, loads: Gradient, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of Σ load · solution at the last solve, for rows by some `solutions`."""

    def study(self, xi: Array | None) -> Decomposition: ...

    def identity(self) -> Identity: ...

    def cautions_before(self) -> list[Caution]: ...

    def cautions_after(self) -> list[Caution]: ...

    def recover(self) -> None: ...

    def reset(self) -> None: ...


class Feeds:
    """The indirect ways by which parameters reach a problem. Collective.

    All the problems of a chain share one shape. Those whose solutions it needs are solved at rest.

    Args:
        items: The problem's forms, expressions and Dirichlet conditions.
        after, shape: The user's arguments.
        inner: Those of problems that this one solves itself.
        filled: The Functions that the problem solves for.

    Attributes:
        stages: The earlier problems, each after those that it needs.
        parameters: All that reach the problem in these ways.
    """

    def __init__(
        self,
        mesh: Any,
        items: Sequence[Any],
        after: Sequence[Any] = (),
        shape: Any = None,
        inner: Sequence["Feeds"] = (),
        filled: Sequence[fem.Function] = (),
    ):
        self._mesh = mesh
        self._items = items
        self._filled = filled
        self.stages: list[Stage] = _ordered(
            [*(x for feeds in inner for x in feeds.stages), *after], mesh
        )
        self._others: list[Feeds] = [*inner, *(x.feeds for x in self.stages)]
        self.shape = _one_shape(mesh, shape, self._others)
        self.followers = followers_in(*expressions_of(items))
        needed = [x for x in self.stages if self._reads(self.shapes, x.solutions)]
        self._at_rest = _ordered(needed, mesh)
        self._moved = [x for x in self.stages if x not in self._at_rest]
        held = [p for stage in self.stages for p in stage.inputs.parameters]
        held += [p for feeds in inner for p in feeds.parameters]
        self.parameters: list[Any] = parameters_in(*self.followers, *held, *self.shapes)
        self._entered = False

    @property
    def shapes(self) -> list[Any]:
        """The shape's expression, if there is one."""
        return [self.shape.expression] if self.shape else []

    @property
    def solutions(self) -> list[fem.Function]:
        """Those of the stages."""
        return [u for stage in self.stages for u in stage.solutions]

    @property
    def _their_items(self) -> list[Any]:
        return [item for feeds in self._others for item in feeds._items]

    @property
    def vary(self) -> bool:
        """Whether the forms alone do not show all that an analysis changes."""
        return bool(self.parameters or self.shape)

    @property
    def stages_vary(self) -> bool:
        """Whether any earlier problem has a parameter."""
        return any(stage.inputs.parameters for stage in self.stages)

    @property
    def obstacle(self) -> str:
        """Why they leave no proof."""
        used = {
            "an earlier solve": self.stages_vary,
            "a shape": self.shape,
            "dh.interpolate": self.followers,
        }
        return f"the model depends on {' and '.join(x for x, given in used.items() if given)}"

    @property
    def hidden(self) -> Hidden:
        """What a reduced model must know of them."""
        earlier = expressions_of(item for x in self.stages for item in x.feeds._items)
        hidden = [*self.followers, *self.shapes, *earlier]
        hidden += [x.expression for x in followers_in(*hidden)]
        tests = (test for x in hidden for test in extract_type(x, ufl.classes.Condition))
        functions = [*self.followers, *self.solutions]
        return Hidden(self.parameters, functions, self.updated, any(map(parameters_in, tests)))

    def reach(self, items: Sequence[Any]) -> bool:
        """Whether some forms or conditions hold a follower or the solution of a stage."""
        return bool(followers_in(*expressions_of(items))) or self._reads(items, self.solutions)

    def study(self, inputs: Inputs, xi: Array | None) -> None:
        """Let the stages refuse faulty values among the samples of a problem with these inputs."""
        for stage in self.stages:
            stage.study(None if xi is None else xi[:, inputs.columns_of(stage.inputs)])
            stage.reset()

    def require_apart_from(self, solutions: Sequence[fem.Function]) -> None:
        """Refuse what would have to be worked out from the problem's own solutions."""
        if self._reads(self.solutions, solutions):
            raise ValueError(
                "A problem in after fills the same Function as this one. Give each its own."
            )
        if any(self._reads(x.feeds._items, solutions) for x in self.stages):
            raise ValueError(
                "A problem in after holds this problem's solution, so the two are coupled both "
                "ways. Write them as one problem, on a mixed space or in block forms."
            )
        if self._reads([*self.followers, *self.shapes], solutions):
            raise ValueError(
                "dh.interpolate and shape are worked out before the solve, so they cannot hold "
                "this problem's own solution. Write its expression in the form or the output."
            )

    def _reads(self, items: Sequence[Any], solutions: Sequence[fem.Function]) -> bool:
        return not everywhere(self._mesh.comm, [not holds_values_of(items, u) for u in solutions])

    def follow(self) -> None:
        """Bring the followers up to date."""
        for follower in self.followers:
            follower.refresh()

    @contextmanager
    def _leading(self) -> Iterator[None]:
        """Let the other problems leave the earlier solves and the shape to this one."""
        led = [self, *self._others]
        before = [x._entered for x in led]
        try:
            for feeds in led:
                feeds._entered = True
            yield
        finally:
            for feeds, entered in zip(led, before, strict=True):
                feeds._entered = entered

    @contextmanager
    def updated(self) -> Iterator[None]:
        """Work everything out for the parameters' present values, and hold the mesh moved."""
        with ExitStack() as stack:
            if not self._entered:
                stack.enter_context(self._leading())
                _solve(self._at_rest)
                if self.shape:
                    self.shape.refresh()
                    stack.enter_context(self.shape.applied())
                _solve(self._moved)
            self.follow()
            yield

    @contextmanager
    def placed(self) -> Iterator[None]:
        """Hold the mesh where the last solve had it."""
        moving = self.shape.applied() if self.shape and not self._entered else nullcontext()
        with self._leading(), moving:
            yield

    def chain(self, work: Callable[[Sequence[Any]], Gradient], wanted: Sequence[Any]) -> Gradient:
        """Complete the derivatives that `work` takes by these and by the stages' solutions."""
        if self._entered:
            return work(wanted)
        reached = (x for x in self.stages if self.shape or set(wanted) & set(x.inputs.parameters))
        links = [*wanted, *(u for x in reached for u in x.solutions)]
        with self.placed():
            found = _pulled_back(work(links), self._moved, links)
        with self._leading():
            return _pulled_back(found, self._at_rest, links)

    def reset(self) -> None:
        """Follow the nominal values, once they are back."""
        for stage in self.stages:
            stage.reset()
        self.follow()

    def recover(self) -> None:
        """See `Problem`."""
        for stage in self.stages:
            stage.recover()

    def cautions_before(self) -> list[Caution]:
        """See `Problem`."""
        found = [caution for stage in self.stages for caution in stage.cautions_before()]
        if self.shape and any(map(_picks_facets_by_position, [*self._items, *self._their_items])):
            text = (
                "An integral over facets has a condition on the coordinates, which shape moves. "
                "If it is to pick an edge, the edge may move out of it. Use MeshTags, which follow."
            )
            found.append(Caution(text))
        return found + self._left_at_rest()

    @property
    def _shape_varies(self) -> bool:
        fed = any(x.inputs.parameters for x in self._at_rest)
        return fed or bool(parameters_in(*self.shapes))

    def _left_at_rest(self) -> list[Caution]:
        """Of solutions that were found once, and so know nothing of the shape."""
        if not self._shape_varies:
            return []
        resting = [x.feeds for x in self._at_rest]
        items = [x._items for x in (self, *self._others) if x not in resting]
        own, found = [*self._filled, *self.solutions], set()
        for x in data_in(items):
            if not hasattr(x, "x") or any(is_part(x, u) for u in own):
                continue
            solution = solution_of(x)
            function = x if solution is None else solution
            if _is_unshaped(origin_of(function)):
                found.add((f"The Function {function.name!r}", solution is not None))
        return self._of_unshaped(found)

    def cautions_of_start(self, origins: Sequence[Origin]) -> list[Caution]:
        """The same of an initial state."""
        unshaped = self._shape_varies and any(map(_is_unshaped, origins))
        return self._of_unshaped({("The initial state", False)} if unshaped else set())

    def _of_unshaped(self, found: set[tuple[str, bool]]) -> list[Caution]:
        """A solution itself gets a warning. A copy may be meant as data, such as a direction."""
        return [
            Caution(
                f"{label} comes from a solve on the unmoved mesh. Its values move with the nodes, "
                "but are not solved for on each shape. For that, give its problem as after=[...]."
                + " If they are meant to stay, use a copy of it."
                * itself,
                warns=itself,
            )
            for label, itself in sorted(set().union(*self._mesh.comm.allgather(found)))
        ]

    def cautions_after(self) -> list[Caution]:
        """See `Problem`."""
        return [caution for stage in self.stages for caution in stage.cautions_after()]

    def identity(self, unknowns: Unknowns) -> Identity:
        """See `Problem`."""
        items = {"the vector": self.shape.expression} if self.shape else {}
        items |= {f"expression {k + 1}": x.expression for k, x in enumerate(self.followers)}
        own = identity_of(unknowns, items) if items else {}
        found = {f"{key} in shape or dh.interpolate": x for key, x in own.items()}
        for k, stage in enumerate(self.stages):
            found |= {f"{key} of earlier problem {k + 1}": x for key, x in stage.identity().items()}
        return found

    @contextmanager
    def blanked(self) -> Iterator[None]:
        """Let the Functions that are worked out hold ones, whatever the last solve left in them."""
        arrays = [x.x.array for x in (*self.followers, *self.solutions)]
        kept = [x.copy() for x in arrays]
        try:
            for array in arrays:
                array[:] = 1
            yield
        finally:
            for array, values in zip(arrays, kept, strict=True):
                array[:] = values


def _is_unshaped(origin: Origin) -> bool:
    """Whether it is a solution that the `Review` passes over, since it holds no parameter."""
    return origin.solved and not origin.escapes


def _picks_facets_by_position(item: Any) -> bool:
    integrals = item.integrals() if isinstance(item, ufl.Form) else ()
    return any(
        extract_type(condition, ufl.SpatialCoordinate)
        for x in integrals
        if x.integral_type() != "cell"
        for condition in extract_type(x, ufl.classes.Condition)
    )


def _solve(stages: Sequence[Stage]) -> None:
    for stage in stages:
        stage.solve()


def _pulled_back(found: Gradient, stages: Sequence[Stage], wanted: Sequence[Any]) -> Gradient:
    for stage in reversed(stages):
        if loads := {u: found.pop(u) for u in stage.solutions if u in found}:
            others = [x for x in wanted if not any(x is u for u in stage.solutions)]
            found = combined((1, found), (1, stage.pullback(loads, others)))
    return found


def _ordered(after: Sequence[Any], mesh: Any) -> list[Stage]:
    for stage in after:
        if not isinstance(stage, Stage):
            raise TypeError(
                "after takes static, nonlinear, time-stepping and transient problems, whose "
                f"solutions can stand in a form, and not a {type(stage).__name__}. Put other "
                "solves into one FunctionProblem."
            )
        if stage.solutions[0].function_space.mesh is not mesh:
            raise ValueError(
                "A problem in after is on another mesh. Put both solves into one FunctionProblem."
            )
    return list(dict.fromkeys(x for stage in after for x in (*stage.feeds.stages, stage)))


def _one_shape(mesh: Any, given: Any, others: Sequence[Feeds]) -> Shape | None:
    shapes = [x.shape for x in others if x.shape] + ([] if given is None else [Shape(mesh, given)])
    if not all(x.expression == shapes[0].expression for x in shapes):
        raise ValueError(
            "The problems of a chain share one mesh, but they were given different shapes. Give "
            "shape= to one of them, and it moves the mesh for all."
        )
    return shapes[0] if shapes else None
