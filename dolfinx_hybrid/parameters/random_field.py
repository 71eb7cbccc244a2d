"""Random fields: a marginal law in each cell, of a Gaussian field with some correlation."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._checks import one_of
from .._guards import users_code
from .._parallel import limited_threads
from .._typing import Array, Selection
from .base import Parameter
from .cells import Cells
from .escapes import inherited
from .field import Field, TaggedField
from .fitting import statistics_of
from .gaussian import Gaussian, Whole
from .imprecise import source_of
from .interval_length import is_uncertain, length_at
from .marginals import ByMoments, Marginal, Translated
from .readings import Request, readings_of
from .region import Domain, domain_of, inside, padded
from .scatter import Blend, Scatter, check_truncation, explained, left_by, share_left
from .sources import Numbers, Stack


class RandomField(Field):
    """A Gaussian or lognormal random field, with one value in each cell. Collective.

    With g = Σ √λ_k φ_k ξ_k, its Karhunen-Loève expansion, a Gaussian field is mean + std·g. A
    lognormal one is exp(m + s·g), where s² = ln(1 + std²/mean²) and m = ln(mean) − s²/2.

    Args:
        mesh: The mesh.
        mean, std: Those of the field itself, before truncation: each a number, a callable of
            `x`, a UFL expression, a Function, or an `Interval` that holds one unknown number.
        correlation: That of the underlying Gaussian field, such as `Exponential(length)`, or a
            callable of two arrays of points. The length may be an `Interval`.
        distribution: "gaussian" or "lognormal".
        terms: The number of terms to keep.
        variance: The share of the variance to keep, in place of `terms`. 1.0 is the whole field,
            on a mesh of any size. With neither, 95 % is kept, in at most 100 terms.
        name: Its name in results and messages.
        cells: This rank's numbers of the cells in which it varies. Elsewhere it is nominal.
        correlated_with: Other random fields of the mesh, each with the correlation that their g
            has with this one's at every point.

    Attributes:
        terms: The standard normal numbers that it adds to a sample.
        captured_variance: The share of the variance that it holds.

    Example:
        >>> E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(0.5), "lognormal", name="E")
        >>> rho = dh.RandomField(mesh, 7850, 200, dh.Exponential(0.5), correlated_with={E: 0.6})
    """

    _blend: Blend = {}  # noqa: RUF012 (a field by tags has none)

    def __init__(
        self,
        mesh: Any,
        mean: Any,
        std: Any,
        correlation: Any,
        distribution: str = "gaussian",
        terms: int | None = None,
        variance: float | None = None,
        name: str | None = None,
        *,
        cells: Any = None,
        correlated_with: Mapping["RandomField", float] | None = None,
    ):
        super().__init__(mesh, name, "RandomField")
        self.distribution = distribution
        domain = domain_of(self.cells, cells, self.title)
        self._marginal: Marginal = ByMoments(
            self.cells, inside(domain), mean, std, distribution, self.title
        )
        self._expand(domain, correlation, terms, variance, correlated_with)
        self.frozen = inherited(self, mean, std)
        self.reset()

    def _expand(
        self,
        domain: Domain,
        correlation: Any,
        terms: int | None,
        variance: float | None,
        others: Any,
    ) -> None:
        check_truncation(terms, variance, self.title)
        self.correlation, self.spatial, self.terms = correlation, True, 0
        with self._expanding():
            self._blend = self._explained_by(others) if others is not None else {}
            left = left_by(self._blend, domain, correlation, self.title)
            if share := share_left(self._blend):
                own = Scatter(domain, left, terms, variance, self.number, self.title)
                self._blend[own], self.terms = share**0.5, own.gaussian.size
        self._be_made_of({x.number: (w, x.gaussian) for x, w in self._blend.items()})
        self.captured_variance = sum(w**2 * x.captured for w, x in self._parts.values())
        # The position of an uncertain length is the last column of `t`.
        self._uncertain = is_uncertain(correlation)
        self.interval_size = self._marginal.interval_size + self._uncertain
        self.increasing = self._marginal.increasing and not self._uncertain

    @contextmanager
    def _expanding(self) -> Iterator[None]:
        start = time.perf_counter()
        with limited_threads(), PETSc.Log.Stage("hybrid expansion"):
            yield
        self.seconds = time.perf_counter() - start

    def _explained_by(self, others: Any) -> Blend:
        if not isinstance(others, Mapping) or not all(
            isinstance(x, RandomField) and x._blend and x.cells is self.cells for x in others
        ):
            raise TypeError(
                f"{self.title}: correlated_with must be a dict such as {{E: 0.6}}, of random "
                "fields that have a correlation on this mesh."
            )
        blends = [x._blend for x in others]
        return explained(blends, list(others.values()), self.title) if others else {}

    def _be_made_of(self, parts: dict[int, tuple[float, Gaussian]]) -> None:
        self._parts = parts
        self.random_size = sum(self.random_parts.values())

    @staticmethod
    def from_distribution(
        mesh: Any,
        marginal: Any,
        correlation: Any,
        terms: int | None = None,
        variance: float | None = None,
        name: str | None = None,
        *,
        cells: Any = None,
        correlated_with: Mapping["RandomField", float] | None = None,
    ) -> "RandomField":
        """The field F⁻¹(Φ(g)), for a continuous chaospy or scipy `marginal` F. Collective.

        The other arguments are those of `RandomField`. Truncation narrows the marginal.
        """
        field = RandomField.__new__(RandomField, mesh)  # type: ignore[call-arg]
        Field.__init__(field, mesh, name, "RandomField")
        field.distribution = marginal
        domain = domain_of(field.cells, cells, field.title)
        with users_code(mesh.comm):
            field._marginal = Translated(field.cells, inside(domain), marginal, field.title)
        field._expand(domain, correlation, terms, variance, correlated_with)
        field.frozen = inherited(field)
        field.reset()
        return field

    @staticmethod
    def by_tag(mesh: Any, tags: Any, distribution: Any, name: str | None = None) -> "RandomField":
        """One independent random number for each cell tag: a member, a region. Collective.

        `distribution` is one distribution as `RandomVariable` takes, or a dict of them by tag.
        """
        return _TaggedRandomField(mesh, tags, distribution, name)

    @staticmethod
    def from_measurements(
        mesh: Any,
        source: Any = None,
        values: Any = None,
        *,
        distribution: str = "gaussian",
        terms: int | None = None,
        variance: float | None = None,
        name: str | None = None,
        column: str | int | None = None,
        coordinates: Sequence[str | int] | None = None,
        scale: float | Sequence[float] = 1,
        missing: Iterable[float | str] = (),
        decimal: str | None = None,
        sheet: str | int | None = None,
        points: Any = None,
    ) -> "RandomField":
        """A field with the statistics of some readings, conditioned on them. Collective.

        The readings are given as for `IntervalField.from_measurements`. `.measured` has the
        estimated `mean`, `std` and `length`, for a lognormal field those of its logarithm.
        Readings pin the long waves down, so by default nothing of the rest is truncated.
        """
        cells, title = Cells.of(mesh), f"RandomField {name or 'from measurements'!r}"
        one_of(distribution, ("gaussian", "lognormal"), f"{title}: distribution")
        request = Request(
            source, values, points, column, coordinates, scale, missing, decimal, sheet
        )
        readings = readings_of(cells, request, title)
        if distribution == "lognormal":
            if (count := np.sum(readings.values <= 0)) > 0:
                raise ValueError(
                    f"{title}: a lognormal field needs positive readings, but {count} are not, "
                    f"down to {readings.values.min():g}. Codes for a gap go in missing=."
                )
            readings = replace(readings, values=np.log(readings.values), logarithms=True)
        measured = statistics_of(cells, readings, title)
        mean, std = measured.conditioned(cells.centres)
        if distribution == "lognormal":
            mean = np.exp(mean + std**2 / 2)
            std = mean * np.sqrt(np.expm1(std**2))
        moments = cells.function(mean, "mean"), cells.function(std, "std")
        if terms is None and variance is None:
            variance = 1.0
        field = RandomField(mesh, *moments, measured.left, distribution, terms, variance, name)
        field.measured, field.correlation = measured, measured.correlation()
        return field

    @property
    def _own(self) -> Scatter:
        if not self._blend:
            raise AttributeError(f"{self.title} has no expansion.")
        return list(self._blend)[-1]

    @property
    def eigenvalues(self) -> Array:
        """The λ_k that were kept. All of them would sum to the measure of the cells that vary.

        A whole field that is drawn without them works out the first 100 when asked, collectively.
        """
        return self._own.expansion.eigenvalues.copy()

    @property
    def modes(self) -> Sequence[Any]:
        """Their φ_k as Functions, orthonormal over the domain. Taking one is collective."""
        return _Modes(self, self._own)

    def realize(self, xi: Any) -> "RandomField":
        """Take the values for one standard normal number a term, and return the field.

        A field of `correlated_with` counts with the numbers that it was last given.
        """
        xi = np.asarray(xi, dtype=float)
        size = self.terms if self._blend else self.random_size
        if xi.shape != (size,) or not np.isfinite(xi).all():
            raise ValueError(
                f"{self.title}: realize takes {size} finite numbers, one for each term, but got "
                f"shape {xi.shape}."
            )
        if self._blend:
            if size:
                self._own.realized = xi.copy()
            xi = np.concatenate([part.realized for part in self._blend])
        self.assign(self.values(xi[None], np.full((1, self.interval_size), 0.5))[0])
        self.chosen = True
        return self

    @property
    def random_parts(self) -> dict[int, int]:
        return {number: part.size for number, (_, part) in self._parts.items()}

    def _each(self, xi: Array) -> Iterator[tuple[float, Gaussian, Array]]:
        """Each part's weight, the part, and its columns of some samples."""
        start = 0
        for weight, part in self._parts.values():
            yield weight, part, xi[:, start : start + part.size]
            start += part.size

    def _gaussian(
        self, xi: Array, t: Array, at: Selection = slice(None), derivative: int = 0
    ) -> Array:
        s = t[:, -1] if self._uncertain else np.zeros(1)
        found = [(w, part.values(own, s, at, derivative)) for w, part, own in self._each(xi)]
        return (
            found[0][1] if found[0][0] == len(found) == 1 else np.sum([w * g for w, g in found], 0)
        )

    def values(self, xi: Array | None, t: Array, at: Selection = slice(None)) -> Array:
        return self._marginal.values(None if xi is None else self._gaussian(xi, t, at), t, at)

    def pullback(self, xi: Array | None, t: Array, gradient: Array) -> Array:
        g = None if xi is None else self._gaussian(xi, t)
        found = self._marginal.pullback(g, t, gradient)
        if self._uncertain and xi is not None and g is not None:
            moved = self._marginal.slopes(g, t) * self._gaussian(xi, t, derivative=1)
            found.append(np.sum(gradient * moved, axis=1))
        elif self._uncertain:
            found.append(np.zeros(len(gradient)))
        return np.column_stack(found)

    def pullback_random(self, xi: Array, t: Array, gradient: Array) -> Array:
        by_g = gradient * self._marginal.slopes(self._gaussian(xi, t), t)
        s = t[:, -1] if self._uncertain else np.zeros(1)
        return np.hstack([w * part.transposed(by_g, s) for w, part in self._parts.values()])

    def standardised(self) -> Parameter:
        """A field of another marginal is taken as a Gaussian one of the same moments and g."""
        view = copy(self)
        view._marginal = self._marginal.standardised()
        return view

    @property
    def truncated(self) -> bool:
        return any(part.truncated for part in self._blend)

    def completed(self) -> Parameter:
        view = copy(self)
        with limited_threads():
            rests = {-x.number: (w, x.rest) for x, w in self._blend.items() if x.truncated}
        view._be_made_of(self._parts | rests)
        return view

    def lost(self, xi: Array, t: Array, gradient: Array) -> tuple[Array, dict[Any, Array]]:
        """The shift is that of a harmonic mean, as of layers in series."""
        g = self._gaussian(xi, t)
        (values,), (slopes,) = self._marginal.values(g, t), self._marginal.slopes(g, t)
        cov = slopes / (np.maximum(np.abs(values), slopes) + 1e-300)
        by_g = gradient * slopes
        shifts = by_g * cov * (1 - self.captured_variance) / 2
        return shifts, {x: w * by_g for x, w in self._blend.items() if x.truncated}

    def named(self, t: Array) -> Any:
        found = {"length": length_at(self.correlation.length, t[-1])} if self._uncertain else {}
        return found | self._marginal.named(t)

    def limits(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        if xi is None:
            return self._marginal.enclosed(None, at)
        positions = np.linspace(0, 1, 9 if self._uncertain else 1)
        g = [self._gaussian(xi, np.full((1, 1), s), at) for s in positions]
        return self._marginal.enclosed((np.min(g, axis=0), np.max(g, axis=0)), at)

    def envelope(self, xi: Array | None, at: Selection = slice(None)) -> tuple[Array, Array]:
        each = [] if xi is None else [(w, part.reach(own, at)) for w, part, own in self._each(xi)]
        if not each or any(ends is None for _, ends in each):
            return super().envelope(xi, at)
        least, greatest = np.sum([np.sort(w * np.array(ends), axis=0) for w, ends in each], axis=0)
        return self._marginal.enclosed((least, greatest), at)

    def describe(self) -> str | None:
        own = self._own.gaussian
        if isinstance(own, Whole) and not self.truncated:
            return f"{self.title}: {own.describe()}"
        share = self.captured_variance
        return f"{self.title}: {self.random_size} terms capture {share:.1%} of the variance."


class _Modes(Sequence[Any]):
    """Functions made on request: each holds MPI communicators, of which there are few."""

    def __init__(self, field: RandomField, scatter: Scatter):
        self._field, self._domain = field, scatter.domain
        self._modes = scatter.expansion.modes

    def __len__(self) -> int:
        return self._modes.shape[1]

    def __getitem__(self, index: Any) -> Any:
        k, field = range(len(self))[index], self._field
        if isinstance(k, range):
            return [self[i] for i in k]
        values = padded(self._domain, self._modes[:, k])
        return field.cells.function(values, f"{field.name} mode {k + 1}")


class _TaggedRandomField(TaggedField, RandomField):
    def __init__(self, mesh: Any, tags: Any, distribution: Any, name: str | None):
        Field.__init__(self, mesh, name, "RandomField")
        places = self._read_tags(tags)
        given = self._for_each_tag(distribution, "distribution")
        sources: dict[int, Numbers] = {}
        for tag, one in zip(self.tags, given, strict=True):
            if id(one) not in sources:
                sources[id(one)] = source_of(one, f"{self.title}, tag {tag}")
            if sources[id(one)].entries != 1:
                raise ValueError(f"{self.title}: the distribution of tag {tag} must be scalar.")
        self.distribution, self.captured_variance = distribution, 1.0
        self._draw_on(Stack([sources[id(one)] for one in given]), places)
        self.frozen = inherited(self)
