"""Samples that cannot be solved: how they are named, and how they are found."""

import re
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np

from .._guards import pass_on_interrupt, require_failure_everywhere
from .._parallel import total
from .._typing import Array
from ..parameters.base import Parameter
from ..parameters.inputs import Inputs
from ..runtime.jobs import amend


def require_samples_fault(comm: MPI.Comm, error: Exception) -> None:
    """Raise an error again if another sample would fare no better. Collective."""
    pass_on_interrupt(error)
    if isinstance(error, MemoryError | Warning) or isinstance(error.__cause__, MemoryError):
        raise error
    require_failure_everywhere(comm, error)


def name_sample(error: Exception, number: int, inputs: Inputs) -> None:
    """Put a sample's number and the parameters' present values into its error. Collective."""
    shown = [f"{p.name} = {_shown(p)}" for p in inputs.parameters]
    lacking = [
        x for x, p in zip(shown, inputs.parameters, strict=True) if f"{p.name} = " not in str(error)
    ]
    amend(error, f"Sample {number}: ", f" Its inputs: {', '.join(lacking)}." if lacking else "")
    vars(error)["sample"] = number


def renumbered(text: str, first: int) -> str:
    """A sample's error among all samples, given that among those from the `first` on."""
    return re.sub(r"^Sample (\d+)", lambda found: f"Sample {int(found[1]) + first}", text)


def _shown(p: Parameter) -> str:
    values = p.present()
    if p.cells is None and len(values) <= 8:
        return str(values.tolist() if len(values) > 1 else values[0])
    extremes = [-values.min(initial=np.inf), values.max(initial=-np.inf)]
    low, high = total(p.comm, extremes, MPI.MAX)
    return f"{-low:.6g} to {high:.6g}"


def passes(examine: Callable[[Any], object], xi: Array | None) -> bool:
    """Whether `examine` finds no fault with some samples."""
    try:
        examine(xi)
    except ValueError:
        return False
    return True


def refused(examine: Callable[[Array], object], xi: Array) -> Array:
    """A mask of the samples that do not pass, given that not all do."""
    if len(xi) == 1:
        return np.ones(1, dtype=bool)
    return np.concatenate(
        [
            np.zeros(len(half), dtype=bool) if passes(examine, half) else refused(examine, half)
            for half in np.array_split(xi, 2)
        ]
    )
