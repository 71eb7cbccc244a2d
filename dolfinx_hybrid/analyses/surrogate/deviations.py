"""How uncertain a regressor's predictions are: by its own account, or by a committee's."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ..._typing import Array

_FOLDS = 5


@contextmanager
def extrapolating() -> Iterator[None]:
    """Let the block predict far from the runs, on purpose."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*far outside the training range")
        yield


def refitted(model: Any, X: Array, y: Array) -> Any:
    """A copy of a fitted regressor on other runs, with the hyperparameters that it has tuned."""
    other = deepcopy(model)
    if hasattr(other, "hyperparameters_"):
        other.set_params(**other.hyperparameters_)
    other.fit(X, y)
    return other


class Deviations:
    """Those of a regressor that has been fitted to the runs `X` and `y`."""

    def __init__(self, model: Any, X: Array, y: Array):
        self._model, self._X, self._y = model, X, y
        self._tests = np.arange(len(y)) % _FOLDS == np.arange(_FOLDS)[:, None]

    @cached_property
    def _committee(self) -> list[Any]:
        return [refitted(self._model, self._X[~test], self._y[~test]) for test in self._tests]

    @cached_property
    def errors(self) -> Array:
        """Each run's, as predicted without its fold."""
        errors = np.empty(len(self._y))
        with extrapolating():
            for member, test in zip(self._committee, self._tests, strict=True):
                errors[test] = np.ravel(member.predict(self._X[test])) - self._y[test]
        return errors

    def by_committee(self, X: Array) -> Array:
        """The jackknife's standard errors."""
        with extrapolating():
            votes = [np.ravel(member.predict(X)) for member in self._committee]
        return np.sqrt((_FOLDS - 1) * np.var(votes, axis=0))

    def __call__(self, X: Array) -> Array:
        model = self._model
        if callable(getattr(model, "variance", None)):
            return np.sqrt(np.ravel(model.variance(X)))
        if "return_std" in inspect.signature(model.predict).parameters:
            return np.ravel(model.predict(X, return_std=True)[1])
        return self.by_committee(X)
