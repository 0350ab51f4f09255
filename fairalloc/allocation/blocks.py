"""Read the utilities as the kernels take them: in float32, and a block of rows at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fairalloc.allocation.constraints.rules import RuleArrays, close

# Few enough cells to stay in the processor's cache, and enough rows for BLAS to be quick.
_CELLS, _FEWEST_ROWS = 1_500_000, 48
_SMALLEST = 1e-30
_BLOCK_CELLS = 2**22


def blocks(
    utility: Any, rules: RuleArrays, resellers: np.ndarray | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield `resellers`, or all, some at a time, with their rows and the closed pairs marked.

    `utility` is a matrix or a `Stream`.
    """
    resellers = np.arange(utility.shape[0]) if resellers is None else resellers
    step = max(_FEWEST_ROWS, _CELLS // utility.shape[1])
    parts = [resellers[start : start + step] for start in range(0, len(resellers), step)]
    held = isinstance(utility, np.ndarray)
    scored = (utility[some] for some in parts) if held else utility.each(parts)
    for some, rows in zip(parts, scored, strict=True):
        close(rules, some, rows)
        yield some, rows


def as_float32(utility: Any) -> tuple[Any, np.ndarray]:
    """Return a float32 matrix and the unit of each of its rows, which Nash welfare ignores.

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
