"""The lowest eigenvalues of K φ = λ M φ on a reduced basis, for vibration and for buckling.

The basis starts with the nominal modes. The residual r of a reduced mode, passed through the
nominal factorisation, gives both the eigenvalue's error, about rᵀK₀⁻¹r, and the vector that mends
it. At first those vectors are the derivatives of the modes along the samples.
"""

from abc import abstractmethod
from functools import partial

import numpy as np

from .._typing import Array
from ..interfaces import Unpromising
from ..parameters.inputs import Inputs
from ..solvers.dense_eigen import condensed_pairs, greatest_pairs
from .batch import Batch
from .contrast import MOST_FALL, Contrast, Contrasts
from .corrections import Iteration, remaining
from .engine import ReducedEquations, State, Wish, shared_out

# The nominal stiffness is not the sample's, and inertia amplifies what the basis lacks.
SAFETY = 1.5
_SMALL = 50  # up to this size, it is fastest to solve a pencil as a whole
_MARGIN = 1.15  # for our modes, which need not be typical
_NEAR = 1.25  # an eigenvalue up to so many times the last of ours may come among them


class RitzEquations(ReducedEquations):
    """The lowest positive λ of the forms "K" and "M". K + `shift`·M is positive.

    Attributes:
        count, watched: The number of outputs, and that of the modes which might come among them.
        gap: The last of those nominal eigenvalues, over the last of ours. Infinite if none is left.
        rigid: How many λ are zero.
        leading: If not zero, so many first vectors of the basis span the lowest nominal modes.
        accuracy: The relative error that a reduced solve may then add.
    """

    symmetric = ("K", "M")
    count: int
    watched: int
    gap: float
    contrast: Contrast
    shift = 0.0
    rigid = 0
    leading = 0
    accuracy = 0.0

    @abstractmethod
    def outputs_of(self, values: Array) -> Array:
        """The outputs of some eigenvalues."""

    def negligible(self, aim: float, errors: Array) -> tuple[float, float]:
        return aim / 10, aim / 40 * len(errors)

    def eigenpairs(self, batch: Batch, count: int) -> tuple[Array, Array]:
        """Each sample's lowest λ, and reduced vectors of unit energy. NaN where there is none."""
        K, M = batch.projected["K"], batch.projected["M"]
        shifted = K + self.shift * M if self.shift else K
        # As 1/λ, the wanted ones are the largest, and so the most accurate.
        pairs = partial(greatest_pairs, count=count)
        if count == self.count and batch.size > max(_SMALL, 3 * self.leading) and self.leading:
            pairs = partial(
                condensed_pairs, count=count, leading=self.leading, accuracy=self.accuracy
            )
        found = shared_out(self.unknowns.comm, len(K), lambda own: pairs(M[own], shifted[own]))
        inverses = np.where(found[:, 0] > 0, found[:, 0], np.nan)
        values = np.maximum(1 / inverses - self.shift, 0)
        values[:, : self.rigid] = 0
        return values, found[:, 1:]

    def falls(self, inputs: Inputs, xi: Array) -> Array:
        """The `gap` that each of some first samples needs."""
        return _MARGIN * self.contrast.of(xi[:256], inputs.scattered(1)).fall

    def fall(self, contrasts: Contrasts, values: Array) -> Array:
        """The same, once their eigenvalues are known."""
        return _MARGIN * contrasts.fall

    def gap_wanted(self, falls: Array) -> float:
        """One that serves nearly all of those."""
        return float(np.clip(np.quantile(falls, 0.99), 2, MOST_FALL))

    @property
    def _safe_fall(self) -> float:
        return self.gap if self.watched >= self.unknowns.count - 1 else min(self.gap, MOST_FALL)

    def require_gap(self, falls: Array) -> None:
        """Give up if most samples would be solved in full."""
        if np.mean(falls > self._safe_fall) > 0.4:
            raise Unpromising("its scatter could bring too many modes down")

    def state(
        self, batch: Batch, values: Array, vectors: Array, novelty: Array | float = 0.0
    ) -> State:
        """With NaN for a sample in which a mode from beyond the watched ones might be lower."""
        found = self.contrast.of(batch.xi, batch.t)
        outputs = np.where(
            self.fall(found, values)[:, None] > self._safe_fall, np.nan, self.outputs_of(values)
        )
        return State(outputs, vectors, novelty + np.maximum(found.excess - _NEAR, 0))

    def near(self, batch: Batch, values: Array) -> Array:
        """A mask of each sample's eigenvalues whose errors may matter."""
        limits = np.maximum(_NEAR, self.contrast.of(batch.xi, batch.t).excess)
        return (values > 0) & (values <= limits[:, None] * values[:, [self.count - 1]])

    def davidson(self, sample: Batch, wish: Wish) -> Iteration[tuple[Batch, State, float]]:
        """Correct each mode until it stands still, or is out of reach. Also give the error."""
        count = self.count
        (values,), (vectors,) = self.eigenpairs(sample, self.watched)
        if np.isnan(self.state(sample, values[None, :count], vectors[None]).values).any():
            return sample, State(np.zeros((1, count)), vectors[None]), np.inf
        overstated = 1 - self.contrast.of(sample.xi, sample.t).excess[0] ** -1
        first, changes = values, np.zeros(len(values))
        errors = np.where(values > 0, np.inf, 0)
        for left in reversed(range(wish.passes + 1)):
            fall = np.max(1 - values / np.maximum(first, 1e-300), initial=0, where=first > 0)
            reach = np.where(np.isinf(errors), max(2 * fall, overstated), 6 * errors)
            near = (values * (1 - reach) <= values[count - 1]) | (np.arange(len(values)) < count)
            active = sample.inputs.comm.bcast(near & (errors > wish.accuracy / 2) & (values > 0))
            if not (active.any() and left):
                break
            forces = residuals(sample, sample.expand(vectors[:, active]), values[active])
            sample = self.enlarged(sample, (yield self.nominal, forces))
            before = self.outputs_of(values[active])
            (values,), (vectors,) = self.eigenpairs(sample, self.watched)
            change = np.abs(before / self.outputs_of(values[active]) - 1)
            errors[active] = remaining(change, changes[active])
            changes[active] = change
        state = State(self.outputs_of(values[None, :count]), vectors[None])
        failed = active.any() or not np.isfinite(state.values).all()
        return sample, state, np.inf if failed else errors[:count].max()

    def enlarged(self, sample: Batch, more: Array) -> Batch:
        """See `Batch`."""
        return sample.enlarged(more, {"K": 1.0, "M": self.shift})


def residuals(sample: Batch, shapes: Array, values: Array) -> Array:
    """This rank's part of those of some local vectors as one sample's modes."""
    (K,), (M,) = sample.full("K"), sample.full("M")
    shapes = np.ascontiguousarray(shapes)
    return K @ shapes - M @ (shapes * values)
