"""Moments against a double loop, and failure probabilities against OpenTURNS."""

import runpy
from pathlib import Path

import numpy as np
from bench_statics import cantilever
from common import report, run, sheet, timed
from dolfinx import fem
from dolfinx.fem.petsc import LinearProblem
from margins import PROBLEMS
from scipy.stats import norm, qmc

import dolfinx_hybrid as dh


def frame():
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos/multi_storey_frame.py"))
    model = demo["area"], *demo["random_loads"]
    problem = demo["problem_for"](*model)
    dh.moments(problem)  # so that neither side compiles
    seconds, result = timed(lambda: dh.moments(problem))

    u, inputs, output = problem.u, problem.inputs, fem.form(problem.outputs["sag (mm)"].form)
    direct = {"ksp_type": "preonly", "pc_type": "cholesky"}
    forms = (problem.stiffness.form, problem.load.form)
    bcs = demo["frame"].clamp(demo["joints"][:12])
    plain = LinearProblem(*forms, u=u, bcs=bcs, petsc_options=direct, petsc_options_prefix="plain_")

    def solve(t):
        inputs.set(None, t)
        return timed(plain.solve)[0], fem.assemble_scalar(output)

    # An inner loop would only add noise, so one solve at each outer point shows the range.
    times, means = np.transpose(
        [solve(t) for t in qmc.Halton(inputs.interval_size, rng=0).random(1000)]
    )
    share = np.ptp(means) / result["sag (mm)"].mean.width
    figure = (
        f"{1e6 * np.median(times) / seconds:.0f} × ({seconds:.1f} s), the loop finds {share:.0%}"
    )
    report("UPMP, 299 interval areas, against 1,000 × 1,000 solves", figure, "≥ 1000 ×, wider")


def large_model():
    mesh, V, bc = sheet(75)
    scatter = dh.RandomField(mesh, 1, 0.1, dh.Exponential(1.0), "lognormal", terms=40)
    limits = dh.IntervalField(mesh, 0.98 * 210e9, 1.02 * 210e9)
    problem = dh.StaticProblem(*cantilever(mesh, V, bc, scatter * limits, ["displacement"]))
    failure = dh.below("displacement", 1.32 * problem.solve()["displacement"])
    seconds, result = timed(lambda: dh.reliability(problem, failure))
    found = f"{result.probability:.1e} ± {result.cov:.1%}"
    figure = f"{result.solves} full solves ({seconds:.0f} s), {found}"
    report(f"pf bounds, {problem.unknowns.count} unknowns", figure, "≤ 500")


OTBENCHMARK = {name: PROBLEMS[name][:2] for name in ("four-branch", "RP22", "RP107")}
OTBENCHMARK["RP63"] = lambda a, *x: 0.1 * np.sum(np.square(x), axis=0) - 4.5 - a, [norm()] * 100


def beside_openturns():
    import openturns as ot

    for name, (g, laws) in OTBENCHMARK.items():
        inputs, size = {f"x{i}": law for i, law in enumerate(laws)}, len(laws)
        problem = dh.FunctionProblem(lambda g=g, **x: g(*x.values()), inputs, True)
        ours = [dh.reliability(problem, dh.below("value", 0), seed=seed) for seed in range(5)]
        function = ot.PythonFunction(size, 1, func_sample=lambda x, g=g: g(*np.array(x).T)[:, None])
        margin = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size)))
        algorithm = ot.SubsetSampling(ot.ThresholdEvent(margin, ot.Less(), 0.0))
        algorithm.setBlockSize(1000)
        algorithm.setMaximumOuterSampling(10)
        algorithm.run()
        # Its coefficient of variation falls with the root of its samples.
        cov = algorithm.getResult().getCoefficientOfVariation()
        theirs = 10_000 * algorithm.getStepsNumber() * (cov / 0.05) ** 2
        figure = f"{np.median([x.evaluations for x in ours]):.0f} against {theirs:.0f}"
        report(f"Evaluations for 5 % on {name}, against OpenTURNS' subset", figure, "fewer")


if __name__ == "__main__":
    run(frame, large_model, beside_openturns)
