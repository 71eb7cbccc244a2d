"""The range of each output over the intervals."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from . import plots
from .base import SIDES, ByOutput
from .files import PathLike
from .interval import Interval
from .table import Row


@dataclass(frozen=True)
class Bound:
    """The range of one output. It unpacks as `lower, upper`.

    Attributes:
        lower, upper: Values that the model attains, so the true range contains them.
        outer: A proven enclosure of the true range, or None where no proof applies.
        converged: False if a search ended on its iteration limit.
        estimated: Whether `lower` and `upper` are mere estimates, which no point need attain.
    """

    lower: float
    upper: float
    outer: Interval | None
    converged: bool = True
    estimated: bool = False

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    @property
    def gap(self) -> float | None:
        """The share by which the proven width exceeds the attained one."""
        if self.outer is None:
            return None
        width = self.upper - self.lower
        excess = self.outer.width - width
        return 0.0 if excess <= 0 else excess / width if width else float("inf")

    @property
    def exact(self) -> bool:
        """Whether the attained range is proven to be the whole range."""
        return self.gap == 0

    @property
    def status(self) -> str:
        """How far the range can be trusted, in words."""
        if self.exact or self.estimated:
            return "exact" if self.exact else "estimated"
        status = "attained, no proof" if self.outer is None else "attained, outer proven"
        return status if self.converged else f"{status}, not converged (iteration limit)"


class Bounds(ByOutput[Bound]):
    """The answer of `bounds`: a `Bound` for each output."""

    def realize(self, name: str, side: str) -> None:
        """Set the parameters to the worst case of an output, "lower" or "upper". Collective."""
        self._realize(name, side)

    def write(self, path: PathLike) -> None:
        """Write the fields of every worst case to a `.pvd` file for ParaView. Collective."""
        self._model().write(path, [(name, side, None) for name in self for side in SIDES])

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw each output's range inside any proven one, and return the figure."""

        def draw(ax: Any, name: str) -> None:
            x = self[name]
            inner = {"estimated" if x.estimated else "attained": x}
            plots.ranges(ax, inner | ({"proven": x.outer} if x.outer else {}), name)

        return plots.panels(list(self), draw, path, height=1.6)

    def heading(self) -> str:
        return f"Bounds over the intervals (method: {self.method}, {self.solves} full solves)"

    def rows(self) -> list[Row]:
        return [
            {
                "output": name,
                "lower": bound.lower,
                "upper": bound.upper,
                "outer": bound.outer,
                "gap %": None if bound.gap is None else float(f"{100 * bound.gap:.3g}"),
                "status": bound.status,
            }
            for name, bound in self.items()
        ]
