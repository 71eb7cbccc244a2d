"""Recognise an expression as a norm of quantities that are linear in a Function."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as u
from ufl.algorithms import expand_derivatives, expand_indices, extract_coefficients
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from .._typing import Array
from ..parameters.base import Parameter
from .linearity import is_affine

_ONE = ufl.as_ufl(1.0)

Polynomial = dict[tuple[Any, ...], float]  # the coefficients of products of atoms


@dataclass(frozen=True)
class Norm:
    """shift + sign · factor · ‖matrix · atoms‖, with atoms that are affine in the Function."""

    factor: Any
    atoms: list[Any]
    matrix: Array
    sign: int = 1
    shift: float = 0.0


class _NoNorm(Exception):
    pass


def norm_of(expression: Any, function: Any) -> Norm | None:
    """That of a von Mises stress, a length or an absolute value, and None for anything else."""
    try:
        return _Reader(function).norm(expression)
    except _NoNorm:
        return None


class _Reader:
    def __init__(self, function: Any):
        self._function, self._sign = function, 1

    def _is_free(self, e: Any) -> bool:
        return self._function not in extract_coefficients(e)

    def norm(self, expression: Any) -> Norm:
        lowered = expand_indices(remove_complex_nodes(expand_derivatives(expression)))
        shift = 0.0
        if isinstance(lowered, u.Sum):
            number, lowered = sorted(lowered.ufl_operands, key=lambda x: _number(x) is None)
            if (found := _number(number)) is None:
                raise _NoNorm
            shift = found
        factor, core = self._stripped(lowered)
        inner, *exponent = core.ufl_operands
        if isinstance(core, u.Abs):
            square = _product(*[self._polynomial(inner)] * 2)
        elif isinstance(core, u.Sqrt) or (
            isinstance(core, u.Power) and _number(exponent[0]) == 0.5
        ):
            square = self._polynomial(_unguarded(inner))
        else:
            raise _NoNorm
        pairs = {(*atoms, _ONE, _ONE)[:2]: x for atoms, x in square.items()}
        atoms = list(dict.fromkeys(x for pair in pairs for x in pair))
        hessian = np.zeros((len(atoms), len(atoms)))
        for pair, x in pairs.items():
            hessian[tuple(map(atoms.index, pair))] += x
        # Atoms may differ in their units by many orders.
        units = np.sqrt(np.abs(np.diag(hessian))) + 1e-150
        values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(units, units))
        if values[0] < -1e-12 * values[-1]:
            raise _NoNorm
        kept = values > 1e-12 * values[-1]
        matrix = (vectors[:, kept] * np.sqrt(values[kept])).T * units
        return Norm(factor, atoms, matrix, self._sign, shift)

    def _stripped(self, e: Any) -> tuple[Any, Any]:
        """A factor that is free of the Function, and the rest."""
        operands = e.ufl_operands
        if isinstance(e, u.Variable):
            return self._stripped(operands[0])
        if isinstance(e, u.Product) and any(map(self._is_free, operands)):
            free, rest = sorted(operands, key=lambda x: not self._is_free(x))
        elif isinstance(e, u.Division) and self._is_free(operands[1]):
            free, rest = 1 / operands[1], operands[0]
        elif isinstance(e, u.Conditional) and self._is_free(operands[0]):
            zero = [isinstance(x, u.Zero) for x in operands[1:]]
            if not any(zero):
                raise _NoNorm
            free = ufl.conditional(operands[0], *(float(not x) for x in zero))
            rest = operands[1 + zero[0]]
        elif operands:
            return _ONE, e
        else:
            raise _NoNorm
        if (_number(free) or 0) < 0:
            free, self._sign = -free, -self._sign
        factor, core = self._stripped(rest)
        return free * factor, core

    def _polynomial(self, e: Any) -> Polynomial:
        if (number := _number(e)) is not None:
            return {(): number}
        operands = e.ufl_operands
        numbers = [_number(x) for x in operands] if isinstance(e, u.Product | u.Division) else []
        if isinstance(e, u.Variable):
            return self._polynomial(operands[0])
        if isinstance(e, u.Sum):
            found: Any = Counter(self._polynomial(operands[0]))
            found.update(self._polynomial(operands[1]))
            return found
        if isinstance(e, u.Division) and numbers[1]:
            return _product(self._polynomial(operands[0]), {(): 1 / numbers[1]})
        scaled = isinstance(e, u.Product) and numbers != [None, None]
        if not scaled and is_affine(e, self._function) and not _is_square(e):
            return {(e,): 1.0}
        if isinstance(e, u.Product):
            return _product(*map(self._polynomial, operands))
        if _is_square(e):
            return _product(*[self._polynomial(operands[0])] * 2)
        raise _NoNorm


def _unguarded(e: Any) -> Any:
    """A square without what keeps its round-off from being negative."""
    others = [x for x in e.ufl_operands if _number(x) != 0]
    return others[0] if isinstance(e, u.Abs | u.MaxValue) and len(others) == 1 else e


def _is_square(e: Any) -> bool:
    return isinstance(e, u.Power) and _number(e.ufl_operands[1]) == 2


def _product(left: Polynomial, right: Polynomial) -> Polynomial:
    found: Polynomial = {}
    for a, x in left.items():
        for b, y in right.items():
            if len(a + b) > 2:
                raise _NoNorm
            found[a + b] = found.get(a + b, 0.0) + x * y
    return found


def _number(e: Any) -> float | None:
    if isinstance(e, fem.Constant) and not isinstance(e, Parameter) and not e.ufl_shape:
        return float(e.value.real)
    return float(e) if isinstance(e, u.ScalarValue | u.Zero) else None
