"""The mean temperature of a thermal block, by our reduced model and by pyMOR's reduced basis.

A unit square is heated evenly and cooled at its edges. Each of its 3 × 3 blocks has a conductivity
that is uniform on [0.1, 1]. Both sides use the same triangles, and are timed from the mesh to the
last sample. pyMOR's full model gives the errors of both.

Ours runs with its defaults, and finds its own basis size. pyMOR runs twice: by its greedy search,
and on random snapshots, which is quicker but has no error estimate. Each gets the least basis that
meets our tolerance, and the search for that is not timed.
"""

import argparse
from functools import cache, partial

from mpi4py import MPI

import numpy as np
import ufl
from common import lines, report, timed
from dolfinx import fem
from dolfinx.mesh import (
    DiagonalType,
    compute_midpoints,
    create_unit_square,
    meshtags,
)
from pymor.basic import (
    ConstantFunction,
    ExpressionParameterFunctional,
    StationaryRBReductor,
    discretize_stationary_cg,
    gram_schmidt,
    new_rng,
    rb_greedy,
    set_log_levels,
    thermal_block_problem,
)
from pymor.reductors.coercive import SimpleCoerciveRBReductor
from scipy.stats import uniform

import dolfinx_hybrid as dh

TOLERANCE = 1e-4
BASIS_SIZES = range(32, 68, 4)


def ours(n, samples):
    mesh = create_unit_square(MPI.COMM_WORLD, n, n, diagonal=DiagonalType.crossed)
    cells = np.arange(4 * n * n, dtype=np.int32)
    blocks = (3 * compute_midpoints(mesh, 2, cells)).astype(np.int32) @ [1, 3, 0]
    k = dh.RandomField.by_tag(mesh, meshtags(mesh, 2, cells, blocks), uniform(0.1, 0.9))
    V = fem.functionspace(mesh, ("Lagrange", 1))
    edges = fem.locate_dofs_geometrical(V, lambda x: np.isclose(abs(x[:2] - 0.5), 0.5).any(axis=0))
    u, v, T = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    a = k * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    bcs = [fem.dirichletbc(0.0, edges, V)]
    problem = dh.StaticProblem(a, v * ufl.dx, T, bcs, {"mean": T * ufl.dx})
    return dh.sample(problem, samples), k, blocks


def pymor_model(n):
    problem = thermal_block_problem((3, 3)).with_(outputs=[("l2", ConstantFunction(1.0, 2))])
    return discretize_stationary_cg(problem, diameter=1 / n)[0]


def greedy(fom, space, size):
    least = ExpressionParameterFunctional("min(diffusion)", fom.parameters)
    reductor = SimpleCoerciveRBReductor(fom, None, fom.h1_0_semi_product, least)
    return rb_greedy(fom, reductor, space.sample_randomly(100), max_extensions=size)["rom"]


def snapshots(fom, space, size):
    basis = fom.solution_space.empty()
    for mu in space.sample_randomly(size):
        basis.append(fom.solve(mu))
    return StationaryRBReductor(fom, gram_schmidt(basis)).reduce()


def with_pymor(n, samples, reduce, size):
    fom = pymor_model(n)
    space = fom.parameters.space(0.1, 1)
    points = space.sample_randomly(samples)
    rom = reduce(fom, space, size)
    return np.array([rom.output(mu).item() for mu in points]), points


def error(values, conductivities, exact):
    """The greatest relative error of the 20 most extreme samples, and of 30 others."""
    order = values.argsort()
    chosen = [*order[:10], *order[-10:], *range(30)]
    return max(abs(values[i] / exact(tuple(conductivities(i))) - 1) for i in chosen)


def main(n, samples):
    set_log_levels({"pymor": "ERROR"})
    ours(24, 1000)  # fills the compiler's cache
    meshing, fom = timed(partial(pymor_model, n))
    exact = cache(lambda k: fom.output(list(k)).item())
    print(f"Thermal block, {fom.order:,} unknowns, {samples:,} samples")

    seconds, (result, k, blocks) = timed(partial(ours, n, samples))
    one_cell_each = np.unique(blocks, return_index=True)[1]

    def conductivities(index):
        result.realize("mean", "lower", index)
        return k.x.array[one_cell_each]

    missed = error(result["mean"].lower, conductivities, exact)
    report(
        f"Ours: {result.method}, {result.solves} full solves",
        f"{seconds:.1f} s, error {missed:.0e}, {lines(ours)} lines",
    )

    for reduce in (greedy, snapshots):
        for size in BASIS_SIZES:
            with new_rng(0):
                seconds, (values, points) = timed(partial(with_pymor, n, samples, reduce, size))
            missed = error(values, lambda i, points=points: points[i]["diffusion"], exact)
            if missed <= TOLERANCE:
                break
        written = lines(pymor_model, with_pymor, reduce)
        report(
            f"pyMOR, {reduce.__name__}: {size} full solves",
            f"{seconds:.1f} s, error {missed:.0e}, {written} lines",
        )
    solve = np.median([timed(partial(fom.output, mu))[0] for mu in points[:5]])
    report("Within pyMOR's times", f"{meshing:.1f} s for the model, {solve:.2f} s a full solve")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mesh", type=int, default=153, help="squares a side, a multiple of 3")
    parser.add_argument("--samples", type=int, default=10_000)
    options = parser.parse_args()
    main(options.mesh, options.samples)
