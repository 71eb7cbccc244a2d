"""What each route to a sample costs, roughly.

The figures are seconds of one core, from counts alone. So the choice of a route is the same on any
machine and any number of ranks, and when a run is resumed.
"""

from dataclasses import dataclass
from math import inf

_CALL = 5e-4  # Python's share of one pass of a correction
_KERNEL = 1e-4  # and of a call of a compiled form
_BACKSUBSTITUTION = {1: 1e-7, 2: 1e-7, 3: 4e-7}  # for each unknown, by the mesh's dimension
_FACTORISATION = {1: 0.4, 2: 1.0, 3: 2.0}  # in back-substitutions, beside one in 2-D
_ROUGH_MULTIGRID = 3e-6
_MULTIPLICATION = 6e-11  # with its addition, in a product of dense matrices
_SEARCHING = 4  # how much dearer a projection is in the small batches of a search
_TABLE = 400  # projections that a table costs


@dataclass(frozen=True)
class Effort:
    """The work of one kind of problem.

    Attributes:
        solve, correction: Those of a full solve and of a pass of corrections, in back-substitutions
            on a 2-D mesh.
        dense: The multiplications of a reduced solve, over the cube of its size.
        calls: Those of the user's compiled forms that even a reduced solve makes.
    """

    solve: float
    correction: float
    dense: float = 1.0
    calls: float = 0.0


@dataclass(frozen=True)
class Costs:
    """Those of one model.

    Attributes:
        solve, correction: A full solve, and one pass of corrections.
        projection, dense: A cell loop over the square of a basis' size, and a reduced solve over
            its cube.
        reading: What a reduced solve costs at any size.
    """

    unknowns: int
    solve: float
    correction: float
    projection: float
    dense: float
    reading: float

    @staticmethod
    def of(effort: Effort, unknowns: int, dimension: int, iterative: bool, cells: int) -> "Costs":
        """From the counts of a model, with the `cells` of all terms that differ between cells."""
        unit = unknowns * (_ROUGH_MULTIGRID if iterative else _BACKSUBSTITUTION[dimension])
        solve = effort.solve * (0.25 if iterative else _FACTORISATION[dimension])
        reading = effort.calls * _KERNEL
        return Costs(
            unknowns=unknowns,
            solve=solve * (unit + _CALL / 8) + reading,
            correction=effort.correction * 1.3 * unit + _CALL + 2 * reading,
            projection=cells * _MULTIPLICATION / 2,
            dense=effort.dense * _MULTIPLICATION,
            reading=reading,
        )

    def reduced(self, size: float, evaluations: float, tables: float) -> float:
        """So many reduced solves, at so many points of the intervals. A search has no limit."""
        projections = min(evaluations * (_SEARCHING if tables == inf else 1), _TABLE * tables)
        each = self.dense * size**3 + self.reading
        return projections * self.projection * size**2 + evaluations * each

    @property
    def passes(self) -> int:
        """The most passes of corrections that are safely cheaper than a full solve."""
        return int(0.8 * self.solve / self.correction)
