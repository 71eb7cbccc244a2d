"""Add runs where a surrogate cannot tell failure from safety. All is collective."""

from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.spatial.distance import cdist

from ..._guards import pass_on_interrupt
from ..._typing import Array
from ...interfaces import Caution
from ...runtime.run import Run
from ..reliability.doubt import Doubt, DoubtfulMargin, extrapolating
from ..reliability.events import Event
from ..reliability.limit_state import LimitState
from ..reliability.margins import Margins
from .problem import SurrogateProblem

_ROUND = 4  # runs between two fits, or a share of those so far
_SHARE = 0.08
_SAMPLES = 1000  # in a level of subset simulation
_SETTLED = 0.1  # the share of the samples that may fail, and do not surely
_CLEARLY = 0.3  # in standard deviations of a margin
_REMOTE = 1e-15
_PROBES, _GAP = 20, 0.62  # on a sphere beyond the limit: how many, and how far apart in radii

Runs = tuple[Array, Array, Array]
Solve = Callable[[Array, Array], Array]


class Learner:
    """Teaches a surrogate the limit of one event.

    Args:
        solve: Gives the model's outputs for rows of the surrogate's `xi` and `t`.
        runs: The `xi`, the `t` and the outputs of those so far.
    """

    def __init__(
        self, cheap: SurrogateProblem, failure: Event, run: Run, solve: Solve, runs: Runs, seed: int
    ):
        self._cheap, self._run, self._solve = cheap, run, solve
        self._state = LimitState(cheap, failure)
        if not self._state.inputs.random_size:
            raise ValueError("A failure probability needs a random input.")
        self._generator = np.random.default_rng(seed)
        self._size = cheap.inputs.random_size
        (xi, t, y), inputs = runs, self._state.inputs
        t = np.pad(t, [(0, 0), (0, inputs.interval_size - t.shape[1])], constant_values=0.5)
        self._runs = [(self._padded(xi), t, y)]  # with the limits' coordinates too
        self._probes = min(_PROBES, 10 * self._size)
        self._verdicts: list[bool] = []  # whether the model bore out each checked failure

    def refine(self, added: int) -> None:
        """Add at most so many runs, and say how it has ended."""
        calm = 0
        with extrapolating():
            while True:
                sides = self._sides()
                open_ = max(1 - doubt.shares[0] for _, doubt in self._failing(sides) or sides)
                probes = self._gaps(sides[0][1])
                calm = (calm + 1) * (open_ <= _SETTLED and bool(self._failing(sides)))
                checked = bool(self._verdicts) and all(self._verdicts) and calm > 1
                hopeless = not self._failing(sides) and not len(probes) and open_ < 1
                if not added or (checked and not len(probes)) or hopeless:
                    break
                count = min(added, max(_ROUND, int(_SHARE * len(self._known))))
                if not self._verdicts and added > _ROUND:  # the last runs are kept for a check
                    count = min(count, added - _ROUND)
                last = added <= _ROUND and not self._verdicts and sides[0][1].tolerable
                added -= self._round(sides, probes, count, check=last or (calm > 0 and not checked))
        self._conclude(sides, settled=checked)

    def _sides(self) -> list[tuple[DoubtfulMargin, Doubt]]:
        """Those of the upper probability, and of any lower one."""
        # Each fit predicts other values for the same samples.
        margins = Margins(self._state, self._run.unrecorded(), 1e-3)
        senses = (-1, 1) if self._state.inputs.interval_count else (-1,)
        sides = [DoubtfulMargin(margins, sense) for sense in senses]
        return [(side, side.sampled(_SAMPLES, self._generator)) for side in sides]

    @staticmethod
    def _failing(sides: list[tuple[DoubtfulMargin, Doubt]]) -> list[tuple[DoubtfulMargin, Doubt]]:
        return [x for x in sides if x[1].found.seen and x[1].found.probability > _REMOTE]

    def _round(
        self, sides: list[tuple[DoubtfulMargin, Doubt]], probes: Array, count: int, check: bool
    ) -> int:
        """Solve about so many runs, fit anew, and give their number."""
        failing, runs = self._failing(sides), []
        probes = probes[: count if not failing else 0 if check else count // 2]
        if len(probes):
            runs.append(self._probed(sides[0][0], probes))
        if check and failing:
            runs.append(self._checked(failing[0][1], count))
        elif count > len(probes):
            doubts = [doubt for _, doubt in failing or sides[:1]]
            xi, t = self._doubtful(doubts, count - len(probes))
            runs.append(self._solved(xi, t))
        if runs := [x for x in runs if len(x[0])]:
            X, y = (np.vstack(parts) for parts in zip(*runs, strict=True))
            self._cheap.learn(X, y, quick=True)
        return count

    def _solved(self, xi: Array, t: Array) -> tuple[Array, Array]:
        own = xi[:, : self._size], t[:, : self._cheap.inputs.interval_size]
        self._runs.append((xi, t, y := self._solve(*own)))
        return self._cheap.features(*own), y

    @property
    def _known(self) -> Array:
        """The surrogate's `xi` of all runs."""
        return np.vstack([xi[:, : self._size] for xi, _, _ in self._runs])

    def _padded(self, xi: Array) -> Array:
        return np.pad(xi, [(0, 0), (0, self._state.inputs.random_size - self._size)])

    def _overlooked(self, side: DoubtfulMargin) -> int:
        """How many runs have clearly failed, where the surrogate is sure of safety."""
        xi, t, y = (np.vstack(parts) for parts in zip(*self._runs, strict=True))
        actual = self._state.failure.margin(self._state.margins_at(y, xi, t))
        surely = side.at(xi, t)[1]
        return int(np.sum((actual < 0) & (surely > 0) & (surely - actual > _CLEARLY)))

    def _doubtful(self, doubts: list[Doubt], count: int) -> tuple[Array, Array]:
        """Samples that stand for as much as can be of those that may be misjudged."""
        xi, t = np.vstack([x.found.points for x in doubts]), np.vstack([x.t for x in doubts])
        chances = np.concatenate([x.chances for x in doubts]) + 1e-300
        rows = np.argsort(-chances)[:600]
        xi, t, chances = xi[rows], t[rows], chances[rows]
        xi *= np.minimum(1, (8 + xi.shape[1] ** 0.5) / np.linalg.norm(xi, axis=1, keepdims=True))
        squares = cdist(*[np.c_[xi[:, : self._size], 3 * t]] * 2, "sqeuclidean")
        reach = np.median(cdist(xi[:, : self._size], self._known, "sqeuclidean").min(axis=1))
        alike, chosen = np.exp(-squares / (2 * reach + 1e-12)), []
        for _ in range(count):
            chosen.append(np.argmax(chances * (alike @ chances)))
            chances = chances * (1 - alike[chosen[-1]])
        chosen = list(dict.fromkeys(chosen))
        return xi[chosen], t[chosen]

    def _checked(self, doubt: Doubt, count: int) -> tuple[Array, Array]:
        """Solve failures that lie apart, and see whether the model agrees."""
        rows = np.flatnonzero(doubt.margins[2 if doubt.shares[0] else 0] < 0)
        xi = doubt.found.points[rows]
        rows = rows[_apart(xi[:, : self._size], self._known, count)[0]]
        xi, t = doubt.found.points[rows], doubt.t[rows]
        X, y = self._solved(xi, t)
        self._verdicts = (
            ~(self._state.failure.margin(self._state.margins_at(y, xi, t)) >= 0)
        ).tolist()
        return X, y

    def _gaps(self, doubt: Doubt) -> Array:
        """Points a little beyond the limit, in directions in which there is no run yet."""
        probability = doubt.found.probability * max(doubt.shares[1], 0.1)
        radius = np.clip(1 - special.ndtri(probability), 2.5, 6.5)
        if self._probes <= 0 or radius**2 < self._size:  # plain samples lie further out
            return np.zeros((0, self._size))
        axes = np.eye(self._size)[:50]
        x = np.vstack(
            [axes, -axes, self._generator.standard_normal((200 * (self._size < 5), self._size))]
        )
        x *= radius / np.linalg.norm(x, axis=1, keepdims=True)
        far = np.linalg.norm(self._known, axis=1) > 0.8 * radius
        known = np.vstack([np.zeros(self._size), self._known[far]])
        chosen, distances = _apart(x, known, min(self._probes, _ROUND))
        return x[chosen[distances > _GAP * radius]]

    def _probed(self, side: DoubtfulMargin, probes: Array) -> tuple[Array, Array]:
        xi = self._padded(probes)
        self._probes -= len(probes)
        try:
            return self._solved(xi, side.worst(xi))
        except Exception as error:  # so far out, the model need not be valid
            pass_on_interrupt(error)
            self._probes = 0
            self._cheap.notes.append(
                f"The search for other regions of failure has ended where the model does: {error}"
            )
            return self._cheap.X[:0], self._cheap.y[:0]

    def _conclude(self, sides: list[tuple[DoubtfulMargin, Doubt]], settled: bool) -> None:
        (side, doubt), verdicts = sides[0], self._verdicts
        least, most = doubt.around(1.0)
        words = f"its own error leaves the probability {least:.2g} to {most:.2g} times as large"
        if verdicts:
            words += f", and the model bore out {sum(verdicts)} of {len(verdicts)} failures"
        borne_out = bool(verdicts) and sum(verdicts) >= 0.75 * len(verdicts)
        if missed := self._overlooked(side):
            fault = f"is too low, as the regressor smooths over {missed} runs that have failed"
        elif not self._failing(sides):
            fault = "is 0, as it sees no failure"
        elif not (borne_out and (settled or doubt.tolerable)):
            fault = f"still moved, as {words}" if least else "is in doubt altogether"
        else:
            self._cheap.notes.append(f"With runs near the limit, it has settled: {words}.")
            return
        text = (
            f"The surrogate has not settled: its failure probability {fault}. Allow more runs by "
            "added=, use dh.Kriging(), or check it on the model."
        )
        self._run.heed([Caution(text)])


def _apart(points: Array, known: Array, count: int) -> tuple[Array, Array]:
    """Some points, each the furthest from the known ones and those before it, and how far."""
    distances, chosen, found = cdist(points, known).min(axis=1), [], []
    for _ in range(min(count, len(points))):
        chosen.append(int(distances.argmax()))
        found.append(distances[chosen[-1]])
        distances = np.minimum(distances, cdist(points, points[chosen[-1:]])[:, 0])
    return np.array(chosen, dtype=int), np.array(found)
