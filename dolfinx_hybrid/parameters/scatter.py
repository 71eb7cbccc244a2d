"""The independent Gaussian fields of which random fields are made, and how far each is expanded."""

from collections.abc import Mapping
from functools import cached_property, partial
from numbers import Real
from typing import Any

import numpy as np

from .._checks import positive, whole_number
from .._guards import users_code
from .._parallel import total
from .._typing import Array
from .conditioning import Conditioned
from .correlations import Kernel, Stationary
from .covariance import CorrelationOperator, correlation_operator
from .gaussian import Gaussian, Rest, Truncated, Whole
from .interval_length import Lengths, is_uncertain, lengths_in
from .karhunen_loeve import (
    ALL,
    DEFAULT_TERMS,
    Expansion,
    checked_kernel,
    expand,
    expands_whole,
    shared,
    some_centres,
)
from .region import Domain, inside


class Scatter:
    """One Gaussian field on a domain, expanded as `RandomField` describes. Collective.

    Attributes:
        number: That of the random field which brought it.
        gaussian: The field as analyses draw it.
        realized: The numbers that the user last gave it.
    """

    def __init__(
        self,
        domain: Domain,
        correlation: Any,
        terms: int | None,
        variance: float | None,
        number: int,
        title: str,
    ):
        self.domain, self.correlation = domain, correlation
        self.number, self._title = number, title
        self._shortest = lengths_in(correlation)[0]
        self._conditioned = correlation if isinstance(correlation, Conditioned) else None
        self.kernel = self._conditioned or checked_kernel(domain, self._shortest, title)
        self.gaussian = self._expanded(terms, variance)
        self.realized = np.zeros(self.gaussian.size)

    def _expanded(self, terms: int | None, variance: float | None) -> Gaussian:
        domain, uncertain = self.domain, is_uncertain(self.correlation)
        if variance == 1 and (self._conditioned or not expands_whole(domain, self.kernel)):
            return self._whole(self.correlation)
        self.expansion = self._expansion(terms, variance)
        lengths = (
            Lengths(domain, self.correlation, self.expansion, self._title) if uncertain else None
        )
        return Truncated(domain, self.expansion, lengths)

    def _expansion(self, terms: int | None, variance: float | None) -> Expansion:
        operator = self._operator if self._conditioned else None
        return expand(self.domain, self._shortest, terms, variance, self._title, operator)

    def _whole(self, correlation: Any) -> Whole:
        kernel = correlation if is_uncertain(correlation) else self.kernel
        unit = self._shortest.length if isinstance(self._shortest, Stationary | Conditioned) else 1
        return shared(
            self.domain, correlation, "whole", lambda: Whole(self.domain, kernel, unit, self._title)
        )

    @cached_property
    def expansion(self) -> Expansion:
        """Its eigenpairs, or the leading ones if it is drawn without them. Collective."""
        return self._expansion(min(DEFAULT_TERMS, self.domain.size), None)

    @property
    def truncated(self) -> bool:
        """Whether some of its variance is left out."""
        return self.gaussian.captured < ALL

    def lost_variance(self, gradient: Array) -> float:
        """What the truncation takes from the sum of the cells' values times these. Collective."""
        domain, own = self.domain, slice(self.domain.owned)
        modes, gradient = self.expansion.modes[own], gradient[inside(domain)][own]
        left = gradient - domain.measures[own] * (modes @ total(domain.comm, gradient @ modes))
        return max(float(total(domain.comm, left @ self._operator.apply(left))), 0.0)

    @property
    def _operator(self) -> CorrelationOperator:
        if self._conditioned:
            return self._whole(self._conditioned)
        build = partial(correlation_operator, self.domain, self.kernel, 1)
        return shared(self.domain, self._shortest, "operator", build)

    @cached_property
    def rest(self) -> Rest:
        """What is left out, at the shortest of its lengths. Collective."""
        assert isinstance(self.gaussian, Truncated)
        return Rest(self._whole(self._shortest), self.gaussian, self.domain)


Blend = dict[Scatter, float]  # a Gaussian field, as a weighted sum of independent ones


def check_truncation(terms: Any, variance: Any, title: str) -> None:
    """Refuse faulty values of the two arguments."""
    if terms is not None and variance is not None:
        raise ValueError(f"{title}: give terms or variance, not both.")
    if terms is not None:
        whole_number(terms, f"{title}: terms")
    if variance is not None and positive(variance, f"{title}: variance") > 1:
        raise ValueError(f"{title}: variance is the share to keep, at most 1, not {variance}.")


def explained(others: list[Blend], correlations: list[Any], title: str) -> Blend:
    """The sum of other fields' parts that has these correlations with them at each point."""
    if not all(isinstance(r, Real) and -1 <= float(r) <= 1 for r in correlations):
        raise ValueError(
            f"{title}: correlated_with takes correlations from -1 to 1, not {correlations}."
        )
    parts = list(dict.fromkeys(part for other in others for part in other))
    loadings = np.array([[other.get(part, 0.0) for part in parts] for other in others])
    weights = np.linalg.lstsq(loadings, np.array(correlations, dtype=float))[0]
    if weights @ weights > 1 + 1e-9 or not np.allclose(loadings @ weights, correlations):
        raise ValueError(
            f"{title}: no field has the correlations {correlations} with those others, given "
            "theirs with each other. Their joint matrix must be positive semidefinite."
        )
    return {x: float(w) for x, w in zip(parts, weights, strict=True) if abs(w) > 1e-12}


def left_by(blend: Blend, domain: Domain, correlation: Any, title: str) -> Any:
    """The correlation of what a field adds to a `blend`, to have its own. Collective."""
    for part in blend:
        if isinstance(part.correlation, Conditioned):
            raise ValueError(f"{title}: it cannot be correlated with a field from measurements.")
        if is_uncertain(correlation) or is_uncertain(part.correlation):
            raise ValueError(f"{title}: correlated fields need lengths that are not intervals.")
        if domain.comm.allreduce(int(np.sum(inside(domain) & ~inside(part.domain)))):
            raise ValueError(
                f"{title}: it varies in cells where a field of correlated_with does not. Give it "
                "the same cells, or fewer."
            )
    if all(part.correlation == correlation for part in blend):
        return correlation
    left = _Remainder(checked_kernel(domain, correlation, title), blend)
    points = some_centres(domain)
    with users_code(domain.comm):
        sizes = np.linalg.eigvalsh(left.covariance(points, points))
        if sizes.min(initial=0) < -1e-7 * len(sizes):
            raise ValueError(
                f"{title}: fields whose correlations in space differ so much cannot be so closely "
                "correlated at each point. Make the smoother or longer field first, weaken "
                "correlated_with, or bring the lengths closer."
            )
    return left


def share_left(blend: Mapping[Scatter, float]) -> float:
    """The share of a unit variance that a blend leaves to a part of the field's own."""
    share = 1 - sum(weight**2 for weight in blend.values())
    return share if share > 1e-9 else 0.0


class _Remainder:
    """(C − Σ w² C_k) / (1 − Σ w²), for a correlation C and the parts of a blend."""

    def __init__(self, kernel: Kernel, blend: Blend):
        self._kernel, self._blend = kernel, dict(blend)

    def covariance(self, x: Array, y: Array) -> Array:
        """The numerator."""
        return self._kernel(x, y) - sum(w**2 * part.kernel(x, y) for part, w in self._blend.items())

    def __call__(self, x: Array, y: Array) -> Array:
        return self.covariance(x, y) / share_left(self._blend)
