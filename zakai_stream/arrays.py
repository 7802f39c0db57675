"""Names for the array types used throughout."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
# With their dimensions, which is all that `kernels.runtime.ahead` needs to compile a kernel before it is called.
Vector = Annotated[Floats, 1]
Matrix = Annotated[Floats, 2]
Stack = Annotated[Floats, 3]
IntegerVector = Annotated[Integers, 1]
IntegerMatrix = Annotated[Integers, 2]
