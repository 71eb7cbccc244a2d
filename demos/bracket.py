"""Frequencies of a steel bracket with a random E and an interval density, for a cluster.

    mpirun -n 4 python demos/bracket.py --refine 2 --ranks-per-model 2

Each refinement gives eight times the cells. A run that is killed goes on where it stopped.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.io import XDMFFile
from dolfinx.mesh import refine

import dolfinx_hybrid as dh

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--refine", type=int, default=0)
parser.add_argument("--samples", type=int, default=500)
parser.add_argument("--ranks-per-model", type=int, default=MPI.COMM_WORLD.size)
options = parser.parse_args()

ensemble = dh.Ensemble(MPI.COMM_WORLD, options.ranks_per_model)
with XDMFFile(ensemble.model_comm, Path(__file__).parents[1] / "meshes/bracket.xdmf", "r") as file:
    mesh = file.read_mesh()
for _ in range(options.refine):
    mesh.topology.create_entities(1)
    mesh = refine(mesh)[0]

E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(0.2), "lognormal", terms=20, name="E")
rho = dh.IntervalField(mesh, 7700.0, 8000.0, name="rho")
solid = dh.structures.Solid(mesh)
wall = solid.pin(lambda x: np.isclose(x[0], 0))
problem = dh.ModalProblem(solid.stiffness(E, 0.3), solid.mass(rho), wall, modes=3)

folder = Path(f"output/bracket_{options.refine}")
result = dh.sample(
    problem, options.samples, tolerance=1e-3, ensemble=ensemble, checkpoint=folder / "checkpoint"
)
if MPI.COMM_WORLD.rank == 0:
    print(f"{problem.unknowns.count} unknowns", result, sep="\n")
    print("Seconds:", {stage: round(seconds, 1) for stage, seconds in result.timings.items()})
    result.save(folder / "result.npz")
    result.plot(folder / "pbox.png")
