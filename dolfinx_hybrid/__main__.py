"""With no command, print the versions in use and check the installation."""

import argparse
import sys
from importlib import import_module

import dolfinx_hybrid as dh

from .results.files import package_versions


def main(arguments: list[str] | None = None) -> int:
    """Do what the command line asks, and give the exit status."""
    parser = argparse.ArgumentParser("python -m dolfinx_hybrid", description=__doc__)
    show = parser.add_subparsers(dest="command").add_parser("show", help="print saved results")
    show.add_argument("files", nargs="+", metavar="FILE", help="written by a result's save")
    show.add_argument("--report", metavar="PAGE", help="write them as an HTML page too")
    given = parser.parse_known_args(arguments)[0]  # PETSc reads its options from there too
    if given.command is None:
        return _check()
    given = parser.parse_args(arguments)
    try:
        results = [dh.load(path) for path in given.files]
        print(*results, sep="\n\n")
        if given.report:
            dh.report(given.report, *results)
    except (OSError, ValueError) as error:
        print(error, file=sys.stderr)
        return 1
    return 0


def _check() -> int:
    """Check MPI, the compiler and a solve. Collective."""
    try:
        dh.StaticProblem  # noqa: B018 - this loads DOLFINx, or says how to get it
    except ImportError as error:
        print(error, file=sys.stderr)
        return 1
    from mpi4py import MPI

    import numpy as np
    import ufl
    from dolfinx import default_scalar_type, fem
    from dolfinx.mesh import create_unit_interval

    comm = MPI.COMM_WORLD
    say = print if comm.rank == 0 else lambda *_: None
    for name in ("slepc4py", "chaospy"):
        import_module(name)
    for name, version in package_versions().items():
        say(f"{name:15} {version}")
    say(f"{'numbers':15} {np.dtype(default_scalar_type).name}")
    say(f"{'MPI':15} {' '.join(map(str, MPI.get_vendor()))}, {comm.allreduce(1)} ranks")

    mesh = create_unit_interval(comm, 8)
    V = fem.functionspace(mesh, ("Lagrange", 1))
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    try:  # a number that the compiler's cache has not seen
        fem.form(ufl.inner(comm.bcast(np.random.default_rng().random()), v) * ufl.dx)
    except Exception as error:
        say(f"The form compiler failed, most likely for want of a C compiler: {error}")
        return 1
    say(f"{'compiler':15} works")
    bc = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    a = dh.IntervalField(mesh, 1.0, 2.0) * u.dx(0) * v.dx(0) * ufl.dx
    found = dh.bounds(dh.StaticProblem(a, v * ufl.ds, w, [bc], {"tip": dh.at(w, 1.0)}))["tip"]
    right = np.allclose(list(found), [0.5, 1.0])
    say(f"{'a solve':15} {'works' if right else f'gives {found}, and not 0.5 to 1'}")
    return int(not right)


if __name__ == "__main__":
    sys.exit(main())
