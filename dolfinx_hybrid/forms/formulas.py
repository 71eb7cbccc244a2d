"""Scalar formulas of parameters, to evaluate on arrays or ranges and to differentiate.

A formula is a number, a `Leaf` or a `Call`. A monomial is a product of powers of formulas.
"""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from .interval_arithmetic import impulse


@dataclass(frozen=True)
class Leaf:
    """A component of a Constant, or a Function with one value a cell on one side of a facet."""

    source: Any
    component: int = 0
    side: int | None = None

    def __repr__(self) -> str:  # orders leaves alike on all ranks
        return f"{type(self.source).__name__}{self.source.count():012}[{self.component}]{self.side}"


@dataclass(frozen=True)
class Call:
    """A numpy function or a `Polynomial` of formulas. `numpy.power` has a number as exponent."""

    function: Any
    operands: tuple["Formula", ...]

    def __repr__(self) -> str:
        return f"{self.function.__name__}{self.operands}"


Formula = float | Leaf | Call
Monomial = tuple[tuple[Formula, float], ...]


def call(function: Any, *operands: Formula) -> Formula:
    """Apply a function, at once if all operands are numbers."""
    if all(isinstance(operand, float) for operand in operands):
        return float(function(*operands))
    return Call(function, operands)


def add(*terms: Formula) -> Formula:
    """The sum of formulas."""
    return functools.reduce(functools.partial(call, np.add), [t for t in terms if t != 0] or [0.0])


def multiply(*factors: Formula) -> Formula:
    """The product of formulas."""
    kept = [0.0] if 0 in factors else [factor for factor in factors if factor != 1] or [1.0]
    return functools.reduce(functools.partial(call, np.multiply), kept)


def power(base: Formula, exponent: float) -> Formula:
    """A formula to a fixed power."""
    return (
        1.0 if exponent == 0 else base if exponent == 1 else call(np.power, base, float(exponent))
    )


def subtract(a: Formula, b: Formula) -> Formula:
    """a − b."""
    return add(a, multiply(-1.0, b))


def step(x: Formula) -> Formula:
    """1 where x > 0, else 0."""
    return call(np.maximum, call(np.sign, x), 0.0)


def _share(x: Formula) -> Formula:
    return multiply(0.5, add(1.0, call(np.sign, x)))


# The derivatives of each function by each of its operands.
_SLOPES: dict[Any, Callable[..., tuple[Formula, ...]]] = {
    np.add: lambda a, b: (1.0, 1.0),
    np.multiply: lambda a, b: (b, a),
    np.power: lambda a, n: (multiply(n, power(a, n - 1)), 0.0),
    np.maximum: lambda a, b: (_share(subtract(a, b)), _share(subtract(b, a))),
    np.minimum: lambda a, b: (_share(subtract(b, a)), _share(subtract(a, b))),
    np.absolute: lambda a: (call(np.sign, a),),
    np.sign: lambda a: (call(impulse, a),),
    impulse: lambda a: (call(impulse, a),),
    np.exp: lambda a: (call(np.exp, a),),
    np.log: lambda a: (power(a, -1),),
    np.sin: lambda a: (call(np.cos, a),),
    np.cos: lambda a: (multiply(-1.0, call(np.sin, a)),),
    np.tanh: lambda a: (subtract(1.0, power(call(np.tanh, a), 2)),),
    np.arctan: lambda a: (power(add(1.0, power(a, 2)), -1),),
    special.erf: lambda a: (multiply(2 / np.pi**0.5, call(np.exp, multiply(-1.0, a, a))),),
}


def derivative(formula: Formula, by: Callable[[Leaf], bool]) -> Formula:
    """The derivative for a common change of the leaves that `by` accepts."""
    if not isinstance(formula, Call):
        return float(isinstance(formula, Leaf) and by(formula))
    slopes = (_SLOPES.get(formula.function) or formula.function.slopes)(*formula.operands)
    inner = (derivative(operand, by) for operand in formula.operands)
    return add(*map(multiply, slopes, inner))


def evaluate(formula: Formula, lookup: Callable[[Leaf], Any]) -> Any:
    """The value of a formula, given those of its leaves. It is NaN where it has none."""
    with np.errstate(all="ignore"):
        return _value(formula, {leaf: lookup(leaf) for leaf in leaves(formula)})


def _value(formula: Formula, known: dict[Leaf, Any]) -> Any:
    if isinstance(formula, Call):
        return formula.function(*(_value(operand, known) for operand in formula.operands))
    return known[formula] if isinstance(formula, Leaf) else formula


def leaves(formula: Formula) -> list[Leaf]:
    """The distinct leaves of a formula, in the order of their appearance."""
    if isinstance(formula, Call):
        return list(dict.fromkeys(leaf for part in formula.operands for leaf in leaves(part)))
    return [formula] if isinstance(formula, Leaf) else []


def with_sides(formula: Formula, side: Callable[[Leaf], int | None]) -> Formula:
    """The formula with each leaf moved to the given side."""
    if isinstance(formula, Call):
        return Call(formula.function, tuple(with_sides(part, side) for part in formula.operands))
    if isinstance(formula, Leaf):
        return Leaf(formula.source, formula.component, side(formula))
    return formula


def monomial(factors: Iterable[tuple[Formula, float]]) -> Monomial:
    """Collect equal factors and sort them, so that equal products are equal."""
    exponents: dict[Formula, float] = {}
    for base, exponent in factors:
        exponents[base] = exponents.get(base, 0.0) + exponent
    return tuple(sorted(((b, e) for b, e in exponents.items() if e), key=lambda f: repr(f[0])))


def product(factors: Monomial) -> Formula:
    """A monomial as a formula."""
    return multiply(*(power(base, exponent) for base, exponent in factors))
