"""Refuse samples and intervals that make a cell's stiffness or mass negative."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from .._parallel import chunks, everywhere, total
from .._typing import Array
from ..parameters.cells import Cells
from ..parameters.inputs import Inputs
from .definiteness import ElementMatrices, semidefinite
from .interval_arithmetic import IntervalArray
from .kernels import element_tensors
from .separation import parameters_in
from .terms import Limits, range_of

_MOST_CORNERS = 64
_ADVICE = "Narrow the interval, or make a quantity that must stay positive lognormal."


def limits_over(inputs: Inputs, xi: Array | None) -> Limits:
    """The limits of the parameters over their intervals and some samples."""
    return lambda p, at: IntervalArray(*p.envelope(inputs.draws(p, xi), at))


def limits_at(inputs: Inputs, xi: Array | None, t: Array) -> Limits:
    """The limits, of no width, of the parameters at one point."""
    return lambda p, at: IntervalArray.of(inputs.values(p, xi, t[None], at)[0])


def limits_between(inputs: Inputs, ends: tuple[Array, Array]) -> Limits:
    """The limits at the means between two corners `t`, for parameters that are `increasing`."""
    whole, (low, high) = limits_over(inputs, None), (limits_at(inputs, None, t) for t in ends)
    return lambda p, at: (
        IntervalArray(low(p, at).lower, high(p, at).lower) if p.increasing else whole(p, at)
    )


def sign_of(shares: ElementMatrices, inputs: Inputs) -> int:
    """−1 if the whole equation is written with a minus, and else 1. Collective.

    A minus shows in the terms themselves. A parameter that is merely negative is a fault.
    """
    nominal = limits_at(inputs, None, inputs.midpoint)
    traces, written = np.zeros(shares.cells.owned), 0
    for term in shares.terms:
        own = term.traces()
        written += np.sum(own < -1e-10 * np.abs(own).max(initial=0))
        with np.errstate(all="ignore"):
            traces[term.cells[:, 0]] += own * range_of(term.formula, term.cells, nominal).lower
    if not total(inputs.comm, [written, np.sum(traces < 0)]).all():
        return 1
    signs = np.sign(np.nan_to_num(traces))
    if shares.symmetric and shares.terms:  # an indefinite cell has no say
        for part in chunks(len(signs), shares.terms[0].tensors.shape[1] ** 2):
            matrices = shares.at(nominal, np.arange(part.start, part.stop))
            signs[part] *= semidefinite(signs[part, None, None] * matrices)
    return -1 if total(inputs.comm, signs.sum()) < 0 else 1


def oriented(shares: ElementMatrices, inputs: Inputs) -> ElementMatrices:
    """The shares, or their negatives if the whole equation is written with a minus. Collective."""
    return shares.times(sign_of(shares, inputs))


def with_sign(what: str, sign: int) -> str:
    """The words for a matrix that is judged without its equation's minus."""
    return what if sign > 0 else f"sign-reversed {what}"


def require_admissible(
    shares: ElementMatrices, inputs: Inputs, xi: Array | None, what: str
) -> None:
    """Raise on all ranks if any sample, anywhere in the intervals, makes a share negative.

    Where a share is indefinite even at the nominal values, as in a mixed formulation, only the
    sign of its trace is watched.
    """
    cells = np.arange(shares.cells.owned)
    if not shares.terms:
        return
    doubtful = cells[~shares.positive(limits_over(inputs, xi), cells)]
    nominal = limits_at(inputs, None, inputs.midpoint)
    matrices = shares.at(nominal, doubtful)
    indefinite = ~semidefinite(matrices) & ~semidefinite(-matrices)
    indefinite &= np.isfinite(matrices).all(axis=(1, 2))
    signs = np.zeros(len(cells))
    signs[doubtful] = np.sign(np.einsum("eii->e", matrices))
    traces = [
        replace(t, tensors=(signs[t.cells[:, 0]] * t.traces())[:, None, None])
        for t in (shares.terms if indefinite.any() else [])
    ]
    samples = range(1 if xi is None else len(xi))
    faults = [
        fault
        for view, suspects in [
            (shares, doubtful[~indefinite]),
            (ElementMatrices(traces, shares.cells), doubtful[indefinite]),
        ]
        for fault in itertools.islice(_faults(view, inputs, xi, samples, suspects), 1)
    ]
    if faults := inputs.comm.allreduce(faults):
        sample, point, values = min(faults)
        cause = "The intervals make" if xi is None else f"Sample {sample} makes"
        advice = _ADVICE
        if not everywhere(inputs.comm, np.isfinite(matrices)):
            cause, advice = "Even the nominal values make", "Check the form's data there."
        raise ValueError(
            f"{cause} the {what} negative or undefined in the cell at x = "
            f"({', '.join(f'{x:.4g}' for x in point)}), where {values}. {advice}"
        )


