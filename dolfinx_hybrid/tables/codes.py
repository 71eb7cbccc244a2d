"""Numbers that stand for a missing value."""

import numpy as np

from .._typing import Array

_NINES = [
    sign * (whole + part)
    for sign in (-1, 1)
    for whole in (99, 999, 9999, 99999, 999999, 9999999)
    for part in (0, 0.25, 0.9, 0.99, 0.999, 0.9999)
]
_SMALL = np.round([x for x in _NINES if not 0 < x < 100] + [-32768, -32767], 4)
# Powers of ten, and the blanks of Surfer, NetCDF, SCPI, and single and double precision.
_HUGE = np.r_[
    10.0 ** np.r_[20:39, 99], 1.70141e38, 9.96921e36, 9.9e37, 9.91e37, 3.40282e38, 1.79769e308
]
_RARER = (0, -1, -9, -88, -888, -8888, -77, -777, -7777, 888, 8888)  # never skipped unasked
_LARGE = 1e20 * (1 - 1e-5)


def usual_codes(values: Array) -> Array:
    """Which values look like a code, whatever the others are."""
    found, sizes = np.zeros(len(values), dtype=bool), np.abs(values)
    near = np.flatnonzero(sizes >= 99)
    single = _SMALL.astype(np.float32)  # as a column of single precision holds them
    found[near] = np.isin(values[near], np.r_[_SMALL, single])
    for value in np.unique(values[sizes >= _LARGE]) if np.any(sizes >= _LARGE) else ():
        if np.any(np.abs(abs(value) / _HUGE - 1) < 1e-5):
            found |= values == value
    return found


def judged(values: Array) -> tuple[list[float], list[float]]:
    """The codes that stand apart from the readings, and those that might be either."""
    suspects = usual_codes(values)
    sure, unsure = _judged(values, suspects) if suspects.any() else ([], [])
    return sure, unsure + _outlying(values[~suspects & np.isfinite(values)])


def _outlying(values: Array) -> list[float]:
    """The rarer codes that lie far from many readings."""
    ends = [values.min(), values.max()] if len(values) else []
    if not np.isin(ends, _RARER).any():
        return []
    rarer = np.isin(values, _RARER)
    if len(rest := values[~rarer]) < max(8, len(values) / 2) or not np.ptp(rest):
        return []
    far = [x for x in np.unique(values[rarer]) if abs(x - np.median(rest)) > 3 * np.ptp(rest)]
    return [float(x) for x in far]


def _judged(values: Array, suspects: Array) -> tuple[list[float], list[float]]:
    rest = values[~suspects & np.isfinite(values)]
    codes, counts = np.unique(values[suspects], return_counts=True)
    if not len(rest):
        return (codes.tolist() if len(codes) == 1 and codes[0] <= -999 else []), []
    sure, unsure = [], []
    low, high = rest.min(), rest.max()
    for code, count in zip(codes.tolist(), counts.tolist(), strict=True):
        distance = max(low - code, code - high)
        if abs(code) >= _LARGE:
            apart = abs(code) > 1e3 * max(-low, high)
        elif code < 0:
            apart = low >= 0 or distance > (0.1 if code <= -999 else 1) * (high - low)
        else:
            apart = code >= 9999 and distance > high - low
        if apart:
            sure.append(code)
        elif abs(code) < _LARGE and (distance > high - low or _too_common(count, rest)):
            unsure.append(code)
    return sure, unsure


def _too_common(count: int, rest: Array) -> bool:
    """Whether a value comes clearly more often than any other."""
    return count > 1 and count >= 2 * int(np.unique(rest, return_counts=True)[1].max())
