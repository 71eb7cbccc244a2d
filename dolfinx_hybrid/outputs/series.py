"""Named numbers from series in time: peaks, values at a time, and histories."""

from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from .._identity import Identity
from .._smooth_max import helpful
from .._typing import Array
from ..assembly.identity import rounded
from .in_time import OverTime

Source = tuple[int, tuple[int, ...] | float]  # a series, with the signs of its peak or a time

_ROUND_OFF = 1e-9  # the share of a step by which a time may miss its end


class Readings:
    """What is read from some series, which have a row each and a column for each of the `times`.

    Attributes:
        sources: That of each name. The series are numbered as the outputs are.
    """

    def __init__(self, outputs: Mapping[str, OverTime], times: Array, comm: MPI.Comm):
        self.times = times
        self._comm = comm
        self.sources: dict[str, Source] = {}
        start, end = times[0], times[-1]
        for k, (name, given) in enumerate(outputs.items()):
            if given.time is not None:
                self._require_within(name, given.time)
            spaced = start + (end - start) * np.arange(1, given.points + 1) / max(given.points, 1)
            own: dict[str, Source] = {f"{name}@{t:.6g}": (k, t) for t in spaced}
            if len(own) < given.points:  # six digits do not tell times far from zero apart
                own = {f"{name}@{t:.15g}": (k, t) for t in spaced}
            self.sources |= own or {name: (k, given.signs or float(given.time or 0))}
        self.names = tuple(self.sources)

    def _require_within(self, name: str, time: float) -> None:
        start, end = self.times[0], self.times[-1]
        if not start <= time <= end + _ROUND_OFF * (end - self.times[-2]):
            raise ValueError(f"Output {name!r}: the time {time:g} is outside {start:g} to {end:g}.")

    def is_peak(self, name: str) -> bool:
        """Whether it is the greatest of a series' `crests`."""
        return isinstance(self.sources[name][1], tuple)

    def needed(self, k: int) -> Array:
        """A mask of the times at which series k is read."""
        found = np.zeros(len(self.times), dtype=bool)
        for how in (how for own, how in self.sources.values() if own == k):
            found |= True if isinstance(how, tuple) else self._between(how) != 0
        return found

    def _between(self, time: float) -> Array:
        """The weights of linear interpolation."""
        times, weights = self.times, np.zeros(len(self.times))
        n = int(np.clip(np.searchsorted(times, time), 1, len(times) - 1))
        share = (time - times[n - 1]) / (times[n] - times[n - 1])
        if abs(share - round(share)) < _ROUND_OFF:
            share = round(share)
        weights[n - 1 : n + 1] = 1 - share, share
        return weights

    def picks(self, name: str, series: Array) -> Array:
        """What an output takes of each time, in rows, for series with the samples first."""
        k, how = self.sources[name]
        if not isinstance(how, tuple):
            return self._between(how)[None]
        signed = _defined(series[:, k, None] * np.array(how)[:, None])
        side, step = np.divmod(signed.reshape(len(series), -1).argmax(axis=1), len(self.times))
        return np.array(how)[side, None] * (np.arange(len(self.times)) == step[:, None])

    def values(self, series: Array) -> Array:
        """A row of all the outputs for each sample of such series."""
        found = np.empty((len(series), len(self.names)))
        for column, (name, (k, _)) in zip(found.T, self.sources.items(), strict=True):
            picks = self.picks(name, series)
            column[:] = np.sum(picks * np.where(picks != 0, series[:, k], 0), axis=1)
        return found

    def crests(self, name: str, series: Array) -> Array:
        """On the first rank, the crests of a peak's series and of its negative. The rest is −∞."""
        k, signs = self.sources[name]
        y = _defined(np.outer(signs, series[k]))
        padded = np.pad(y, ((0, 0), (1, 1)), constant_values=-np.inf)
        crests = np.where((y >= padded[:, :-2]) & (y > padded[:, 2:]), y, -np.inf).ravel()
        return crests[: None if self._comm.rank == 0 else 0]

    def of_crests(self, name: str, weights: Array) -> Array:
        """The weight of each time in a weighted sum of the `crests`. Collective."""
        signs = np.array(self.sources[name][1])
        return signs @ self._comm.bcast(weights).reshape(len(signs), -1)

    def weights(self, name: str, series: Array, sense: int) -> Array:
        """That of each time in an output's derivatives, with `sense` as at a kink. Collective."""
        how = self.sources[name][1]
        if not isinstance(how, tuple):
            return self._between(how)
        return self.of_crests(name, helpful(self._comm, self.crests(name, series), sense))

    def identity(self) -> Identity:
        """See `Problem`."""
        found: list[Any] = [
            (k, how if isinstance(how, tuple) else rounded(how)) for k, how in self.sources.values()
        ]
        return {"the outputs' times": str(found)}


def _defined(values: Array) -> Array:
    """An output such as a ratio may have no value at the start, which is then no peak."""
    return np.where(np.isfinite(values), values, -np.inf)
