"""A formula, or a solver of the user's own, as a problem."""

from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np

from .._guards import pass_on_interrupt, users_code
from .._identity import Identity, listing
from .._typing import Array
from ..interfaces import Caution, Problem, blaming
from ..parameters.base import Parameter, restoring
from ..parameters.bystanders import hidden_influences
from ..parameters.meshless import parameter_of


class FunctionProblem(Problem):
    """The outputs of `f(**inputs)`: a dict of numbers, or one number named "value". Collective.

    Every rank calls `f` with the same arguments, so it may be a parallel solver.

    Args:
        f: The function.
        inputs: By the name of each argument: a distribution, an `Imprecise`, an `Interval`, a
            parameter or a fixed number. `f` gets a field itself, and the value of anything else.
        vectorized: Whether `f` takes arrays with the samples along their last axis, and returns
            one value for each.
        comm: The ranks that work together. By default those of a parameter's mesh, or else all
            that run this code.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        inputs: Mapping[str, Any],
        vectorized: bool = False,
        *,
        comm: MPI.Comm | None = None,
    ):
        if not callable(f) or not isinstance(inputs, Mapping):
            raise TypeError("FunctionProblem takes a function, and a dict of its inputs by name.")
        self.f, self.vectorized = f, vectorized
        self._fixed = {name: x for name, x in inputs.items() if isinstance(x, Real)}
        self._arguments = {
            name: parameter_of(x, name) for name, x in inputs.items() if name not in self._fixed
        }
        parameters = list(self._arguments.values())
        if vectorized and any(p.cells is not None for p in parameters):
            raise ValueError("A field cannot be an input of a vectorized function.")
        super().__init__(parameters, comm=comm)
        self._first: tuple[dict[int, Array], Array] | None = None
        self._extent: Array = np.zeros(0)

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
        present = {p.number: p.present()[None] for p in self._arguments.values() if p.cells is None}
        with self.inputs.chosen():
            found = self._call(present, slice(0, 1) if self.vectorized else 0)
        self.__dict__.setdefault("names", tuple(found))
        return {name: float(values[0]) for name, values in found.items()}

    def identity(self) -> Identity:
        fixed = {f"the input {name!r}": listing(float(x)) for name, x in self._fixed.items()}
        return (
            {"the inputs' names": str([*self._arguments, *self._fixed])}
            | fixed
            | super().identity()
        )

    def cautions_before(self) -> list[Caution]:
        self._first = None
        return []

    def cautions_after(self) -> list[Caution]:
        """Call the function once more as it was first called, with all other parameters moved."""
        if self._first is None:
            return []
        values, first = self._first
        with self.inputs.chosen():
            texts = hidden_influences(
                self.inputs.comm, self.names, first, self._extent, lambda: self._batch(values, 1)[0]
            )
        return [Caution(text, voids_proofs=True) for text in texts]

    def batch(self, values: Mapping[int, Array], count: int) -> Array:
        found = self._batch(values, count)
        if self._first is None:
            self._first = (
                {number: rows[:1].copy() for number, rows in values.items()},
                found[0].copy(),
            )
            self._extent = np.zeros(found.shape[1])
        self._extent = np.maximum(self._extent, np.abs(found).max(axis=0))
        return found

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
        count, comm = 1 if isinstance(rows, int) else rows.stop - rows.start, self.inputs.comm
        given = {name: _argument(p, values, rows) for name, p in self._arguments.items()}
        self.solves += count
        with users_code(comm):
            try:
                with np.errstate(all="ignore"):
                    found = self.f(**self._fixed, **given)
            except Exception as error:
                pass_on_interrupt(error)
                first = rows if isinstance(rows, int) else rows.start
                where = self._shown(values, first) if count == 1 else f"{count} samples at once"
                raise RuntimeError(f"The function raised {error!r} at {where}.") from error
            found = self._checked(found, count)
            for name, output in found.items():
                if not np.isfinite(output).all():
                    i = int(np.isfinite(output).argmin())
                    where = self._shown(values, rows if isinstance(rows, int) else i)
                    message = f"The function gave NaN or infinity for {name!r} at {where}."
                    raise blaming(ValueError(message), ~np.isfinite(output))
        return found if comm.size == 1 else comm.bcast(found)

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


def _argument(p: Any, values: Mapping[int, Array], rows: int | slice) -> Any:
    if p.cells is not None:
        return p
    own = values[p.number][rows]
    if isinstance(rows, int):
        return own.reshape(p.source.shape).copy() if p.source.shape else float(own[0])
    return own.T.reshape(*p.source.shape, -1).copy()
