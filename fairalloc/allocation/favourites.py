"""What each reseller would list if exposure had no bounds."""

import numpy as np

from fairalloc.allocation.jit import kernel, vector_kernel

_BLOCK = 64


def favourites(utility: np.ndarray, length: int) -> np.ndarray:
    """Return the utilities of each reseller's `length` best products, best first."""
    best = np.zeros((len(utility), length), utility.dtype)
    _select(utility, best)
    return best


@vector_kernel
def _count_above(row: np.ndarray, start: int, end: int, threshold: float) -> np.int32:
    count = np.int32(0)
    for j in range(np.uint64(start), np.uint64(end)):
        count = np.int32(count + (row[j] > threshold))
    return count


@kernel
def _select(utility: np.ndarray, best: np.ndarray) -> None:
    last = best.shape[1] - 1
    for i in range(len(utility)):
        row, top = utility[i], best[i]
        for start in range(0, len(row), _BLOCK):
            end = min(start + _BLOCK, len(row))
            if _count_above(row, start, end, top[last]) == 0:
                continue
            for j in range(start, end):
                if row[j] > top[last]:
                    place = last
                    while place > 0 and top[place - 1] < row[j]:
                        top[place] = top[place - 1]
                        place -= 1
                    top[place] = row[j]
