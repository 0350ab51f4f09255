"""What a sample of a column holds."""

import contextlib

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.local import mostly_read
from fairalloc.inputs.values.conventions import Evidence
from fairalloc.inputs.values.numbers import parse_numbers
from fairalloc.inputs.values.times import parse_times

# The years 2000 and 2040.
_LATELY = 946_684_800, 2_208_988_800


def cells_of(column: pd.Series) -> pa.Array:
    """Return a surveyed column as one array."""
    cells = pa.array(column)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def holds_numbers(cells: pa.Array) -> bool:
    """Tell whether most cells that aren't blank are numbers."""
    with contextlib.suppress(InputError):
        return mostly_read(parse_numbers(cells, None, Evidence()))
    return False


def holds_times(cells: pa.Array, lately: bool = False) -> bool:
    """The same for times. With `lately`, ids that only pass for epoch times or serials don't."""
    with contextlib.suppress(InputError):
        times = parse_times(cells, None, "UTC", Evidence())
        if not lately or not mostly_read(times) or not holds_numbers(cells):
            return mostly_read(times)
        middle = pc.approximate_median(times.values).as_py()
        long = pc.mean(pc.utf8_length(cells.cast(pa.string()))).as_py() >= 8
        return long and _LATELY[0] < middle < _LATELY[1]
    return False


def numbers(column: pd.Series, decimal: str | None) -> pd.Series:
    """Parse a surveyed column, with NaN for what isn't a number."""
    values = parse_numbers(cells_of(column), decimal, Evidence()).values
    return pd.Series(values.to_numpy(zero_copy_only=False), column.index)
