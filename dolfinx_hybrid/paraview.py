"""Fields, mode shapes and worst cases as files for ParaView."""

import shutil
import uuid
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI

from dolfinx import fem, io

from ._guards import users_code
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
    arrays = [part for function in flat for part in _visible(function, function.name)]
    _write_whole(path.with_suffix(".pvd"), mesh.comm, arrays)


def _write_whole(path: Path, comm: MPI.Comm, functions: list[Any]) -> None:
    """DOLFINx reports no failed write, so write to a folder aside, and check before moving."""
    aside = path.with_name(f".{comm.bcast(uuid.uuid4().hex)}")
    stem = path.stem
    if "." in stem:  # at which DOLFINx would cut the names of the data files
        stem = f"{stem.replace('.', '_')}_{zlib.crc32(stem.encode()):08x}"
    index, piece = aside / f"{stem}.pvd", f"{stem}_p{comm.rank}_000000.vtu"
    targets = {aside / piece: path.with_name(piece)}
    if comm.rank == 0:
        pieces = f"{stem}000000.pvtu"
        targets |= {aside / pieces: path.with_name(pieces), index: path}
    try:
        with collective(comm):
            aside.mkdir(parents=True, exist_ok=True)
        with users_code(comm):
            with io.VTKFile(comm, index, "w") as file:
                file.write_function(functions)
            if not all(map(_is_whole, targets)):
                raise OSError(f"{path} could not be written whole. Is the disk full?")
        with collective(comm):
            for written, target in targets.items():
                written.replace(target)
    finally:
        shutil.rmtree(aside, ignore_errors=True)


def _is_whole(path: Path) -> bool:
    if not path.exists():
        return False
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 20))
        return file.read().rstrip().endswith(b"</VTKFile>")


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
