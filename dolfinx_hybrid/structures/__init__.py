"""Plain UFL forms of common structures. Nothing here knows of uncertainty."""

from .._compat import require_dolfinx
from .frames import PlaneFrame, SpaceFrame
from .lines import line_mesh
from .loads import point_loads
from .plates import KirchhoffPlate
from .solids import PlaneStrain, PlaneStress, Solid
from .trusses import Truss

require_dolfinx()

__all__ = [
    "KirchhoffPlate",
    "PlaneFrame",
    "PlaneStrain",
    "PlaneStress",
    "Solid",
    "SpaceFrame",
    "Truss",
    "line_mesh",
    "point_loads",
]
