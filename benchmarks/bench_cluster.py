"""Large 3-D models, ensembles and checkpoints, each run in its own processes.

`python bench_cluster.py` runs all of it, which takes most of an hour. One line of it is, say,
`mpirun -n 2 python bench_cluster.py samples 1000000`.
"""

import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
from common import report, timed
from dolfinx import fem
from dolfinx.mesh import CellType, create_box

import dolfinx_hybrid as dh

WORLD = MPI.COMM_WORLD


def block(unknowns, comm=WORLD):
    n = round((unknowns / 24) ** (1 / 3) - 0.6)
    mesh = create_box(comm, [(0, 0, 0), (4, 1.2, 0.5)], (4 * n, 2 * n, n), CellType.hexahedron)
    solid = dh.structures.Solid(mesh)
    return mesh, solid, solid.pin(lambda x: np.isclose(x[0], 0))


def modal(mesh, solid, bcs):
    E = dh.RandomField(mesh, 210e9, 21e9, dh.Exponential(2.0), "lognormal", terms=20)
    forms = solid.stiffness(E, 0.3), solid.mass(dh.IntervalField(mesh, 7700.0, 8000.0))
    return lambda: dh.ModalProblem(*forms, bcs)


def static(mesh, solid, bcs):
    u, E = fem.Function(solid.space), dh.IntervalField(mesh, 200e9, 220e9)
    forms = solid.stiffness(E, 0.3), solid.traction(lambda x: np.isclose(x[0], 4), (0, 0, 1e6))
    return lambda: dh.StaticProblem(*forms, u, bcs, {"tip": dh.at(u[2], (4, 0, 0))})


STUDIES = {
    "frequencies": (modal, dh.bounds),
    "samples": (modal, lambda problem: dh.sample(problem, 1000, tolerance=1e-3)),
    "statics": (static, dh.bounds),
}


def large(name, unknowns):
    """The study comes first, so that the peak of memory is its own."""
    kind, study = STUDIES[name]
    study(kind(*block(2000))())  # so that nothing compiles later
    build = kind(*block(unknowns))
    seconds, result = timed(lambda: study(build()))
    memory = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    stages = {key: round(value) for key, value in result.timings.items()}
    del result
    unit, count = timed(lambda: (problem := build(), problem.solve())[0].unknowns.count)
    if WORLD.rank == 0:
        figure = f"{seconds / unit:.1f} solves of {unit:.1f} s, {memory:.1f} GB"
        report(f"{name}, {count} unknowns, {WORLD.size} ranks", figure, stages)


def ensemble(_, unknowns):
    """Full solves shared by groups of one rank, against as many independent runs of a share."""
    groups = dh.Ensemble(WORLD, 1)
    problem = modal(*block(unknowns, groups.model_comm))()
    problem.solve()
    path = Path(WORLD.bcast(tempfile.mkdtemp())) / "checkpoint"
    runs = [
        (200 // WORLD.size, {}),
        (200, {"ensemble": groups}),
        (200, {"ensemble": groups, "checkpoint": path}),
    ]
    alone, shared, kept = (
        timed(
            lambda n=n, more=more: (dh.sample(problem, n, method="full", **more), WORLD.barrier())
        )[0]
        for n, more in runs
    )
    if WORLD.rank == 0:
        report(
            "Gain of an ensemble, over that of independent processes",
            f"{alone / shared:.0%}",
            "≥ 90 %",
        )
        report("Time added by a checkpoint", f"{kept / shared - 1:.1%}", "≤ 5 %")


if __name__ == "__main__" and len(sys.argv) > 1:
    (ensemble if sys.argv[1] == "ensemble" else large)(sys.argv[1], float(sys.argv[2]))
elif __name__ == "__main__":
    jobs = [(2, name, size) for name in STUDIES for size in (1.3e5, 1e6)]
    for ranks, *job in [*jobs, (1, "samples", 1.3e5), (2, "ensemble", 2000)]:
        launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks), sys.executable]
        subprocess.run([*launcher, __file__, *map(str, job)], check=True)
