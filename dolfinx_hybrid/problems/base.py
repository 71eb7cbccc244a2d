"""The protocol through which analyses see a problem."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mpi4py import MPI

from .._typing import Array
from ..parameters.inputs import Inputs


class NotReducible(Exception):
    """A problem has no reduced model. The message says why."""


class Model(ABC):
    """A problem's outputs for many samples: by full solves, or on a reduced basis.

    Attributes:
        batched: Whether many samples at once cost less than each by itself.
    """

    batched = True

    @abstractmethod
    def evaluate(
        self, rows: Array, t: Array, output: int | None = None, sense: int = 0
    ) -> tuple[Array, Array]:
        """All outputs of the samples `rows`, and the gradient by `t` of one, if asked for.

        `t` has one row for each sample, or one for all. `sense` is as in `Problem.gradient`.
        """


class ReducedModel(Model):
    """A model on a basis that grows where it is shown to be poor.

    Attributes:
        basis: Its `Basis`.
        doubt: A rough rank of each evaluated sample's error. Larger is worse.
        affordable: The number of samples whose error is worth estimating.
        corrections: What `estimate` has kept for `enrich`.
        floor: For each output, the size below which it is round-off, as by symmetry.
    """

    basis: Any
    floor: Array | float = 0.0
    affordable: int
    doubt: Array
    corrections: list[Any]

    @property
    def size(self) -> int:
        """The number of basis vectors."""
        return self.basis.size

    @abstractmethod
    def project(self) -> None:
        """Take up a change of the basis."""

    @abstractmethod
    def resample(self, xi: Array) -> None:
        """Let the rows stand for these samples from now on."""

    @abstractmethod
    def prepare(self, patterns: Sequence[Array]) -> None:
        """Get ready to evaluate all samples at each of these `t`."""

    @abstractmethod
    def estimate(self, rows: Array, t: Array, wanted: Array) -> tuple[Array, Array]:
        """The outputs, and the estimated errors of at least those that the mask `wanted` shows.

        The corrections are kept for `enrich`.
        """

    @abstractmethod
    def remember(self) -> None:
        """Keep the full problem's last solution for `enrich`."""

    @abstractmethod
    def enrich(self, tolerance: float) -> bool:
        """Add what was kept, as far as it matters at this tolerance. False if nothing was."""


class Study:
    """What a problem's structure tells about it, for some samples and over its intervals.

    This default knows nothing, which leaves an analysis with solves and gradients.

    Attributes:
        obstacle: Why a proof or a reduced model may be missing.
        offers_reduction: Whether problems of this kind can have a reduced model at all.
        noise: For an enclosed output, the size below which it is round-off, as by symmetry.
    """

    def __init__(self, obstacle: str, offers_reduction: bool = True):
        self.obstacle, self.offers_reduction = obstacle, offers_reduction
        self.noise: dict[str, float] = {}

    def extremes(self) -> tuple[Array, Array] | None:
        """The `t` that are proven to give every output's least and greatest value, if any."""
        return None

    def enclose(self, name: str, sense: int, t: Array) -> float | None:
        """A proven limit of an output, from below (−1) or above (1), given its worst known `t`."""
        return None

    def reduce(self, tolerance: float) -> ReducedModel:
        """A first reduced model for the samples."""
        raise NotReducible(self.obstacle)


class Problem(ABC):
    """Named outputs as a function of parameters. All methods are collective.

    Attributes:
        inputs: The parameters and their coordinates.
        names: The outputs.
        kinked: Those that are the greatest of many smooth values, such as a peak stress.
        differentiable: Whether it has `gradient`. If not, it has `batch`.
        vibrates: Whether it has the `state` and `state_gradient` of a random vibration.
        resonant: Whether outputs have narrow hills, which a survey of a few points would miss.
        unknowns: For a finite element model, its `Unknowns`.
        original: For a surrogate, the problem that it stands for.
        solves: The number of solves so far.
    """

    inputs: Inputs
    names: tuple[str, ...]
    kinked: Collection[str] = ()
    differentiable = True
    vibrates = False
    resonant = False
    original: Any = None
    unknowns: Any = None
    solves = 0

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters that the problem found, by name."""
        return {p.name: p for p in self.inputs.parameters}

    def join(self, comm: MPI.Comm) -> None:
        """Work on the ranks of one group of an ensemble."""
        if MPI.Comm.Compare(self.inputs.comm, comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise ValueError("The mesh must be built on ensemble.model_comm.")

    def describe(self) -> list[str]:
        """What a reader of sampled results should know about this problem."""
        return list(filter(None, (p.describe() for p in self.inputs.parameters)))

    def reset(self) -> None:
        """Put the parameters' nominal values back."""
        self.inputs.reset()

    @abstractmethod
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""

    def gradient(self, name: str, parameters: Sequence[Any], sense: int = 0) -> dict[Any, Array]:
        """This rank's part of an output's derivative by the entries of some parameters.

        It is taken at the last solve. At a kink, it is the one that helps to lower (`sense` −1)
        or to raise (1) the output.
        """
        raise NotImplementedError("This problem has no gradient. Analyses take differences.")

    def fingerprint(self) -> Array | None:
        """Numbers that tell this model from others, where they cost much less than a solve."""
        return None

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        """The outputs of `count` samples, given each parameter's rows of values by its number."""
        raise NotImplementedError

    def branches(self, name: str) -> Array:
        """This rank's share of the values whose greatest is a `kinked` output."""
        raise NotImplementedError

    def branch_gradient(
        self, name: str, parameters: Sequence[Any], weights: Array
    ) -> dict[Any, Array]:
        """Like `gradient`, for a weighted sum of the branches."""
        raise NotImplementedError

    def explicit_bounds(self) -> dict[str, tuple[float, float]]:
        """Each output's range as the explicit series IRSE estimates it."""
        raise ValueError("method='irse' is for a RandomVibrationProblem. Use the default method.")

    def study(self, xi: Array | None) -> Study:
        """Examine the problem for the samples `xi`, or at the means, and refuse faulty values."""
        return Study("nothing is known of the problem's structure", offers_reduction=False)

    def solution(self, name: str) -> Any:
        """The Function that an output of the last solve came from, if there is one."""
        return None
