"""Split a UFL form into Σ θ_q(parameters) · a_q, where no a_q holds a parameter."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes as u

from .._compat import with_operands
from ..parameters.base import Parameter
from ..parameters.followers import terminals_in
from . import formulas as f
from .formulas import Formula, Leaf, Monomial
from .quadrature import with_its_quadrature

Parts = dict[Monomial, Any]

_MOST_TERMS = 2000


class NotSeparable(Exception):
    """The form has no such split. The message says why."""


def parameters_in(*forms: Any) -> list[Parameter]:
    """The parameters that stand in some forms or expressions, or behind their followers."""
    found = (x for x in terminals_in(*forms) if isinstance(x, Parameter))
    return sorted(found, key=lambda p: p.number)


def separate(form: Any) -> dict[Monomial, list[Any]]:
    """The integrals of each a_q by its θ_q, with the quadrature that the whole form gets."""
    splitter = _Splitter()
    terms: dict[Monomial, list[Any]] = {}
    for integral in with_its_quadrature(form).integrals():
        for monomial, integrand in splitter.split(integral.integrand()).items():
            terms.setdefault(monomial, []).append(integral.reconstruct(integrand))
    return terms


class _Splitter:
    """Rewrites an expression as {monomial: expression without parameters}, from the leaves up."""

    def __init__(self) -> None:
        self._known: dict[Any, Parts] = {}
        self._uncertain: dict[Any, bool] = {}

    def uncertain(self, e: Any) -> bool:
        if e not in self._uncertain:
            holds = isinstance(e, Parameter) or any(map(self.uncertain, e.ufl_operands))
            self._uncertain[e] = holds
        return self._uncertain[e]

    def split(self, e: Any) -> Parts:
        if not self.uncertain(e):
            return {(): e}
        if e not in self._known:
            self._known[e] = self._split(e)
            if len(self._known[e]) > _MOST_TERMS:
                raise NotSeparable(f"it splits into more than {_MOST_TERMS} terms")
        return self._known[e]

    def _split(self, e: Any) -> Parts:
        operands = e.ufl_operands
        if isinstance(e, Parameter):
            return _components(e)
        if isinstance(e, u.Variable):
            return self.split(operands[0])
        if (
            isinstance(e, u.Indexed)
            and isinstance(operands[0], Parameter)
            and not e.ufl_free_indices
        ):
            return {((_formula(e), 1.0),): ufl.as_ufl(1.0)}
        if isinstance(e, u.Indexed | u.ComponentTensor | u.IndexSum):
            return _mapped(self.split(operands[0]), lambda a: with_operands(e, a, operands[1]))
        if isinstance(e, u.Restricted):
            side = int(e.side() == "-")
            parts = self.split(operands[0]).items()
            return _collected((_restricted(m, side), a(e.side())) for m, a in parts)
        if isinstance(e, u.Sum):
            return _collected(pair for operand in operands for pair in self.split(operand).items())
        if isinstance(e, u.ListTensor):
            return self._linear(operands, u.ListTensor)
        if isinstance(e, u.Product):
            return _product(*map(self.split, operands))
        if isinstance(e, u.Division):
            return _product(self.split(operands[0]), self._power(operands[1], -1.0))
        if isinstance(e, u.Power) and isinstance(operands[1], u.ScalarValue):
            return self._power(operands[0], float(operands[1]))
        if isinstance(e, u.Sqrt):
            return self._power(operands[0], 0.5)
        if isinstance(e, u.Conditional) and not self.uncertain(operands[0]):
            return self._linear(operands[1:], lambda *ab: u.Conditional(operands[0], *ab))
        return {((_formula(e), 1.0),): ufl.as_ufl(1.0)}

    def _linear(self, operands: Any, build: Callable[..., Any]) -> Parts:
        """Split an operator that is linear in its operands taken together."""
        parts = [self.split(operand) for operand in operands]
        zeros = [u.Zero(a.ufl_shape, a.ufl_free_indices, a.ufl_index_dimensions) for a in operands]
        return _collected(
            (m, build(*(part.get(m, zero) for part, zero in zip(parts, zeros, strict=True))))
            for m in dict.fromkeys(m for part in parts for m in part)
        )

    def _power(self, base: Any, exponent: float) -> Parts:
        parts = self.split(base)
        # A root of a product is the product of the roots only if no even power hides a sign.
        if len(parts) == 1:
            ((factors, rest),) = parts.items()
            if exponent.is_integer() or all(n % 2 for _, n in factors):
                raised = 1 / rest if exponent == -1 else rest**exponent
                return {f.monomial((b, n * exponent) for b, n in factors): raised}
        try:
            return {((_formula(base), exponent),): ufl.as_ufl(1.0)}
        except NotSeparable:
            if not (exponent.is_integer() and exponent > 0):
                raise
            return functools.reduce(_product, [parts] * int(exponent))


def _components(p: Any) -> Parts:
    units = np.eye(int(np.prod(p.ufl_shape))).reshape(-1, *p.ufl_shape)
    return {
        ((Leaf(p, i), 1.0),): ufl.as_tensor(unit.tolist()) if p.ufl_shape else ufl.as_ufl(1.0)
        for i, unit in enumerate(units)
    }


def _collected(pairs: Any) -> Parts:
    parts: Parts = {}
    for monomial, e in pairs:
        if not isinstance(e, u.Zero):
            parts[monomial] = u.Sum(parts[monomial], e) if monomial in parts else e
    return parts


def _mapped(parts: Parts, function: Callable[[Any], Any]) -> Parts:
    return _collected((monomial, function(e)) for monomial, e in parts.items())


def _product(left: Parts, right: Parts) -> Parts:
    return _collected(
        (f.monomial(m + n), u.Product(a, b)) for m, a in left.items() for n, b in right.items()
    )


def _on_side(formula: Formula, side: int) -> Formula:
    return f.with_sides(formula, lambda leaf: side if is_field(leaf) else None)


def _restricted(factors: Monomial, side: int) -> Monomial:
    return f.monomial((_on_side(base, side), exponent) for base, exponent in factors)


def is_field(leaf: Leaf) -> bool:
    """Whether a leaf has a value for each cell."""
    return isinstance(leaf.source, fem.Function)


def _raised(a: Formula, b: Formula) -> Formula:
    return (
        f.power(a, b) if isinstance(b, float) else f.call(np.exp, f.multiply(b, f.call(np.log, a)))
    )


def _where(condition: Formula, a: Formula, b: Formula) -> Formula:
    return f.add(f.multiply(condition, a), f.multiply(f.subtract(1.0, condition), b))


_FUNCTIONS = {
    u.Abs: np.absolute,
    u.Atan: np.arctan,
    u.Cos: np.cos,
    u.Erf: special.erf,
    u.Exp: np.exp,
    u.Ln: np.log,
    u.MaxValue: np.maximum,
    u.MinValue: np.minimum,
    u.Sin: np.sin,
    u.Tanh: np.tanh,
}
_OPERATORS: dict[Any, Callable[..., Formula]] = {
    **{kind: functools.partial(f.call, function) for kind, function in _FUNCTIONS.items()},
    u.Sum: f.add,
    u.Product: f.multiply,
    u.Division: lambda a, b: f.multiply(a, f.power(b, -1)),
    u.Power: _raised,
    u.Sqrt: lambda a: f.power(a, 0.5),
    u.Tan: lambda a: f.multiply(f.call(np.sin, a), f.power(f.call(np.cos, a), -1)),
    u.Conditional: _where,
    u.GT: lambda a, b: f.step(f.subtract(a, b)),
    u.LT: lambda a, b: f.step(f.subtract(b, a)),
    u.GE: lambda a, b: f.subtract(1.0, f.step(f.subtract(b, a))),
    u.LE: lambda a, b: f.subtract(1.0, f.step(f.subtract(a, b))),
    u.PositiveRestricted: lambda a: _on_side(a, 0),
    u.NegativeRestricted: lambda a: _on_side(a, 1),
}


def _formula(e: Any) -> Formula:
    """Translate a scalar expression of data that is constant in each cell."""
    if isinstance(e, u.ScalarValue | u.Zero):
        return float(e)
    if isinstance(e, u.Variable):
        return _formula(e.ufl_operands[0])
    if isinstance(e, fem.Constant):
        return Leaf(e)
    if isinstance(e, fem.Function) and e.ufl_element().dim == 1 and e.is_cellwise_constant():
        return Leaf(e)
    if isinstance(e, u.Indexed) and not e.ufl_free_indices:
        whole, index = e.ufl_operands[0], tuple(map(int, e.ufl_operands[1]))
        if isinstance(whole, fem.Constant):
            return Leaf(whole, int(np.ravel_multi_index(index, whole.ufl_shape)))
    if type(e) not in _OPERATORS:
        raise NotSeparable(
            f"a nonlinear function of a parameter involves UFL's {type(e).__name__}, which may "
            "vary inside a cell"
        )
    return _OPERATORS[type(e)](*map(_formula, e.ufl_operands))
