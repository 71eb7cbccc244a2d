"""A time loop as A u_n = B u_(n−1) + loads, where it is that, for a reduced model."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._parallel import total
from .._typing import Array
from ..assembly.operators import Load
from ..forms import formulas
from ..forms.separation import NotSeparable, parameters_in
from ..forms.steps import holds_any
from ..interfaces import Problem, ReducedModel, Unpromising
from ..outputs.functionals import Output
from ..outputs.series import Readings
from ..parameters.base import restoring
from ..reduction.curved_series import CurvedSeries, gauges
from ..reduction.engine import GalerkinModel
from ..reduction.known_motion import KnownMotion, few_shapes
from ..reduction.modes import Separable
from ..reduction.moving_loads import at_few_times
from ..reduction.readout import hides_errors
from ..reduction.stepping import SteppingEquations, SteppingForms
from ..reduction.transient import InitialState
from ._clock import Clock
from ._loop import Loop
from ._step import LinearStep

_SNAPSHOTS = 12  # of a solve, spaced evenly, and as many again towards its start


class _Dial:
    """Stands for a Constant whose value is the number of the step."""

    def __init__(self, clock: Clock):
        self._clock = clock

    def _turn(self, n: float) -> None:
        self._clock.set(int(n))

    value = property(fset=_turn)


@dataclass(frozen=True)
class Reduction:
    """The parts of a `TimeSteppingProblem` that its reduced model needs. Collective.

    Attributes:
        working: Lets a block write to the loop's Functions.
    """

    problem: Problem
    loop: Loop
    readings: Readings
    measures: Sequence[Output]
    working: Callable[[], AbstractContextManager[None]]

    @property
    def _step(self) -> LinearStep:
        assert isinstance(self.loop.step, LinearStep)
        return self.loop.step

    def obstacle(self) -> str | None:
        """Why there is no reduced model, if that can be seen at once."""
        loop, step = self.loop, self.loop.step
        if not isinstance(step, LinearStep):
            return "its step is not linear"
        if not loop.carries_only_its_solution:
            return "it has updates or block forms"
        if not step.steady or step.products is None:
            return "its matrices change from step to step, or its step is not linear in previous"
        if step.null_space or step.prescribed.holds(list(loop.updates)):
            return "it has a null space, or Dirichlet values from its last step"
        if any(p.cells is not None for p in self._starting):
            return "its initial state holds a field"
        if any(holds_any(x.form, [*loop.updates, *loop.clock.changing]) for x in self.measures):
            return "an output holds the time or previous"
        sources = self.readings.sources.items()
        return hides_errors({name: self.measures[k] for name, (k, _) in sources})

    @property
    def _starting(self) -> list[Any]:
        return parameters_in(*(x.expression for x in self.loop.initial.values()))

    def model(self, xi: Array, tolerance: float) -> ReducedModel:
        """A first one for some samples."""
        try:
            forms = self._forms()
        except NotSeparable as error:
            raise Unpromising(f"a form does not split into cell terms: {error}") from None
        equations = SteppingEquations(forms, xi[0], tolerance)
        return GalerkinModel(equations, self.problem.inputs, xi, tolerance)

    def _forms(self) -> SteppingForms:
        step, inputs = self._step, self.problem.inputs
        operators = dict(zip("AB", [step.stiffness, *(step.products or {}).values()], strict=False))
        outputs, curved = self._outputs()
        with self.working():
            loads, courses = self._loads()
            terms = {name: x.terms(inputs) for name, x in operators.items()}
            for kind, forms in (("load", loads), ("output", outputs)):
                terms |= {f"{kind} {k}": form.terms(inputs) for k, form in enumerate(forms)}
            known = self._known()
            step.u.x.array[:] = 0
            offsets = np.array([x.value() if x.plain else 0.0 for x in self.measures])
        self._require_fixed_factors(terms)
        return SteppingForms(
            inputs=inputs,
            options=step.equations.options,
            operators=operators,
            terms=terms,
            courses=courses,
            outputs=[x.assemble for x in outputs],
            offsets=offsets,
            known=known,
            readings=self.readings,
            curved=curved,
            solve=self.problem.solve,
            states=self._states,
            local_strains=any(x.is_local_strain for x in self.measures),
        )

    def _require_fixed_factors(self, terms: dict[str, list[Any]]) -> None:
        leaves = (x for own in terms.values() for y in own for x in formulas.leaves(y.formula))
        if any(holds_any(leaf.source, self.loop.clock.changing) for leaf in leaves):
            raise Unpromising("a load's course in time depends on a parameter")

    def _states(self) -> tuple[Array, Array]:
        kept = self.loop.solved().kept
        steps = np.array(list(kept)[1:])
        spaced = np.r_[[f(1, len(steps), _SNAPSHOTS) for f in (np.linspace, np.geomspace)]]
        steps = steps[np.unique(spaced.round().astype(int)) - 1]
        return steps, np.column_stack([kept[n][0] for n in steps])

    def _outputs(self) -> tuple[list[Separable], CurvedSeries | None]:
        """A linear form for each series and then any further gauges, and the curved series."""
        u, unknowns, inputs = self._step.u, self._step.unknowns, self.problem.inputs
        forms: dict[int, list[Any]] = {
            k: [Load(x.slope, unknowns)] for k, x in enumerate(self.measures) if x.plain
        }
        curved = {k: x for k, x in enumerate(self.measures) if k not in forms}
        if not curved:
            return [own[0] for own in forms.values()], None
        inputs.set(*inputs.probe())
        self.problem.solve()
        states, sizes = self._states()[1], np.zeros(len(curved))
        with self.working():
            for state in states.T:
                u.x.array[:] = state
                sizes = np.maximum(sizes, np.abs([x.value() for x in curved.values()]))
            forms |= {k: gauges(x, u, unknowns, states[unknowns.free]) for k, x in curved.items()}
            series = CurvedSeries(curved, u, sizes)
        ordered = [forms[k] for k in sorted(forms)]
        return [*(x[0] for x in ordered), *(y for x in ordered for y in x[1:])], series

    def _loads(self) -> tuple[list[Separable], Array]:
        """Linear forms, and a row of factors for each."""
        step, steps = self._step, self.loop.steps
        if step.source.form.empty():
            return [], np.zeros((0, steps + 1))
        if step.steady_source:
            return [step.source], np.ones((1, steps + 1))
        numbers = np.arange(1, steps + 1)
        loads, factors = at_few_times(
            step.source, _Dial(self.loop.clock), numbers, self.problem.inputs
        )
        return loads, np.pad(factors.T, ((0, 0), (1, 0)))

    def _known(self) -> KnownMotion:
        loop, held, unknowns = self.loop, self._step.prescribed, self._step.unknowns
        variables = list(dict.fromkeys([*held.parameters, *self._starting]))
        start = InitialState.of(lambda: loop.first()[0][None], variables, self.problem.inputs)
        starts, owners = start.shapes[:, 0], np.arange(start.shapes.shape[2])
        certain, courses = few_shapes(unknowns.comm, self._certain_values(), unknowns.size)
        uncertain, first = held.shapes()[:, 1:], np.arange(loop.steps + 1) == 0
        shapes = np.c_[starts, uncertain, certain]
        courses = np.vstack(
            [
                *[first] * len(owners),
                *[~first] * uncertain.shape[1],
                np.pad(courses, ((0, 0), (1, 0))),
            ]
        )
        owners = np.r_[owners, 1 : 1 + uncertain.shape[1], np.zeros(certain.shape[1], dtype=int)]
        used = total(unknowns.comm, shapes.any(axis=0)) > 0
        return KnownMotion(shapes[:, used], courses[used], owners[used], variables)

    def _certain_values(self) -> Iterator[Array]:
        """The Dirichlet values in each step, with their variables at zero."""
        held = self._step.prescribed
        for n in range(1, self.loop.steps + 1):
            self.loop.clock.set(n)
            with restoring(held.parameters):
                for p in held.parameters:
                    p.assign(np.zeros(p.entries))
                values = held.values()
            yield values
