"""Fields, mode shapes and worst cases as files for ParaView."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

from dolfinx import fem, io

from ._parallel import collective
from ._real import real_function, real_part
from .results.files import PathLike


def write(path: PathLike, *functions: Any) -> None:
    """Write Functions of one mesh, or sequences of them, to a `.pvd` file. Collective.

    Fields become cell data. All else is interpolated to the mesh's nodes, and a Function of a
    mixed space gives one array for each part.
    """
    flat = [f for item in functions for f in ([item] if isinstance(item, fem.Function) else item)]
    if not flat:
        raise ValueError(f"There are no fields to write to {path}.")
    mesh, path = flat[0].function_space.mesh, Path(path)
    if path.suffix not in ("", ".pvd"):
        raise ValueError(f"Files for ParaView end in .pvd, but {path} does not.")
    if any(f.function_space.mesh is not mesh for f in flat):
        raise ValueError("Functions in one file must be on one mesh.")
    path = path.with_suffix(".pvd")
    with collective(mesh.comm):  # a failure inside the writer would strand the other ranks
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    arrays = [part for function in flat for part in _visible(function, function.name)]
    with io.VTKFile(mesh.comm, path, "w") as file:
        file.write_function(arrays)


def snapshot(function: Any, name: str) -> Any:
    """A copy of a Function's present values under another name. Collective."""
    copy = real_function(function.function_space, name)
    copy.x.array[:] = real_part(function.function_space.mesh.comm, function.x.array, repr(name))
    return copy


def _visible(function: Any, name: str) -> Iterable[Any]:
    space = function.function_space
    element = space.ufl_element()
    if element.is_mixed:
        for i in range(element.num_sub_elements):
            yield from _visible(function.sub(i).collapse(), f"{name} part {i}")
        return
    if function.is_cellwise_constant():
        yield snapshot(function, name)
        return
    degree = space.mesh.ufl_domain().ufl_coordinate_element().degree
    nodal = fem.functionspace(space.mesh, ("Lagrange", degree, function.ufl_shape))
    shown = real_function(nodal, name)
    shown.interpolate(snapshot(function, name))
    yield shown
