"""Write the meshes in this folder: `python meshes/make_meshes.py`."""

from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import io, mesh

HERE = Path(__file__).parent


def cantilever_plate(along=48, across=20):
    """A substitute for the lost outline of Feng (2019), fitted to the published frequencies."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, along, across)
    s, t = domain.geometry.x[:, :2].T.copy()
    bottom, top = -5.6 * s, 6.4 - 10.85 * s
    domain.geometry.x[:, :2] = np.column_stack([16 * s, bottom + t * (top - bottom)])
    return domain


def l_shaped_plate(n=40):
    """The square [0, 0.8]² without its upper right quarter."""
    square = mesh.create_rectangle(MPI.COMM_SELF, [(0, 0), (0.8, 0.8)], (n, n))
    x, cells = square.geometry.x[:, :2], square.geometry.dofmaps[0]
    cells = cells[x[cells].mean(axis=1).min(axis=1) < 0.4]
    used, cells = np.unique(cells, return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 3), element, x[used])


def bracket():
    """An angle of tetrahedra: one leg lies on the wall x = 0, and the other stands out from it."""
    box = mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (0.24, 0.08, 0.16)], (12, 4, 8))
    x, cells = box.geometry.x, box.geometry.dofmaps[0]
    middles = x[cells].mean(axis=1)
    used, cells = np.unique(
        cells[(middles[:, 0] < 0.04) | (middles[:, 2] > 0.12)], return_inverse=True
    )
    element = ufl.Mesh(basix.ufl.element("Lagrange", "tetrahedron", 1, shape=(3,)))
    return mesh.create_mesh(MPI.COMM_SELF, cells.reshape(-1, 4), element, x[used])


if __name__ == "__main__":
    for make in (cantilever_plate, l_shaped_plate, bracket):
        path = HERE / f"{make.__name__}.xdmf"
        with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
            file.write_mesh(make())
