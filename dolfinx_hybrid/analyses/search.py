"""The released home of `Search`."""

from ..search.multistart import Search

__all__ = ["Search"]
