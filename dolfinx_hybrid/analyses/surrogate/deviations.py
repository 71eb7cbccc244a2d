"""How uncertain a regressor's predictions are: by its own account, or by a committee's."""

import inspect
from collections.abc import Callable
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from ..._typing import Array
from ..reliability.doubt import extrapolating

_FOLDS = 5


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

    @cached_property
    def _own(self) -> Callable[[Array], Array] | None:
        model = self._model
        if callable(getattr(model, "variance", None)):
            return lambda X: np.sqrt(model.variance(X))
        if "return_std" in inspect.signature(model.predict).parameters:
            return lambda X: model.predict(X, return_std=True)[1]
        return None

    @property
    def floor(self) -> float:
        """What a committee cannot see: the misfit that all its members share."""
        return 0.0 if self._own else float(np.sqrt(np.mean(self.errors**2)))

    def __call__(self, X: Array) -> Array:
        return np.ravel((self._own or self.by_committee)(X))
