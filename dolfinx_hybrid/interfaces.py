"""Where analyses and problems meet. Neither side imports the other."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import wraps
from typing import Any, Protocol, Self, runtime_checkable

from mpi4py import MPI

import numpy as np

from ._costs import Costs
from ._guards import callers, pass_on_interrupt, users_code
from ._identity import Identity
from ._typing import Array
from .parameters.base import Parameter
from .parameters.identity import identity_of
from .parameters.inputs import Inputs
from .parameters.meshless import parameter_of

Gradient = dict[Parameter, Array]  # a row of derivatives by each parameter's entries, or many rows
ONE = np.zeros(1, dtype=int)  # the rows of a model that has one sample


def combined(*parts: tuple[float | Array, Gradient]) -> Gradient:
    """The sum of gradients, each given with its factor."""
    found: Gradient = {}
    for factor, gradient in parts:
        for p, part in gradient.items():
            found[p] = found.get(p, 0) + factor * part
    return found


def stacked(parts: Sequence[Gradient]) -> Gradient:
    """One gradient with the rows of several, which are by the same parameters."""
    return {p: np.vstack([part[p] for part in parts]) for p in parts[0]}


def blaming(error: Exception, culprits: Array) -> Exception:
    """The error of a `batch`, with a mask of the samples that fail, which saves a search."""
    vars(error)["culprits"] = culprits
    return error


@dataclass(frozen=True)
class Branches:
    """An output that is `sense` times the greatest of many smooth values, at the last solve.

    Attributes:
        values: Gives this rank's share of those values.
        gradient: Gives that of their sum, for a weight for each and some parameters.
    """

    values: Callable[[], Array]
    gradient: Callable[[Array, Sequence[Parameter]], Gradient]
    sense: int = 1


@dataclass(frozen=True)
class Traits:
    """What an output is like. By default it is smooth, with few hills.

    Attributes:
        branches: Those of a maximum, such as a peak stress.
        multimodal: Whether it has narrow hills, which a survey of a few points would miss.
        levels_off: Whether it may be flat over wide ranges, as a flag or a clipped value is.
    """

    branches: Branches | None = None
    multimodal: bool = False
    levels_off: bool = False

    @staticmethod
    def of_blend(parts: "Sequence[Traits]") -> "Traits":
        """Those of a statistic, a regression or any other blend of these outputs."""
        return Traits(
            multimodal=any(part.multimodal for part in parts),
            levels_off=any(part.levels_off for part in parts),
        )


@dataclass(frozen=True)
class Caution:
    """A note for every result of an analysis.

    Attributes:
        warns: Whether it is a warning too.
        voids_proofs: Whether no range may then be called exact or proven.
    """

    text: str
    warns: bool = True
    voids_proofs: bool = False


class Model(ABC):
    """A problem's outputs for many samples: by full solves, or on a reduced basis.

    Attributes:
        batched: Whether many samples at once cost less than each by itself.
        vectorized: Whether a batch is solved as one, so that none of it is finished earlier.
        reduced: Whether it works on a reduced basis.
        most_at_once: The samples of a batch, if nothing else limits them.
        key: What tells its values from those of other such models, in a checkpoint.
    """

    batched = True
    vectorized = True
    reduced = False
    key = ""
    most_at_once = 2**14

    @abstractmethod
    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        """All outputs of the samples `rows`, and the gradient by `t` of one, if asked for.

        `t` has one row for each sample, or one for all. `sense` is as in `Problem.gradient`.
        """

    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        """As `evaluate`, and an error indicator, which ranks the samples that need a check.

        That is infinite for a sample that only a full solve can answer.
        """
        return *self.evaluate(rows, t, output, sense), np.full(len(rows), -np.inf)

    @contextmanager
    def tolerating(self, thoroughly: bool) -> Iterator[dict[int, Exception]]:
        """Collect the errors of the block's samples by row, and give those rows zeros.

        Unless `thoroughly`, the first error may still be raised.
        """
        yield {}


class Objective(Model):
    """A model whose outputs can be searched over the intervals.

    Attributes:
        problem: The problem behind it.
        names: Its outputs.
        effort: The evaluations for each interval that a global search may spend on an output.
    """

    problem: "Problem"
    names: Sequence[str]
    effort = 0

    def traits(self, name: str) -> Traits:
        """What an output is like. By default, it is a blend of all the problem's."""
        return Traits.of_blend([self.problem.traits(own) for own in self.problem.names])


class NotReducible(Exception):
    """A problem has no reduced model. The message says why."""


