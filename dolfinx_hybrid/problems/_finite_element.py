"""What all finite element problems share: they review their data, and report on their solvers."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import ufl

from .._caller import called_by_library, warn
from .._compiler import CompilerOptions, compiling_with
from .._identity import Identity
from .._typing import Array
from ..assembly import submeshes
from ..assembly.dofs import Unknowns
from ..assembly.identity import identity_of
from ..assembly.operators import Operator, inputs_of
from ..interfaces import Branches, Caution, Decomposition, Gradient, Problem
from ..outputs.functionals import Output, require_meaning
from ..outputs.points import OutsideMesh
from ..parameters.escapes import expressions_of, note_outputs
from ..solvers.null_space import NullSpace
from ..solvers.options import Options
from ._feeds import Feeds
from ._keywords import Keywords, Settings, compiler_options
from ._review import Review

_WORTH_A_NOTE, _WORTH_A_WARNING = 1e-7, 1e-4  # relative solver errors
_POINTS_MOVE = "With shape=, give the point on the unmoved mesh: it then moves with the nodes."

P = TypeVar("P", bound="FiniteElementProblem")


def solving(solve: Callable[[P], dict[str, float]]) -> Callable[[P], dict[str, float]]:
    """Feed a `solve`, let it survive an interrupt, and note what a user takes from it."""

    @wraps(solve)
    def wrapper(problem: P) -> dict[str, float]:
        with problem.interruptible(), problem.feeds.updated():
            found = solve(problem)
        if not called_by_library():
            note_outputs(found.values(), problem.inputs.parameters)
        return found

    return wrapper


def _building(init: Callable[..., None]) -> Callable[..., None]:
    """Let a constructor compile with its keywords, and with those of problems that it is given."""

    @wraps(init)
    def wrapper(problem: "FiniteElementProblem", *args: Any, **keywords: Any) -> None:
        after = keywords.get("after")
        given = (*args, *keywords.values(), *(after if isinstance(after, Sequence) else ()))
        others = [x for x in given if isinstance(x, FiniteElementProblem)]
        options = CompilerOptions()
        for other in others:
            options |= other._settings.compiler
        try:
            with compiling_with(options | compiler_options(keywords)):
                init(problem, *args, **keywords)
        except OutsideMesh as error:
            if keywords.get("shape") is not None or any(x.feeds.shape for x in others):
                error.args = (f"{error} {_POINTS_MOVE}",)
            raise

    return wrapper


class FiniteElementProblem(Problem):
    """A problem in UFL forms on one mesh.

    A constructor starts with `_accept`, and calls `_connect` once it knows its forms.

    Attributes:
        review: Watches its data.
        feeds: What is worked out before each solve.
    """

    unknowns: Unknowns
    options: Options
    review: Review
    feeds: Feeds
    null_space: NullSpace | None = None
    opaque = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__init__" in vars(cls) and cls.__module__.startswith(f"{__package__}."):
            cls.__init__ = _building(cls.__init__)  # type: ignore[method-assign]

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """Every solve and every analysis runs in this, so it holds the compiler's options too."""
        with super().interruptible(), compiling_with(self._settings.compiler):
            yield

    def _accept(self, keywords: Keywords) -> None:
        self._settings = Settings(type(self).__name__, keywords)

    def _connect(
        self,
        items: Sequence[Any],
        solutions: Sequence[Any] = (),
        outputs: Iterable[Output] = (),
        inner: Sequence["FiniteElementProblem"] = (),
    ) -> None:
        """Find the parameters, and start the review.

        Args:
            items: The forms, expressions and Dirichlet conditions.
            solutions: The Functions that a solve fills.
            inner: Problems that it solves itself.
        """
        mesh, settings, outputs = self.unknowns.space.mesh, self._settings, list(outputs)
        items = [*items, *(output.form for output in outputs)]
        inside = [x.feeds for x in inner]
        self.feeds = feeds = Feeds(mesh, items, settings.after, settings.shape, inside, solutions)
        feeds.require_apart_from(solutions)
        if any(x.null_space and x.unknowns is self.unknowns for x in inner):
            raise ValueError(
                "The static problem has a nullspace, so its stiffness is singular. Give this "
                "problem bcs= that hold the body, and stiffness= if it is another."
            )
        for output in outputs:
            require_meaning(output, [*solutions, *feeds.solutions], bool(feeds.shape))
        self._forms_given: list[ufl.Form] = [x for x in items if isinstance(x, ufl.Form)]
        submeshes.require_mapped(mesh, self._forms_given, bool(feeds.shape))
        self._earlier = [*inner, *feeds.stages]
        held = [p for x in inner for p in x.inputs.parameters]
        self.inputs = inputs_of(mesh, *expressions_of(items), *feeds.parameters, *held)
        self.review = Review(mesh, [*items, *feeds.shapes], [*solutions, *feeds.solutions])

    @property
    def shape(self) -> Any:
        """The Function by which `shape=` moved the nodes in the last solve, or None."""
        return self.feeds.shape and self.feeds.shape.movement

    def gradient(self, name: str, parameters: Sequence[Any], sense: int = 0) -> Gradient:
        with compiling_with(self._settings.compiler):
            return self.feeds.chain(
                lambda wanted: self._derivatives(name, wanted, sense), parameters
            )

    @abstractmethod
    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        """As `gradient`, by parameters and by the solutions of earlier problems."""

    def _branches(
        self, values: Callable[[], Array], gradient: Callable[[Array, Sequence[Any]], Gradient]
    ) -> Branches:
        """Those of a maximum, from functions that leave the feeds aside."""

        def placed() -> Array:
            with self.feeds.placed():
                return values()

        def chained(weights: Array, parameters: Sequence[Any]) -> Gradient:
            return self.feeds.chain(partial(gradient, weights), parameters)

        return Branches(placed, chained)

    def study(self, xi: Array | None) -> Decomposition:
        feeds = self.feeds
        feeds.study(self.inputs, xi)
        if reason := self._why_inseparable():
            for operator in self._positive_operators():
                operator.watch_cells()
            return Decomposition(reason).without_reduction(reason)
        if feeds.vary:
            self.inputs.reset()
        # The forms' own parameters are checked in any case, with the feeds as they nominally are.
        with feeds.updated():
            found = self._study(xi)
        if not feeds.vary:
            return found
        self.reset()
        for operator in self._positive_operators():
            if feeds.reach([operator.form]):
                operator.watch_cells()
        return self._study_with_feeds(xi)

    def _why_inseparable(self) -> str | None:
        """What keeps its forms from being split by parameter, whatever they are like."""
        reasons = (
            x._why_inseparable() for x in self._earlier if isinstance(x, FiniteElementProblem)
        )
        own = submeshes.obstacle(self.unknowns.space.mesh, self._forms_given)
        return own or next(filter(None, reasons), None)

    @abstractmethod
    def _study(self, xi: Array | None) -> Decomposition:
        """As `study`, where all the parameters stand in the forms themselves."""

    def _study_with_feeds(self, xi: Array | None) -> Decomposition:
        """As `study`, where some do not."""
        return Decomposition(self.feeds.obstacle).without_reduction(self.feeds.obstacle)

    def _positive_operators(self) -> list[Operator]:
        """Those in which a negative cell is a fault."""
        return []

    def identity(self) -> Identity:
        with compiling_with(self._settings.compiler), self.feeds.blanked():
            return self._own_identity() | self.feeds.identity(self.unknowns)

    @abstractmethod
    def _own_identity(self) -> Identity:
        """That of all but the feeds."""

    def reset(self) -> None:
        super().reset()
        self.feeds.reset()

    def _identity(
        self, forms: Mapping[str, Any], outputs: Mapping[str, Output], varying: Sequence[Any]
    ) -> Identity:
        """That of the parameters and of these. The problem itself sets the `varying` data."""
        items = dict(forms) | {f"the output {k!r}": x.definition[1] for k, x in outputs.items()}
        kinds = {f"the place of the output {k!r}": x.definition[0] for k, x in outputs.items()}
        return identity_of(self.unknowns, items, varying) | kinds | Problem.identity(self)

    def recover(self) -> None:
        for name in ("_snes", "_eps", "eigensolver"):  # which are made when they are needed
            vars(self).pop(name, None)
        for part in vars(self).values():
            if hasattr(part, "recover"):
                part.recover()

    @cached_property
    def _findings(self) -> dict[str, Caution]:
        return {}

    @cached_property
    def _errors(self) -> dict[str, tuple[float, float]]:
        return {}

    def _find(self, topic: str, text: str, voids_proofs: bool = False) -> None:
        """Warn of what a solve has shown, once in an analysis, and keep it for the notes."""
        if topic not in self._findings:
            self._findings[topic] = Caution(text, False, voids_proofs)
            warn(text)

    def _measured(self, name: str, error: float, size: float) -> None:
        """Keep the solver's error in an output of this size."""
        self._errors[name] = max(self._errors.get(name, (0.0, 0.0)), (error / size, error))

    def solver_error(self, name: str) -> float:
        return self._errors.get(name, (0.0, 0.0))[1]

    def cautions_before(self) -> list[Caution]:
        self._findings.clear()
        self._errors.clear()
        found = [*self.review.before(), *self.feeds.cautions_before()]
        if inherited := ", ".join(self.options.inherited()):
            text = f"The solvers took these from PETSc's options with no prefix: {inherited}."
            found.append(Caution(text, warns=False))
        return found

    def cautions_after(self) -> list[Caution]:
        found = [*self.review.after(), *self.feeds.cautions_after(), *self._findings.values()]
        share, name = max(((x[0], name) for name, x in self._errors.items()), default=(0.0, ""))
        if share > _WORTH_A_NOTE:
            text = f"The solver's own error reached about {share:.1g} of {name!r}."
            if share > _WORTH_A_WARNING:
                text += (
                    " Tighten any tolerances in petsc_options or PETSc's options. If there are "
                    "none, it is round-off: make very stiff parts and penalties less stiff."
                )
            found.append(Caution(text, warns=share > _WORTH_A_WARNING))
        return found
