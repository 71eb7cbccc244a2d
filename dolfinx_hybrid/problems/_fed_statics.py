"""Reduced models of linear problems that parameters reach through their feeds."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._compat import constrains
from .._parallel import total
from .._typing import Array
from ..assembly.dirichlet import DirichletLifting
from ..assembly.dofs import Unknowns
from ..forms.linearity import is_affine
from ..forms.quadrature import with_its_quadrature
from ..forms.separation import NotSeparable, parameters_in
from ..forms.steps import slope, without
from ..interfaces import ReducedModel, Unpromising
from ..outputs.functionals import Maximum, SpatialMaximum
from ..parameters.escapes import expressions_of
from ..reduction.chain import ChainEquations
from ..reduction.engine import GalerkinModel
from ..reduction.fitting import FittedModel, fit
from ..reduction.linear import Indirect, LinearEquations
from ..solvers.linear import negative_pivots
from ._blocks import Blocks
from ._feeds import Feeds


def reduced_model(problem: Any, xi: Array | None, tolerance: float) -> ReducedModel:
    """That of a `StaticProblem` whose feeds vary. Collective."""
    assert xi is not None
    if problem.feeds.stages_vary:
        try:
            return _as_one_system(problem, xi, tolerance)
        except Unpromising:
            if any(p.cells is not None for p in problem.feeds.parameters):
                raise
    return _on_fitted_terms(problem, xi, tolerance)


def _on_fitted_terms(problem: Any, xi: Array, tolerance: float) -> ReducedModel:
    inputs, hidden = problem.inputs, problem.feeds.hidden
    outputs = dict(enumerate(problem.outputs.values()))
    # An output that is zero with the solution is a form like the load.
    wide = {k: x for k, x in outputs.items() if x.linear and without(x.form, [problem.u]).empty()}
    if problem.feeds.stages_vary and len(wide) < len(outputs):
        name = next(name for k, name in enumerate(problem.outputs) if k not in wide)
        raise Unpromising(f"the output {name!r} is not linear in the last solution alone")
    forms = {"K": problem.stiffness.form, "f": problem.load.form}
    forms |= {str(k): x.slope for k, x in wide.items()}
    lifting = _affine_lifting(problem)
    fitted = fit(forms, problem.unknowns.space, hidden, inputs, xi, tolerance)
    terms = fitted.terms
    equations = LinearEquations(
        problem,
        terms["K"],
        terms["f"],
        xi[0],
        tolerance,
        Indirect(hidden, fitted.direct["K"], {k: terms[str(k)] for k in wide}, lifting),
    )
    return FittedModel(equations, fitted.box, inputs, xi, tolerance)


class _FollowedLifting(DirichletLifting):
    """Dirichlet values with a shape for each variable behind a follower too."""

    def __init__(self, conditions: Sequence[Any], unknowns: Unknowns, feeds: Feeds):
        super().__init__(conditions, unknowns)
        self.parameters = parameters_in(*expressions_of(conditions))
        self._feeds = feeds

    def values(self) -> Array:
        self._feeds.follow()
        return super().values()


def _affine_lifting(problem: Any) -> DirichletLifting:
    """That of a problem, with shapes that serve at any values of the variables."""
    inputs, feeds, conditions = problem.inputs, problem.feeds, problem.prescribed.conditions
    if not feeds.reach(conditions):
        return problem.prescribed
    lifting = _FollowedLifting(conditions, problem.unknowns, feeds)
    if not feeds.stages_vary and all(p.cells is None for p in lifting.parameters):
        shapes = lifting.shapes()
        xi, t = inputs.probe()
        inputs.set(xi, t)
        with feeds.updated():  # the shapes are those of the mesh at rest
            values = lifting.values()
        misses = shapes @ lifting.factors(inputs, xi[None], t[None])[0] - values
        miss, size = total(inputs.comm, [np.abs(misses).sum(), np.abs(values).sum()])
        if miss <= 1e-9 * size:
            return lifting
    raise Unpromising("its Dirichlet values are not linear in variables, or move with the shape")


def _as_one_system(problem: Any, xi: Array, tolerance: float) -> ReducedModel:
    chain, inputs = [*problem.feeds.stages, problem], problem.inputs
    _require_plain(chain)
    whole = _joined(chain)
    whole.inputs = inputs
    try:
        terms = whole.stiffness.terms(inputs), whole.load.terms(inputs)
    except NotSeparable as error:
        raise Unpromising(f"a form does not split into cell terms: {error}") from None
    return _ChainModel(whole, ChainEquations(whole, *terms, xi[0], tolerance), xi, tolerance)


def _require_plain(chain: Sequence[Any]) -> None:
    """Refuse all but positive linear problems that pass their solutions on in forms alone."""
    last = chain[-1]
    if not all(type(x) is type(last) for x in chain):
        raise Unpromising("an earlier problem is not a linear static one")
    followed = [x for stage in chain for x in stage.feeds.followers]
    conditions = [bc for x in chain for bc in x.prescribed.conditions]
    if last.feeds.shape or followed or last.feeds.reach(conditions):
        raise Unpromising("a chain of solves has a shape, dh.interpolate or fed Dirichlet values")
    if any(x.unknowns.large for x in chain):
        raise Unpromising("the chain of solves is too large to be factorised as one")
    last.reset()
    last.solve()
    for x in chain:
        if x.blocks or not x.equations.symmetric or negative_pivots(x.equations.solver.ksp):
            raise Unpromising("a problem of the chain is not symmetric and positive")


def _joined(chain: Sequence[Any]) -> Any:
    """The static problem of all the solutions at once, with the outputs of the last."""
    size, last = len(chain), chain[-1]
    diagonal = [
        [with_its_quadrature(x.stiffness.form) if j == k else None for j in range(size)]
        for k, x in enumerate(chain)
    ]
    blocks = Blocks(diagonal, [x.u for x in chain])
    loads = [None if x.load.form.empty() else with_its_quadrature(x.load.form) for x in chain]
    a, L, u = blocks.form(diagonal), blocks.form(loads), blocks.u
    if u in a.coefficients() or not (L.empty() or is_affine(L, u)):
        raise Unpromising("the chain of solves is not linear in all its solutions together")
    if not L.empty():
        a -= slope(L, u)
        L = without(L, [u])
    bcs = []
    for k, stage in enumerate(chain):
        for bc in stage.prescribed.conditions:  # two problems may have the same space
            earlier = sum(constrains(bc, x.unknowns.space) for x in chain[:k])
            bcs.append(blocks.conditions([bc])[earlier])
    outputs = {
        name: Maximum(x.definition[1]) if isinstance(x, SpatialMaximum) else x.form
        for name, x in last.outputs.items()
    }
    return type(last)(a, L, u, bcs, blocks.outputs(outputs))


class _ChainModel(GalerkinModel):
    """Takes its snapshots from the joined problem, whereas checks solve the user's chain."""

    def __init__(self, whole: Any, equations: ChainEquations, xi: Array, tolerance: float):
        super().__init__(equations, whole.inputs, xi, tolerance)
        self._whole = whole

    def snapshots(self) -> Array:
        self._whole.solve()
        return super().snapshots()
