"""The peak of a Duffing oscillator, from a solver of one's own, by POD-Kriging.

The data are those of Li and Chang. Two of the four extremes are not at vertices.
"""

from mpi4py import MPI

import numpy as np
from scipy.stats import norm

import dolfinx_hybrid as dh


def peak(omega, zeta, epsilon, A, w, h=0.01):
    """max |u| of u'' + 2ζω u' + ω²(u + ε u³) = A sin(wt) over 10 s, by Runge-Kutta."""

    def rate(t, y):
        u, v = y
        return np.array(
            [v, A * np.sin(w * t) - omega * (2 * zeta * v + omega * u * (1 + epsilon * u * u))]
        )

    y, top = np.zeros((2, len(A))), 0
    for t in np.arange(1000) * h:
        a = rate(t, y)
        b = rate(t + h / 2, y + h / 2 * a)
        c = rate(t + h / 2, y + h / 2 * b)
        y += h / 6 * (a + 2 * b + 2 * c + rate(t + h, y + h * c))
        top = np.maximum(top, abs(y[0]))
    return {"peak": top}


inputs = {
    "omega": norm(2 * np.pi, 0.2 * np.pi),
    "zeta": norm(0.03, 0.003),
    "epsilon": norm(100, 10),
    "A": dh.Interval(0.54, 0.66),
    "w": dh.Interval(0.9, 1.1),
}
result = dh.moments(dh.FunctionProblem(peak, inputs, vectorized=True), "pod-kriging", points=12)
if MPI.COMM_WORLD.rank == 0:
    print(result, f"The mean is greatest at {result['peak'].mean_at['upper']}", sep="\n")
    result["peak"].pbox.plot("output/duffing_oscillator/pbox.png")
