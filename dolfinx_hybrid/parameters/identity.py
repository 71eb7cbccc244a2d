"""What tells some parameters from others: their values at fixed points, far tails included."""

import numpy as np

from .._identity import Identity, listing, summary
from .._typing import Array
from .base import Parameter
from .inputs import Inputs

_LEVELS = np.linspace(-4.5, 4.5, 12)  # of `xi`
_POINTS = 4


def identity_of(inputs: Inputs) -> Identity:
    """A part for each parameter. Collective."""
    t = inputs.scattered(_POINTS)
    t[0], t[1] = 0, 1
    with np.errstate(all="ignore"):
        return {p.title: _of(p, t[:, inputs.columns(p)]) for p in inputs.parameters}


def _of(p: Parameter, t: Array) -> Array:
    """Its nominal values, and a blend of its moves, which may be far smaller."""
    generator = np.random.default_rng(0)
    xi = 2 * generator.standard_normal((_POINTS, p.random_size))
    if p.random_size and not p.spatial:  # in an expansion, the tails follow from the middle
        xi = np.vstack([xi, np.outer(_LEVELS, np.ones(p.random_size))])
    nominal = p.values(None, np.full((1, p.interval_size), 0.5))[0]
    moves, sizes = np.zeros(p.entries), 1e-6 * np.abs(nominal)
    for k, weight in enumerate(generator.uniform(0.5, 1.5, len(xi))):
        move = p.values(xi[[k]] if p.random_size else None, t[[k % _POINTS]])[0] - nominal
        moves += weight * np.nan_to_num(move, posinf=0, neginf=0)
        sizes += weight * np.nan_to_num(np.abs(move), posinf=0)
    if p.cells is None:
        return np.vstack([listing(nominal), np.nan_to_num(np.c_[moves, sizes])])
    own = slice(p.cells.owned)
    noise = p.cells.noise()[own]
    parts = [summary(p.comm, x[own], noise) for x in (nominal, moves, sizes)]
    parts[1][:, 1] = parts[2][:, 1]
    return np.vstack(parts)
