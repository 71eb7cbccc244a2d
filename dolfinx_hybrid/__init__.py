"""Bounds on the response of DOLFINx models with random and interval inputs.

Parameters say what is uncertain, problems say what to solve, and analyses ask a question of any
problem. Names are imported on first use, so saved results open without DOLFINx.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from ._compat import HOW_TO_INSTALL, require_dolfinx

__version__ = "0.1.0"

_MODULES = {
    "analyses.bounds": ["bounds"],
    "runtime.ensemble": ["Ensemble"],
    "analyses.reliability.events": ["above", "below"],
    "analyses.first_passage": ["first_passage"],
    "analyses.moments": ["moments"],
    "analyses.reliability": ["reliability"],
    "analyses.sampling": ["sample"],
    "analyses.sensitivity": ["sensitivity"],
    "analyses.surrogate": ["surrogate"],
    "assembly.interpolation": ["interpolate"],
    "interfaces": ["Problem"],
    "parameters.correlations": [
        "Exponential",
        "Matern",
        "SeparableExponential",
        "SquaredExponential",
    ],
    "parameters.imprecise": ["Imprecise"],
    "parameters.interval_field": ["IntervalField"],
    "parameters.random_field": ["RandomField"],
    "parameters.variables": ["IntervalVariable", "RandomVariable"],
    "paraview": ["write"],
    "problems.buckling": ["BucklingProblem"],
    "problems.function": ["FunctionProblem"],
    "problems.harmonic": ["HarmonicProblem"],
    "problems.modal": ["ModalProblem"],
    "problems.nonlinear": ["NonlinearProblem"],
    "outputs.functionals": ["at", "maximum"],
    "problems.random_vibration": ["RandomVibrationProblem"],
    "problems.static": ["StaticProblem"],
    "problems.stepping": ["TimeSteppingProblem"],
    "outputs.in_time": ["at_time", "history", "peak"],
    "problems.transient": ["TransientProblem"],
    "results.files": ["load"],
    "results.interval": ["Interval"],
    "results.page": ["report"],
    "results.pbox": ["PBox"],
    "results.unitary": ["Unitary"],
    "surrogates.chaos": ["PolynomialChaos"],
    "surrogates.gegenbauer": ["gegenbauer_kernel"],
    "surrogates.kriging": ["Kriging"],
    "surrogates.xsvr": ["XSVR"],
}
_HOME = {name: module for module, names in _MODULES.items() for name in names}
_ON_A_MESH = {
    name
    for name in _HOME
    if name.endswith(("Field", "Variable", "Problem"))
    and name not in ("FunctionProblem", "Problem")
} | {"at", "interpolate", "maximum", "structures", "write"}
_STACK = ("mpi4py", "dolfinx", "basix", "ufl", "petsc4py", "slepc4py")

__all__ = sorted([*_HOME, "spectra", "structures"])

if TYPE_CHECKING:
    from . import spectra as spectra
    from . import structures as structures
    from .analyses.bounds import bounds as bounds
    from .analyses.first_passage import first_passage as first_passage
    from .analyses.moments import moments as moments
    from .analyses.reliability import reliability as reliability
    from .analyses.reliability.events import above as above
    from .analyses.reliability.events import below as below
    from .analyses.sampling import sample as sample
    from .analyses.sensitivity import sensitivity as sensitivity
    from .analyses.surrogate import surrogate as surrogate
    from .assembly.interpolation import interpolate as interpolate
    from .interfaces import Problem as Problem
    from .outputs.functionals import at as at
    from .outputs.functionals import maximum as maximum
    from .outputs.in_time import at_time as at_time
    from .outputs.in_time import history as history
    from .outputs.in_time import peak as peak
    from .parameters.correlations import Exponential as Exponential
    from .parameters.correlations import Matern as Matern
    from .parameters.correlations import SeparableExponential as SeparableExponential
    from .parameters.correlations import SquaredExponential as SquaredExponential
    from .parameters.imprecise import Imprecise as Imprecise
    from .parameters.interval_field import IntervalField as IntervalField
    from .parameters.random_field import RandomField as RandomField
    from .parameters.variables import IntervalVariable as IntervalVariable
    from .parameters.variables import RandomVariable as RandomVariable
    from .paraview import write as write
    from .problems.buckling import BucklingProblem as BucklingProblem
    from .problems.function import FunctionProblem as FunctionProblem
    from .problems.harmonic import HarmonicProblem as HarmonicProblem
    from .problems.modal import ModalProblem as ModalProblem
    from .problems.nonlinear import NonlinearProblem as NonlinearProblem
    from .problems.random_vibration import RandomVibrationProblem as RandomVibrationProblem
    from .problems.static import StaticProblem as StaticProblem
    from .problems.stepping import TimeSteppingProblem as TimeSteppingProblem
    from .problems.transient import TransientProblem as TransientProblem
    from .results.files import load as load
    from .results.interval import Interval as Interval
    from .results.page import report as report
    from .results.pbox import PBox as PBox
    from .results.unitary import Unitary as Unitary
    from .runtime.ensemble import Ensemble as Ensemble
    from .surrogates.chaos import PolynomialChaos as PolynomialChaos
    from .surrogates.gegenbauer import gegenbauer_kernel as gegenbauer_kernel
    from .surrogates.kriging import Kriging as Kriging
    from .surrogates.xsvr import XSVR as XSVR


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    try:
        if name in _ON_A_MESH:
            require_dolfinx()
        module = import_module(f".{_HOME.get(name, name)}", __name__)
    except ImportError as error:
        if (error.name or "").split(".")[0] not in _STACK:
            raise
        raise ImportError(
            f"dolfinx_hybrid.{name} needs DOLFINx with petsc4py and slepc4py ({error}). "
            + HOW_TO_INSTALL
        ) from error
    globals()[name] = getattr(module, name) if name in _HOME else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__


# The binary DOLFINx finds its MPI library only after mpi4py has loaded it. Doing so here lets a
# script import this package first and dolfinx second.
try:
    if find_spec("dolfinx"):
        import_module("mpi4py.MPI")
except ImportError:
    pass  # the first use that needs either says how to get them
