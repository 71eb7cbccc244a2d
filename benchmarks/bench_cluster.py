"""Large 3-D models, ensembles and checkpoints, each run in its own processes.

`python bench_cluster.py` runs all of it, which takes over an hour. With `frequencies`, `samples` or
`statics` it runs that row alone, at 1,000,000 unknowns on two ranks. One job is, say,
`mpirun -n 2 python bench_cluster.py samples 110000`.
"""

import gc
import json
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
SMALL = 1.1e5  # a little past the size at which multigrid takes over, so that all runs use it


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


def samples(problem, **options):
    return dh.sample(problem, 1000, tolerance=1e-3, **options)


STUDIES = {
    "frequencies": (modal, dh.bounds),
    "samples": (modal, samples),
    "statics": (static, dh.bounds),
}
TARGETS = {"frequencies": "≤ 3, ≤ 8 GB", "samples": "≤ 6, ≤ 9 GB", "statics": "≤ 20, ≤ 10 GB"}


def large(name, unknowns):
    """The study comes first, so that the peak of memory is its own."""
    kind, study = STUDIES[name]
    study(kind(*block(2000))())  # so that nothing compiles later
    build = kind(*block(unknowns))
    seconds, result = timed(lambda: study(build()))
    memory = WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) * 1024 / 1e9
    found = {"seconds": seconds, "GB": memory, "error": getattr(result, "error", None)}
    found |= {"stages": result.timings, "notes": result.notes}
    del result
    gc.collect()
    unit, count = timed(lambda: (problem := build(), problem.solve())[0].unknowns.count)
    return found | {"unit": unit, "solves": seconds / unit, "unknowns": count}


def in_turn(rounds, *runs):
    """The least seconds of each run. They alternate, so that a busy spell slows all alike."""

    def seconds(run):
        return timed(lambda: (run(), WORLD.barrier())[1])[0]

    return np.min([list(map(seconds, runs)) for _ in range(rounds)], axis=0).tolist()


def scratch():
    return Path(WORLD.bcast(tempfile.mkdtemp())) / "checkpoint"


def resumed(_, unknowns):
    """A reduced run without a checkpoint, with a new one, and with a complete one."""
    samples(modal(*block(2000))())
    build, paths = modal(*block(unknowns)), []

    def start():
        paths.append(scratch())
        samples(build(), checkpoint=paths[-1])

    def resume():
        samples(build(), checkpoint=paths[-1])

    plain, kept, again = in_turn(2, lambda: samples(build()), start, resume)
    return {"added": kept / plain - 1, "repeated": again / plain}


def ensemble(_, unknowns):
    """Full solves shared by groups of one rank, against as many independent runs of a share."""
    groups = dh.Ensemble(WORLD, 1)
    problem = modal(*block(unknowns, groups.model_comm))()
    problem.solve()
    alone, shared, kept = in_turn(
        3,
        lambda: dh.sample(problem, 200 // WORLD.size, method="full"),
        lambda: dh.sample(problem, 200, method="full", ensemble=groups),
        lambda: dh.sample(problem, 200, method="full", ensemble=groups, checkpoint=scratch()),
    )
    return {"gain": alone / shared, "added": kept / shared - 1}


def job(ranks, name, unknowns):
    launcher = [Path(sys.executable).with_name("mpirun"), "-n", str(ranks), sys.executable]
    printed = subprocess.check_output([*launcher, __file__, name, str(unknowns)], text=True)
    print(f"{name} on {ranks} ranks: {printed}", end="", flush=True)
    return json.loads(printed.splitlines()[-1])


def row(name):
    big = job(2, name, 1e6)
    report(f"{name}: solves and memory", f"{big['solves']:.1f}, {big['GB']:.1f} GB", TARGETS[name])
    return big


def main():
    for name in STUDIES:
        one, two, big = job(1, name, SMALL), job(2, name, SMALL), row(name)
        report(
            "  growth of time, over the solve's", f"{big['solves'] / two['solves']:.2f}", "≤ 1.5"
        )
        report("  growth of memory", f"{big['GB'] / two['GB']:.1f}", "≤ 12")
        report(
            "  gain of two ranks, over the solve's",
            f"{one['solves'] / two['solves']:.0%}",
            "≥ 90 %",
        )
    full, reduced = job(2, "ensemble", 2000), job(2, "resumed", SMALL)
    report("Gain of an ensemble, over independent processes", f"{full['gain']:.0%}", "≥ 90 %")
    report("Time added by a checkpoint: full solves", f"{full['added']:.1%}", "≤ 5 %")
    report("  a reduced model", f"{reduced['added']:.1%}", "≤ 5 %")
    report("Time that a resumed reduced run repeats", f"{reduced['repeated']:.0%}", "")


if __name__ == "__main__" and len(sys.argv) == 2:
    row(sys.argv[1])
elif __name__ == "__main__" and len(sys.argv) > 2:
    measure = {"ensemble": ensemble, "resumed": resumed}.get(sys.argv[1], large)
    figures = measure(sys.argv[1], float(sys.argv[2]))
    if WORLD.rank == 0:
        print(json.dumps(figures))
elif __name__ == "__main__":
    main()
