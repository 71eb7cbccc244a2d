"""The fields of a space, for PETSc's `fieldsplit` preconditioner."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from petsc4py import PETSc

from .._parallel import offset
from ..assembly.dofs import Unknowns
from .options import Options


def offer(unknowns: Unknowns, options: Options, names: Sequence[str] = ()) -> None:
    """Tell the options of the fields, if they ask for a split. Collective.

    The fields are the blocks, the parts of a mixed element, or the components of a vector.

    Args:
        names: Those of the blocks' Functions.
    """
    chosen = options.chosen()
    if chosen.get("pc_type") != "fieldsplit":
        return
    count = unknowns.space.num_sub_spaces
    if count < 2:
        raise ValueError(
            "pc_type 'fieldsplit' needs several fields: block forms, a mixed element or a vector."
        )
    start = offset(unknowns.comm, len(unknowns.free))
    for k, group in enumerate(_groups(chosen, count, options)):
        rows = np.flatnonzero(np.any([unknowns.of_field(j) for j in group], axis=0))
        index_set = PETSc.IS().createGeneral((start + rows).astype(PETSc.IntType), unknowns.comm)
        options.fields[_name(k, names[group[0]] if names else "", chosen)] = index_set


def _groups(chosen: Mapping[str, Any], count: int, options: Options) -> list[list[int]]:
    """The fields of each split. PETSc itself would read those options as a vector's components."""
    groups: list[list[int]] = []
    while (key := f"pc_fieldsplit_{len(groups)}_fields") in chosen:
        groups.append([int(x) for x in str(chosen[key]).split(",")])
        options.override(key, chosen[key])
    if groups and sorted(j for group in groups for j in group) != list(range(count)):
        raise ValueError(
            f"The options pc_fieldsplit_…_fields must name each of the {count} fields once, from "
            f"0, but they name {groups}."
        )
    return groups or [[j] for j in range(count)]


def _name(number: int, name: str, keys: Collection[str]) -> str:
    """DOLFINx calls the split of a Function "u" "u_0". By hand it is mostly called "u" or "0"."""
    known = [f"{name}_{number}", name] if name not in ("", "f") else []
    used = (x for x in known if any(key.startswith(f"fieldsplit_{x}_") for key in keys))
    return next(used, str(number))
