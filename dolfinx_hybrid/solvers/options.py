"""A user's options for PETSc and SLEPc."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import Any

from petsc4py import PETSc

from .._caller import warn

_LINEAR = ("ksp_", "pc_", "mg_", "mat_", "fieldsplit_")
_SOLVERS = ("ksp_", "pc_", "mg_", "mat_mumps_", "fieldsplit_", "snes_", "eps_", "st_")


class Options:
    """A user's `petsc_options`, present in PETSc's database only while they are needed.

    They win over the database's options with the prefix, those over its options with none, and
    those over the `defaults`.

    Args:
        inherits: Whether the options with no prefix count.
        spectral: Whether the linear solver is an eigensolver's, whose options may drop the "st_".

    Attributes:
        linear_prefix: What follows the prefix in the options of the linear solver.
        defaults: The options of multigrid, where that was chosen for the user.
        rigid_motions: The motions that multigrid keeps on its coarse levels.
        fields: The rows of each split of a `fieldsplit` preconditioner, by its name.
    """

    def __init__(
        self,
        prefix: str,
        given: Mapping[str, Any] | None,
        inherits: bool = True,
        spectral: bool = False,
    ):
        self.prefix = prefix
        self._inherits = inherits
        self._spectral = spectral
        self.linear_prefix = "st_" if spectral else ""
        self.given = self._in_full({key.lstrip("-"): x for key, x in (given or {}).items()})
        self.defaults: dict[str, Any] = {}
        self.rigid_motions: Any = None
        self.fields: dict[str, PETSc.IS] = {}
        self._used: set[str] = set()
        self._held: dict[str, str | None] | None = None  # what the database had in their place

    def _in_full(self, options: dict[str, Any]) -> dict[str, Any]:
        short = {key: x for key, x in options.items() if self._spectral and key.startswith(_LINEAR)}
        rest = {key: x for key, x in options.items() if key not in short}
        return {f"st_{key}": x for key, x in short.items()} | rest

    def inherited(self) -> dict[str, Any]:
        """The solvers' options in the database that have no prefix."""
        found = PETSc.Options().getAll() if self._inherits else {}
        return {key: value or None for key, value in found.items() if key.startswith(_SOLVERS)}

    def chosen(self) -> dict[str, Any]:
        """All that the user has set, here or on the command line."""
        own = {key: value or None for key, value in PETSc.Options(self.prefix).getAll().items()}
        return self._in_full(self.inherited()) | self._in_full(own) | self.given

    def chooses(self, *keys: str) -> bool:
        """Whether the user has set any of these options, here or on the command line."""
        return not self.chosen().keys().isdisjoint(keys)

    def chooses_linear(self) -> bool:
        """Whether the user has set any option of the linear solver."""
        keys = (key.removeprefix(self.linear_prefix) for key in self.chosen())
        return any(key.startswith(_LINEAR) for key in keys)

    def without_defaults(self) -> "Options":
        """The user's options alone, for a matrix that is better factorised."""
        options = copy(self)
        options.defaults = {}
        return options

    def replace_defaults(self, defaults: dict[str, Any]) -> None:
        """Take other defaults from now on, even while the options are applied."""
        self.defaults = defaults
        if self._held is not None:
            self._note_used()
            self.recover()
            self._hold_all()

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Hold all the options in the database, under the prefix."""
        if self._held is not None:
            yield
            return
        try:
            self._hold_all()
            yield
        finally:
            self._note_used()
            self.recover()

    def _hold_all(self) -> None:
        self._held = {}
        for key, value in (self.defaults | self.chosen()).items():
            self._hold(key, value)

    def _note_used(self) -> None:
        self._used.update(k for k in self.given if PETSc.Options().used(self.prefix + k))

    def recover(self) -> None:
        """Leave the database as it was before the options were applied."""
        database = PETSc.Options(self.prefix)
        for key, before in (self._held or {}).items():
            del database[key]
            if before is not None:
                database[key] = before or None
        self._held = None

    def _hold(self, key: str, value: Any) -> None:
        assert self._held is not None
        database = PETSc.Options(self.prefix)
        self._held.setdefault(key, database.getString(key) if key in database else None)
        del database[key]  # asking for it has marked it as used
        database[key] = value

    def override(self, key: str, value: Any) -> None:
        """Set an option from now on, whatever the user chose."""
        self.given[key] = value
        self._used.add(key)
        if self._held is not None:
            self._hold(key, value)

    def warn_of_unused(self) -> None:
        """Tell the user, once, of options that no solver read."""
        if unused := [key for key in self.given if key not in self._used]:
            self._used.update(unused)
            warn(f"No solver used the petsc_options {unused}. Check them.")
