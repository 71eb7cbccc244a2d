"""Measures that turn values at points into integrals, so that they are forms like any other."""

from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from .._parallel import chunks
from .._real import real_function
from .._typing import Array
from ..forms.points import quadrature_of, quadrature_rules, sum_at
from ..parameters.cells import Cells

_NEAR = 1e-6  # in cell sizes
_HIGHEST_FIT = 2  # the degree: beyond it, a fit swings widely towards the corners


class OutsideMesh(ValueError):
    """No cell holds the point of an output."""


def value_at(expression: Any, mesh: Any, point: Any, label: str) -> Any:
    """The form of an expression's mean over the cells that touch a point. Collective."""
    cells, references = _touching(mesh, _checked(mesh, point, label))
    everyone = np.vstack(mesh.comm.allgather(references))
    if not len(everyone):
        box = " to ".join(str(corner.round(12).tolist()) for corner in Cells.of(mesh).box)
        raise OutsideMesh(
            f"{label}: the point {np.ravel(point).tolist()} is outside the mesh, which spans "
            f"{box}. On a curved edge, choose a vertex or a point a little inside."
        )
    if quadrature_rules(expression):
        return _fitted(expression / len(everyone), mesh, cells, references, label)
    distinct = np.unique(everyone, axis=0)
    numbers = (references[:, None] == distinct).all(axis=2).argmax(axis=1).astype(np.int32)
    tags = dmesh.meshtags(mesh, mesh.topology.dim, cells, numbers)
    return sum(
        sum_at(expression / len(everyone), mesh, reference[None], k, subdomain_data=tags)
        for k, reference in enumerate(distinct)
    )


def _fitted(expression: Any, mesh: Any, cells: Array, references: Array, label: str) -> Any:
    """The sum over some cells of what the values at their quadrature points give at one point."""
    points = quadrature_rules(expression)[0][0]
    rule = quadrature_of(points, label, expression)
    element = basix.ufl.quadrature_element(mesh.basix_cell(), points=points, weights=rule)
    weights = real_function(fem.functionspace(mesh, element))
    for cell, reference in zip(cells, references, strict=True):
        places = weights.function_space.dofmap.list[cell]
        weights.x.array[places] = _fit(mesh.basix_cell(), points, reference) / rule
    tags = dmesh.meshtags(mesh, mesh.topology.dim, cells, np.zeros(len(cells), dtype=np.int32))
    weighted = ufl.conditional(ufl.ne(weights, 0), weights * expression, 0)
    return sum_at(weighted, mesh, points, 0, subdomain_data=tags)


def _fit(cell: basix.CellType, points: Array, place: Array) -> Array:
    """The points' weights in moving least squares, which passes through each of their values."""
    distances = np.linalg.norm(points - place, axis=1)
    if distances.min() < _NEAR:
        return 1.0 * (distances == distances.min())
    everywhere = np.vstack([place, points])
    for degree in range(_HIGHEST_FIT, -1, -1):
        basis = basix.tabulate_polynomials(basix.PolynomialType.legendre, cell, degree, everywhere)
        if np.linalg.matrix_rank(basis[:, 1:], 1e-8) == len(basis):
            break
    return np.linalg.lstsq(basis[:, 1:] / distances, basis[:, 0])[0] / distances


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
