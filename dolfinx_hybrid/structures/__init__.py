"""Plain UFL forms of common structures. Nothing here knows of uncertainty."""

from .frames import PlaneFrame, SpaceFrame
from .lines import line_mesh
from .plates import KirchhoffPlate

__all__ = ["KirchhoffPlate", "PlaneFrame", "SpaceFrame", "line_mesh"]