class Unpromising(NotReducible):
    """A reduced model would not pay, or none is to be expected. That is worth no warning."""


@dataclass(frozen=True)
class Correction:
    """Vectors that a basis lacks, as columns, and the relative error that each would mend.

    `basis` tells which, in a model that has several.
    """

    vectors: Array
    errors: Array
    basis: int = 0


@dataclass(frozen=True)
class ErrorEstimate:
    """The outputs of some samples, their estimated errors, and what would mend those."""

    values: Array
    errors: Array
    corrections: list[Correction]

    @staticmethod
    def joined(parts: "Sequence[ErrorEstimate]") -> "ErrorEstimate":
        """That of all the parts' samples."""
        return ErrorEstimate(
            np.concatenate([part.values for part in parts]),
            np.concatenate([part.errors for part in parts]),
            [correction for part in parts for correction in part.corrections],
        )


class ReducedBasis(Protocol):
    """Distributed vectors, as far as a run must know them to keep them."""

    @property
    def size(self) -> int:
        """The number of vectors."""

    def places(self) -> Array:
        """What tells this rank's rows apart on any partition."""

    def vectors(self, start: int = 0) -> Array:
        """This rank's rows of the vectors from `start` on."""

    def put(self, start: int, vectors: Array) -> None:
        """Let these take the place of the vectors from `start` on."""


class ReducedModel(Model):
    """A model on a basis that grows where it is shown to be poor.

    Attributes:
        affordable: The number of samples whose error is worth estimating.
        floor: For each output, the size below which it is round-off, as by symmetry.
        most_vectors: The size at which the basis stops growing.
    """

    reduced = True
    costs: Costs
    most_vectors: int
    basis: ReducedBasis
    affordable: int
    floor: Array | float

    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        return self.solve(rows, t, output, sense)[:2]

    @abstractmethod
    def solve(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array, Array]:
        """See `Model`."""

    @abstractmethod
    def start_correcting(self, passes: int) -> None:
        """From now on, correct each sample by at most so many solves with the nominal matrix.

        The basis goes back to its first vectors, and the indicator is a sample's relative error.
        """

    @abstractmethod
    def resample(self, xi: Array) -> None:
        """Let the rows stand for these samples from now on."""

    @abstractmethod
    def prepare(self, points: Sequence[Array], finer: float = 1.0) -> None:
        """Get ready to evaluate all samples at each of these `t`, `finer` than the tolerance."""

    @abstractmethod
    def estimate(self, rows: Array, t: Array, wanted: Array) -> ErrorEstimate:
        """Estimate the errors of at least those outputs that the mask `wanted` shows."""

    @abstractmethod
    def snapshots(self) -> Array:
        """What the basis should hold of the full problem's last solve, as columns."""

    @abstractmethod
    def enrich(self, snapshots: list[Array], corrections: list[Correction], aim: float) -> bool:
        """Add these, as far as they matter at a relative error of `aim`. False if none does."""


class Decomposition:
    """What the split of a problem's forms tells, for some samples and over its intervals.

    This default knows nothing, which leaves an analysis with solves and gradients.

    Attributes:
        obstacle: Why a proof or a reduced model may be missing.
        offers_reduction: Whether problems of this kind can have a reduced model at all.
        noise: For an enclosed output, the size below which it is round-off, as by symmetry.
        no_reduction: The note that says why not, if others of its kind can.
        first_format: The first format of checkpoints whose runs used such a reduced model.
    """

    no_reduction = ""
    first_format = 1

    def __init__(
        self,
        obstacle: str,
        offers_reduction: bool = True,
        reduction: Callable[[float], ReducedModel] | None = None,
    ):
        self.obstacle = obstacle
        self.offers_reduction = offers_reduction
        self.noise: dict[str, float] = {}
        self._reduction = reduction

    def without_reduction(self, reason: str) -> Self:
        """The same, for a problem that is known to have no reduced model."""

        def refuse(_: float) -> ReducedModel:
            raise Unpromising(reason)

        self.offers_reduction = False
        self.no_reduction = f"Every sample is solved in full, as {reason}."
        self._reduction = refuse
        return self

    def extremes(self) -> tuple[Array, Array] | None:
        """The `t` that are proven to give every output's least and greatest value, if any."""
        return None

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        """A proven limit of an output, from below (−1) or above (1), given its worst known `t`."""
        return None

    def looseness(self, p: Parameter) -> float:
        """From 0 to 1, how much a proof is likely to gain from a narrower interval."""
        return 0.1

    def within(self, low: Array, high: Array) -> Self:
        """One whose proofs need hold only between two corners `t`."""
        return self

    def reduce(self, tolerance: float) -> ReducedModel:
        """A first reduced model for the samples."""
        if self._reduction is None:
            raise NotReducible(self.obstacle)
        return self._reduction(tolerance)


