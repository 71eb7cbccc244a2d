"""The keywords that every finite element problem takes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

from ..solvers.options import Options


class Keywords(TypedDict, total=False):
    """What any problem in forms may also be given.

    Attributes:
        after: Problems that are solved first. Their solutions may stand in this one's forms.
        shape: A UFL vector, in parameters and coordinates, by which the mesh's nodes move.
        petsc_options_prefix: That of this problem's options in PETSc's database.
    """

    after: Sequence[Any]
    shape: Any
    petsc_options_prefix: str | None


class Settings:
    """Those keywords, checked."""

    def __init__(self, kind: str, given: Keywords):
        if unknown := [key for key in given if key not in Keywords.__annotations__]:
            raise TypeError(f"{kind} got an unexpected keyword argument {unknown[0]!r}.")
        after = given.get("after") or []
        self.after = list(after) if isinstance(after, Sequence) else [after]
        self.shape = given.get("shape")
        self._prefix = given.get("petsc_options_prefix")

    def options(
        self, prefix: str, petsc_options: Mapping[str, Any] | None, spectral: bool = False
    ) -> Options:
        """The solvers' options, under the user's prefix or else under this one."""
        return Options(self._prefix or prefix, petsc_options, spectral=spectral)
