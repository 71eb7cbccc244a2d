"""The keywords that every finite element problem takes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from ffcx.options import FFCX_DEFAULT_OPTIONS

from .._caller import warn
from .._compiler import CompilerOptions, present_options
from ..solvers.options import Options

# Ways to store a matrix, which change no answer. All are assembled as one sparse matrix here.
_KINDS = ("mpi", "nest", *(a + b for a in ("", "seq", "mpi") for b in ("aij", "baij", "sbaij")))


class Keywords(TypedDict, total=False):
    """What any problem in forms may also be given.

    Attributes:
        after: Problems that are solved first. Their solutions may stand in this one's forms.
        shape: A UFL vector, in parameters and coordinates, by which the mesh's nodes move.
        petsc_options_prefix: That of this problem's options in PETSc's database.
        jit_options, form_compiler_options: As for `fem.form`. They hold for every form that is
            derived from the problem's too.
        entity_maps: Those of the submeshes that coefficients and parameters live on.
        kind: As in DOLFINx. It changes nothing: fields can be split whatever it is.
    """

    after: Sequence[Any]
    shape: Any
    petsc_options_prefix: str | None
    jit_options: Mapping[str, Any] | None
    form_compiler_options: Mapping[str, Any] | None
    entity_maps: Sequence[Any] | None
    kind: Any


def compiler_options(given: Mapping[str, Any]) -> CompilerOptions:
    """Those among a problem's keywords, checked."""
    jit, compiler = (given.get(key) or {} for key in ("jit_options", "form_compiler_options"))
    if not (isinstance(jit, Mapping) and isinstance(compiler, Mapping)):
        raise TypeError("jit_options and form_compiler_options must be dicts.")
    if compiler.get("part", "full") != "full":
        raise ValueError("form_compiler_options: a problem needs its whole forms. Drop 'part'.")
    maps = given.get("entity_maps") or ()
    if not (isinstance(maps, Sequence) and all(hasattr(x, "sub_topology") for x in maps)):
        raise TypeError("entity_maps must be a list of the maps that create_submesh returns.")
    return CompilerOptions(dict(jit), dict(compiler), tuple(maps))


def _require_kind(kind: Any) -> None:
    if isinstance(kind, list | tuple):
        for part in kind:
            _require_kind(part)
    elif kind is not None and kind not in _KINDS:
        raise ValueError(
            f"kind={kind!r} is not supported: matrices are PETSc's 'aij'. Leave it out, or put "
            "your solver in a FunctionProblem."
        )


class Settings:
    """Those keywords, checked."""

    def __init__(self, kind: str, given: Keywords):
        if unknown := [key for key in given if key not in Keywords.__annotations__]:
            raise TypeError(f"{kind} got an unexpected keyword argument {unknown[0]!r}.")
        after = given.get("after") or []
        self.after = list(after) if isinstance(after, Sequence) else [after]
        self.shape = given.get("shape")
        self._prefix = given.get("petsc_options_prefix")
        if self._prefix is not None and not (isinstance(self._prefix, str) and self._prefix):
            raise ValueError("petsc_options_prefix must be a string that is not empty.")
        _require_kind(given.get("kind"))
        own = compiler_options(given)
        if unread := [x for x in own.form_compiler_options if x not in FFCX_DEFAULT_OPTIONS]:
            warn(
                f"FFCx does not read the form_compiler_options {unread}. A quadrature's degree "
                "belongs to the measure, as in ufl.dx(degree=2)."
            )
        self.compiler = present_options() | own

    def options(
        self, prefix: str, petsc_options: Mapping[str, Any] | None, spectral: bool = False
    ) -> Options:
        """The solvers' options, under the user's prefix or else under this one."""
        return Options(self._prefix or prefix, petsc_options, spectral=spectral)
