"""What a result says in plain words, how far that can be trusted, and its errors by source."""

from dataclasses import dataclass, field
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context
from functools import singledispatch
from typing import Any

from .bounds import Bounds
from .interval import Interval
from .moments import Distributions, Moments
from .passage import FirstPassage
from .pbox import Samples
from .reliability import Reliability
from .sensitivity import Sensitivities


@dataclass(frozen=True)
class Answer:
    """One sentence, a word for its `trust`, and the size of each known error by its source."""

    sentence: str
    trust: str
    errors: dict[str, str] = field(default_factory=dict)


def _between(span: Interval, outwards: bool = False) -> str:
    """With as many digits as tell the ends apart. A proven range is rounded `outwards`."""
    ways = (ROUND_FLOOR, ROUND_CEILING) if outwards else (ROUND_HALF_EVEN,) * 2
    for digits in range(4, 9):
        ends = (
            Context(digits, x).create_decimal(f"{y:.12g}") for x, y in zip(ways, span, strict=True)
        )
        low, high = (f"{float(end):.{digits}g}" for end in ends)
        if low != high:
            return f"between {low} and {high}"
    return f"{span.lower:.4g}"


def _truncation(result: Any, name: str) -> dict[str, str]:
    if name not in result.truncation:
        return {}
    return {"truncation of fields": f"{result.truncation[name]:.2g} standard deviations a sample"}


@singledispatch
def answers(result: Any) -> list[Answer]:
    """Those of a result, in the order of its outputs."""
    raise TypeError(f"Expected the result of an analysis, not {type(result).__name__}.")


@answers.register
def _(result: Bounds) -> list[Answer]:
    found = []
    for name, x in result.items():
        words, errors = f"{name} is {_between(Interval(*x), x.exact)}", {}
        if x.estimated:
            words += ", by a series that may miss the true range."
        elif x.exact:
            words += ", and no value of the intervals takes it further."
        elif x.outer is None:
            words += " at the worst cases that were found. The true range may be wider."
        else:
            words += (
                f" at the worst cases that were found, and is always {_between(x.outer, True)}."
            )
            errors = {"search": f"at most {100 * (x.gap or 0):.2g} % of the width"}
        found.append(Answer(words, x.status, errors))
    return found


@answers.register
def _(result: Samples) -> list[Answer]:
    return [
        Answer(
            f"The mean of {name} is {_between(box.mean)}. Whatever the intervals are, it is above "
            f"{box.quantile(0.05).lower:.4g} in at least 95 % of the samples, and below "
            f"{box.quantile(0.95).upper:.4g} in as many.",
            "estimated",
            {"sampling": f"{box.mean_error:.2g} in the mean (one standard error)"}
            | ({"reduced model": f"{box.error:.2g} of a value"} if box.error else {})
            | _truncation(result, name),
        )
        for name, box in result.items()
    ]


@answers.register
def _(result: Moments) -> list[Answer]:
    return [
        Answer(
            f"The mean of {name} is {_between(x.mean)}, and its standard deviation is "
            f"{_between(x.std)}.",
            "estimated",
            _truncation(result, name),
        )
        for name, x in result.items()
    ]


@answers.register
def _(result: Distributions) -> list[Answer]:
    return [
        Answer(
            f"At the critical values of the intervals, {name} is best fitted by: "
            f"{', '.join(dict.fromkeys(fit.family for fit in x.fits))}.",
            "estimated",
            {"fit": f"{max(fit.ks for fit in x.fits):.2g} in a cumulative probability"}
            | _truncation(result, name),
        )
        for name, x in result.items()
    ]


@answers.register
def _(result: Sensitivities) -> list[Answer]:
    found = []
    for name, x in result.items():
        parts, errors = [], _truncation(result, name)
        if x.total:
            most = max(x.total, key=x.total.__getitem__)
            parts.append(f"{most} does most for the variance of {name}: {x.total[most]:.0%}.")
            errors["sampling"] = f"{max(x.error.values()):.2g} in a share (one standard error)"
        if x.pinching:
            most = max(x.pinching, key=x.pinching.__getitem__)
            parts.append(f"Knowing {most} would narrow {name} most, by {x.pinching[most]:.0%}.")
        found.append(Answer(" ".join(parts) or f"Nothing moves {name}.", "estimated", errors))
    return found


@answers.register
def _(result: Reliability) -> list[Answer]:
    words = f"The probability that {result.failure} is {_between(result.probability)}."
    if result.safe_samples:
        words = (
            f"No sample had {result.failure}. At 95 % confidence, its probability is below "
            f"{result.confidence().upper:.2g}."
        )
    errors = {}
    if result.cov:
        errors["sampling"] = f"{result.cov:.1%} of the probability (one standard error)"
    if result.with_model_error:
        errors["surrogate"] = f"it may be {_between(result.with_model_error)}"
    if "probability" in result.truncation:
        errors["truncation of fields"] = f"a factor of {result.truncation['probability']:.2g}"
    return [Answer(words, "estimated", errors)]


@answers.register
def _(result: FirstPassage) -> list[Answer]:
    if isinstance(result.barrier, tuple):
        place = _between(Interval(*result.barrier))
    else:
        place = f"{'within ±' if result.crossings.two_sided else 'below'} {result.barrier:.4g}"
    words = (
        f"The chance that {result.name} stays {place} for a time of "
        f"{result.crossings.duration:g} is {_between(result.reliability)}."
    )
    return [Answer(words, "estimated")]
