"""Signs that a model holds a Constant for the time, which its problem was not given as `time`.

A Constant of zero may as well be a source that is switched off, or an angle. So only its name is
reason enough for a warning.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import extract_type

from .._caller import named_by_user, warn
from .._compat import core
from ..interfaces import Caution
from ..parameters.base import Parameter
from ..parameters.escapes import data_in, expressions_of
from ..parameters.followers import followers_in

_NAME_OF_TIME = re.compile(r"_?(current_|sim_)?(t|time|clock)(_?(c|const|constant|now))?")
# What a course in time is written with.
_COURSES = (
    ufl.classes.MathFunction,
    ufl.classes.Condition,
    ufl.classes.MinValue,
    ufl.classes.MaxValue,
)
ADVICE = "If a Constant stands for the time, pass it as time=."


def review_time(
    items: Sequence[Any], start: float = 0.0, moved: Sequence[Any] = ()
) -> list[Caution]:
    """Warn of a Constant that is called the time, and give a note for any that looks like it.

    Args:
        items: The forms, expressions and Dirichlet conditions.
        start: The time at which such a Constant would stand, if not at zero.
        moved: The Constants that the problem does set.
    """
    data = {id(core(x)) for x in data_in(items)} - {id(core(x)) for x in moved}

    def waits(x: Any) -> bool:
        plain = isinstance(x, fem.Constant) and not isinstance(x, Parameter) and not x.ufl_shape
        return plain and id(core(x)) in data and any(np.isclose(x.value, [0, start], 1e-9, 0))

    if names := [k for k, x in named_by_user() if _NAME_OF_TIME.fullmatch(str(k)) and waits(x)]:
        text = (
            f"The Constant {names[0]} keeps its present value in every step. If it is the time, "
            f"pass time={names[0]}. If not, give it another name."
        )
        warn(text)
        return [Caution(text, warns=False)]
    expressions = expressions_of(items)
    courses = [x for item in expressions for x in extract_type(item, _COURSES)]
    doubtful = any(map(waits, data_in([*courses, *followers_in(*expressions)])))
    return [Caution(f"No Constant follows the time. {ADVICE}", warns=False)] * doubtful
