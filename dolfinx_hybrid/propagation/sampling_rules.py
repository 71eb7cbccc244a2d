"""Standard normal samples from one seed, the same on every rank."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._checks import one_of
from .._typing import Array

_ENGINES = {"sobol": qmc.Sobol, "halton": qmc.Halton, "latin_hypercube": qmc.LatinHypercube}
_ALIASES = {"lhs": "latin_hypercube", "latin": "latin_hypercube"}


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
    if rule == "sobol" and size > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM} dimensions, but there are {size} random "
            "numbers in a sample. Use rule='latin_hypercube' or 'random'."
        )
    draw = partial(_normal, _ENGINES[rule](size, rng=generator))
    if holds_all(rule):
        return iter(np.split(draw(samples), np.cumsum(counts)[:-1]))
    return map(draw, counts)


def holds_all(rule: str) -> bool:
    """Whether a rule's samples can only be drawn all at once."""
    return _ALIASES.get(rule, rule) == "latin_hypercube"


def _normal(engine: qmc.QMCEngine, count: int) -> Array:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is allowed
        uniform = engine.random(count)
    return special.ndtri(np.clip(uniform, 2.0**-31, 1 - 2.0**-31, out=uniform), out=uniform)
