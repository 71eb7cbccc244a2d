"""Bounds on moments from an adaptive design over the intervals, by POD-Kriging."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from ..._typing import Array
from ...interfaces import ONE
from ...results.pbox import PBox
from ...search.local import Records
from ...surrogates.pod import PodKriging
from .objectives import Integrated

_MOST_INTERVALS = 10


def adaptive_design(
    model: Integrated, points: int | None, tolerance: float, seed: int
) -> tuple[Records, dict[str, PBox], str]:
    """Solve at ever more interval points, and last where the surrogate has its extremes."""
    problem, count = model.problem, model.problem.inputs.interval_count
    first, last = (count + 1) * (count + 2) // 2 + 2, 4 * len(problem.names)
    if not 0 < count <= _MOST_INTERVALS:
        raise ValueError(
            f"POD-Kriging takes 1 to {_MOST_INTERVALS} intervals, not {count}. Use "
            "method='perturbation' or 'chaos', which search any number of them."
        )
    points = points or 3 * first + last
    if points < first + last:
        raise ValueError(f"POD-Kriging needs at least {first + last} points here, not {points}.")
    corners = np.array(list(itertools.product((0.0, 1.0), repeat=count)))
    candidates = np.vstack(
        [corners, np.clip(1.4 * qmc.Sobol(count, rng=seed).random(2048) - 0.2, 0, 1)]
    )
    records, design, snapshots = Records(model), [], []

    def solve(x: Array) -> None:
        t = x[problem.inputs.numbering]
        records.evaluate(ONE, t[None])
        design.append(x)
        snapshots.append(model.samples(t))

    def fitted() -> list[PodKriging]:
        return [PodKriging(np.array(design), own.T) for own in np.transpose(snapshots)]

    start = qmc.LatinHypercube(count, rng=seed, optimization="random-cd").random(first)
    for x in (start - start.min(axis=0)) / np.ptp(start, axis=0):
        solve(x)
    pods = fitted()
    while max(pod.error for pod in pods) > tolerance and len(design) < points - last:
        distances = cdist(candidates, design)
        error_indicator = sum(
            pod.error_indicator(candidates, distances.argmin(axis=1)) for pod in pods
        )
        gaps = distances.min(axis=1)
        solve(candidates[np.argmax(error_indicator * (gaps > 0.5 * gaps.max()))])
        pods = fitted()

    miss = 0.0
    for k, statistic, sense in itertools.product(range(len(pods)), (0, 1), (-1, 1)):
        predicted = pods[k].moments(candidates)[statistic]
        best = np.argmax(sense * predicted)
        if cdist(candidates[[best]], design).min() > 1e-3:
            solve(candidates[best])
            found = snapshots[-1][:, k].var() if statistic else snapshots[-1][:, k].mean()
            miss = max(miss, abs(predicted[best] - found) / (np.abs(predicted).max() or 1.0))
            pods = fitted()
    boxes = {
        name: PBox(name, *pod.envelope(candidates), pod.error)
        for name, pod in zip(problem.names, pods, strict=True)
    }
    note = (
        f"Estimated from {len(snapshots[0])} samples at each of {len(design)} interval points, "
        f"with a leave-one-out error of {max(pod.error for pod in pods):.1g}. The surrogate's "
        f"extremes were solved again on the model, and differed by at most {miss:.1g}."
    )
    return records, boxes, note
