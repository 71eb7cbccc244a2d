"""What the truncation of random fields does to each output. All is collective.

One solve and its adjoints clear most outputs: to first order, one of gradient g loses the variance
gᵀ(C − C_M)g. The others are solved with the rest r of the fields added to some samples, and taken
from them. Half the difference of such a pair is scatter, and its mean is a shift, as of a peak.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import special

from .._guards import if_solvable
from .._typing import Array
from ..interfaces import ONE, Caution, Problem
from ..parameters.inputs import Inputs
from ..runtime.run import Run
from .full_order import FullOrderModel

# In standard deviations: a shift that doubles a probability of 1e-5, and a scatter that adds 5 %.
_SHIFT, _SCATTER = 0.15, 0.32
_FACTOR = 1.25  # on a probability
_CLEAR = 2  # so many times under or over those limits, a rough estimate will do
_FEWEST, _MOST = 3, 24  # samples that are solved again
_SAMPLES_EACH = 40  # an analysis pays for one of those with so many of its own
_MOST_ADJOINTS = 24
_STRETCH = 0.05
_ROUND_OFF = 1e-7
_REMEDY = "Give {} more terms, or variance=1.0 for the whole field."


@dataclass(frozen=True)
class Loss:
    """What the rest of the fields would do to each output, in units of its standard deviation."""

    shift: Array
    scatter: Array

    @property
    def size(self) -> Array:
        """The RMS change of a sample."""
        return np.hypot(self.shift, self.scatter)

    def severity(self) -> Array:
        """It matters from 1 on."""
        return np.maximum(np.abs(self.shift) / _SHIFT, self.scatter / _SCATTER)

    def factor(self, index: float) -> Array:
        """That on the probability of a negative margin, which has this reliability index."""
        moved = (index + self.shift) / np.hypot(1, self.scatter)
        return np.exp(np.minimum(special.log_ndtr(-moved) - special.log_ndtr(-index), 600))


def check_outputs(run: Run, std: Array | None, samples: int = 480) -> None:
    """Tell the run what each output loses, given their scatter in so many samples, if known."""
    problem = run.problem
    if not _truncated(problem):
        return
    xi = _drawn(problem, _MOST if std is None else _affordable(samples))
    trial = _Trial(problem, xi, problem.inputs.midpoint, Loss.severity, std=std)
    loss = _estimated(run, trial)
    run.truncation.update(zip(problem.names, loss.size.tolist(), strict=True))
    if np.isnan(loss.size).any():
        run.heed([_unknown(problem)])
    elif len(worst := np.argsort(-loss.severity())[: np.sum(loss.severity() > 1)]):
        k = worst[0]
        others = f" {len(worst) - 1} more outputs suffer too." * (len(worst) > 1)
        text = (
            f"The truncation matters to {problem.names[k]!r}: the whole field would shift it by "
            f"about {loss.shift[k]:+.2g} standard deviations, and add {loss.scatter[k] ** 2:.0%} "
            f"to its variance.{others} {_REMEDY.format(_truncated(problem))}"
        )
        run.heed([Caution(text)])


def check_probability(
    run: Run, margin: Problem, failures: Array | None, t: Array, probability: float, samples: int
) -> None:
    """Tell the run the factor on the probability of a negative margin, given any failures."""
    index = float(-special.ndtri(np.clip(probability, 1e-300, 0.999)))

    def severity(loss: Loss) -> Array:
        return np.abs(np.log(loss.factor(index) + 1e-300)) / np.log(_FACTOR)

    if failures is None or index < 1:
        trial = _Trial(margin, _drawn(margin, _MOST), t, severity)
    else:
        xi = failures[np.linspace(0, len(failures) - 1, _affordable(samples)).astype(int)]
        # On average, they lie so far along the direction in which the margin falls.
        depth = np.exp(-(index**2) / 2 - special.log_ndtr(-index)) / np.sqrt(2 * np.pi)
        trial = _Trial(margin, xi, t, severity, depth=depth)
    loss = _estimated(run, trial)
    factor = run.truncation["probability"] = float(loss.factor(index)[0])
    if np.isnan(factor):
        run.heed([_unknown(margin)])
    elif severity(loss)[0] > 1:
        text = (
            f"The truncation matters: the whole field would make the probability about "
            f"{factor:.2g} times as large. {_REMEDY.format(_truncated(margin))}"
        )
        run.heed([Caution(text)])


def _truncated(problem: Problem) -> str:
    return ", ".join(p.title for p in problem.inputs.parameters if p.truncated)


def _drawn(problem: Problem, count: int) -> Array:
    return np.random.default_rng(0).standard_normal((count, problem.inputs.random_size))


def _affordable(samples: int) -> int:
    return int(np.clip(samples // _SAMPLES_EACH, _FEWEST, _MOST))


def _unknown(problem: Problem) -> Caution:
    return Caution(
        "The truncation may matter: the model fails on samples of the whole field, or has no "
        f"scatter but that. {_REMEDY.format(_truncated(problem))}"
    )


def _estimated(run: Run, trial: "_Trial") -> Loss:
    with run.uncounted(), run.stage("checks"):
        return Loss(*run.numbers(trial.label, trial.numbers).reshape(2, -1))


@dataclass(frozen=True)
class _Trial:
    """An estimate of the loss at some samples `xi` and one `t`.

    Its unit is `std` if that is known. Else it is the outputs' slope along `xi`, if those lie at
    some `depth` in a tail, or their scatter among these samples.
    """

    problem: Problem
    xi: Array
    t: Array
    severity: Callable[[Loss], Array]
    std: Array | None = None
    depth: float | None = None

    @property
    def label(self) -> str:
        return f"truncation {zlib.crc32(self.xi.tobytes())}"

    def numbers(self) -> Array:
        """The shifts, and then the scatters."""
        problem, loss = self.problem, None
        if problem.differentiable and len(problem.names) <= _MOST_ADJOINTS:
            loss = if_solvable(self._first_order)
        if loss is None or not self._worst(loss) < 1 / _CLEAR:
            loss = self._by_pairs()
        return problem.inputs.comm.bcast(np.r_[loss.shift, loss.scatter])

    def _worst(self, loss: Loss) -> float:
        return self.problem.inputs.comm.bcast(float(np.max(self.severity(loss))))

    def _first_order(self) -> Loss:
        """Of the shift it knows only the size. It takes the sign that lowers a margin."""
        problem, inputs, xi, t = self.problem, self.problem.inputs, self.xi[:1], self.t[None]
        values = FullOrderModel(problem, xi).evaluate(ONE, t)[0][0]
        found = []
        for name in problem.names:
            gradient = problem.gradient(name, [p for p in inputs.parameters if p.random_size])
            slope = np.linalg.norm(inputs.pullback_random(xi, t, gradient))
            found.append([*inputs.lost(xi, t, gradient), slope])
        shift, scatter, slopes = np.transpose(found)
        return _in_units(-shift, scatter, slopes if self.std is None else self.std, values)

    def _by_pairs(self) -> Loss:
        """On more and more of the samples, until the answer is clear."""
        loss = Loss(*np.full((2, len(self.problem.names)), np.nan))
        whole, found = self.problem.inputs.completed(), []
        for k in range(len(self.xi)):
            if (values := if_solvable(partial(self._pair, whole, k))) is not None:
                found.append(values)
                loss = self._of_pairs(np.array(found))
            has_unit = self.depth or self.std is not None
            if found and len(found) % _FEWEST == 0 and has_unit:
                worst = self._worst(loss)
                if worst < 1 / _CLEAR or worst > _CLEAR:
                    break
        return loss

    def _pair(self, whole: Inputs, k: int) -> Array:
        """One sample's outputs: as it is, with a rest, with its negative, and perhaps stretched."""
        xi = np.outer([0, 1, -1, 0], np.random.default_rng([1, k]).normal(size=whole.random_size))
        xi[:, whole.columns_of(self.problem.inputs)] = np.outer([1, 1, 1, 1 + _STRETCH], self.xi[k])
        rows = np.arange(4 if self.depth else 3)
        return FullOrderModel(self.problem, xi, whole).evaluate(rows, self.t[None])[0]

    def _of_pairs(self, values: Array) -> Loss:
        plain, plus, minus, *stretched = values.transpose(1, 0, 2)
        even, odd = (plus + minus) / 2 - plain, (plus - minus) / 2
        unit = plain.std(axis=0) if self.std is None else self.std
        if self.depth:
            unit = np.abs(np.mean(stretched[0] - plain, axis=0)) / (_STRETCH * self.depth)
        scatter = np.sqrt(np.mean(odd**2, axis=0) + even.var(axis=0))
        return _in_units(even.mean(axis=0), scatter, unit, np.abs(plain).max(axis=0))


def _in_units(shift: Array, scatter: Array, unit: Array, values: Array) -> Loss:
    """With 0 for a change that is only the solver's round-off, and NaN for one with no unit."""
    noise = _ROUND_OFF * np.abs(values) + _ROUND_OFF**2 * np.abs(values).max()
    seen = np.hypot(shift, scatter) > noise
    return Loss(
        *(np.where(seen, x / np.where(unit > 0, unit, np.nan), 0.0) for x in (shift, scatter))
    )