class Problem(ABC):
    """Named outputs as a function of parameters. Derive from it for a problem of your own.

    A subclass needs only `solve`. With `gradient`, searches take no differences. All methods are
    collective.

    Args:
        parameters: The parameters. Or a dict by name, which may also hold an `Interval`, a
            distribution or an `Imprecise`.
        names: The outputs.
        comm: The ranks that work together. By default those of a parameter's mesh, or else all
            that run this code.

    Attributes:
        inputs: The parameters and their coordinates.
        unknowns: For a finite element model, its `Unknowns`.
        solves: The number of solves so far.
        users_own: Whether its `solve` is a user's code.
        opaque: Whether it depends on code that its `identity` cannot see.
        vectorized: Whether `batch` solves many samples as one.
    """

    inputs: Inputs
    names: tuple[str, ...]
    unknowns: Any = None
    solves = 0
    users_own = False
    opaque = True
    vectorized = False

    def __init_subclass__(cls) -> None:
        if cls.__module__.startswith(f"{__package__}."):
            return
        cls.users_own |= "solve" in vars(cls)
        cls.opaque |= cls.users_own
        cls.vectorized |= "batch" in vars(cls)
        for name, wrapper in (("solve", _guarded), ("batch", _guarded), ("gradient", _checked)):
            if name in vars(cls):
                setattr(cls, name, wrapper(vars(cls)[name]))

    def __init__(
        self,
        parameters: Mapping[str, Any] | Sequence[Parameter] = (),
        names: Sequence[str] = (),
        comm: MPI.Comm | None = None,
    ):
        if isinstance(parameters, Mapping):
            self._by_key = {key: parameter_of(given, key) for key, given in parameters.items()}
            parameters = list(self._by_key.values())
        meshes = [p.comm for p in parameters if p.mesh is not None]
        self.inputs = Inputs(parameters, comm or next(iter(meshes), callers()))
        if names:
            self.names = (names,) if isinstance(names, str) else tuple(names)

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by the keys that they were given with, or else by name."""
        return vars(self).get("_by_key") or {p.name: p for p in self.inputs.parameters}

    @property
    def differentiable(self) -> bool:
        """Whether it has a `gradient`."""
        return type(self).gradient is not Problem.gradient

    @property
    def batched(self) -> bool:
        """Whether samples go through `batch`. Any `gradient` then gives a row for each of them."""
        return not self.differentiable

    @abstractmethod
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""

    def gradient(self, name: str, parameters: Sequence[Parameter], sense: int = 0) -> Gradient:
        """An output's derivatives by the entries of some parameters, at the last solve.

        For a parameter on a mesh, give this rank's part, as assembly does. At a kink, give the
        derivative that helps to lower (`sense` −1) or to raise (1) the output.
        """
        raise NotImplementedError("This problem has no gradient. Analyses take differences.")

    def traits(self, name: str) -> Traits:
        """What an output is like."""
        return Traits()

    def outputs_now(self) -> Array:
        """Solve, and give the outputs in the order of `names`."""
        before = self.solves
        found = self.solve()
        if self.solves == before:  # a subclass need not count
            self.solves += 1
        if missing := [name for name in self.names if name not in found]:
            raise ValueError(f"solve() gave no value for the output {missing[0]!r}.")
        if bad := [name for name in self.names if not np.isfinite(found[name])]:
            raise ValueError(f"Output {bad[0]!r} is NaN or infinite.")
        return np.array([found[name] for name in self.names], dtype=float)

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        """The outputs of `count` samples, given each parameter's rows of values by its number."""
        found = np.empty((count, len(self.names)))
        for row in range(count):
            for p in self.inputs.parameters:
                p.assign(values[p.number][row])
            found[row] = self.outputs_now()
        return found

    def study(self, xi: Array | None) -> Decomposition:
        """Examine the problem for the samples `xi`, or at the means, and refuse faulty values."""
        return Decomposition("nothing is known of the problem's structure", offers_reduction=False)

    def solution(self, name: str) -> Any:
        """The Function that an output of the last solve came from, if there is one."""
        return None

    def identity(self) -> Identity:
        """All that is known to decide the outputs. Checkpoints and ensembles compare it."""
        return identity_of(self.inputs)

    def fingerprint(self) -> Array | None:
        """The numbers by which a checkpoint of format 2 knows a large model."""
        return None

    def describe(self) -> list[str]:
        """What a reader of sampled results should know about this problem."""
        return list(filter(None, (p.describe() for p in self.inputs.parameters)))

    def cautions_before(self) -> list[Caution]:
        """What is amiss with the model, as an analysis starts."""
        return []

    def cautions_after(self) -> list[Caution]:
        """What its solves have shown since."""
        return []

    def solver_error(self, name: str) -> float:
        """The greatest error of an output that was measured in those solves."""
        return 0.0

    @contextmanager
    def interruptible(self) -> Iterator[None]:
        """If the block is interrupted, `recover`, and raise the interrupt itself."""
        try:
            try:
                yield
            except Exception as error:
                pass_on_interrupt(error)
                raise
        except (KeyboardInterrupt, SystemExit):
            self.recover()
            raise

    def recover(self) -> None:  # noqa: B027
        """Drop whatever an interrupt may have left half done."""

    def reset(self) -> None:
        """Put the parameters' nominal values back."""
        self.inputs.reset()

    def join(self, comm: MPI.Comm) -> None:
        """Work on the ranks of one group of an ensemble."""
        if self.unknowns is None:
            self.inputs = self.inputs.moved_to(comm)
        if MPI.Comm.Compare(self.inputs.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("The mesh must be built on ensemble.model_comm.")

    def join_callers(self) -> None:
        """In a function that one group of an ensemble calls, do without the other groups."""
        if self.inputs.comm.size > callers().size:
            self.join(callers())


def _guarded(method: Callable[..., Any]) -> Callable[..., Any]:
    """Let a user's method read its parameters, and raise its error on every rank."""

    @wraps(method)
    def guarded(problem: Problem, *args: Any, **kwargs: Any) -> Any:
        if not hasattr(problem, "inputs"):
            return method(problem, *args, **kwargs)
        reading = problem.inputs.chosen() if problem.unknowns is None else nullcontext()
        with users_code(problem.inputs.comm), reading:
            return method(problem, *args, **kwargs)

    return guarded


def _checked(method: Callable[..., Any]) -> Callable[..., Any]:
    """The same for a gradient, which may have the parameters' names as its keys."""

    @wraps(method)
    def gradient(problem: Problem, name: str, *args: Any, **kwargs: Any) -> Gradient:
        known: dict[Any, Parameter] = {p.name: p for p in problem.inputs.parameters}
        known |= problem.parameters
        found = {}
        for key, part in method(problem, name, *args, **kwargs).items():
            p = key if isinstance(key, Parameter) else known.get(key)
            if p is None:
                raise ValueError(f"gradient() gave a derivative by {key!r}, which is no parameter.")
            if np.size(part) != p.entries or not np.isfinite(part).all():
                raise ValueError(
                    f"The derivative of {name!r} by {p.title} must be {p.entries} finite "
                    f"numbers, not {np.asarray(part)}."
                )
            found[p] = part
        return found

    return _guarded(gradient)


class DerivedProblem(Problem):
    """A problem whose outputs come from another's. It must say what they are like."""

    @abstractmethod
    def traits(self, name: str) -> Traits: ...


@runtime_checkable
class Approximation(Protocol):
    """A problem that stands for a costlier one."""

    def verify(self, xi: Array | None, t: Array) -> dict[str, float]:
        """The costlier problem's outputs at one point."""

    @property
    def smooths(self) -> bool:
        """Whether its `with_deviations` are the measured scatter about a fit near a limit."""

    def with_deviations(self, xi: Array, t: Array) -> tuple[Array, Array]:
        """Its own outputs for rows of coordinates, and their estimated standard errors."""

    def solvability(self, xi: Array, t: Array) -> Array | None:
        """From 1 at a run that was solved to −1 at one that was not, if there are such."""


@runtime_checkable
class RandomResponse(Protocol):
    """A problem whose outputs are stationary processes. A *state* is μ, λ0, λ1 and λ2."""

    def state(self, name: str) -> Array:
        """That of a process, at the last solve."""

    def state_gradient(
        self, name: str, weights: Array, parameters: Sequence[Parameter]
    ) -> Gradient:
        """The derivatives of a weighted sum of the state."""

    def explicit_bounds(self) -> dict[str, tuple[float, float]]:
        """Each output's range, as the explicit series IRSE estimates it."""
