"""Motion in time, from M ü + C u̇ + K u = f(t)."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any, Unpack

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._caller import warn
from .._checks import positive
from .._compiler import Compiled
from .._guards import users_code
from .._identity import Identity, listing, series
from .._memory import require_memory
from .._parallel import everywhere, total
from .._real import real_part
from .._smooth_max import helpful
from .._typing import Array
from ..assembly.identity import of_values, rounded
from ..forms.parts import holds_values_of
from ..forms.separation import parameters_in
from ..interfaces import Caution, Gradient, Traits, combined
from ..outputs.functionals import Output, output_of, require_names
from ..outputs.in_time import OverTime
from ..parameters.escapes import Origin, data_in, note_solution, origin_of
from ..reduction.curved_series import CurvedSeries, gauges
from ..reduction.engine import ReducedEquations
from ..reduction.modes import Separable, Separating
from ..reduction.moving_loads import at_few_times
from ..reduction.readout import hides_errors
from ..reduction.transient import InitialState, Schedule, TransientEquations
from ..solvers import multigrid
from ..solvers.generalised_alpha import Stepper
from ._dynamic import DynamicProblem
from ._finite_element import solving
from ._keywords import Keywords

_COARSE = 3e-3  # the share of a peak that may lie between two steps


class TransientProblem(DynamicProblem):
    """Peaks and values in time of a linear dynamic model. Collective.

    Args:
        stiffness, mass: Bilinear UFL forms.
        u: The Function in which the outputs are written. It is left at the end state.
        bcs: Dirichlet conditions, of value zero.
        duration, step: The time span from zero, and the longest time step.
        outputs: By name: `peak`, `at_time` or `history` of a scalar form, `at` or `maximum`.
        damping: A bilinear form, or the pair (c0, c1) of C = c0·M + c1·K.
        load: A linear form, or a list of pairs of one and its factor as a function of the time.
        time: A Constant that stands for the time in the load or the outputs.
        displacement, velocity: At the start: a callable of x, a Function or a UFL expression.
        spectral_radius: What is left of the highest frequencies after a step. 1 is Newmark's
            average acceleration, with the load taken at mid-step. Less is the generalised-α method.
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
        outputs: Mapping[str, OverTime],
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
        pairs = [(load, lambda _: 1.0)] if isinstance(load, ufl.Form) else list(load)
        super().__init__(
            stiffness, mass, u, bcs, damping, [form for form, _ in pairs], petsc_options
        )
        steps = int(
            np.ceil(positive(duration, "duration") / positive(step, "The time step") - 1e-9)
        )
        if not 0 <= spectral_radius <= 1:
            raise ValueError(f"spectral_radius must lie from 0 to 1, not {spectral_radius!r}.")
        require_names(outputs)
        points = sum(getattr(x, "points", 0) for x in outputs.values())
        numbers = steps * (6.0 * len(outputs) + len(pairs) + 4) + 60.0 * points
        what = f"{steps} steps and {points} points of histories"
        require_memory(self.unknowns.comm, numbers, what, "Use fewer.")
        self.times, self._time = np.linspace(0, duration, steps + 1), time
        if any(self._holds_time(form) for form in self.forms if len(form.arguments()) == 2):
            raise ValueError("The matrices must not depend on the time. Use a FunctionProblem.")
        self._factors = [factor for _, factor in pairs]
        factorises = self.options.defaults and multigrid.factor_pays(self.unknowns, steps)
        options = self.options.without_defaults() if factorises else self.options
        self._stepper = Stepper(duration / steps, spectral_radius, options)
        self._radius = spectral_radius
        measures = self._read(outputs)
        self._initial = [self._interpolator(given) for given in (displacement, velocity)]
        starts = [x for x in (displacement, velocity) if isinstance(x, ufl.core.expr.Expr)]
        self._starting = parameters_in(*starts)
        if any(p.cells is not None for p in self._starting):
            raise ValueError("An initial condition may hold uncertain variables, but no field.")
        self._watch(measures, *starts)
        self._starts = starts
        self._data = data_in([*self.forms, *starts])
        self._given_state = self._left_state = u.x.array.copy()
        self._given_origin = origin_of(u)
        self._states: list[tuple[Array, Array]] = []
        self._warned = False

    def _read(self, outputs: Mapping[str, OverTime]) -> list[Output]:
        """The series. Each name gets the number of one, and the signs of its peak or its time."""
        measures = []
        self._sources: dict[str, tuple[int, Any]] = {}
        end = self.times[-1]
        for k, (name, given) in enumerate(outputs.items()):
            if not isinstance(given, OverTime):
                raise TypeError(
                    f"Output {name!r} must be dh.peak(...), dh.at_time(...) or dh.history(...)."
                )
            if given.time is not None and not 0 <= given.time <= end:
                raise ValueError(
                    f"Output {name!r}: the time {given.time:g} is outside 0 to {end:g}."
                )
            measures.append(output_of(given.output, self.u, f"Output {name!r}"))
            spaced = end * np.arange(1, given.points + 1) / max(given.points, 1)
            own = {f"{name}@{t:.6g}": (k, t) for t in spaced}
            self._sources |= own or {name: (k, given.signs or given.time)}
        self.names = tuple(self._sources)
        return measures

    def _holds_time(self, form: Any) -> bool:
        return any(constant is self._time for constant in form.constants())

    def _interpolator(self, given: Any) -> Callable[[], Array]:
        """What gives the present values of an initial condition, on the free unknowns."""
        space, comm, free = self.unknowns.space, self.unknowns.comm, self.unknowns.free
        if given is None:
            return lambda: np.zeros(len(free))
        compiled = None
        dtype: Any = np.complex128  # which lets a callable show that it is complex
        if isinstance(given, fem.Function):
            dtype = given.dtype
        elif isinstance(given, ufl.core.expr.Expr):
            compiled = Compiled(given, space.element.interpolation_points, comm)
            dtype = np.float64
        target = fem.Function(space, dtype=dtype)

        def values() -> Array:
            source = compiled.current() if compiled else given
            with users_code(comm):
                target.interpolate(source)
            return real_part(comm, target.x.array[free], "An initial condition")

        return values

    def _start(self) -> Array:
        self.u.x.array[:] = self._given_state  # an initial condition may be written in u
        return np.array([values() for values in self._initial])

    def _take_up_changes(self) -> None:
        """Keep what the user has put into `u` since the last solve."""
        if not everywhere(self.unknowns.comm, self.u.x.array == self._left_state):
            self._given_state = self._left_state = self.u.x.array.copy()
            self._given_origin = origin_of(self.u)

    def cautions_before(self) -> list[Caution]:
        self._take_up_changes()
        self.review.start_from(
            self._given_origin if holds_values_of(self._starts, self.u) else Origin()
        )
        return super().cautions_before()

    @contextmanager
    def _using_u(self) -> Iterator[None]:
        self._take_up_changes()
        try:
            with self._stepper.options.applied():
                yield
        finally:
            self._left_state = self.u.x.array.copy()

    def _at(self, time: float, d: Array | None = None) -> None:
        if self._time is not None:
            self._time.value = time
        if d is not None:
            self.u.x.array[:] = self.unknowns.extend(d)

    def _load_time(self, n: int) -> float:
        """When the load of the step from n is taken. That of the start has n = −1."""
        return (n + self._stepper.af) * self._stepper.h if n >= 0 else 0.0

    def _tabulated(self) -> Array:
        """The loads' factors at the start and in each step, one row each."""
        table = np.empty((len(self.times), len(self._factors)))
        with users_code(self.unknowns.comm):
            for n, row in enumerate(table, -1):
                self._at(time := self._load_time(n))
                factors = np.ravel([factor(time) for factor in self._factors])
                row[:] = real_part(MPI.COMM_SELF, factors, "A load's factor")
        return table

    def _own_identity(self) -> Identity:
        unknowns = self.unknowns
        with self._using_u():
            self.inputs.set(*self.inputs.probe())
            starts = [of_values(unknowns.space, unknowns.extend(x)) for x in self._start()]
            factors = np.vstack([np.zeros((0, 2)), *map(series, self._tabulated().T)])
            self._at(0.0)
        return self._dynamic_identity(self._time) | {
            "the steps": listing([len(self.times), self._stepper.af]),
            "the duration": listing(self.times[-1]),
            "the outputs' times": str(
                [
                    (k, how if isinstance(how, tuple) else rounded(how))
                    for k, how in self._sources.values()
                ]
            ),
            "the loads' factors": factors,
            "the initial state": np.vstack(starts),
        }

    def _motion(self) -> Iterator[tuple[Array, Array]]:
        unknowns = self.unknowns
        fixed = [
            None if self._holds_time(x.form) else unknowns.restrict(x.assemble())
            for x in self.loads
        ]

        self._table = self._tabulated()

        def load(n: int) -> Array:
            self._at(self._load_time(n))
            found = np.zeros(len(unknowns.free))
            for item, vector, factor in zip(self.loads, fixed, self._table[n + 1], strict=True):
                found += factor * (unknowns.restrict(item.assemble()) if vector is None else vector)
            return found

        d, v = self._start()
        return self._stepper.forward(d, v, load, len(self.times) - 1)

    @solving
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""
        self._require_unchanged()
        with self._using_u():
            self.series = self._stepped()
        self._states = []
        note_solution(self.u, self._data)
        if not np.isfinite(self.series).all():
            raise ValueError(
                "The motion is NaN or infinite. Check the load's factors and the data."
            )
        self.solves += 1
        self.options.warn_of_unused()
        return {name: self._value(name) for name in self.names}

    def _stepped(self) -> Array:
        """Each watched output at each time."""
        self._stepper.update(self.stiffness, self.damping, self.mass)
        unknowns, series = self.unknowns, np.zeros((len(self._measures), len(self.times)))
        # A linear output needs no assembly in each step.
        slow = [k for k, x in enumerate(self._measures) if not x.linear or self._holds_time(x.form)]
        rows, self.u.x.array[:] = np.zeros((len(series), len(unknowns.free))), 0
        for k in (k for k in range(len(series)) if k not in slow):
            rows[k] = unknowns.restrict(self._measures[k].load())
            series[k] = self._measures[k].part()
        for n, (d, _) in enumerate(self._motion()):
            series[:, n] += rows @ d
            for k in slow:
                self._at(self.times[n], d)
                series[k, n] = self._measures[k].part()
        self._at(0.0, d)
        return total(unknowns.comm, series)

    def _value(self, name: str) -> float:
        k, how = self._sources[name]
        y = self.series[k]
        if not isinstance(how, tuple):
            return float(np.interp(how, self.times, y))
        n = np.max(np.outer(how, y), axis=0).argmax()
        top, bend = max(sign * y[n] for sign in how), np.diff(y[max(n - 1, 0) : n + 2], 2)
        if not self._warned and (len(y) < 6 or np.abs(bend).sum() / 8 > _COARSE * np.abs(y).max()):
            self._warned = True
            warn(f"The time step is too coarse for the peak {name!r}. Shorten it.")
        return float(top)

    def traits(self, name: str) -> Traits:
        k, how = self._sources[name]
        crests = self._branches(partial(self._crests, name), partial(self._crest_gradient, name))
        return Traits(
            crests if isinstance(how, tuple) else None, levels_off=self._measures[k].levels_off
        )

    def _crests(self, name: str) -> Array:
        """On the first rank, the crests of the series and of its negative. Other steps are −∞."""
        k, signs = self._sources[name]
        y = np.outer(signs, self.series[k])
        padded = np.pad(y, ((0, 0), (1, 1)), constant_values=-np.inf)
        crests = np.where((y >= padded[:, :-2]) & (y > padded[:, 2:]), y, -np.inf).ravel()
        return crests[: None if self.inputs.comm.rank == 0 else 0]

    def _crest_gradient(self, name: str, weights: Array, parameters: Sequence[Any]) -> Gradient:
        k, signs = self._sources[name]
        return self._gradient(
            k, signs @ self.inputs.comm.bcast(weights).reshape(len(signs), -1), parameters
        )

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        k, time = self._sources[name]
        if isinstance(time, tuple):
            weights = helpful(self.inputs.comm, self._crests(name), sense)
            return self._crest_gradient(name, weights, parameters)
        return self._gradient(
            k, np.maximum(1 - np.abs(self.times - time) / self.times[1], 0), parameters
        )

    def _gradient(self, k: int, weights: Array, parameters: Sequence[Any]) -> Gradient:
        """That of a weighted sum of a series, by one sweep back in time."""
        stepper, output = self._stepper, self._measures[k]
        found: Gradient = {}

        def add(*parts: tuple[float, Gradient]) -> None:
            found.update(combined((1, found), *parts))

        def source(n: int) -> Array:
            if not weights[n]:
                return np.zeros(len(self.unknowns.free))
            self._at(self.times[n], self._states[n][0])
            output.aim(0)
            add((weights[n], output.direct(parameters)))
            return weights[n] * self.unknowns.restrict(output.load())

        def visit(n: int, z: Array, y: Array) -> None:
            before, after = np.array(self._states[max(n, 0)]), np.array(self._states[n + 1])
            d, v = before + stepper.af * (after - before)
            self._at(self._load_time(n))
            add(
                (-1, self.work_slopes(self.stiffness, parameters, z, d)),
                (-1, self.work_slopes(self.damping, parameters, z, v)),
                (1, self.work_slopes(self.mass, parameters, y, after[1] - before[1])),
                *(
                    (factor, self.work_slopes(x, parameters, z))
                    for x, factor in zip(self.loads, self._table[n + 1], strict=True)
                ),
            )

        with self._using_u():
            if not self._states:
                numbers = 2.0 * len(self.times) * len(self.unknowns.free)
                require_memory(
                    self.inputs.comm, numbers, "The motion's gradient", "Use a surrogate."
                )
                self._states = list(self._motion())
            by_start = np.array(stepper.backward(source, np.flatnonzero(weights)[-1], visit))
            for p in (p for p in self._starting if p in parameters):
                add((1, {p: np.array([[np.sum(by_start * x) for x in self._start_slopes(p)]])}))
        return found

    def _start_slopes(self, p: Any) -> Iterator[Array]:
        values = p.present()
        for k, size in enumerate(1e-6 * (np.abs(values) + (values == 0))):
            ends = []
            for move in (size, -size):
                p.assign(values + move * (np.arange(len(values)) == k))
                ends.append(self._start())
            p.assign(values)
            yield (ends[0] - ends[1]) / (2 * size)

    def recover(self) -> None:
        self._left_state = self.u.x.array.copy()  # or it would pass for a new initial state
        self._states = []
        super().recover()

    def _obstacle(self) -> str | None:
        if any(self._holds_time(x.form) for x in self._measures):
            return "an output holds the time"
        return hides_errors({name: self._measures[k] for name, (k, _) in self._sources.items()})

    def _gauged(self) -> tuple[list[Separable], CurvedSeries | None]:
        """A linear form for each series and then any further gauges, and the curved series."""
        curved = {k: x for k, x in enumerate(self._measures) if not x.plain}
        if not curved:
            return list(self._slopes.values()), None
        self.inputs.set(*self.inputs.probe())
        self.solve()
        states = self._some_states()
        with self._using_u():
            own = {k: gauges(x, self.u, self.unknowns, states) for k, x in curved.items()}
        forms: list[Separable] = [
            own[k].pop(0) if k in own else self._slopes[k] for k in range(len(self._measures))
        ]
        sizes = np.abs(self.series[list(curved)]).max(axis=1)
        return [*forms, *chain(*own.values())], CurvedSeries(curved, self.u, sizes)

    def _reduced_equations(self, forms: Separating, tolerance: float) -> ReducedEquations:
        outputs, curved = self._gauged()
        loads: list[Separable] = []
        columns = [np.zeros((len(self.times), 0))]
        times = np.array([self._load_time(n) for n in range(-1, len(self.times) - 1)])
        with self._using_u():
            for load, factors in zip(self.loads, self._tabulated().T, strict=True):
                own, weights = [load], np.ones((len(times), 1))
                if self._holds_time(load.form):
                    own, weights = at_few_times(load, self._time, times, self.inputs)
                loads += own
                columns.append(factors[:, None] * weights)
            self._at(0.0)
            initial = InitialState.of(self._start, self._starting, self.inputs)
            separated = forms(loads, outputs)
        sources = list(self._sources.values())
        schedule = Schedule(self.times, self._radius, np.hstack(columns), sources)
        return TransientEquations(
            separated, schedule, initial, curved, self._some_states, tolerance
        )

    def _some_states(self) -> Array:
        stride = len(self.times) // 16 + 1
        with self._using_u():
            return np.column_stack([d for d, _ in islice(self._motion(), stride, None, stride)])

    def solution(self, name: str) -> Any:
        return self.u
