"""Nash welfare ignores each reseller's unit, so the price kernels need only float32."""

from typing import Any

import numpy as np

_SMALLEST = 1e-30
_BLOCK_CELLS = 2**22


def as_float32(utility: Any) -> tuple[Any, np.ndarray]:
    """Return a float32 matrix and the unit of each of its rows.

    A float32 matrix or a stream is returned as it is. In any other, no positive entry becomes 0,
    and none falls by more than float32's rounding.
    """
    if not isinstance(utility, np.ndarray) or utility.dtype == np.float32:
        return utility, np.ones(utility.shape[0])
    units = utility.max(axis=1)
    units[units == 0] = 1
    scaled = np.empty(utility.shape, np.float32)
    step = max(1, _BLOCK_CELLS // utility.shape[1])
    for start in range(0, len(utility), step):
        rows = slice(start, start + step)
        scaled[rows] = np.maximum(utility[rows] / units[rows, None], _SMALLEST) * (
            utility[rows] > 0
        )
    return scaled, units
