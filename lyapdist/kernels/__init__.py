"""The compiled code. Import its modules where they are needed, since numba is slow to load."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
