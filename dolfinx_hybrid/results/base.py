"""What every result can do: print as a table, and go to a file."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from .._checks import one_of
from .._typing import Array
from . import files, markup, plots
from .table import Row, as_cells, as_csv, as_text

SIDES = ("lower", "upper")
T = TypeVar("T")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(ABC):
    """An answer, with the way it was reached.

    Attributes:
        method: The route that was taken.
        solves: The number of solves of the full model.
        notes: What the reader should know about this answer.
        warnings: Those that the analysis gave of this answer.
        parameters: The names of those that were varied.
        inputs: By those names, what is known of each, in words.
        versions: Those of the packages that found the answer.
        unsolved: The numbers of the samples that could not be solved, and were widened.
        truncation: What the parts of random fields that were left out would do. By output, it is
            the RMS change of a sample in standard deviations, and for a "probability" the factor.
        seed: That of the samples, if there were any.
        timings: The seconds that went into the expansion of random fields, the search, the basis,
            the sampling and the checks.
    """

    method: str
    solves: int
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    inputs: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=files.package_versions, compare=False)
    unsolved: list[int] = field(default_factory=list)
    truncation: dict[str, float] = field(default_factory=dict)
    seed: int | None = None
    timings: dict[str, float] = field(default_factory=dict)

    @abstractmethod
    def rows(self) -> list[Row]:
        """The rows of the table."""

    @abstractmethod
    def heading(self) -> str:
        """The line above the table."""

    def _truncation_of(self, name: str) -> dict[str, float]:
        """A row's cell for that, if any field is truncated."""
        return {"truncation": float(f"{self.truncation[name]:.2g}")} if self.truncation else {}

    def save(self, path: files.PathLike) -> None:
        """Write the result for `dolfinx_hybrid.load`. One rank or all may call this."""
        files.save(self, path)

    def to_csv(self, path: files.PathLike) -> None:
        """Write the table as CSV. One rank or all may call this."""
        with files.atomic(path) as file:
            file.write(as_csv(self.rows()).encode())

    def _repr_html_(self) -> str:
        return (
            markup.tag("p", self.heading())
            + markup.table(as_cells(self.rows()))
            + markup.items(self.notes)
        )

    def __repr__(self) -> str:
        return "\n".join([self.heading(), as_text(self.rows()), *self.notes])


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ByOutput(Result, Mapping[str, T]):
    """A result for each output of a problem. `cases` links it to the model, and is not saved."""

    outputs: dict[str, T]
    cases: Any = field(default=None, compare=False)

    def __getitem__(self, name: str) -> T:
        if name not in self.outputs:
            raise KeyError(f"Unknown output {name!r}. The outputs are {', '.join(self.outputs)}.")
        return self.outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outputs)

    def __len__(self) -> int:
        return len(self.outputs)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"cases": None}

    def envelope(self, name: str) -> tuple[Array, Array, Array]:
        """The times or frequencies of the outputs "name@…", and the lower and upper value at each.

        They are the bounds, or for samples and moments those of the mean.
        """
        own = {float(key[len(name) + 1 :]): self[key] for key in self if key.startswith(f"{name}@")}
        if not own:
            raise KeyError(f"No output is a history or a frequency response named {name!r}.")
        lower, upper = np.transpose([list(getattr(item, "mean", item)) for item in own.values()])  # type: ignore[arg-type]
        return np.array(list(own)), lower, upper

    def plot_envelope(
        self, name: str, path: Any = None, *, ax: Any = None, label: str = "time"
    ) -> Any:
        """Draw the `envelope` over an axis of this label, and return the axes."""
        return plots.on_axes(lambda ax: plots.band(ax, *self.envelope(name), label, name), path, ax)

    def _model(self) -> Any:
        if self.cases is None:
            raise RuntimeError("This result has no model: it is an estimate, or came from a file.")
        return self.cases

    def _realize(self, name: str, side: str, index: int | None = None) -> None:
        self[name]
        self._model().realize(name, one_of(side, SIDES, "side"), index)
