"""The speed table: whole studies by `dh.sample`, beside a hand-written loop. Run it on one rank.

    python bench_speed.py                          every part
    python bench_speed.py small buckling stokes    two rows of one part
    python bench_speed.py large stress --samples 500 --mesh 20

Our time runs from building the problem to the result. The loop is timed on the extreme samples,
which it also checks. Neither side compiles, or expands a random field, while it is timed.
"""

import argparse
import os
from contextlib import suppress

import models
from common import check, timed

import dolfinx_hybrid as dh

# The gains to reach on the small and the large model.
TARGETS = {
    models.frequencies: (150, 1000),
    models.many_frequencies: (None, 300),
    models.displacement: (None, 300),
    models.stress: (10, 50),
    models.coarse_stress: (None, None),
    models.random_stress: (None, None),
    models.transient: (60, 500),
    models.sweep: (10, 200),
    models.vibration: (10, 200),
    models.buckling: (20, 100),
    models.stokes: (None, 50),
    models.hyperelastic: (10, 30),
    models.rough_frequencies: (None, 10),
    models.seepage: (None, 3),
    models.thermoelastic: (None, 100),
    models.dimensions: (None, 50),
}
# Each sample of these rows takes solves of the full size, so more would gain about the same.
FEWER = {models.stress: 8, models.rough_frequencies: 500, models.seepage: 1000}
ROWS = {row.__name__: row for row in TARGETS}
# The cells over the depth, and the samples.
PARTS = {"small": (38, 2000), "large": (76, 10_000), "never_slower": (38, 200)}


def compile_forms(row):
    """Fill the compiler's cache, by tiny studies on either route."""
    model = row(8)
    dh.sample(model.build(), 2, method="full")
    with suppress(ValueError, RuntimeError):  # a reduced model may be refused, or not converge
        dh.sample(model.build(), 8, method="reduced", tolerance=1e-2)


def measure(row, mesh, samples, target, method):
    compile_forms(row)
    model = row(mesh)
    compiling = os.times().children_user
    settings = {"method": method, "tolerance": model.tolerance}
    seconds, result = timed(lambda: dh.sample(model.build(), samples, **settings))
    compiled = os.times().children_user > compiling
    solve, error = check(model.baseline, result)
    loop = model.ends * samples * solve
    print(
        f"{row.__doc__:<54} {model.unknowns:>8,} {seconds:>9.2f} {loop:>9.1f} "
        f"{loop / seconds:>8.2f} {target or '':>6} {error:>6.0e}"
    )
    route = [x.split(". ")[0] for x in result.notes if "educed" in x]
    print(f"    {result.solves} full solves.", *route, flush=True)
    if compiled:
        print("    Our time includes compiling. Run this row again.")


def table(part, rows, options):
    mesh, samples = PARTS[part]
    samples = options.samples or samples
    title = f"{part}: {samples:,} samples"
    print(f"\n{title:<54} unknowns  ours (s)  loop (s)     gain target  error", flush=True)
    for row in rows:
        small, large = TARGETS[row]
        target = {"small": small, "large": large, "never_slower": 0.85}[part]
        own = samples if options.samples else min(samples, FEWER.get(row, samples))
        measure(row, options.mesh or mesh, own, target, options.method)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"parts and rows: {', '.join(PARTS | ROWS)}")
    parser.add_argument("--samples", type=int)
    parser.add_argument("--mesh", type=int, help="an even number of cells over the depth")
    parser.add_argument("--method", default="auto", choices=["auto", "reduced", "full"])
    options = parser.parse_args()
    if unknown := set(options.names) - {*PARTS, *ROWS}:
        parser.error(f"There is no part or row {', '.join(unknown)}. See --help.")
    if options.mesh and options.mesh % 2:
        parser.error("--mesh must be even, to have a node at the middle of the tip.")
    rows = [ROWS[name] for name in options.names if name in ROWS] or list(TARGETS)
    for part in [name for name in options.names if name in PARTS] or PARTS:
        table(part, rows, options)


if __name__ == "__main__":
    main()
