"""Reading a file of a million synthetic measurements, beside pandas."""

import tempfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pandas as pd
from common import report, timed
from dolfinx.mesh import create_unit_square

import dolfinx_hybrid as dh
from dolfinx_hybrid.parameters.readings import Request, read

COUNT = 1_000_000
STYLES = {
    "all digits": {},
    "five decimals": {"float_format": "%.5f"},
    "semicolons and decimal commas": {"float_format": "%.5f", "sep": ";", "decimal": ","},
    "spaces": {"float_format": "%.5f", "sep": " "},
    "an id, a text column and 1 % of gaps": {"float_format": "%.5f"},
}


def fastest(work):
    return min(timed(work)[0] for _ in range(3))


def compare(style, frame, path):
    options = STYLES[style]
    frame.to_csv(path, index=False, **options)
    layout = {key: options[key] for key in ("sep", "decimal") if key in options}
    theirs = fastest(lambda: pd.read_csv(path, **layout))
    ours = fastest(lambda: read(Request(path), np.array([[0.0, 0], [1, 1]])))
    report(f"Reading, with {style}", f"{ours / theirs:.1f} × pandas ({ours:.2f} s)", "≤ 5 ×")


if __name__ == "__main__":
    random = np.random.default_rng(0)
    x, y = random.random((2, COUNT))
    plain = pd.DataFrame({"x": x, "y": y, "t": 10 + np.sin(5 * x) + random.normal(0, 0.1, COUNT)})
    mixed = plain.assign(
        id=np.arange(COUNT), t=plain.t.mask(random.random(COUNT) < 0.01), soil="clay"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "readings.csv")
        for style in STYLES:
            compare(style, mixed if "gaps" in style else plain, path)
        mesh = create_unit_square(MPI.COMM_WORLD, 32, 32)
        seconds = timed(lambda: dh.IntervalField.from_measurements(mesh, path))[0]
        report("The whole of IntervalField.from_measurements", f"{seconds:.1f} s")
