"""The released `analysing`, whose run `Responses` finds without being given it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..interfaces import Problem
from ..runtime import lifecycle
from ..runtime.run import Run

RUNS: list[Run] = []


@contextmanager
def analysing(problem: Problem, *arguments: Any, **settings: Any) -> Iterator[Run]:
    """See `runtime.lifecycle.analysing`."""
    with lifecycle.analysing(problem, *arguments, **settings) as run:
        RUNS.append(run)
        try:
            yield run
        finally:
            RUNS.pop()
