"""Covariances that are searched for only when they are read."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._caller import warn
from ...interfaces import Problem
from ...parameters.base import restoring
from ...results.interval import Interval
from ...results.moments import Deferred, Moment, Moments


def deferred(
    problem: Problem, found: dict[str, Moment], in_full: Callable[[], Moments]
) -> dict[str, Moment]:
    """The moments, with covariances that come from a whole analysis when the first is read."""
    searched: dict[str, Moment] = {}

    def covariances(name: str) -> dict[str, Interval]:
        if not searched:
            searched.update(_searched(problem, found, in_full))
        return dict(searched[name].covariance) | {name: found[name].covariance[name]}

    return {
        name: replace(x, covariance=Deferred(list(found), partial(covariances, name)))
        for name, x in found.items()
    }


def _searched(
    problem: Problem, found: dict[str, Moment], in_full: Callable[[], Moments]
) -> dict[str, Moment]:
    with restoring(problem.inputs.parameters):
        whole = in_full().outputs
    old, new = (np.array([[*x.mean, *x.std] for x in own.values()]) for own in (found, whole))
    allowed = 1e-4 * np.abs(old) + 0.02 * old[:, 3:] + 1e-12 * np.abs(old).max()
    if np.all(np.abs(new - old) <= allowed):
        return whole
    warn(
        "The model has changed since its moments were found, so the covariances are only those at "
        "the points that were solved then, and may be too narrow. Pass covariances=True."
    )
    return found