def require_no_negative_cell(
    compiled: Any, space: Any, what: str, form: Any, sign: int | None = 1
) -> int | None:
    """Check the present cell matrices of a form that does not separate. Collective.

    Args:
        sign: That of the whole equation, or None to take it from these matrices.

    Returns:
        The sign, if any cell shows it.
    """
    cells = Cells.of(space.mesh)
    signs = np.zeros(cells.count)
    for numbers, _, tensors in element_tensors(compiled, space, ["cell"]):
        own = np.sign(np.einsum("eii->e", tensors))
        doubtful = np.flatnonzero(own != (sign or 0))
        own[doubtful] *= semidefinite(own[doubtful, None, None] * tensors[doubtful])
        signs[numbers[own != 0, 0]] = own[own != 0]
    if sign is None:
        negative, positive = total(cells.comm, [np.sum(signs < 0), np.sum(signs > 0)])
        if not negative + positive:
            return None
        sign = -1 if negative > positive else 1
    titles = ", ".join(dict.fromkeys(p.title for p in parameters_in(form))) or "its data"
    fault = f"the {with_sign(what, sign)} is negative"
    cells.require(signs != -sign, fault, lambda _: f"it depends on {titles}. {_ADVICE}")
    return sign


def _faults(
    shares: ElementMatrices, inputs: Inputs, xi: Array | None, samples: range, cells: Array
) -> Iterator[tuple[int, tuple[float, ...], str]]:
    """Halve the samples, keeping only the cells in doubt, until a fault can be named."""
    if not len(cells):
        return
    limits = limits_over(inputs, None if xi is None else xi[samples.start : samples.stop])
    cells = cells[~shares.positive(limits, cells)]
    if len(samples) > 1:
        for half in (samples[: len(samples) // 2], samples[len(samples) // 2 :]):
            yield from _faults(shares, inputs, xi, half, cells)
        return
    # Interval arithmetic overestimates, so only a point that really fails is a fault.
    parameters = list(dict.fromkeys(leaf.source for term in shares.terms for leaf in term.leaves))
    varying = [p for p in parameters if p in inputs.with_intervals]
    corners = itertools.product((False, True), repeat=len(varying))
    for corner in itertools.islice(corners, _MOST_CORNERS if len(cells) else 0):
        point = limits_at_corner(limits, set(itertools.compress(varying, corner)))
        for cell in cells[~semidefinite(shares.at(point, cells))]:
            values = ", ".join(f"{p.title} is {_shown(p, point, cell)}" for p in parameters)
            yield samples[0], tuple(shares.cells.centres[cell]), values or "it has no parameter"


def limits_at_corner(limits: Limits, high: set[Any]) -> Limits:
    """The upper limits of the parameters in `high`, and the lower ones of all others."""
    return lambda p, at: IntervalArray.of(limits(p, at).upper if p in high else limits(p, at).lower)


def _shown(p: Any, point: Limits, cell: int) -> str:
    values = point(p, np.arange(p.entries) if p.cells is None else np.array([cell])).lower
    return ", ".join(f"{value:.4g}" for value in values)
