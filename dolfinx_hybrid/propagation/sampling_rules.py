"""Standard normal samples from one seed, the same on every rank."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._checks import one_of
from .._typing import Array

_ENGINES = {"sobol": qmc.Sobol, "halton": qmc.Halton, "latin_hypercube": qmc.LatinHypercube}
_ALIASES = {"lhs": "latin_hypercube", "latin": "latin_hypercube"}
# Beyond, some pairs of Sobol's numbers are so alike that neighbouring cells of a whole field would
# lose or gain much of their variance. Halton's permutations would take gigabytes.
_MOST_DIMENSIONS = {"sobol": 4096, "halton": 4096}
_SPREAD = 64  # the first numbers of a longer sample, which hold a whole field's long waves
_LONG = 4096
_MOST_NUMBERS, _FEWEST_ROWS = 2**24, 8


def standard_normal(samples: int, size: int, seed: int, rule: str) -> Array:
    """`samples` rows of `size` numbers. But for a Latin hypercube, more rows extend fewer."""
    return next(in_blocks(samples, size, seed, rule, samples))


def in_blocks(samples: int, size: int, seed: int, rule: str, rows: int) -> Iterator[Array]:
    """The same, so many rows at a time. Only a Latin hypercube must be held whole."""
    rule = _ALIASES.get(one_of(rule, [*_ENGINES, "random", *_ALIASES], "rule"), rule)
    generator = np.random.default_rng(seed)
    counts = [min(rows, samples - start) for start in range(0, samples, rows)]
    if rule == "random" or size == 0:
        return (generator.standard_normal((count, size)) for count in counts)
    draw = partial(_normal, _ENGINES[rule](_evenly_spread(size, rule), rng=generator))
    if _evenly_spread(size, rule) < size:
        draw = partial(_padded, draw, size, np.random.default_rng([seed, 1]))
    if holds_all(rule):
        return iter(np.split(draw(samples), np.cumsum(counts)[:-1]))
    return map(draw, counts)


def _evenly_spread(size: int, rule: str) -> int:
    """How many of a sample's numbers follow the rule. The others are plainly random."""
    return _SPREAD if size > _MOST_DIMENSIONS.get(rule, size) else size


def spread_note(size: int, rule: str) -> str | None:
    """That in words, unless it is all of them."""
    if _evenly_spread(size, rule) == size:
        return None
    return f"The first {_SPREAD} of a sample's {size} numbers follow the rule, and the rest chance."


def rows_at_once(size: int, rows: int) -> int:
    """So many `rows` of samples, or fewer if they are as long as those of a whole field."""
    return rows if size <= _LONG else min(rows, max(_MOST_NUMBERS // size, _FEWEST_ROWS))


def _padded(
    draw: Callable[[int], Array], size: int, generator: np.random.Generator, count: int
) -> Array:
    found = generator.standard_normal((count, size))
    found[:, :_SPREAD] = draw(count)
    return found


def holds_all(rule: str) -> bool:
    """Whether a rule's samples can only be drawn all at once."""
    return _ALIASES.get(rule, rule) == "latin_hypercube"


def _normal(engine: qmc.QMCEngine, count: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is allowed
        uniform = engine.random(count)
    return special.ndtri(np.clip(uniform, 2.0**-31, 1 - 2.0**-31, out=uniform), out=uniform)
