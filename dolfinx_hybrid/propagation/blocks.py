"""The extremes of any number of samples, of which only a block is held at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice

import numpy as np

from .._typing import Array
from ..runtime.run import LADDER_FORMAT
from ..search.local import Goal
from .evaluator import Evaluator
from .extremes import ExtremeFinder, Extremes
from .sampling_rules import holds_all, in_blocks, rows_at_once
from .unsolved import renumbered
from .validation import Checked

BLOCK = 2**22  # random numbers
_LEAST_ROWS = 4096  # each block has checks of its own


class Blocks:
    """Draws samples and evaluates them, block by block. Collective.

    Without random inputs, one sample stands for all.

    Attributes:
        finders: That of each block so far.
    """

    def __init__(self, evaluator: Evaluator, samples: int, seed: int, rule: str):
        problem, run = evaluator.problem, evaluator.run
        size = problem.inputs.random_size
        self.count = samples if size else 1
        self.finders: list[ExtremeFinder] = []
        self._evaluator = evaluator
        self._rows = rows_at_once(size, max(BLOCK // max(size, 1), _LEAST_ROWS))
        if run.format < LADDER_FORMAT:  # its keys were made of all the samples
            self._rows = samples
        self._drawing = self.count, size, seed, rule, self._rows
        self._parts: list[Extremes] = []
        held = samples if holds_all(rule) else min(samples, self._rows)
        run.require_memory(
            4.0 * held * size + samples * (6.0 * len(problem.names) + 6),
            f"{samples} samples of {size} random numbers each",
            "Use fewer samples.",
        )

    def checked(self) -> tuple[Extremes, Array, str]:
        """All the extremes, each output's error, and the note of the block with the greatest."""
        errors, notes = [], []
        for xi in in_blocks(*self._drawing):
            with self._numbering():
                found = self._checked(xi)
            self._parts.append(found.extremes)
            errors.append(found.errors)
            notes.append(found.note)
        telling = [notes[np.argmax(np.max(errors, axis=1))]]
        if self._evaluator.method == "full":  # a later block may have given a reduced model up
            telling.append(notes[-1])
        return (
            Extremes.joined(self._parts),
            np.max(errors, axis=0),
            " ".join(dict.fromkeys(telling)),
        )

    def _checked(self, xi: Array) -> Checked:
        self._xi = xi
        self._evaluator.reduce(xi)
        # A search of the nominal model serves all blocks, but a proof only its own.
        searched = [finder for finder in self.finders if not finder.exact]
        self.finders.append(searched[0] if searched else self._evaluator.search(xi))
        return self._evaluator.check(xi, self.finders[-1])

    @contextmanager
    def _numbering(self) -> Iterator[None]:
        """Let errors give a sample's number among all."""
        first, unsolved = len(self._parts) * self._rows, self._evaluator.run.unsolved
        known = unsolved.cause
        try:
            yield
        except Exception as error:
            if first and "sample" in vars(error):
                error.args = tuple(
                    renumbered(x, first) if isinstance(x, str) else x for x in error.args
                )
                if vars(error)["sample"] is not None:
                    vars(error)["sample"] += first
            raise
        unsolved.cause = known or (unsolved.cause and renumbered(unsolved.cause, first))

    def so_far(self, table: Array) -> Extremes:
        """The extremes after an error, given the table of the block in which it came."""
        left = self.count - len(self._parts) * self._rows - len(table)
        table = np.pad(table, ((0, left), (0, 0)), constant_values=np.nan)
        return Extremes.joined([*self._parts, self.finders[-1].of_table(table)])

    def worst_case(self, goal: Goal, row: int, solved: bool) -> tuple[Array, Array]:
        """A sample's `xi`, and its worst `t` for a goal, or the nominal one if it is unsolved."""
        block, row = divmod(row, self._rows)
        finder, xi = self.finders[block], self._xi
        if block < len(self.finders) - 1:
            xi = next(islice(in_blocks(*self._drawing), block, None))
        if not solved:
            return xi[row], finder.nominal(goal)
        return xi[row], finder.worst(self._evaluator.model(xi), np.array([row]), goal)[0]
