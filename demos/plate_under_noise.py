"""A simply supported plate with an interval field of stiffness, under a random pressure."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import create_unit_square

import dolfinx_hybrid as dh

mesh = create_unit_square(MPI.COMM_WORLD, 6, 6)
plate = dh.structures.KirchhoffPlate(mesh, supported=lambda x: np.full(x.shape[1], True))
E = dh.IntervalField(mesh, 66e9, 74e9, name="E")

w = fem.Function(plate.space)
model = plate.stiffness(E, 0.3, 0.005), plate.mass(2700.0, 0.005), w, plate.bcs
pressure, middle = ufl.TestFunction(plate.space) * ufl.dx, {"middle": dh.at(w, (0.5, 0.5))}
damping = 6.0, 0.0

noise = dh.RandomVibrationProblem(
    *model, damping, [pressure], dh.spectra.white_noise(10.0, cutoff=500), outputs=middle
)
result = dh.bounds(noise)
passage = dh.first_passage(noise, "middle", 6e-3, 600.0, two_sided=True, crossings="vanmarcke")

sweep = dh.HarmonicProblem(
    *model, damping=damping, load=pressure, frequencies=np.arange(22, 27), outputs=middle
)
envelope = dh.bounds(sweep)
if mesh.comm.rank == 0:
    print(result, passage, envelope, sep="\n\n")
    envelope.plot_envelope(
        "middle", "output/plate_under_noise/response.png", label="frequency (Hz)"
    )
