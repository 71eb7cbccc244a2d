"""A formula, or a solver of the user's own, as a problem."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from .._guards import pass_on_interrupt, users_code
from .._identity import Identity, listing
from .._typing import Array
from ..interfaces import Caution, Decomposition, Gradient, Problem, blaming, combined
from ..parameters.base import Parameter, restoring
from ..parameters.bystanders import hidden_influences
from ..parameters.meshless import parameter_of
from ._given_gradient import UNCHECKED, Slopes, disagreements, read_slopes


class FunctionProblem(Problem):
    """The outputs of `f(**inputs)`: a dict of numbers, or one number named "value". Collective.

    Every rank calls `f` with the same arguments, so it may be a parallel solver. A
    `dh.interpolate` Function of the inputs is brought up to date before each call.

    Args:
        f: The function.
        inputs: By the name of each argument: a distribution, an `Imprecise`, an `Interval`, a
            parameter or a fixed number. `f` gets a field itself, and the value of anything else.
        vectorized: Whether `f` takes arrays with the samples along their last axis, and returns
            one value for each.
        gradient: Takes the arguments of `f`, and returns {output: {input: derivative}}, or for one
            output {input: derivative}. An input that is left out has no effect. For a field, give
            a DG0 Function, or an array by this rank's cells. It is called after `f` at the same
            point, and is checked against differences once.
        after: Problems that are solved before each call. Their parameters become this one's.
        shape: A UFL vector by which the mesh's nodes are moved during each call. Likewise.
        comm: The ranks that work together. By default those of a parameter's mesh, or else all
            that run this code.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        inputs: Mapping[str, Any],
        vectorized: bool = False,
        *,
        gradient: Callable[..., Any] | None = None,
        after: Sequence[Any] = (),
        shape: Any = None,
        comm: MPI.Comm | None = None,
    ):
        if not callable(f) or not isinstance(inputs, Mapping):
            raise TypeError("FunctionProblem takes a function, and a dict of its inputs by name.")
        if gradient is not None and not callable(gradient):
            raise TypeError("gradient must be a function that takes the same arguments as f.")
        self.f, self.vectorized = f, vectorized
        self._gradient = gradient
        self._fixed = {name: x for name, x in inputs.items() if isinstance(x, Real)}
        self._arguments = {
            name: parameter_of(x, name) for name, x in inputs.items() if name not in self._fixed
        }
        parameters = list(self._arguments.values())
        if vectorized and any(p.cells is not None for p in parameters):
            raise ValueError("A field cannot be an input of a vectorized function.")
        after = list(after or ()) if isinstance(after or (), Sequence) else [after]
        self._around = self._surroundings(after, shape, comm)
        self._feeds = self._around and self._around.feeds
        if after or shape is not None:
            self._require_derivatives_by(self._feeds.parameters)
            parameters += self._feeds.parameters
            comm = comm or self._around.mesh.comm
        super().__init__(parameters, comm=comm)
        self._first: tuple[dict[int, Array], Array] | None = None
        self._extent: Array = np.zeros(0)
        self._last: tuple[Mapping[int, Array], int | slice] | None = None
        self._slopes: Slopes | None = None
        self._faults: list[str] | None = None  # of the gradient, once it has been checked

    def _surroundings(self, after: Sequence[Any], shape: Any, comm: MPI.Comm | None) -> Any:
        """None unless there is a mesh, since only that needs DOLFINx."""
        fed = bool(after) or shape is not None
        # Ranks that call the function on their own cannot share a Function of its arguments.
        arguments = [p for p in self._arguments.values() if not comm or p.comm.size <= comm.size]
        if fed and self.vectorized:
            raise ValueError(
                "after and shape serve one sample at a time, so the function cannot be vectorized."
            )
        if not fed and (self.vectorized or all(p.mesh is None for p in arguments)):
            return None
        from ._surroundings import Surroundings

        return Surroundings(arguments, after, shape)

    def _require_derivatives_by(self, parameters: Sequence[Parameter]) -> None:
        known = {p.number for p in self._arguments.values()}
        if self._gradient and (missing := [p for p in parameters if p.number not in known]):
            raise ValueError(
                f"{missing[0].title} reaches the function through after or shape, and gradient "
                "can give no derivative by it. Name it among the inputs and give the total "
                "derivative, or leave gradient out."
            )

    @property
    def differentiable(self) -> bool:
        return self._gradient is not None or type(self).gradient is not FunctionProblem.gradient

    @property
    def batched(self) -> bool:
        return not self.differentiable or (self.vectorized and self._gradient is not None)

    @cached_property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        """The outputs, from a first call of the function."""
        try:
            return tuple(self.solve())
        except (ValueError, RuntimeError) as error:
            if not isinstance(error.__cause__ or error, ArithmeticError | ValueError):
                raise
            # The means may be a singular point, as of sin(x)/x, that no sample meets.
            with restoring(self.inputs.parameters):
                self.inputs.set(*self.inputs.probe())
                try:
                    return tuple(self.solve())
                except (ValueError, RuntimeError):
                    raise error from error.__cause__

    def solve(self) -> dict[str, float]:
        """The outputs at the parameters' present values."""
        self.join_callers()
        present = {p.number: p.present()[None] for p in self.inputs.parameters}
        with self.inputs.chosen():
            found = self._call(present, slice(0, 1) if self.vectorized else 0)
        self.__dict__.setdefault("names", tuple(found))
        if not self.batched:
            self._remember(present, np.column_stack([found[name] for name in self.names]))
        return {name: float(values[0]) for name, values in found.items()}

    def gradient(self, name: str, parameters: Sequence[Parameter], sense: int = 0) -> Gradient:
        if self._gradient is None:
            return super().gradient(name, parameters, sense)
        wanted, parts = {p.number: p for p in parameters}, []
        for key, rows in self._last_slopes()[name].items():
            if (p := wanted.get(self._arguments[key].number)) is not None:
                whole = p.mesh is not None and p.cells is None  # but the ranks' parts are added
                parts.append((1 / self.inputs.comm.size if whole else 1.0, {p: rows}))
        return combined(*parts)

    def _last_slopes(self) -> Slopes:
        """All the derivatives at the last call, from one call of the user's gradient."""
        if self._last is None:
            raise RuntimeError("There is no solution yet. Call solve() first.")
        if self._slopes is None:
            placed = self._feeds.placed() if self._feeds else nullcontext()
            with self.inputs.chosen(), placed, users_code(self.inputs.comm):
                found = self._called_gradient(*self._last)
            self._slopes = self._agreed(found)
        return self._slopes

    def _called_gradient(self, values: Mapping[int, Array], rows: int | slice) -> Slopes:
        assert self._gradient
        given = self._applied(self._gradient, "gradient", values, rows)
        try:
            return read_slopes(given, self.names, self._arguments, self._fixed, _count(rows))
        except ValueError as error:
            if (culprits := vars(error).get("culprits")) is not None:
                row = rows if isinstance(rows, int) else int(culprits.argmax())
                error.args = (f"{error} at {self._shown(values, row)}.",)
            raise

    def _agreed(self, slopes: Slopes) -> Slopes:
        """The first rank's derivatives by variables, and this rank's own by fields."""
        comm, fields = self.inputs.comm, {k for k, p in self._arguments.items() if p.cells}
        if comm.size == 1:
            return slopes
        shared = {k: {j: x for j, x in own.items() if j not in fields} for k, own in slopes.items()}
        return {k: slopes[k] | own for k, own in comm.bcast(shared).items()}

    def identity(self) -> Identity:
        fixed = {f"the input {name!r}": listing(float(x)) for name, x in self._fixed.items()}
        return (
            {"the inputs' names": str([*self._arguments, *self._fixed])}
            | fixed
            | super().identity()
            | (self._around.identity() if self._around else {})
        )

    def study(self, xi: Array | None) -> Decomposition:
        if self._feeds:
            with self.inputs.chosen():
                self._feeds.study(self.inputs, xi)
        return super().study(xi)

    def reset(self) -> None:
        super().reset()
        if self._around:
            self._around.reset()

    def recover(self) -> None:
        if self._feeds:
            self._feeds.recover()

    def cautions_before(self) -> list[Caution]:
        found = self._feeds.cautions_before() if self._feeds else []
        if self._gradient and self._faults is None:
            solves = self.solves
            self._faults = disagreements(self, self._arguments, self._last_slopes)
            self.solves = solves
        self._first = None
        wrong = {text: text != UNCHECKED for text in self._faults or ()}
        return found + [Caution(text, warns=x, voids_proofs=x) for text, x in wrong.items()]

    def cautions_after(self) -> list[Caution]:
        """Call the function once more as it was first called, with all other parameters moved."""
        found = self._feeds.cautions_after() if self._feeds else []
        if self._first is None:
            return found
        values, first = self._first
        with self.inputs.chosen():
            texts = hidden_influences(
                self.inputs.comm, self.names, first, self._extent, lambda: self._batch(values, 1)[0]
            )
        return found + [Caution(text, voids_proofs=True) for text in texts]

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        found = self._batch(values, count)
        self._remember(values, found)
        return found

    def _remember(self, values: Mapping[int, Array], found: Array) -> None:
        """Keep an analysis' first call, and the size of its outputs, for the check at its end."""
        if self._first is None:
            self._first = (
                {number: rows[:1].copy() for number, rows in values.items()},
                found[0].copy(),
            )
            self._extent = np.zeros(found.shape[1])
        self._extent = np.maximum(self._extent, np.abs(found).max(axis=0))

    def _batch(self, values: Mapping[int, Array], count: int) -> Array:
        if self.vectorized:
            found = self._call(values, slice(0, count))
            return np.column_stack([found[name] for name in self.names])
        rows = []
        for i in range(count):
            for p in self.inputs.parameters:
                p.assign(values[p.number][i])
            found = self._call(values, i)
            rows.append([found[name][0] for name in self.names])
        return np.array(rows)

    def _call(self, values: Mapping[int, Array], rows: int | slice) -> dict[str, Array]:
        """Call the function for one sample, or for a slice of them."""
        count, comm = _count(rows), self.inputs.comm
        self.solves += count
        self._last, self._slopes = (values, rows), None
        with self._fed(), users_code(comm):
            found = self._checked(self._applied(self.f, "function", values, rows), count)
            for name, output in found.items():
                if not np.isfinite(output).all():
                    i = int(np.isfinite(output).argmin())
                    where = self._shown(values, rows if isinstance(rows, int) else i)
                    message = f"The function gave NaN or infinity for {name!r} at {where}."
                    raise blaming(ValueError(message), ~np.isfinite(output))
        return found if comm.size == 1 else comm.bcast(found)

    def _fed(self) -> AbstractContextManager[None]:
        return self._around.updated() if self._around else nullcontext()

    def _applied(
        self, f: Callable[..., Any], label: str, values: Mapping[int, Array], rows: int | slice
    ) -> Any:
        given = {name: _argument(p, values, rows) for name, p in self._arguments.items()}
        try:
            with np.errstate(all="ignore"):
                return f(**self._fixed, **given)
        except Exception as error:
            pass_on_interrupt(error)
            first, count = rows if isinstance(rows, int) else rows.start, _count(rows)
            where = self._shown(values, first) if count == 1 else f"{count} samples at once"
            raise RuntimeError(f"The {label} raised {error!r} at {where}.") from error

    def _checked(self, found: Any, count: int) -> dict[str, Array]:
        found = dict(found) if isinstance(found, Mapping) else {"value": found}
        known = self.__dict__.get("names", found)
        if not found or set(found) != set(known) or not all(isinstance(x, str) for x in found):
            raise ValueError(
                f"The function must always return the same named outputs, not {list(found)}."
            )
        for name, output in found.items():
            array = np.asarray(output)
            if np.iscomplexobj(array) and not array.imag.any():  # as on a complex build of PETSc
                array = array.real
            if array.dtype.kind not in "biuf" or array.size not in (1, count):
                raise ValueError(
                    f"Output {name!r} of the function must be one real number for each sample, "
                    f"but for {count} it gave {array.dtype} of shape {array.shape}."
                )
            found[name] = np.resize(array.astype(float), count)
        return found

    def _shown(self, values: Mapping[int, Array], row: int) -> str:
        given = {name: _argument(p, values, row) for name, p in self._arguments.items()}
        return ", ".join(
            f"{name} = {x.title if isinstance(x, Parameter) else np.array(x).tolist()}"
            for name, x in given.items()
        )


def _count(rows: int | slice) -> int:
    return 1 if isinstance(rows, int) else rows.stop - rows.start


def _argument(p: Any, values: Mapping[int, Array], rows: int | slice) -> Any:
    if p.cells is not None:
        return p
    own = values[p.number][rows]
    if isinstance(rows, int):
        return own.reshape(p.source.shape).copy() if p.source.shape else float(own[0])
    return own.T.reshape(*p.source.shape, -1).copy()
