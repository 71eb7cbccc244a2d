"""What the reduced equations of all kinds of dynamics are given, and what they give back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Protocol

from .._typing import Array
from ..assembly.operators import Operator
from ..forms.terms import Term
from ..interfaces import Gradient
from ..parameters.inputs import Inputs
from ..solvers.options import Options
from .batch import Batch


class Separable(Protocol):
    """A linear form, as a `Load` is."""

    def assemble(self) -> Array: ...

    def terms(self, inputs: Inputs) -> list[Term]: ...


@dataclass(frozen=True)
class DynamicForms:
    """The full-order side.

    Attributes:
        operators: "K", "M", and "C" unless the damping is `rayleigh`'s.
        loads, outputs: Each assembles a linear form. An output is that times u, plus its offset.
        terms: The terms of each operator, and of "load 0", "output 0" and so on.
    """

    inputs: Inputs
    options: Options
    operators: Mapping[str, Operator]
    rayleigh: tuple[float, float]
    loads: Sequence[Callable[[], Array]]
    outputs: Sequence[Callable[[], Array]]
    offsets: Array
    terms: Mapping[str, Sequence[Term]]


@dataclass(frozen=True)
class Modes:
    """Some samples' equations in the coordinates of their own modes. The samples come first.

    Attributes:
        batch: The samples, unless this is the nominal model.
        shapes: The modes on the basis, as columns.
        matrices: "K", "M" and "C": each the diagonal, or for a general damping the whole.
        loads, outputs, starts: One column each. See `DynamicEquations` for the last.
    """

    batch: Batch | None
    shapes: Array
    matrices: Mapping[str, Array]
    loads: Array
    outputs: Array
    starts: Array

    def part(self, own: slice) -> "Modes":
        """Some of the samples."""
        matrices = {name: x[own] for name, x in self.matrices.items()}
        vectors = self.loads[own], self.outputs[own], self.starts[own]
        return Modes(self.batch and self.batch.part(own), self.shapes[own], matrices, *vectors)


@dataclass(frozen=True)
class Motion:
    """States in modal coordinates and their rates, as columns. The most important have size 1."""

    states: Array
    velocities: Array
    accelerations: Array


@dataclass(frozen=True)
class Slopes:
    """An output's derivatives by the entries of the `Modes`' whole matrices, loads and outputs.

    Attributes:
        explicit: This rank's part of those that go through none of them.
    """

    matrices: Mapping[str, Array]
    loads: Array
    outputs: Array
    explicit: Gradient = field(default_factory=dict)
