"""The range of a failure probability."""

from dataclasses import dataclass, field
from typing import Any

from scipy import special

from . import plots
from .base import Result
from .files import PathLike
from .interval import Interval
from .table import Row


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Reliability(Result):
    """The answer of `reliability`. All of it is estimated.

    Attributes:
        failure: The event, in words.
        intervals: The reading of an interval: "per-sample" or "fixed".
        probability: The range of the failure probability. Where no failure was seen, its lower end
            is 0, and the notes say what its upper end is.
        errors: The standard errors of those two ends; 0 for a method that does not sample.
        evaluations: The evaluations of the model, full or reduced.
        components: Each component's range of reliability indices, for the methods that have them.
        safe_samples: Where no failure was seen, how many independent samples show that.
        design_point: By name, the likeliest failing inputs of the upper end. A random field has
            its standard normal numbers.
        importance: By name, each random parameter's share of that point's squared distance.
        with_model_error: On a surrogate, the range of the probability with that one's own error.
    """

    failure: str
    intervals: str
    probability: Interval
    errors: tuple[float, float]
    evaluations: int
    components: dict[str, Interval]
    safe_samples: int = 0
    design_point: dict[str, Any] = field(default_factory=dict)
    importance: dict[str, float] = field(default_factory=dict)
    with_model_error: Interval | None = None

    @property
    def index(self) -> Interval:
        """The range of the reliability index −Φ⁻¹(probability)."""
        return Interval(
            *(-special.ndtri(p) for p in (self.probability.upper, self.probability.lower))
        )

    @property
    def cov(self) -> float:
        """The sampling error over the probability, at whichever end that is larger."""
        return max(
            (e / p for e, p in zip(self.errors, self.probability, strict=True) if p), default=0.0
        )

    def confidence(self, level: float = 0.95) -> Interval:
        """The range of the probability, with each end moved out by its estimated errors."""
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}.")
        z, (lower, upper) = (
            special.ndtri((1 + level) / 2),
            self.with_model_error or self.probability,
        )
        if self.safe_samples:
            upper = max(upper, 1 - (1 - level) ** (1 / self.safe_samples))
        return Interval(max(0, lower - z * self.errors[0]), min(1, upper + z * self.errors[1]))

    def plot(self, path: PathLike | None = None) -> Any:
        """Draw the probability with its errors, and any importances. Return the figure."""
        spans = {"estimate": self.probability, "with its errors": self.confidence()}
        largest = dict(sorted(self.importance.items(), key=lambda pair: -pair[1])[:8])
        wide = 0 < 10 * self.confidence().lower < self.confidence().upper
        drawings = [
            lambda ax: plots.ranges(ax, spans, "probability of failure", wide),
            lambda ax: plots.bars(ax, {"importance": largest}, "share of the design point"),
        ]
        shown = drawings[: 2 if len(largest) > 1 else 1]
        return plots.panels(
            shown, lambda ax, draw: draw(ax), path, height=1.2 + 0.4 * len(shown) ** 2
        )

    def heading(self) -> str:
        return (
            f"Failure probability (method: {self.method}, intervals: {self.intervals}, "
            f"{self.evaluations} evaluations, {self.solves} full solves)"
        )

    def rows(self) -> list[Row]:
        rows: list[Row] = [
            {
                "event": self.failure if len(self.failure) < 60 else "the system",
                "probability": self.probability,
                "index": self.index,
                "cov": float(f"{self.cov:.2g}"),
            }
        ]
        for name, index in self.components.items() if len(self.components) > 1 else ():
            own = Interval(special.ndtr(-index.upper), special.ndtr(-index.lower))
            rows.append({"event": name, "probability": own, "index": index, "cov": 0.0})
        truncation = self._truncation_of("probability")
        return [{**rows[0], **truncation}, *({**x, **dict.fromkeys(truncation)} for x in rows[1:])]
