"""What all finite element problems share: they review their data, and report on their solvers."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from typing import Any, TypeVar

from .._caller import called_by_library, warn
from .._identity import Identity
from ..assembly.dofs import Unknowns
from ..assembly.identity import identity_of
from ..interfaces import Caution, Problem
from ..outputs.functionals import Output
from ..parameters.escapes import note_outputs
from ..solvers.options import Options
from ._review import Review

_WORTH_A_NOTE, _WORTH_A_WARNING = 1e-7, 1e-4  # relative solver errors

P = TypeVar("P", bound=Problem)


def solving(solve: Callable[[P], dict[str, float]]) -> Callable[[P], dict[str, float]]:
    """Let a `solve` survive an interrupt, and note the outputs that a user takes from it."""

    @wraps(solve)
    def wrapper(problem: P) -> dict[str, float]:
        with problem.interruptible():
            found = solve(problem)
        if not called_by_library():
            note_outputs(found.values(), problem.inputs.parameters)
        return found

    return wrapper


class FiniteElementProblem(Problem):
    """A problem in UFL forms on one mesh.

    Attributes:
        review: Watches its data.
    """

    unknowns: Unknowns
    options: Options
    review: Review
    opaque = False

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
        found = self.review.before()
        if inherited := ", ".join(self.options.inherited()):
            text = f"The solvers took these from PETSc's options with no prefix: {inherited}."
            found.append(Caution(text, warns=False))
        return found

    def cautions_after(self) -> list[Caution]:
        found = [*self.review.after(), *self._findings.values()]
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
