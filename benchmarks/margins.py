"""The reliability problems of otbenchmark with up to 20 inputs: margin, inputs and probability.

Those of RP107 and RP111 are recomputed, in closed form and by quadrature.
"""

import numpy as np
from scipy import stats

Z, N = stats.norm(), stats.norm


def lognormal(mean, std):
    ratio = 1 + (std / mean) ** 2
    return stats.lognorm(np.log(ratio) ** 0.5, scale=mean / ratio**0.5)


def gumbel(mean, std):
    scale = std * 6**0.5 / np.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def least(*margins):
    return np.min(margins, axis=0)


def four_branch(a, b):
    return least(3 + 0.1 * (a - b) ** 2 - abs(a + b) / 2**0.5, 7 / 2**0.5 - abs(a - b))


def rp14(strength, d, force, length, torque):
    return strength - 32 / (np.pi * d**3) * np.hypot(force * length / 4, torque)


def rp38(a, b, c, d, e, f, g):
    share = (d**2 - 4 * e * f * g**2 + d * (f + 4 * e + 2 * f * g)) / (d * e * (d + f + 2 * f * g))
    return 155_900 - a * b**3 / (2 * c**3) * share


def rp55(a, b):
    return least(0.2 + 0.6 * (a - b) ** 4 - abs(a - b) / 2**0.5, 5 / 2**0.5 - 2.2 - abs(a - b))


def rp57(a, b):
    return least(np.maximum(b**3 - a**2 + 3, 2 - a - 8 * b), (a + 3) ** 2 + (b + 3) ** 2 - 4)


def rp60(a, b, c, d, load):
    return least(a - load, np.max([least(b, c, d) - load / 2, d - load, least(b, c) - load], 0))


def rp91(a, b, c, d, e):
    first = 0.847 + 0.96 * b + 0.986 * c - 0.216 * d + 0.077 * b**2 + 0.11 * c**2 + d**2 / 54
    stress = np.maximum(np.sqrt(c**2 + d**2 - c * d + 3 * e**2), abs(d))
    return least(first - b * c - 0.106 * b * d - 0.11 * c * d, 84_000 * a / stress - 1)


def rp110(a, b):
    return least(np.where(a <= 3.5, 0.85 - a / 10, 4 - a), np.where(b <= 2, 2.3 - b, 0.5 - b / 10))


PROBLEMS = {
    "four-branch": (four_branch, [Z, Z], 2.222795e-3),
    "R-S": (lambda r, s: r - s, [N(4), N(2)], 7.86496e-2),
    "beam": (lambda r, f: r - f / (100 * np.pi), [lognormal(300, 30), N(75e3, 5e3)], 2.91982e-2),
    "RP8": (
        lambda *x: np.dot([1, 2, 2, 1, -5, -5], x),
        [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)],
        7.89794e-4,
    ),
    "RP14": (
        rp14,
        [stats.uniform(70, 10), N(39, 0.1), gumbel(1500, 350), N(400, 0.1), N(250e3, 35e3)],
        7.7285e-4,
    ),
    "RP22": (lambda a, b: 2.5 - (a + b) / 2**0.5 + 0.1 * (a - b) ** 2, [Z, Z], 4.207306e-3),
    "RP24": (
        lambda a, b: 2.5 - 0.2357 * (a - b) + 0.00463 * (a + b - 20) ** 4,
        [N(10, 3)] * 2,
        2.86e-3,
    ),
    "RP25": (lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32), [Z, Z], 4.14857e-5),
    "RP28": (lambda a, b: a * b - 146.14, [N(78064, 11710), N(0.0104, 0.00156)], 1.45329e-7),
    "RP31": (lambda a, b: 2 - b + 256 * a**4, [Z, Z], 3.22668e-3),
    "RP33": (lambda a, b, c: least(27**0.5 - a - b - c, 3 - c), [Z] * 3, 2.57e-3),
    "RP35": (
        lambda a, b: least(2 - b + np.exp(-0.1 * a**2) + (0.2 * a) ** 4, 4.5 - a * b),
        [Z, Z],
        3.47895e-3,
    ),
    "RP38": (rp38, [N(x, x / 10) for x in (350, 50.8, 3.81, 173, 9.38, 33.1, 0.036)], 8.1e-3),
    "RP53": (
        lambda a, b: np.sin(2.5 * a) + 2 - (a**2 + 4) * (b - 1) / 20,
        [N(1.5), N(2.5)],
        3.13e-2,
    ),
    "RP54": (lambda *x: sum(x) - 8.951, [stats.expon()] * 20, 9.98e-4),
    "RP55": (rp55, [stats.uniform(-1, 2)] * 2, 0.560014),
    "RP57": (rp57, [Z, Z], 2.84e-2),
    "RP60": (
        rp60,
        [*(lognormal(x, x / 10) for x in (2200, 2100, 2300, 2000)), lognormal(1200, 480)],
        4.56e-2,
    ),
    "RP75": (lambda a, b: 3 - a * b, [Z, Z], 9.8193e-3),
    "RP77": (lambda a, b, c: np.where(c <= 5, a - b - c, c - b), [N(10, 0.5), Z, N(4)], 2.87e-7),
    "RP89": (lambda a, b: least(8 - a**2 - b, 6 - a / 5 - b), [Z, Z], 5.43e-3),
    "RP91": (rp91, [N(0.07433, 0.005), N(0.1, 0.01), N(13, 60), N(4751, 48), N(-684, 11)], 6.97e-4),
    "RP107": (lambda *x: 5 * 10**0.5 - sum(x), [Z] * 10, 2.8665e-7),
    "RP110": (rp110, [Z, Z], 3.19e-5),
    "RP111": (lambda a, b: 12.5 - abs(a * b), [Z, Z], 8.0351e-7),
}
