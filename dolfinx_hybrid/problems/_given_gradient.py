"""The derivatives that a user's function gives: how they are read, and how they are checked."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from .._parallel import total
from .._typing import Array
from ..interfaces import Problem, blaming
from ..parameters.base import Parameter, restoring

Slopes = dict[str, dict[str, Array]]  # by output and input: a row of entries for each sample

UNCHECKED = "The gradient was not checked, as the function fails at the point where that is done."
_STEP = 1e-3  # of an interval, or of a standard deviation
_ALLOWED = 0.01  # the share by which a derivative may miss its difference
_NOISE = 3e-8  # of an output: what an iterative solver leaves


def read_slopes(
    given: Any,
    outputs: Sequence[str],
    arguments: Mapping[str, Parameter],
    fixed: Collection[str],
    count: int,
) -> Slopes:
    """What `gradient` returned for `count` samples. A field's ghost cells get zeros."""
    if isinstance(given, Mapping) and len(outputs) == 1:
        nested = any(isinstance(x, Mapping) for x in given.values())
        given = given if nested else {outputs[0]: given}
    if not isinstance(given, Mapping) or not all(isinstance(x, Mapping) for x in given.values()):
        raise TypeError(
            "gradient must return {output: {input: derivative}}, or for a single output "
            f"{{input: derivative}}, not {given!r:.80}."
        )
    if set(given) != set(outputs):
        raise ValueError(
            f"gradient gave the outputs {list(given)}, but the function's are {list(outputs)}."
        )
    for name in (name for own in given.values() for name in own):
        if name not in arguments and name not in fixed:
            raise ValueError(
                f"gradient gave a derivative by {name!r}, which is no input. The inputs are "
                f"{', '.join([*arguments, *fixed])}."
            )
    return {
        output: {
            name: _rows(own[name], p, count, f"The derivative of {output!r} by {name!r}")
            for name, p in arguments.items()
            if name in own
        }
        for output, own in given.items()
    }


def _rows(given: Any, p: Any, count: int, label: str) -> Array:
    if p.cells is None:
        rows = _by_entry(_real(given, label), p.source.shape, count, label)
    else:
        rows = _by_cell(given, p, label)[None]
    if not np.isfinite(rows).all():
        raise blaming(ValueError(f"{label} is NaN or infinite"), ~np.isfinite(rows).all(axis=1))
    return rows


def _real(given: Any, label: str) -> Array:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if np.iscomplexobj(array) and not array.imag.any():  # as on a complex build of PETSc
        array = array.real
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{label} must be a real number, or an array of them, not {given!r:.80}.")
    return array.astype(float)


def _by_entry(array: Array, shape: tuple[int, ...], count: int, label: str) -> Array:
    if array.shape not in (shape, (*shape, 1), (*shape, count)):
        wanted = f"{shape}, or {(*shape, count)} for {count} samples" if count > 1 else shape
        raise ValueError(f"{label} must have the shape {wanted}, not {array.shape}.")
    columns = array.reshape(int(np.prod(shape)), -1)
    return np.broadcast_to(columns.T, (count, len(columns)))


def _by_cell(given: Any, p: Any, label: str) -> Array:
    cells = p.cells
    if hasattr(given, "function_space"):
        space = given.function_space
        if space.mesh is not p.mesh or given.ufl_shape or not given.is_cellwise_constant():
            raise ValueError(f"{label} must be a scalar DG0 Function on the mesh of {p.title}.")
        given = given.x.array[space.dofmap.list[: cells.owned, 0]]
    array = _real(given, label)
    if array.shape not in ((cells.owned,), (cells.count,)):
        raise ValueError(
            f"{label} must be a DG0 Function, or have a number for each of this rank's "
            f"{cells.owned} cells, not the shape {array.shape}."
        )
    return np.pad(array[: cells.owned], (0, cells.count - cells.owned))


def disagreements(
    problem: Problem, arguments: Mapping[str, Parameter], slopes: Callable[[], Slopes]
) -> list[str]:
    """Compare the `slopes` of the last solve with differences, input by input. Collective."""
    inputs = problem.inputs
    with restoring(inputs.parameters):
        inputs.set(*inputs.probe())
        try:
            here = problem.outputs_now()
        except (ValueError, RuntimeError):  # an analysis may have no need of this point
            return [UNCHECKED]
        given = slopes()
        found = []
        for p in dict.fromkeys(arguments.values()):
            names = [name for name, x in arguments.items() if x is p]
            found += _along(problem, p, names, here, given)
    return found


def _along(problem: Problem, p: Any, names: list[str], here: Array, given: Slopes) -> list[str]:
    """The first output whose derivative by one parameter is wrong, in words."""
    middle, move = p.present().copy(), _move(problem, p)
    changes = []
    try:
        for sign in (1, -1):
            p.assign(middle + sign * move)
            changes.append(sign * (problem.outputs_now() - here))
    except (ValueError, RuntimeError):
        return [UNCHECKED]
    finally:
        p.assign(middle)
    for k, (output, own) in enumerate(zip(problem.names, np.transpose(changes), strict=True)):
        parts = sum((given[output][x][0] for x in names if x in given[output]), 0 * move) * move
        sums = [parts.sum(), np.abs(parts).sum()]
        change, size = sums if p.cells is None else total(p.comm, sums)
        # The two sides differ by the curvature, a kink, or the solver's noise.
        if abs(change - own.mean()) > _ALLOWED * size + 3 * np.ptp(own) + _NOISE * abs(here[k]):
            single = p.cells is None and p.entries == 1
            unit, where = (move[0], "") if single else (_STEP, "along a line ")
            return [
                f"The gradient of {output!r} by {names[0]!r} is wrong: {where}it gives "
                f"{change / unit:.4g}, and differences of the function give "
                f"{own.mean() / unit:.4g}. Results that use it cannot be trusted. Mend it, or "
                "leave gradient= out."
            ]
    return []


def _move(problem: Problem, p: Parameter) -> Array:
    """A small change of a parameter's entries. It is uneven, so that their order matters."""
    inputs = problem.inputs
    xi, t = (x[None] for x in inputs.probe())
    turn = 0.2 + np.random.default_rng(1).random(xi.shape)
    shift = 0.2 + inputs.scattered(2)[1:]
    return (inputs.values(p, xi + _STEP * turn, t + _STEP * shift) - inputs.values(p, xi, t))[0]
