"""The released home of `Objective`."""

from ..interfaces import ONE, Objective

__all__ = ["ONE", "Objective"]
