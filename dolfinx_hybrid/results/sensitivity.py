"""What drives the scatter and the width of each output."""

from dataclasses import dataclass
from typing import Any

from . import plots
from .base import ByOutput
from .files import PathLike
from .table import Row


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """One output's shares, each by parameter name.

    Attributes:
        first, total: Sobol indices of the random parameters, with the intervals at their middles.
        error: The standard error of independent samples for both, whichever is larger.
        pinching: The share of the p-box's mean width that goes if a parameter's intervals are known
            to be at their middles.
    """

    name: str
    first: dict[str, float]
    total: dict[str, float]
    error: dict[str, float]
    pinching: dict[str, float]

    def plot(self, path: PathLike | None = None, *, ax: Any = None) -> Any:
        """Draw the shares as bars, and return the axes."""
        return plots.on_axes(self._draw, path, ax)

    def _draw(self, ax: Any) -> None:
        groups = {"first": self.first, "total": self.total, "pinching": self.pinching}
        plots.bars(ax, groups, f"share for {self.name}")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sensitivities(ByOutput[Sensitivity]):
    """The answer of `sensitivity`: a `Sensitivity` for each output."""

    samples: int

    def write(self, path: PathLike) -> None:
        """Write for ParaView where measuring an interval field narrows most. Collective.

        The map is each cell's share of the width, to first order, for each unit of its measure.
        """
        self._model().write(path)

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw every output in one figure, and return the figure."""
        return plots.panels(list(self.values()), lambda ax, x: x.plot(ax=ax), path)

    def heading(self) -> str:
        route = f"method: {self.method}, {self.solves} full solves"
        return f"Sensitivity from {self.samples} samples ({route})"

    def rows(self) -> list[Row]:
        return [
            {"output": name, "parameter": parameter}
            | {
                key: round(shares[parameter], 4) if parameter in shares else None
                for key in ("first", "total", "error", "pinching")
                for shares in [getattr(item, key)]
            }
            | self._truncation_of(name)
            for name, item in self.items()
            for parameter in item.first | item.pinching
        ]
