"""The released names of what is now in `interfaces`."""

from ..interfaces import Decomposition, Model, NotReducible, Problem

Study = Decomposition
__all__ = ["Model", "NotReducible", "Problem", "Study"]
