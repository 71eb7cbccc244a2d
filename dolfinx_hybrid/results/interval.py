"""A closed interval of real numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass


@dataclass(frozen=True)
class Interval:
    """The numbers from `lower` to `upper`. It unpacks as a pair and supports `in`."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        try:
            lower, upper = float(self.lower), float(self.upper)
        except TypeError as error:
            raise TypeError(
                f"An Interval takes two numbers ({error}). Give one for each component, or use an "
                "IntervalVariable."
            ) from None
        if math.isnan(lower) or math.isnan(upper):
            raise ValueError(f"Interval({lower}, {upper}): a bound is NaN.")
        if lower > upper:
            raise ValueError(f"Interval({lower}, {upper}): lower exceeds upper. Swap the bounds.")
        object.__setattr__(self, "lower", lower)
        object.__setattr__(self, "upper", upper)

    @property
    def midpoint(self) -> float:
        """The mean of the two ends."""
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        """The distance between the ends."""
        return self.upper - self.lower

    @property
    def radius(self) -> float:
        """Half the width."""
        return self.width / 2

    def __iter__(self) -> Iterator[float]:
        return iter((self.lower, self.upper))

    def __contains__(self, other: "float | Interval") -> bool:
        lower, upper = other if isinstance(other, Interval) else (other, other)
        return bool(self.lower <= lower and upper <= self.upper)

    def __format__(self, spec: str) -> str:
        return f"[{self.lower:{spec}}, {self.upper:{spec}}]" if spec else repr(self)

    def __repr__(self) -> str:
        return f"Interval({self.lower:.8g}, {self.upper:.8g})"
