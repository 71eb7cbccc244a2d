"""Measures that turn values at points into integrals, so that they are forms like any other."""

from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from .._parallel import chunks
from .._typing import Array
from ..forms.points import sum_at
from ..parameters.cells import Cells

_NEAR = 1e-6  # in cell sizes


def value_at(expression: Any, mesh: Any, point: Any, label: str) -> Any:
    """The form of an expression's mean over the cells that touch a point. Collective."""
    cells, references = _touching(mesh, _checked(mesh, point, label))
    everyone = np.vstack(mesh.comm.allgather(references))
    if not len(everyone):
        box = " to ".join(str(corner.round(12).tolist()) for corner in Cells.of(mesh).box)
        raise ValueError(
            f"{label}: the point {np.ravel(point).tolist()} is outside the mesh, which spans "
            f"{box}. On a curved edge, choose a vertex or a point a little inside."
        )
    distinct = np.unique(everyone, axis=0)
    numbers = (references[:, None] == distinct).all(axis=2).argmax(axis=1).astype(np.int32)
    tags = dmesh.meshtags(mesh, mesh.topology.dim, cells, numbers)
    return sum(
        sum_at(expression / len(everyone), mesh, reference[None], k, subdomain_data=tags)
        for k, reference in enumerate(distinct)
    )


def _checked(mesh: Any, point: Any, label: str) -> Array:
    point, gdim = np.ravel(np.asarray(point, dtype=float)), mesh.geometry.dim
    if not gdim <= len(point) <= 3 or not np.isfinite(point).all():
        raise ValueError(f"{label}: a point needs {gdim} finite coordinates, not {point.tolist()}.")
    return np.pad(point, (0, 3 - len(point)))


def _touching(mesh: Any, point: Array) -> tuple[Array, Array]:
    """The owned cells that hold a point, and its reference coordinates in each."""
    cells, element = Cells.of(mesh), mesh.ufl_domain().ufl_coordinate_element().basix_element
    margin = 2 * _NEAR if element.degree == 1 else 0.3  # a curved cell bulges beyond its nodes
    found, references = [], []
    for part in chunks(cells.owned, 3 * element.dim):
        nodes = cells.nodes(part) - point
        sizes = np.ptp(nodes, axis=1).max(axis=1)
        gaps = np.maximum(nodes.min(axis=1), -nodes.max(axis=1)).max(axis=1)
        for i in np.flatnonzero(gaps <= margin * sizes):
            reference = _pulled_back(element, nodes[i] / sizes[i])
            if reference is not None:
                found.append(part.start + i)
                references.append(reference)
    shape = len(found), mesh.topology.dim
    return np.array(found, dtype=np.int32), np.reshape(references, shape).round(13) + 0.0


def _pulled_back(element: Any, nodes: Array) -> Array | None:
    """The reference point that maps to the origin, by Gauss-Newton steps, if the cell has one."""
    corners = basix.geometry(element.cell_type)
    reference = corners.mean(axis=0)
    for _ in range(20):
        x, *tangents = element.tabulate(1, reference[None])[:, 0, :, 0] @ nodes
        step = np.linalg.lstsq(np.transpose(tangents), x)[0]
        reference = np.clip(reference - step, -1, 2)
        if np.abs(step).max() < 1e-14:
            break
    reach = reference.sum() if len(corners) == len(reference) + 1 else reference.max()
    if max(np.abs(x).max(), -reference.min(), reach - 1) > _NEAR:
        return None
    return np.where(np.abs(reference - reference.round()) < 1e-10, reference.round(), reference)
