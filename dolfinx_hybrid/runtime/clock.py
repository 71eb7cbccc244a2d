"""The time that an analysis spends in each of its stages."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext


class Clock:
    """Counts time for one stage at once.

    Attributes:
        timings: The seconds of each stage.
    """

    def __init__(self) -> None:
        self.timings = dict.fromkeys(["expansion", "search", "basis", "sampling", "checks"], 0.0)
        self._stage = "search"
        self._since = time.perf_counter()

    def _switch(self, stage: str) -> None:
        now = time.perf_counter()
        self.timings[self._stage] += now - self._since
        self._stage = stage
        self._since = now

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Count the block's time for a stage, here and in PETSc's log."""
        before = self._stage
        petsc = sys.modules.get("petsc4py.PETSc")
        self._switch(name)
        try:
            with petsc.Log.Stage(f"hybrid {name}") if petsc else nullcontext():
                yield
        finally:
            self._switch(before)
