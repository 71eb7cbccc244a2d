"""Type aliases."""

from typing import Any

import numpy as np
import numpy.typing as npt

type Array = npt.NDArray[Any]
type Indices = npt.NDArray[np.integer]
type Selection = Indices | slice
