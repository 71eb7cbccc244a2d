"""A user's own time loop: one residual, solved step after step."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._caller import warn
from .._identity import Identity
from .._memory import require_memory
from .._parallel import everywhere, total
from .._typing import Array
from ..assembly.identity import of_values
from ..assembly.operators import Operator
from ..forms.linearity import can_level_off
from ..forms.parts import holds_values_of
from ..forms.steps import holds_any
from ..interfaces import Caution, Decomposition, Gradient, ReducedModel, Traits, combined
from ..outputs.functionals import Output, SpatialMaximum, output_of, require_names, rewritten
from ..outputs.in_time import OverTime, at_time
from ..outputs.series import Readings
from ..parameters.escapes import Origin, data_in, note_solution
from ._clock import Clock
from ._finite_element import FiniteElementProblem, solving
from ._forgotten_time import ADVICE, review_time
from ._initial_values import InitialValues
from ._keywords import Keywords
from ._loop import Loop, State
from ._recurrence import Reduction
from ._scheme import Scheme, paired
from ._step import Changes, LinearStep, step_of


class TimeSteppingProblem(FiniteElementProblem):
    """Outputs of a time loop or a load path, linear or not. Collective.

    Each step sets `time`, solves F = 0 for `u`, works out all the `updates`, and only then makes
    them, with `previous` taking `u`. Outputs are read after that, but one that holds both `u` and
    `previous` is read before. Every solve starts anew, and leaves the Functions at their end state.

    Args:
        F: The residual of one step, in `u` or in a TrialFunction, or its two sides as `a == L` or
            `(a, L)`. It may be a block form.
        u: The Function that takes each step's solution. For block forms, a list.
        previous: That of the last step, or None. Its values are the initial state.
        bcs: Dirichlet conditions.
        times: The ends of the steps.
        time: A Constant that is set to each. Its present value is the start, if it is earlier.
        dt: A Constant that is set to the length of each step.
        initial: A UFL expression, which may hold parameters, in place of the values of `previous`.
        updates: Pairs of a Function and the expression that it takes after each step.
        outputs: By name: a scalar form, `at` or `maximum` for the last time, or `peak`, `at_time`
            or `history` of one.
        petsc_options: Options for the linear solver, and for SNES if F is not linear.
        keywords: `after`, `shape`, `nullspace` and the others of a `NonlinearProblem`.

    Example:
        >>> F = (T - T_old) / dt * v * dx + k * dot(grad(T), grad(v)) * dx
        >>> times, outputs = dt * np.arange(1, 101), {"core": dh.peak(dh.at(T, (0.5, 0.5)))}
        >>> dh.bounds(dh.TimeSteppingProblem(F, T, T_old, bcs, times=times, outputs=outputs))
    """

    def __init__(
        self,
        F: Any,
        u: Any,
        previous: Any,
        bcs: Sequence[Any] = (),
        *,
        times: Sequence[float] | Array,
        time: Any = None,
        dt: Any = None,
        initial: Any = None,
        updates: Sequence[tuple[Any, Any]] = (),
        outputs: Mapping[str, Any] | None = None,
        petsc_options: Mapping[str, Any] | None = None,
        nullspace: Sequence[Any] | None = None,
        **keywords: Unpack[Keywords],
    ):
        self._accept(keywords)
        of_functions, of_constants = paired(updates)
        self._clock = clock = Clock(times, time, dt, of_constants)
        self._scheme = scheme = Scheme(F, u, previous, bcs, initial, of_functions)
        self.u, self.times = scheme.u, clock.times
        passed = {key: x for key, x in keywords.items() if key not in ("after", "shape")}
        passed |= {"petsc_options": petsc_options, "nullspace": nullspace}
        changes = Changes(scheme.carried, clock.changing, len(self.times) - 1)
        names = scheme.blocks.names if scheme.blocks else []
        step = step_of(scheme.F, self.u, scheme.bcs, changes, scheme.linear, names=names, **passed)
        self.unknowns, self.options = step.unknowns, step.options
        self.null_space = step.null_space
        given = InitialValues(scheme.carried, scheme.solutions)
        self._loop = Loop(step, clock, scheme.updates, scheme.initial, given)
        self._read({} if outputs is None else outputs)
        self.solutions = list(dict.fromkeys([self.u, *scheme.solutions, *scheme.carried]))
        items = [*self._forms().values(), *(getattr(bc, "bc", bc) for bc in scheme.bcs)]
        self._connect(items, self.solutions, self._measures)
        self._data = data_in(items)
        clock.lead(self.feeds.followers)
        if any(holds_any(x, clock.changing) for x in self.feeds.shapes):
            raise ValueError(
                "shape moves the mesh once, before the first step, so it cannot hold the time. "
                "Write a moving domain in the forms, by its deformation gradient."
            )
        if holds_any(scheme.F, scheme.previous):
            for text in clock.slips(not scheme.initial and given.look_stepped):
                warn(text)
        self._of_time = self._review_time(items) if time is None else []

    def _review_time(self, items: Sequence[Any]) -> list[Caution]:
        """Look for signs that `time` was forgotten."""
        scheme, clock = self._scheme, self._clock
        watched = [*items, *(x.form for x in self._measures)]
        found = review_time(watched, clock.step_before, clock.constants)
        read = [scheme.F, *(getattr(bc, "bc", bc) for bc in scheme.bcs)]
        unread = [not holds_values_of(read, x) for x in scheme.carried]
        forgets = everywhere(self.unknowns.comm, unread) and scheme.carried == scheme.previous
        if forgets and not clock.changing and len(self.times) > 2:
            warn(f"All the steps solve the same equations: nothing in them changes. {ADVICE}")
        return found

    def _read(self, outputs: Mapping[str, Any]) -> None:
        if outputs != {}:
            require_names(outputs)
        scheme, comm, end = self._scheme, self.unknowns.comm, self.times[-1]
        timed = {k: x if isinstance(x, OverTime) else at_time(x, end) for k, x in outputs.items()}
        points = sum(x.points for x in timed.values())
        what = f"{len(self.times) - 1} steps and {points} points of histories"
        require_memory(comm, 6.0 * len(self.times) * len(timed) + 60.0 * points, what, "Use fewer.")
        self._readings = Readings(timed, self.times, comm)
        self.names = self._readings.names
        self._measures = [
            output_of(rewritten(x.output, scheme.own), self.u, f"Output {name!r}")
            for name, x in timed.items()
        ]
        self._needed = [self._readings.needed(k) for k in range(len(timed))]
        # Once `previous` has taken `u`, an expression in both has lost its meaning.
        self._early = [
            holds_any(x.form, [self.u]) and holds_any(x.form, scheme.previous)
            for x in self._measures
        ]

    def _forms(self) -> dict[str, Any]:
        scheme, found = self._scheme, {"the residual": self._scheme.F}
        for k, x in enumerate(scheme.carried, 1):
            found[f"update {k}"] = scheme.updates[x].expression
            found[f"what update {k} sets"] = x
            if x in scheme.initial:
                found[f"initial state {k}"] = scheme.initial[x].expression
        vectors = self.null_space.expressions if self.null_space else []
        return found | {f"nullspace[{k}]": x for k, x in enumerate(vectors)}

    @contextmanager
    def _working(self) -> Iterator[None]:
        """Let the block step, and then go back to the end of the last solve."""
        loop = self._loop
        with loop.given.overwritten(), loop.step.equations.options.applied():
            try:
                yield
            finally:
                self._clock.set(0)
                if loop.checkpoints:
                    loop.put(loop.checkpoints.kept[loop.steps])
                    if self._scheme.blocks:
                        self._scheme.blocks.share_out()

    @solving
    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""
        for output in self._measures:
            output.require_unmoved()
        with self._working():
            self._clock.wind()
            self._series = self._stepped()
        note_solution(self.solutions, self._data)
        self.solves += 1
        self.options.warn_of_unused()
        self._require_finite()
        values = self._readings.values(self._series[None])[0]
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(f"Output {self.names[bad[0]]!r} is NaN or infinite at the start.")
        return dict(zip(self.names, values.tolist(), strict=True))

    def _require_finite(self) -> None:
        for function in self.solutions:
            if not everywhere(self.unknowns.comm, np.isfinite(function.x.array)):
                raise ValueError(
                    f"The Function {function.name!r} has become NaN or infinite. Check that the "
                    "scheme is stable, and that no update divides 0 by 0."
                )
        for output, row in zip(self._measures, self._series, strict=True):
            if len(bad := np.flatnonzero(~np.isfinite(row[1:]))):
                raise ValueError(
                    f"{output.label} is NaN or infinite at the time {self.times[1 + bad[0]]:g}. "
                    "Check its expression."
                )

    def _stepped(self) -> Array:
        """Each watched output at the times at which it is read, and zero at the others."""
        series = np.zeros((len(self._measures), len(self.times)))
        rows = self._rows()
        for n, states in enumerate(self._loop.sweep()):
            for k in (k for k, needed in enumerate(self._needed) if needed[n]):
                if k in rows:
                    series[k, n] = rows[k][0] + rows[k][1] @ states[1][0]
                else:
                    self._show(k, *states)
                    series[k, n] = self._measures[k].part()
        return total(self.unknowns.comm, series)

    def _rows(self) -> dict[int, tuple[float, Array]]:
        """The offsets and vectors of linear outputs, which then need no assembly in each step."""
        varying = [*self._scheme.carried, *self._clock.changing]
        self.u.x.array[:] = 0
        return {
            k: (x.part(), x.load())
            for k, x in enumerate(self._measures)
            if self._needed[k].sum() > 2 and x.linear and not holds_any(x.form, varying)
            if not x.levels_off
        }

    def _show(self, k: int, before: State, after: State) -> None:
        """Give the Functions what series k reads in a step."""
        self._loop.put(before if self._early[k] else after, after[0])

    def _derivatives(self, name: str, parameters: Sequence[Any], sense: int) -> Gradient:
        self._loop.solved()
        weights = self._readings.weights(name, self._series, sense)
        return self._gradient(name, weights, parameters, sense)

    def _gradient(
        self,
        name: str,
        weights: Array,
        parameters: Sequence[Any],
        sense: int = 0,
        aim: Callable[[], None] | None = None,
    ) -> Gradient:
        """That of a weighted sum of an output's series, by one sweep back in time."""
        k = self._readings.sources[name][0]
        output = self._measures[k]

        def seeds(n: int, early: bool, wanted: Sequence[Any]) -> Gradient:
            if not weights[n] or early != self._early[k]:
                return {}
            aim() if aim else output.aim(int(sense * np.sign(weights[n])))
            direct = output.direct([x for x in wanted if x is not self.u])
            return combined((weights[n], direct), (weights[n], {self.u: output.load()[None]}))

        last = int(np.flatnonzero(weights).max(initial=0))
        with self._working():
            return self._loop.pullback(seeds, last, parameters)

    def pullback(self, loads: Gradient, wanted: Sequence[Any]) -> Gradient:
        """See `Stage`. The solutions are those at the last time."""
        scheme, last = self._scheme, self._loop.steps
        own = {x: loads[x] for x in (self.u, *scheme.carried) if x in loads}
        if scheme.blocks:
            own = combined((1, own), (1, {self.u: scheme.blocks.joined(loads)[None]}))

        def seeds(n: int, early: bool, _: Sequence[Any]) -> Gradient:
            return own if n == last and not early else {}

        with self._working():
            return self._loop.pullback(seeds, last, wanted)

    def traits(self, name: str) -> Traits:
        readings = self._readings
        k = readings.sources[name][0]
        output, branches = self._measures[k], None
        if readings.is_peak(name):
            branches = self._branches(
                lambda: readings.crests(name, self._series),
                lambda w, wanted: self._gradient(name, readings.of_crests(name, w), wanted),
            )
        elif isinstance(output, SpatialMaximum):
            weights = readings.weights(name, np.zeros(0), 0)
            if np.count_nonzero(weights) == 1:
                branches = self._branches(
                    partial(self._hot_spots, k, output, int(weights.argmax())),
                    lambda w, wanted: self._gradient(
                        name, weights, wanted, aim=partial(output.weigh, w)
                    ),
                )
        return Traits(branches, levels_off=self._levels_off(output))

    def _hot_spots(self, k: int, output: SpatialMaximum, n: int) -> Array:
        """The branches of series k in step n."""
        with self._working():
            states = self._loop.solved().backwards(n)
            after = next(states)
            before = next(states, after) if self._early[k] else after
            self._clock.set(n)
            self._show(k, before, after)
            return output.branches()

    def _levels_off(self, output: Output) -> bool:
        """A plastic strain is zero for all the parameters under which nothing yields."""
        read = [x for x in self._scheme.carried if holds_any(output.form, [x])]
        return (
            output.levels_off
            or any(can_level_off(output.form, x) for x in read)
            or any(can_level_off(self._scheme.updates[x].expression, self.u) for x in read)
        )

    def solution(self, name: str) -> Any:
        """The solution at the last time. The other Functions are put there too."""
        self._loop.solved()
        with self._working():
            return self.u

    def reset(self) -> None:
        """Put the parameters' nominal values back, and the initial state."""
        super().reset()
        with self._loop.given.overwritten():
            self._loop.given.put()

    def cautions_before(self) -> list[Caution]:
        loop = self._loop
        with loop.given.overwritten():
            origins = zip(loop.updates, loop.given.origins, strict=True)
        read = [x.expression for x in loop.initial.values()]
        used = [
            y for x, y in origins if x not in loop.initial or any(holds_any(e, [x]) for e in read)
        ]
        self.review.start_from(Origin(frozenset(y for x in used for y in x.escapes)))
        found = [*loop.step.cautions_before(), *super().cautions_before(), *self._of_time]
        found += self.feeds.cautions_of_start(used)
        if self._scheme.previous and not loop.initial and loop.given.only_in_solutions:
            text = "The loop starts from previous, which is zero, and not from the values in u."
            found.append(Caution(text, warns=False))
        return found + self._clock.cautions(
            [*self._data, *data_in([x.form for x in self._measures])]
        )

    def cautions_after(self) -> list[Caution]:
        return [*super().cautions_after(), *self._loop.step.cautions_after()]

    def _why_inseparable(self) -> str | None:
        return self._loop.step._why_inseparable() or super()._why_inseparable()

    def _own_identity(self) -> Identity:
        self._clock.wind()
        loop, space, held = self._loop, self.unknowns.space, self._loop.step.prescribed
        outputs = {f"number {k + 1}": x for k, x in enumerate(self._measures)}
        found = self._identity(self._forms(), outputs, [*self.solutions, *self._clock.constants])
        for k, (x, values) in enumerate(zip(loop.updates, loop.given.values, strict=True), 1):
            found[f"the first values of {x.name!r} ({k})"] = of_values(x.function_space, values)
        found["the Dirichlet values"] = np.vstack([of_values(space, x) for x in held.shapes().T])
        order = self.inputs.parameters.index
        found["the variables among them"] = str(list(map(order, held.parameters)))
        return found | self._clock.identity() | self._readings.identity()

    def _positive_operators(self) -> list[Operator]:
        step = self._loop.step
        return [step.stiffness] if isinstance(step, LinearStep) else []

    def _study(self, xi: Array | None) -> Decomposition:
        with self._working():
            self._clock.wind()
            self._loop.put(self._loop.first())
            self._clock.set(1)
            self._loop.step.require_admissible(self.inputs, xi)

        reduction = Reduction(self, self._loop, self._readings, self._measures, self._working)

        def reduce(tolerance: float) -> ReducedModel:
            assert xi is not None
            return reduction.model(xi, tolerance)

        found = Decomposition("no enclosure is known for a time loop", reduction=reduce)
        reason = reduction.obstacle()
        return found.without_reduction(reason) if reason else found
