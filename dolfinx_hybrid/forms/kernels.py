"""The element tensors of a compiled form, before assembly adds them up.

DOLFINx hands out only their sum, so the form's UFCx kernels are called here as its assembler
calls them.
"""

import ctypes
import itertools
from collections import deque
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
from dolfinx import fem

from .._compat import cell_nodes, facets_per_cell, integration_entities, needs_facet_permutations
from .._compiler import Compiled
from .._compiler import compile_form as compile_form  # its released home
from .._parallel import chunks
from .._typing import Array, Selection

_Kernel = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 7)


def cell_dofs(space: Any) -> Array:
    """The local unknowns of each cell, with blocks spelt out."""
    blocks, size = space.dofmap.list, space.dofmap.bs
    spelt = blocks[:, :, None] * size + np.arange(size, dtype=blocks.dtype)
    return spelt.reshape(len(blocks), blocks.shape[1] * size)


def element_tensors(
    compiled: Compiled, space: Any, kinds: Collection[str], tags: Collection[Any] = ()
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield `cells, places, tensors` for chunks of this rank's entities. Collective.

    `cells` has one column, or two for interior facets, and `places` gives the entity's number
    within each of those cells. `kinds` names the integral types to visit, and `tags` their
    subdomains, if not all.
    """
    form = compiled.current()
    ufcx, mesh = form.ufcx_form, space.mesh
    if needs_facet_permutations(form) or space.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()
    constants, coefficients = fem.pack_constants(form), fem.pack_coefficients(form)
    for kind, number, tag in _listed(compiled):
        if kind.name not in kinds or (tags and tag not in tags):
            continue
        first = ufcx.form_integral_offsets[kind.value]
        function = ufcx.form_integrals[first + number].tabulate_tensor_float64
        kernel = _Kernel(int(form.module.ffi.cast("uintptr_t", function)))
        cells, places = _entities(compiled, kind, number)
        turns = np.zeros(cells.shape, np.uint8)
        if needs_facet_permutations(form) and "facet" in kind.name and len(cells):
            count = facets_per_cell(mesh)
            turns = mesh.topology.get_facet_permutations().reshape(-1, count)[cells, places]
        shape = (cells.shape[1] * space.element.space_dimension,) * form.rank
        for part in chunks(len(cells), int(np.prod(shape))):
            tensors = np.zeros((part.stop - part.start, *shape))
            nodes = mesh.geometry.x[cell_nodes(mesh)[cells[part]]]
            data = coefficients[kind, number].reshape(len(cells), -1)[part]
            rows = [np.ascontiguousarray(a) for a in (data, nodes, places[part], turns[part])]
            out, w, *geometry = map(_addresses, (tensors, *rows))
            c, unused = itertools.repeat(constants.ctypes.data), itertools.repeat(None)
            deque(map(kernel, out, w, c, *geometry, unused), maxlen=0)
            yield cells[part], places[part], _transformed(tensors, space, cells[part])


def integration_cells(compiled: Compiled) -> Array:
    """This rank's cells that a compiled form is integrated over, or next to."""
    found = [_entities(compiled, kind, number)[0].ravel() for kind, number, _ in _listed(compiled)]
    return np.unique(np.concatenate([np.zeros(0, np.int32), *found]))


def tagged_entities(compiled: Compiled) -> Iterator[tuple[str, int, Array, Array]]:
    """For each integral over a tag: its type, the tag, and a cell and a place for each entity."""
    for kind, number, tag in _listed(compiled):
        if tag >= 0:
            cells, places = _entities(compiled, kind, number)
            yield kind.name, tag, cells[:, 0], places[:, 0]


def cell_values(space: Any, local: Array) -> Array:
    """A local array's values in each cell, as a kernel gets them on any partition. Collective."""
    values = local[cell_dofs(space)]
    if space.element.needs_dof_transformations:
        space.mesh.topology.create_entity_permutations()
        for part in chunks(len(values), values.shape[1] ** 2):
            values[part] = np.einsum("eji,ej->ei", cell_transformations(space, part), values[part])
    return values


def cell_transformations(space: Any, cells: Selection) -> Array:
    """The matrix that orients the basis functions of each of some cells. Collective."""
    space.mesh.topology.create_entity_permutations()
    return _transformations(space, space.mesh.topology.get_cell_permutation_info()[cells])


def _listed(compiled: Compiled) -> Iterator[tuple[fem.IntegralType, int, int]]:
    """Each integral's type, its number among those of that type, and its tag, or −1."""
    ufcx = compiled.current().ufcx_form
    for kind in fem.IntegralType:
        first, end = (ufcx.form_integral_offsets[kind.value + i] for i in (0, 1))
        for number in range(end - first):
            yield kind, number, ufcx.form_integral_ids[first + number]


def _entities(compiled: Compiled, kind: Any, number: int) -> tuple[Array, Array]:
    source = compiled.source
    vertex_tags = source.subdomain_data()[source.ufl_domain()].get("vertex", [None])[0]
    listed = integration_entities(compiled.current(), kind, number, vertex_tags)
    if kind.name == "cell":
        return listed.reshape(-1, 1), np.zeros((listed.size, 1), np.intc)
    pairs = np.asarray(listed, np.int32).reshape(-1, 2 if kind.name == "interior_facet" else 1, 2)
    return pairs[..., 0], pairs[..., 1].astype(np.intc)


def _addresses(array: Array) -> list[int]:
    return (array.ctypes.data + array[0].nbytes * np.arange(len(array))).tolist()


def _transformed(tensors: Array, space: Any, cells: Array) -> Array:
    """Orient the basis functions of elements, such as Nédélec's, as the neighbours expect."""
    if not space.element.needs_dof_transformations:
        return tensors
    size, sides = space.element.space_dimension, cells.shape[1]
    orientation = space.mesh.topology.get_cell_permutation_info()[cells.ravel()]
    turns = _transformations(space, orientation).reshape(*cells.shape, size, size)
    whole = np.einsum("esij,st->esitj", turns, np.eye(sides)).reshape(len(cells), sides * size, -1)
    if tensors.ndim == 2:
        return np.einsum("eij,ej->ei", whole, tensors)
    return whole @ tensors @ whole.transpose(0, 2, 1)


def _transformations(space: Any, orientation: Array) -> Array:
    """The matrix that orients each cell's basis functions."""
    size = space.element.space_dimension
    turns = np.tile(np.eye(size), (len(orientation), 1, 1))
    if space.ufl_element().is_mixed:  # T_apply crashes on these
        start = 0
        for i in range(space.num_sub_spaces):
            own = slice(start, start := start + space.sub(i).element.space_dimension)
            turns[:, own, own] = _transformations(space.sub(i), orientation)
    elif space.element.needs_dof_transformations:
        space.element.T_apply(turns.reshape(-1), orientation, size * space.ufl_element().block_size)
    return turns
