"""One whole study, three ways: the range of the mean first frequency of a cantilever.

E is a lognormal variable, and the density an interval in each of 512 cells. The two nested studies
take 50 Latin hypercube points of the intervals, with 32 samples of E at each.
"""

import contextlib
import tempfile

import numpy as np
import ufl
from baselines import Matrix, PlainModes, cholesky, eigensolver
from common import lines, plane_stress, report, sheet, timed
from dolfinx import fem
from scipy.stats import lognorm

import dolfinx_hybrid as dh

mesh, V, bc = sheet(8)
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)


def forms(E, rho):
    return ufl.inner(plane_stress(u, E), ufl.grad(v)) * ufl.dx, rho * ufl.inner(u, v) * ufl.dx, [bc]


def ours():
    E = dh.RandomVariable(mesh, lognorm(0.1, scale=210e9))
    rho = dh.IntervalField(mesh, 7700.0, 8000.0)
    return list(dh.sample(dh.ModalProblem(*forms(E, rho), modes=1), 1024)["f1"].mean)


def plain_model():
    E, rho = fem.Constant(mesh, 1.0), fem.Function(fem.functionspace(mesh, ("DG", 0)))
    solver = PlainModes(*forms(E, rho), modes=1)

    def frequency(modulus, densities):
        E.value, rho.x.array[:] = modulus, densities
        return solver.solve()[0]

    return frequency, len(rho.x.array)


def with_openturns():
    import openturns as ot

    frequency, cells = plain_model()
    box = ot.JointDistribution([ot.Uniform(7700, 8000)] * cells)
    moduli = ot.LHSExperiment(ot.LogNormal(np.log(210e9), 0.1), 32).generate().asPoint()
    points = np.array(ot.LHSExperiment(box, 50).generate())
    means = [np.mean([frequency(E, point) for E in moduli]) for point in points]
    return min(means), max(means)


def with_dakota():
    import dakota.environment

    frequency, cells = plain_model()
    values = []

    def evaluate(case):
        values.append(frequency(case["cv"][0], case["cv"][1:]))
        return {"fns": np.array(values[-1:])}

    names = " ".join(f"'rho{k}'" for k in range(cells))
    intervals = f"""continuous_interval_uncertain {cells} descriptors {names}
        lower_bounds {"7700 " * cells} upper_bounds {"8000 " * cells}"""
    study = f"""environment top_method_pointer 'outer'
    method id_method 'outer' model_pointer 'nest' output silent sampling samples 50 seed 1
    model id_model 'nest' nested sub_method_pointer 'inner' variables_pointer 'box'
        responses_pointer 'mean' primary_variable_mapping {names} primary_response_mapping 1 0
    variables id_variables 'box' {intervals}
    responses id_responses 'mean' response_functions 1 no_gradients no_hessians
    method id_method 'inner' model_pointer 'solve' output silent
        sampling samples 32 seed 2 fixed_seed
    model id_model 'solve' single variables_pointer 'all' responses_pointer 'f1'
    variables id_variables 'all' lognormal_uncertain 1 lambdas {np.log(210e9)} zetas 0.1
        continuous_state {cells} descriptors {names}
    responses id_responses 'f1' response_functions 1 no_gradients no_hessians
    interface python analysis_drivers 'evaluate'"""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        dakota.environment.study(callbacks={"evaluate": evaluate}, input_string=study).execute()
    means = np.reshape(values, (50, 32)).mean(axis=1)
    return means.min(), means.max()


if __name__ == "__main__":
    ours()  # so that no side compiles
    frequency, _ = plain_model()
    # The frequency goes with the root of E over the density.
    exact = np.exp(0.05**2 / 2) * (frequency(210e9, 7700) - frequency(210e9, 8000))
    solver = [plain_model, PlainModes, Matrix, eigensolver, cholesky]
    for study, helpers in ((ours, []), (with_openturns, solver), (with_dakota, solver)):
        try:
            seconds, ends = timed(study)
        except ImportError as error:
            report(study.__name__, f"not run: {error}")
            continue
        figure = f"{seconds:.1f} s, {np.ptp(ends) / exact:.1%} of the range"
        report(study.__name__, f"{figure}, {lines(study, *helpers)} lines")
