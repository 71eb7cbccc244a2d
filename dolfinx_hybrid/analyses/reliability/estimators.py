"""Estimates of P(margin < 0) in standard normal space, each to a coefficient of variation."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ..._parallel import chunks
from ..._typing import Array
from .mixture import Mixture, explored, fitted
from .subset import LONG, Chains, Estimate, Margin, unseen

_REFITS = 4
_SPREADS = (1, 2, 3)  # in standard deviations
_HELD = 2**25  # numbers in one set of long samples
_PLANES = 16
_ALIGNED = 0.5  # the mean cosine between gradients that stand for one mode of failure
_SETTLING_STEPS = 40  # that take a failure from far out to where failures are likely


@dataclass
class Estimator:
    """The methods, for one margin.

    Attributes:
        rough, checked: The margin of rows of samples: for exploring, and for what is counted.
        size: The number of random numbers in a sample.
        cov: The coefficient of variation to reach.
        budget: The number of samples after which a method stops short of that.
        room: Refuses work of so many doubles, given with what it is, if they do not fit.
        slopes: The margin's gradients, if they are cheap.
    """

    rough: Margin
    checked: Margin
    size: int
    cov: float
    budget: int
    generator: np.random.Generator
    room: Callable[[float, str], None] = lambda numbers, what: None
    slopes: Margin | None = None

    def sampling(self) -> Estimate:
        """Plain sampling."""
        used, count, wanted = 0, 0, min(1000, self.budget)
        failed: list[Array] = []
        while used < wanted:
            for part in chunks(wanted - used, self.size, 2**23):
                x = self.generator.standard_normal((part.stop - part.start, self.size))
                own = x[self.checked(x) < 0]
                kept = own[: min(2000, max(_HELD // self.size - count, 0))]
                failed, count = [*failed, kept], count + len(own)
            used, p = wanted, count / wanted
            needed = (1 - p) / (p * self.cov**2) if count > 20 else 5 * used
            wanted = used if needed <= used else min(self.budget, int(1.1 * needed))
        if not count:
            return Estimate(unseen(used), 0.0, x[:200], "sampling", False, used)
        return Estimate(
            p, np.sqrt(max(p * (1 - p), 1 / used) / used), np.vstack(failed), "sampling"
        )

    def subset(self, pilot: Estimate | None = None) -> Estimate:
        """Subset simulation, run again with as many samples as a small run shows to be needed."""
        chains, count = Chains(self.rough, self.generator), self._explorers
        found = pilot or chains.run(count, self.size)
        if not found.seen:
            return self._off_the_path(found)
        most = self.budget // (1 - int(np.log(found.probability) / np.log(8)))
        self.checked(found.points[:256])  # which makes a reduced model accurate near the limit
        if self.size > LONG:
            return self._repeated(chains, found, most // count)
        while found.seen and found.cov > self.cov and count < most:
            count = min(most, int(1.15 * count * (found.cov / self.cov) ** 2))
            self.room(
                5.0 * count * (self.size + 3), f"Subset simulation with {count} samples a level"
            )
            found = chains.run(count, self.size)
            self.checked(found.points[:256])
        return found

    def _repeated(self, chains: Chains, found: Estimate, most: int) -> Estimate:
        """The mean of independent small runs, where a large one would not fit in memory."""
        probabilities, errors = [found.probability], [found.error]
        while found.cov > self.cov and len(errors) < most:
            more = chains.run(self._explorers, self.size)
            self.checked(more.points[:256])
            probabilities.append(more.probability * more.seen)
            errors.append(more.error)
            mean, error = np.mean(probabilities), np.linalg.norm(errors) / len(errors)
            found = replace(found, probability=float(mean), error=float(error))
        return found

    @property
    def _explorers(self) -> int:
        if self.size > LONG:
            return 8 * int(np.clip(_HELD // self.size // 8, 40, 160))
        return 8 * (80 if self.size <= 3 else 160 + self.size // 2)

    @property
    def _most_rows(self) -> int:
        return max(_HELD // self.size, 100)

    def auto(self) -> Estimate:
        """Importance sampling, or whichever other method is seen to serve better."""
        return self.importance(fall_back=True)

    def importance(self, fall_back: bool = False) -> Estimate:
        """Importance sampling about the failures that a small subset simulation finds."""
        chains = Chains(self.rough, self.generator)
        pilot = chains.run(self._explorers, self.size)
        if not pilot.seen:
            return self._off_the_path(pilot)
        if pilot.probability > 0.15:
            return self.sampling()
        if self.size > LONG:
            return self._along_slopes(pilot, fall_back)
        x, g = pilot.points[:: -(-len(pilot.points) // 150)], -1.0
        points = [pilot.points]
        for _ in range(4):  # the last level's samples are few and alike, so let them spread
            x = chains.move(x, np.full(len(x), g), -1e-300)[0]
            points.append(x)
        x = np.vstack(points)
        surrounds = self._surrounds(x)
        if surrounds and fall_back:
            return self.subset(pilot)
        seen, margins = (np.concatenate(part) for part in zip(*chains.visited, strict=True))
        solved = np.isfinite(margins)
        mixture = explored(x, seen[solved], margins[solved], self.generator)
        if surrounds:
            mixture = mixture.joined(Mixture.around(x), 0.7)
        return self._unless_doubtful(self._with_hidden(mixture, pilot), pilot, fall_back)

    def _along_slopes(self, pilot: Estimate, fall_back: bool) -> Estimate:
        """Sample about the points nearest the origin on the tangent planes of some failures."""
        if self.slopes is None and not fall_back:
            raise ValueError(
                f"Importance sampling in {self.size} random numbers needs a problem with "
                "gradients. Use method='auto'."
            )
        if self.slopes is None:
            return self._plainly(pilot)
        x = pilot.points[:: -(-len(pilot.points) // _PLANES)]
        slopes = self.slopes(x)
        normals = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300)
        # Their mean is free of the roughness that each has from its own sample.
        mean = normals.mean(axis=0)
        if mean @ mean > _ALIGNED:
            normals = mean[None] / np.linalg.norm(mean)
        elif fall_back:
            return self._plainly(pilot)
        centres = normals * np.mean(np.sum(x * normals, axis=1))
        mixture = Mixture.about(centres, np.ones(len(centres)))
        return self._unless_doubtful(mixture, pilot, fall_back)

    def _plainly(self, pilot: Estimate) -> Estimate:
        """By subset simulation, unless plain samples cost less."""
        levels = 1 - np.log(pilot.probability) / np.log(8)
        cheaper = 1 / pilot.probability < self._explorers * levels * pilot.cov**2
        return self.sampling() if cheaper else self.subset(pilot)

    def _unless_doubtful(self, mixture: Mixture, pilot: Estimate, fall_back: bool) -> Estimate:
        limit = self.budget
        if fall_back:
            levels = 1 - np.log(pilot.probability) / np.log(8)
            limit = min(
                limit, int(self._explorers * levels * (max(pilot.cov, 0.3) / self.cov) ** 2)
            )
        found = self._weighted(mixture, limit, fall_back)
        # Weights that miss a region look fine by themselves, and only the pilot can tell.
        missed = np.log(pilot.probability / found.probability) > 1 + 4 * pilot.cov
        doubtful = found.cov > self.cov or not found.seen or missed
        return self.subset(pilot) if fall_back and doubtful and limit < self.budget else found

    def _surrounds(self, failures: Array) -> bool:
        """Whether failure lies all around the mean, which a few normal components cannot cover.

        Then the sum and the difference of two failures, scaled to their distance, both fail.
        """
        if self.size < 4:
            return False
        first, second = failures[np.random.default_rng(0).integers(len(failures), size=(2, 100))]
        x = np.vstack([first + second, first - second]) * 1.1 / np.sqrt(2)
        return bool(np.mean((self.rough(x) < 0).reshape(2, -1).all(axis=0)) > 0.15)

    def _off_the_path(self, pilot: Estimate) -> Estimate:
        """Where following the margin down led to no failure, look for one that it gives no hint of.

        Plain samples give the limit that holds for any model. Wider ones reach further out.
        """
        self.checked(pilot.points)
        count = min(self.budget, 8 * self._explorers)
        for spread in _SPREADS if self.size <= LONG else (1,):
            try:
                x = self._failures_among(count if spread == 1 else count // 4, spread)
            except (ValueError, RuntimeError):
                if spread == 1:
                    raise
                break  # no sample is lost: these lie where the model need not be valid
            if len(x) and self.size > LONG:  # no density can be fitted to them
                return self.sampling()
            if len(x):
                x = np.resize(x, (150, self.size))
                chains = Chains(self.rough, self.generator)
                for _ in range(_SETTLING_STEPS):
                    x = chains.move(x, np.full(len(x), -1.0), -1e-300)[0]
                mixture = fitted(x, np.ones(len(x)), 60, self.generator)
                return self._weighted(mixture, self.budget, False)
        return replace(pilot, safe_samples=pilot.safe_samples + count)

    def _failures_among(self, count: int, spread: float) -> Array:
        found = []
        for part in chunks(count, 1, self._most_rows):
            x = spread * self.generator.standard_normal((part.stop - part.start, self.size))
            found.append(x[self.rough(x) < 0][:150])
        return np.vstack(found)

    def _with_hidden(self, mixture: Mixture, pilot: Estimate) -> Mixture:
        """Probe a sphere just past the limit for failures that a steep margin hid so far."""
        axes, index = np.eye(self.size), -special.ndtri(pilot.probability)
        spread = self.generator.standard_normal((40 * self.size * (self.size <= 6), self.size))
        x = np.vstack(
            [axes, -axes, -mixture.axes, spread / np.linalg.norm(spread, axis=1, keepdims=True)]
        )
        x = np.unique(x.round(9), axis=0) * (index + 1.2)
        x = x[self.rough(x) < 0] * (index + 0.6) / (index + 1.2)
        centres: list[Array] = []
        for point in x[mixture.log_weights(x) > np.log(30 * pilot.probability)]:
            if all(np.linalg.norm(point - other) > 1.5 for other in centres):
                centres.append(point)
        if not centres:
            return mixture
        return mixture.joined(Mixture.about(np.array(centres), np.ones(len(centres))), 0.3)

    def _weighted(self, mixture: Mixture, limit: int, may_give_up: bool) -> Estimate:
        """Sample a mixture until the error is small. While its weights are poor, fit it anew."""
        pool: list[tuple[Array, Array]] = []
        terms, count, used = np.zeros(0), min(1000, limit, self._most_rows), 0
        refits = _REFITS if self.size > LONG else 0
        while True:
            x = mixture.draw(count, self.generator)
            weights = np.exp(mixture.log_weights(x)) * (self.checked(x) < 0)
            terms, used = np.r_[terms, weights], used + count
            pool = [*pool[-3:], (x[weights > 0][:3000], weights[weights > 0][:3000])]
            if not terms.any():
                return Estimate(unseen(len(terms)), 0.0, x[:200], "importance sampling", seen=False)
            scatter = np.std(terms / terms.mean())
            points, own = (np.concatenate(parts) for parts in zip(*pool, strict=True))
            chosen = points[self.generator.choice(len(own), 400, p=own / own.sum())]
            error = terms.mean() * scatter / np.sqrt(len(terms))
            found = Estimate(terms.mean(), error, chosen, "importance sampling")
            needed = (scatter / self.cov) ** 2
            hopeless = may_give_up and refits == _REFITS and scatter**2 > 80
            if hopeless:  # such weights understate their own error
                return replace(found, error=found.probability)
            # A few large weights are the sign of more that were not drawn.
            needed = max(needed, len(terms) * terms.max() / terms.sum() / (8 * self.cov**2))
            if needed <= len(terms) or used >= limit:
                return found
            count = min(int(1.1 * needed) - len(terms), 4 * len(terms), 2**23 // self.size)
            if scatter**2 > 30 and needed > 3 * len(terms) and refits < _REFITS:
                own = np.minimum(own / own.sum(), 0.02)
                better = fitted(points, own, own.sum() ** 2 / (own @ own), self.generator)
                mixture, terms, refits = better.joined(mixture, 0.3), np.zeros(0), refits + 1
                count = 1000 + 10 * self.size * refits
            count = max(100, min(count, limit - used))


METHODS: dict[str, Callable[[Estimator], Estimate]] = {
    "auto": Estimator.auto,
    "sampling": Estimator.sampling,
    "importance": Estimator.importance,
    "subset": Estimator.subset,
}
