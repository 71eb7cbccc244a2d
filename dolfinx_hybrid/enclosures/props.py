"""A stiffness that is no greater than the true one, and in which no term can vanish.

A cell whose spring or Robin term is gone cannot carry that term's force by itself, while the whole
body can. If M is such a term and every K is at least λM, then K ≥ (1 − θ)K + θλM for 0 < θ < 1.
"""

from copy import copy

import numpy as np

from .._parallel import everywhere
from ..assembly.dofs import Unknowns
from ..forms import formulas as f
from ..forms.definiteness import semidefinite
from ..forms.terms import Limits, range_of
from ..solvers.eigen import Eigensolver, IndefiniteError
from ..solvers.options import Options
from .shares import Stiffness

_VANISHING = 0.25  # a weight's lower end over its upper


def propped(stiffness: Stiffness, unknowns: Unknowns, box: Limits) -> Stiffness | None:
    """A copy with a `prop`, if some terms need one and the others give it. Collective."""
    comm, least, soft = unknowns.comm, {}, {}
    for key, (cells, fixed, _) in stiffness.parts.items():
        span = range_of(f.product(key), cells[:, None], box)
        least[key] = np.where(fixed > 0, span.lower, span.upper)
        most = span.lower + span.upper - least[key]
        soft[key] = np.where(least[key] * fixed < _VANISHING * most * fixed, most - least[key], 0)
    firm = [everywhere(comm, x == 0) for x in soft.values()]
    if all(firm) or not any(firm):
        return None
    if not everywhere(comm, [semidefinite(x).all() for _, _, x in stiffness.parts.values()]):
        return None
    K, M = (unknowns.matrix_of(stiffness.dofs, stiffness.shares(x).whole()) for x in (least, soft))
    try:
        solver = Eigensolver(K, M, Options("dh_proof_", None, inherits=False))
        lowest = 0.999 * solver.lowest(1).values[0]
    except (IndefiniteError, ValueError, RuntimeError):  # only those terms hold the body
        return None
    if not lowest > 1e-6:
        return None
    share, found = min(0.5, 1 / lowest), copy(stiffness)
    found.prop = 1 - share, {key: share * lowest * x for key, x in soft.items()}
    return found
