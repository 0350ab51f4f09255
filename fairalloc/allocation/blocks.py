"""Walk through the utilities a block of rows at a time, so that no matrix need be held."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from fairalloc.allocation.constraints.rules import RuleArrays, close

# Few enough cells to stay in the processor's cache, and enough rows for BLAS to be quick.
_CELLS, _FEWEST_ROWS = 1_500_000, 48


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
