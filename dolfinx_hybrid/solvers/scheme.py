"""What the schemes that step a linear model through time share.

Each solve of a scheme has a number, its *slot*. All of them take the same matrix.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from .._typing import Array

BySlot = Callable[[int], Array]
State = tuple[Array, ...]  # the solution, and then whatever else the adjoint needs of its step


class StepMatrices(ABC):
    """The matrices "K", "C" and "M" of a model, and the solver of a scheme's sum of them.

    Attributes:
        fixed: 1 in the rows that Dirichlet conditions fix, and 0 in the others.
    """

    fixed: Array | float = 0.0

    @abstractmethod
    def times(self, name: str, x: Array, transpose: bool = False) -> Array:
        """One of the matrices times a vector."""

    @abstractmethod
    def solve(self, x: Array, transpose: bool = False) -> Array:
        """Solve in the free rows. The fixed ones get zeros."""


@dataclass(frozen=True)
class Multipliers:
    """The adjoint of one solve.

    Attributes:
        load: The derivative by its load.
        matrices: For each matrix, two vectors whose outer product is the derivative by it.
        supports: The derivative by its Dirichlet values, if those move.
    """

    slot: int
    load: Array
    matrices: Mapping[str, tuple[Array, Array]]
    supports: Array | float


class Scheme(ABC):
    """Steps of length `h`.

    Attributes:
        weights: Those of the matrices in the one that is solved with.
        kept: The number of vectors in a `State`.
        signature: A number that tells it from other schemes, in a checkpoint.
    """

    h: float
    weights: Mapping[str, float]
    kept: int
    signature: float

    @abstractmethod
    def load_times(self, steps: int) -> Array:
        """When each slot takes its load."""

    @abstractmethod
    def support_times(self, steps: int) -> Array:
        """When each slot takes its Dirichlet values."""

    @abstractmethod
    def forward(
        self,
        matrices: StepMatrices,
        start: Sequence[Array],
        load: BySlot,
        steps: int,
        supports: BySlot | None = None,
    ) -> Iterator[State]:
        """The state at the start and after each step.

        Args:
            start: The displacement and the velocity.
            supports: The Dirichlet values, unless they stay as they start.
        """

    @abstractmethod
    def backward(
        self,
        matrices: StepMatrices,
        states: Sequence[State],
        source: Callable[[int], Array],
        visit: Callable[[Multipliers], None],
        moving: bool = False,
    ) -> tuple[Array, Array]:
        """The derivatives by the start of Σ source(n) · d_n, over these states.

        Args:
            visit: Gets the adjoint of each solve, the last first.
            moving: Whether `forward` was given supports.
        """

    @abstractmethod
    def rates(self, states: Array) -> tuple[Array, Array]:
        """What "C" and "M" multiply, from the states along the last axis."""

    def _sum_times(self, matrices: StepMatrices, x: Array, transpose: bool = False) -> Array:
        first, *others = (w * matrices.times(k, x, transpose) for k, w in self.weights.items())
        return sum(others, first)

    def _solve_moving(self, matrices: StepMatrices, forces: Array, moves: Array) -> Array:
        """The solution that takes these moves in the fixed rows."""
        held = matrices.fixed * moves
        return held + matrices.solve(forces - self._sum_times(matrices, held))

    def _by_moves(self, matrices: StepMatrices, pull: Array, z: Array) -> Array:
        """The derivative of pull · that solution by the moves, where z is that by the forces."""
        return matrices.fixed * (pull - self._sum_times(matrices, z, True))
