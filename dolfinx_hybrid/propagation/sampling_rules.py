"""Standard normal samples from one seed, the same on every rank."""

import warnings

import numpy as np
from scipy import special
from scipy.stats import qmc

from .._checks import one_of
from .._typing import Array

_ENGINES = {"sobol": qmc.Sobol, "halton": qmc.Halton, "latin_hypercube": qmc.LatinHypercube}
_ALIASES = {"lhs": "latin_hypercube", "latin": "latin_hypercube"}


def standard_normal(samples: int, size: int, seed: int, rule: str) -> Array:
    """`samples` rows of `size` numbers. But for a Latin hypercube, more rows extend fewer."""
    one_of(rule, [*_ENGINES, "random", *_ALIASES], "rule")
    generator = np.random.default_rng(seed)
    if rule == "random" or size == 0:
        return generator.standard_normal((samples, size))
    if rule == "sobol" and size > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol points have at most {qmc.Sobol.MAXDIM} dimensions, but there are {size} random "
            "numbers in a sample. Use rule='latin_hypercube' or 'random'."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is allowed
        uniform = _ENGINES[_ALIASES.get(rule, rule)](size, rng=generator).random(samples)
    return special.ndtri(np.clip(uniform, 2.0**-31, 1 - 2.0**-31))
