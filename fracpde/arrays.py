"""Names for the array types that the layers pass to each other."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

Array: TypeAlias = NDArray[Any]
"""Real numbers; complex ones only in ODEs with complex data."""

Indices: TypeAlias = NDArray[np.integer[Any]]
Matrix: TypeAlias = csr_array
