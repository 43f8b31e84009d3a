"""Names for the array types that signatures use, and the form in which kernels take arrays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
Values = NDArray[Any]


def for_kernel(values: Floats) -> Floats:
    """The values writable and C-contiguous, copied only if need be: any other form would compile the kernel anew."""
    return np.require(values, np.float64, ["C", "W"])
