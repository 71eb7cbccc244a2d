"""What tells a finite element model from others: its mesh, forms, data and conditions.

UFL's own signature will not do. It changes with the counters of a process and with the last digit
of a literal, and it knows nothing of values or tags.
"""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from .._compat import cell_nodes
from .._compiler import Compiled
from .._identity import Identity, listing, summary
from .._typing import Array
from ..forms.kernels import cell_dofs, cell_values, tagged_entities
from ..parameters.base import Parameter
from ..parameters.cells import Cells, scattered
from .dofs import Unknowns

_COMMUTING = classes.Sum, classes.Product, classes.Inner  # UFL sorts their operands by counters
_CODIMENSIONS = {"cell": 0, "exterior_facet": 1, "interior_facet": 1, "ridge": 2}


def identity_of(
    unknowns: Unknowns, items: Mapping[str, Any], varying: Sequence[Any] = ()
) -> Identity:
    """That of forms and expressions by their labels, on some unknowns. Collective.

    `varying` are the Functions and Constants whose values the problem itself sets.
    """
    space = unknowns.space
    cells = Cells.of(space.mesh)
    numbers = _numbered({x for item in items.values() for x in _terminals(item)})
    nodes = cells.nodes(slice(cells.owned))[..., : len(cells.box[0])]
    free = unknowns.extend(np.ones(len(unknowns.free)))
    found: Identity = {
        "the mesh": np.vstack([listing(cells.box), _by_cell(cells, nodes - cells.box[0])]),
        "the elements": _element(space),
        "the places of the Dirichlet conditions": _by_cell(cells, 1 - free[cell_dofs(space)]),
    }
    for label, item in items.items():
        found[label] = _of_item(item, numbers)
        if isinstance(item, ufl.Form) and any(map(_tags, item.integrals())):
            found[f"the tagged parts of {label}"] = _subdomains(item, cells)
    for x, k in numbers.items():
        if isinstance(x, Parameter) or any(x is other for other in varying):
            continue
        if isinstance(x, fem.Function):
            found[f"the Function {x.name!r} ({k})"] = of_values(x.function_space, x.x.array)
        elif isinstance(x, fem.Constant):
            found[f"the Constant that is now {x.value.real.tolist()} ({k})"] = listing(x.value)
    return found


def of_values(space: Any, local: Array) -> Array:
    """The summary of a local array of a space. Collective."""
    return _by_cell(Cells.of(space.mesh), cell_values(space, local.real))


def rounded(number: float) -> str:
    """About nine digits. Round numbers are far from where they change."""
    mantissa, exponent = np.frexp(number / np.pi)
    return f"{round(mantissa * 2**30)} {exponent}"


def _by_cell(cells: Cells, rows: Array) -> Array:
    width = int(np.prod(rows.shape[1:]))
    return summary(cells.comm, rows[: cells.owned], cells.noise(width)[: cells.owned])


def _terminals(item: Any) -> Iterable[Any]:
    return ufl.algorithms.extract_type(item, classes.Terminal)


def _numbered(terminals: set[Any]) -> dict[Any, int]:
    """Labels, indices, Constants and Functions, each kind in the order of its making."""
    found = terminals | {i for x in terminals if isinstance(x, classes.MultiIndex) for i in x}
    ordered = []
    for kind in (classes.Label, classes.Index, fem.Constant, fem.Function):
        ordered += sorted((x for x in found if isinstance(x, kind)), key=lambda x: x.count())
    return {x: k for k, x in enumerate(ordered)}


def _element(space: Any) -> str:
    element, layout = space.ufl_element(), space.dofmap
    size = layout.index_map.size_global * layout.index_map_bs
    return f"{element.family_name} {element.embedded_superdegree} {space.value_shape} {size}"


def _tags(integral: ufl.Integral) -> list[int]:
    return [int(x) for x in np.ravel(integral.subdomain_id()) if not isinstance(x, str)]


def _of_item(item: Any, numbers: Mapping[Any, int]) -> str:
    if not isinstance(item, ufl.Form):
        return _of_expression(item, numbers)
    return _hashed(
        sorted(
            f"{x.integral_type()} {_tags(x)} {sorted(x.metadata().items())} "
            + _of_expression(x.integrand(), numbers)
            for x in item.integrals()
        )
    )


def _of_expression(expression: Any, numbers: Mapping[Any, int]) -> str:
    hashes: dict[Any, str] = {}
    for x in unique_post_traversal(expression):
        parts = [hashes[operand] for operand in x.ufl_operands]
        if isinstance(x, classes.Conj):  # the mark of an inner product that was sorted
            hashes[x] = parts[0]
        elif parts:
            hashes[x] = _hashed(
                [type(x).__name__, sorted(parts) if isinstance(x, _COMMUTING) else parts]
            )
        else:
            hashes[x] = _of_terminal(x, numbers)
    return hashes[expression]


def _of_terminal(x: Any, numbers: Mapping[Any, int]) -> str:
    if isinstance(x, classes.MultiIndex):
        return str([f"index {numbers[i]}" if i in numbers else int(i) for i in x])
    if isinstance(x, classes.RealValue):
        return rounded(float(x))
    if isinstance(x, classes.Argument):
        return f"argument {x.number()}"
    if isinstance(x, classes.Label):
        return f"label {numbers[x]}"
    kind = "datum" if x in numbers else type(x).__name__
    return f"{kind} {numbers.get(x)} {x.ufl_shape} {isinstance(x, Parameter)}"


def _hashed(parts: list[Any]) -> str:
    return hashlib.sha256(str(parts).encode()).hexdigest()[:16]


def _subdomains(form: ufl.Form, cells: Cells) -> Array:
    """The summary of the midpoints of each tag's entities."""
    mesh = cells.mesh
    topology = basix.topology(mesh.basix_cell())
    found: dict[tuple[str, int], Array] = {}
    for kind, tag, numbers, places in tagged_entities(Compiled(form)):
        dim = mesh.topology.dim - _CODIMENSIONS.get(kind, mesh.topology.dim)
        corners = np.zeros((len(topology[dim]), cell_nodes(mesh).shape[1]))
        for row, vertices in zip(corners, topology[dim], strict=True):
            row[vertices] = 1 / len(vertices)
        middles = np.einsum("en,eni->ei", corners[places], cells.nodes(numbers))
        noise = scattered(cells.in_unit_box(middles), 1)
        found[kind, tag] = summary(cells.comm, np.ones(len(noise)), noise)
    return np.vstack([np.zeros((0, 2)), *(found[key] for key in sorted(found))])
