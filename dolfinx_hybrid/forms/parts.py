"""`u.sub(i)` is another Function on the memory of `u`, which UFL takes for a fixed coefficient."""

from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._compat import core
from .._parallel import everywhere
from .._typing import Array
from ..parameters.base import Parameter
from ..parameters.escapes import data_in


def with_components(item: Any, u: fem.Function) -> Any:
    """A form or an expression with the components of `u` in place of its parts. Collective."""
    comm = u.function_space.mesh.comm
    parts = {}
    for f in ufl.algorithms.extract_coefficients(item):
        if f is u or isinstance(f, Parameter) or not isinstance(f, fem.Function):
            continue
        if not everywhere(comm, not np.shares_memory(f.x.array, u.x.array)):
            parts[f] = _component(f, u)
    return ufl.replace(item, parts) if parts else item


def _component(part: fem.Function, u: fem.Function) -> Any:
    space, start = u.function_space, 0
    for k in part.function_space.component()[len(space.component()) :]:
        if space.ufl_element().is_symmetric:
            raise ValueError("Write a part of a symmetric tensor as u[i, j], not as u.sub(k).")
        start += sum(int(np.prod(space.sub(j).value_shape)) for j in range(k))
        space = space.sub(k)
    entries = [u[index] for index in np.ndindex(u.ufl_shape)] if u.ufl_shape else [u]
    numbers = start + np.arange(int(np.prod(part.ufl_shape))).reshape(part.ufl_shape)

    def nested(own: Array) -> Any:
        return ufl.as_tensor([nested(x) for x in own]) if own.ndim else entries[own]

    return nested(numbers)


def is_part(x: Any, u: fem.Function) -> bool:
    """Whether a datum is `u` or a part of it, as far as this rank can see."""
    return x is u or (hasattr(x, "x") and np.shares_memory(core(x).x.array, u.x.array))


def holds_values_of(items: Any, u: fem.Function) -> bool:
    """The same of any datum of some forms or conditions."""
    return any(is_part(x, u) for x in data_in(items))
