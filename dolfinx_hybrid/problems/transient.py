"""Motion in time, from M ü + C u̇ + K u = f(t), or without the mass."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from typing import Any, Unpack

import numpy as np
import ufl

from .._caller import warn
from .._checks import positive
from .._identity import Identity, listing, series
from .._memory import require_memory
from .._parallel import everywhere, total
from .._typing import Array
from ..assembly.identity import of_values
from ..assembly.operators import Operator
from ..forms.parts import holds_values_of
from ..forms.separation import parameters_in
from ..interfaces import Caution, Gradient, Traits, combined
from ..outputs.functionals import Output, output_of, require_names
from ..outputs.in_time import OverTime
from ..outputs.series import Readings
from ..parameters.escapes import Origin, data_in, note_solution, origin_of
from ..parameters.followers import followers_in
from ..reduction.curved_series import CurvedSeries, gauges
from ..reduction.engine import ReducedEquations
from ..reduction.lifting import SteadyLifting
from ..reduction.modes import Separable, Separating
from ..reduction.moving_loads import at_few_times
from ..reduction.readout import hides_errors
from ..reduction.transient import InitialState, Schedule, TransientEquations
from ..solvers import multigrid
from ..solvers.generalised_alpha import GeneralisedAlpha
from ..solvers.runge_kutta import RungeKutta
from ..solvers.scheme import Multipliers, Scheme, State
from ..solvers.step_matrices import AssembledMatrices
from ._dynamic import DynamicProblem, is_rayleigh
from ._excitation import Loading, Supports, Time, padded
from ._finite_element import solving
from ._forgotten_time import review_time
from ._initial_state import InitialValue, expressions_in
from ._keywords import Keywords

_COARSE = 3e-3  # the share of a peak that may lie between two steps


class TransientProblem(DynamicProblem):
    """Peaks and values in time of a linear dynamic model. Collective.

    Args:
        stiffness, mass: Bilinear UFL forms, which may be block forms. With no mass, the equation
            is C u̇ + K u = f, as in heat conduction, and `damping` is the capacity.
        u: The Function in which the outputs are written, or for block forms a list of them. It is
            left at the end state, which a later problem may use through `after`.
        bcs: Dirichlet conditions. A value that changes is a `dh.interpolate` of the `time`.
        duration, step: The time span from zero, and the longest time step.
        outputs: By name: `peak`, `at_time` or `history` of a scalar form, `at` or `maximum`.
        damping: A bilinear form, or the pair (c0, c1) of C = c0·M + c1·K.
        load: A linear form, or a list of pairs of one and its factor as a function of the time.
        time: A Constant that stands for the time in the load, the outputs or the Dirichlet values.
        displacement, velocity: At the start: a number, a callable of x, a Function or a UFL
            expression, or for block forms a list of them. Dirichlet values take precedence.
        spectral_radius: The most that is left of the highest frequencies after a step. 1 is
            Newmark's average acceleration, with the load taken at mid-step. Less is the
            generalised-α method. With no mass, a Runge-Kutta method leaves nothing of them.
        petsc_options: Options for the linear solver.
        keywords: `after`, `shape` and the others that every problem takes. See `Keywords`.
    """

    def __init__(
        self,
        stiffness: Any,
        mass: Any,
        u: Any,
        bcs: Sequence[Any] = (),
        *,
        duration: float,
        step: float,
        outputs: Mapping[str, OverTime] | None = None,
        damping: Any = None,
        load: Any = (),
        time: Any = None,
        displacement: Any = None,
        velocity: Any = None,
        spectral_radius: float = 1.0,
        petsc_options: Mapping[str, Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        pairs, first_order = _with_factors(load), mass is None
        if (
            first_order
        ):  # the capacity is then to the stiffness what a mass is, in all but the steps
            mass, damping, self._mass_label = _capacity(damping, velocity), None, "capacity"
        super().__init__(
            stiffness, mass, u, bcs, damping, [form for form, _ in pairs], petsc_options
        )
        outputs = self._in_terms_of_u(outputs)
        self._plan(duration, step, spectral_radius, first_order, outputs)
        self.solutions = self._filled
        self._starts = expressions_in([displacement, velocity])
        self._watch(self._read(outputs), *self._starts, *self._conditions)
        self._data = data_in([*self.forms, *self._starts, *self._conditions])
        self._time = Time(time, self.feeds.followers)
        self._require_steady_model()
        watched = [*self.forms, *self._conditions, *(x.form for x in self._measures)]
        self._of_time = review_time(watched) if time is None else []
        times, factors = self._scheme.load_times(self._steps), [x for _, x in pairs]
        self._loading = Loading(self.loads, factors, self._time, times, self.unknowns)
        self._supports = Supports(self._prescribed, self.unknowns, self._time, self._scheme.h)
        self._initial = [
            InitialValue(given, label, self.u, self.blocks, self.feeds)
            for label, given in (("displacement", displacement), ("velocity", velocity))
        ]
        self._take_given_state()
        self._states: list[State] = []
        self._warned = False

    def _in_terms_of_u(self, outputs: Mapping[str, OverTime] | None) -> Mapping[str, OverTime]:
        if outputs is None or outputs == {}:  # it may serve a later problem only
            return {}
        require_names(outputs)
        inner = self._unblocked(
            {k: x.output for k, x in outputs.items() if isinstance(x, OverTime)}
        )
        return {k: replace(x, output=inner[k]) if k in inner else x for k, x in outputs.items()}

    def _plan(
        self,
        duration: float,
        step: float,
        radius: float,
        first_order: bool,
        outputs: Mapping[str, OverTime],
    ) -> None:
        """Choose the times, the scheme and the solver."""
        self._steps = steps = int(
            np.ceil(positive(duration, "duration") / positive(step, "The time step") - 1e-9)
        )
        if not 0 <= radius <= 1:
            raise ValueError(f"spectral_radius must lie from 0 to 1, not {radius!r}.")
        step = duration / steps
        self._scheme: Scheme = RungeKutta(step) if first_order else GeneralisedAlpha(step, radius)
        solves = steps * (len(self._scheme.load_times(2)) - len(self._scheme.load_times(1)))
        points = sum(getattr(x, "points", 0) for x in outputs.values())
        numbers = 6.0 * steps * len(outputs) + solves * (len(self.loads) + 4.0) + 60.0 * points
        what = f"{steps} steps and {points} points of histories"
        require_memory(self.unknowns.comm, numbers, what, "Use fewer.")
        self.times = np.linspace(0, duration, steps + 1)
        factorises = self.options.defaults and multigrid.factor_pays(self.unknowns, solves)
        options = self.options.without_defaults() if factorises else self.options
        self._matrices = AssembledMatrices(self.unknowns, self._scheme.weights, options)

    def _require_steady_model(self) -> None:
        if self._time.stands_in(*(x.form for x in self._operators.values())):
            raise ValueError("The matrices must not depend on the time. Use a TimeSteppingProblem.")
        if self._time.stands_in(*self.feeds.shapes):
            raise ValueError("The shape must not depend on the time. Use a FunctionProblem.")

    def _require_supports(self) -> None:
        """Any will do."""

    @property
    def _operators(self) -> dict[str, Operator]:
        given = {"K": self.stiffness, "C": self.damping, "M": self.mass}
        return {name: x for name, x in given.items() if x}

    def _read(self, outputs: Mapping[str, OverTime]) -> list[Output]:
        """The output of each series."""
        if odd := [name for name, x in outputs.items() if not isinstance(x, OverTime)]:
            raise TypeError(
                f"Output {odd[0]!r} must be dh.peak(...), dh.at_time(...) or dh.history(...)."
            )
        self._readings = Readings(outputs, self.times, self.unknowns.comm)
        self._sources = self._readings.sources
        self.names = self._readings.names
        return [output_of(x.output, self.u, f"Output {name!r}") for name, x in outputs.items()]

    def _local(self, owned: Array) -> Array:
        return self.unknowns.accumulate(padded(self.unknowns, owned))

    def _owned(self, parts: Array) -> Array:
        return self.unknowns.accumulate(parts)[: self.unknowns.owned]

    def _show(self, local: Array) -> None:
        """Put values into the user's Functions."""
        self.u.x.array[:] = local
        if self.blocks:
            self.blocks.share_out()

    def _at(self, time: float, d: Array) -> None:
        """Let the outputs see a state."""
        self._time.set(time)
        self.u.x.array[:] = self._local(d)

    def _at_start(self) -> None:
        self._time.set(0.0)
        self._show(self._given_state)  # an initial condition may be written in u

    def _start(self) -> Array:
        """The displacement and the velocity, in the rows that this rank owns."""
        free, found = self.unknowns.free, self._supports.start()
        self._at_start()
        found[:, free] = [x.values()[free] for x in self._initial]
        return found

    def _take_given_state(self) -> None:
        self._given_state = self._left_state = self.u.x.array.copy()
        origins = [origin_of(u) for u in self.solutions]
        escapes = frozenset().union(*(x.escapes for x in origins))
        self._given_origin = Origin(escapes, solved=any(x.solved for x in origins))

    def _take_up_changes(self) -> None:
        """Keep what the user has put into `u` since the last solve."""
        if self.blocks:
            self.blocks.take_up_changes()
        if not everywhere(self.unknowns.comm, self.u.x.array == self._left_state):
            self._take_given_state()

    def cautions_before(self) -> list[Caution]:
        self._take_up_changes()
        self._time.set(0.0)  # an earlier problem may hold it too
        reads_u = any(holds_values_of(self._starts, u) for u in self.solutions)
        origin = self._given_origin if reads_u else Origin()
        self.review.start_from(origin)
        return [*super().cautions_before(), *self._of_time, *self.feeds.cautions_of_start([origin])]

    @contextmanager
    def _borrowing_u(self) -> Iterator[None]:
        """Let the block step. Later problems read `u`, so it is put back, and the time is 0."""
        kept = self.u.x.array.copy()
        try:
            with self._matrices.options.applied():
                yield
        finally:
            self._show(kept)
            if self._time.constant is not None:
                self._time.constant.value = 0.0
        self._time.set(0.0)  # this communicates, so not after an interrupt

    def _own_identity(self) -> Identity:
        space = self.unknowns.space
        with self._borrowing_u():
            self.inputs.set(*self.inputs.probe())
            states = [*self._start()]
            if self._supports.moving:
                states += [
                    self._supports.at(time)
                    for time in self.times[[len(self.times) // 3, -1]].tolist()
                ]
            starts = [of_values(space, self._local(x)) for x in states]
            factors = np.vstack([np.zeros((0, 2)), *map(series, self._loading.tabulated().T)])
        return self._dynamic_identity(self._time.constant) | {
            "the steps": listing([len(self.times), self._scheme.signature]),
            "the duration": listing(self.times[-1]),
            **self._readings.identity(),
            "the loads' factors": factors,
            "the initial state and the Dirichlet values": np.vstack(starts),
        }

    def _motion(self) -> Iterator[State]:
        self._loading.update()
        times = self._scheme.support_times(self._steps).tolist()
        supports = (lambda slot: self._supports.at(times[slot])) if self._supports.moving else None
        start = list(self._start())
        return self._scheme.forward(self._matrices, start, self._loading, self._steps, supports)

    @solving
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""
        self._require_unchanged()
        self._take_up_changes()
        self._states = []
        with self._borrowing_u():
            self.series, end = self._stepped()
        self._show(self._local(end))
        self._left_state = self.u.x.array.copy()
        note_solution(self.solutions, self._data)
        if not (np.isfinite(self.series).all() and everywhere(self.inputs.comm, np.isfinite(end))):
            raise ValueError(
                "The motion is NaN or infinite. Check the load's factors and the data."
            )
        self.solves += 1
        self.options.warn_of_unused()
        self._warn_of_coarse_peaks()
        values = self._readings.values(self.series[None])[0]
        return dict(zip(self.names, values.tolist(), strict=True))

    def _stepped(self) -> tuple[Array, Array]:
        """Each watched output at each time, and the last displacement."""
        self._matrices.update(self._operators)
        measures, series = self._measures, np.zeros((len(self._measures), len(self.times)))
        # A linear output needs no assembly in each step.
        slow = [k for k, x in enumerate(measures) if not x.linear or self._time.stands_in(x.form)]
        rows, self.u.x.array[:] = np.zeros((len(series), self.unknowns.owned)), 0
        for k in (k for k in range(len(series)) if k not in slow):
            rows[k] = self._owned(measures[k].load())
            series[k] = measures[k].part()
        for n, (d, *_) in enumerate(self._motion()):
            series[:, n] += rows @ d
            if slow:
                self._at(self.times[n], d)
                series[slow, n] = [measures[k].part() for k in slow]
        return total(self.unknowns.comm, series), d

    def _warn_of_coarse_peaks(self) -> None:
        for name in filter(self._readings.is_peak, self.names):
            y = self.series[self._sources[name][0]]
            n = np.abs(self._readings.picks(name, self.series[None])).argmax()
            between_steps = np.abs(np.diff(y[max(n - 1, 0) : n + 2], 2)).sum() / 8
            if not self._warned and (len(y) < 6 or between_steps > _COARSE * np.abs(y).max()):
                self._warned = True
                warn(f"The time step is too coarse for the peak {name!r}. Shorten it.")

    def traits(self, name: str) -> Traits:
        readings, k = self._readings, self._sources[name][0]
        crests = self._branches(
            lambda: readings.crests(name, self.series),
            lambda weights, wanted: self._gradient(k, readings.of_crests(name, weights), wanted),
        )
        levels_off = self._measures[k].levels_off
        return Traits(crests if readings.is_peak(name) else None, levels_off=levels_off)

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        weights = self._readings.weights(name, self.series, sense)
        return self._gradient(self._sources[name][0], weights, parameters)

    def _gradient(self, k: int, weights: Array, parameters: Sequence[Any]) -> Gradient:
        """That of a weighted sum of a series."""
        output = self._measures[k]
        direct: Gradient = {}

        def source(n: int) -> Array:
            if not weights[n]:
                return np.zeros(self.unknowns.owned)
            self._at(self.times[n], self._states[n][0])
            output.aim(0)
            direct.update(combined((1, direct), (weights[n], output.direct(parameters))))
            return weights[n] * self._owned(output.load())

        through = self._swept(source, np.flatnonzero(weights)[-1], parameters)
        return combined((1, direct), (1, through))

    def pullback(self, loads: Gradient, wanted: Sequence[Any]) -> Gradient:
        """See `Stage`."""
        load = loads[self.u][0] if self.u in loads else np.zeros(self.unknowns.size)
        end = self._owned(load + (self.blocks.joined(loads) if self.blocks else 0))
        return self._swept(lambda n: end * (n == self._steps), self._steps, wanted)

    def _swept(self, source: Callable[[int], Array], last: int, wanted: Sequence[Any]) -> Gradient:
        """The derivatives of Σ source(n) · d_n up to the step `last`, by one sweep back in time."""
        scheme, supports = self._scheme, self._supports
        held = supports.holds(wanted)
        times = scheme.support_times(self._steps).tolist()
        found: Gradient = {}

        def visit(solve: Multipliers) -> None:
            parts = [found, self._by_forms(solve, wanted)]
            if held and isinstance(solve.supports, np.ndarray):
                parts.append(supports.pullback(times[solve.slot], solve.supports, wanted))
            found.update(combined(*((1, x) for x in parts)))

        with self._borrowing_u():
            self._keep_states()
            states = self._states[: last + 1]
            by_start = scheme.backward(self._matrices, states, source, visit, supports.moving)
            by_supports = supports.start_pullback(by_start, wanted) if held else {}
            return combined((1, found), (1, by_supports), (1, self._by_initial(by_start, wanted)))

    def _keep_states(self) -> None:
        if not self._states:
            numbers = float(self._scheme.kept * len(self.times) * self.unknowns.owned)
            advice = "Use a TimeSteppingProblem, which keeps a few steps only."
            require_memory(self.inputs.comm, numbers, "The motion's gradient", advice)
            self._states = list(self._motion())

    def _by_forms(self, solve: Multipliers, wanted: Sequence[Any]) -> Gradient:
        slopes = partial(self.work_slopes, extend=self._local)
        parts = [(1.0, slopes(x, wanted, *solve.matrices[k])) for k, x in self._operators.items()]
        self._loading.go_to(solve.slot)
        factors = zip(self._loading.table[solve.slot], self.loads, strict=True)
        return combined(*parts, *((factor, slopes(x, wanted, solve.load)) for factor, x in factors))

    def _by_initial(self, by_start: Sequence[Array], wanted: Sequence[Any]) -> Gradient:
        self._at_start()
        loads = (padded(self.unknowns, x * (1 - self._matrices.fixed)) for x in by_start)
        pairs = zip(self._initial, loads, strict=True)
        return combined(*((1, x.pullback(load, wanted)) for x, load in pairs))

    def recover(self) -> None:
        self._left_state = self.u.x.array.copy()  # or it would pass for a new initial state
        self._states = []
        super().recover()

    def _why_in_full(self) -> str | None:
        obstacles = {
            "an output holds the time": self._time.stands_in(*(x.form for x in self._measures)),
            "the Dirichlet values change in time": self._supports.moving,
            "a load holds a dh.interpolate of the time": self._time.stands_in(
                *followers_in(*(x.form for x in self.loads))
            ),
            "the initial state holds a field": any(
                p.cells is not None for p in parameters_in(*self._starts)
            ),
        }
        outputs = {name: self._measures[k] for name, (k, _) in self._sources.items()}
        return next((words for words, met in obstacles.items() if met), hides_errors(outputs))

    @cached_property
    def _lifting(self) -> SteadyLifting:
        return SteadyLifting(self._prescribed, self.stiffness, self.u)

    def _gauged(self, measures: Sequence[Output]) -> tuple[list[Separable], CurvedSeries | None]:
        """A linear form for each series and then any further gauges, and the curved series."""
        curved = {k: x for k, x in enumerate(measures) if not x.plain}
        if not curved:
            return [self._slopes[k] for k in range(len(measures))], None
        self.inputs.set(*self.inputs.probe())
        self.solve()
        states = self._some_states()
        with self._borrowing_u():
            own = {k: gauges(x, self.u, self.unknowns, states) for k, x in curved.items()}
        forms: list[Separable] = [
            own[k].pop(0) if k in own else self._slopes[k] for k in range(len(measures))
        ]
        sizes = np.abs(self.series[list(curved)]).max(axis=1)
        return [*forms, *chain(*own.values())], CurvedSeries(curved, self.u, sizes)

    def _steady_loads(self) -> tuple[list[Separable], Array]:
        """Forms that do not hold the time, and their factors in each slot."""
        times = self._loading.times
        loads: list[Separable] = []
        columns = [np.zeros((len(times), 0))]
        for load, factors in zip(self.loads, self._loading.tabulated().T, strict=True):
            own, weights = [load], np.ones((len(times), 1))
            if self._time.stands_in(load.form):
                own, weights = at_few_times(load, self._time.constant, times, self.inputs)
            loads += own
            columns.append(factors[:, None] * weights)
        return loads, np.hstack(columns)

    def _reduced_equations(self, forms: Separating, tolerance: float) -> ReducedEquations:
        reactions, measures = self._lifting.lifted(self._measures)
        outputs, curved = self._gauged(measures)
        free, variables = self.unknowns.free, parameters_in(*self._starts)
        with self._borrowing_u():
            loads, factors = self._steady_loads()
            initial = InitialState.of(lambda: self._start()[:, free], variables, self.inputs)
            separated = forms([*loads, *reactions], outputs)
        separated = replace(separated, offsets=self._offsets(measures, len(outputs)))
        factors = np.hstack([factors, np.ones((len(factors), len(reactions)))])
        schedule = Schedule(self._scheme, factors, self._readings)
        return TransientEquations(
            separated, schedule, initial, curved, self._some_states, tolerance
        )

    def _some_states(self) -> Array:
        stride = len(self.times) // 16 + 1
        with self._borrowing_u():
            states = islice(self._motion(), stride, None, stride)
            return np.column_stack([d[self.unknowns.free] for d, *_ in states])

    def solution(self, name: str) -> Any:
        return self.u


def _with_factors(load: Any) -> list[tuple[Any, Callable[[float], Any]]]:
    """Pairs of a form and its factor. A list that holds forms themselves is one block form."""
    if load is None:
        return []
    given = [load] if isinstance(load, ufl.Form) else list(load)
    if all(x is None or isinstance(x, ufl.form.BaseForm) for x in given) and given:
        return [(load if isinstance(load, ufl.Form) else given, lambda _: 1.0)]
    for x in given:
        paired = isinstance(x, Sequence) and len(x) == 2 and callable(x[1])
        if not paired or isinstance(x[1], ufl.Form | ufl.core.expr.Expr):
            raise TypeError(
                "load must be a linear form, or a list of pairs of one and a Python function of "
                "the time. Write a factor in UFL into the form itself."
            )
    return given


def _capacity(damping: Any, velocity: Any) -> Any:
    """The form of the first derivative, in an equation that has no second."""
    if damping is None or is_rayleigh(damping):
        raise ValueError(
            "With mass=None, damping must be the bilinear form of the capacity, as in "
            "damping=rho * c * u * v * dx."
        )
    if velocity is not None:
        raise ValueError(
            "With mass=None, the equation itself gives the first rate, so there is no velocity. "
            "Give the initial state as displacement."
        )
    return damping
