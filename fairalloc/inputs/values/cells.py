"""What the parsers of all kinds of value share."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError

MISSING = frozenset(
    ("", "--", "NA", "N/A", "n/a", "#N/A", "<NA>", "NULL", "Null", "null", "None", "NaT", r"\N")
)
# Where words are compared, NA may be a region.
BLANK = MISSING - {"NA"}

# Spaces, and the invisible characters that padding and pasting leave behind.
PADDING = "".join(map(chr, range(33))) + "\x7f\xa0\u2007\u2009\u200b\u200e\u200f\u202f\u3000\ufeff"


class Parsed(NamedTuple):
    """A column's values, null where blank or unreadable, and a mask of the unreadable."""

    values: pa.Array
    unreadable: np.ndarray

    @classmethod
    def clean(cls, values: pa.Array) -> "Parsed":
        """Wrap values of which none is unreadable."""
        return cls(values, np.zeros(len(values), bool))

    @property
    def mostly_read(self) -> bool:
        """Whether more cells gave a value than were unreadable."""
        return len(self.values) - self.values.null_count > self.unreadable.sum()


def as_text(cells: pa.Array) -> pa.Array:
    """Write cells of any plain type as trimmed text, with nulls empty."""
    try:
        return pc.utf8_trim(cells.cast(pa.string()).fill_null(""), PADDING)
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        raise InputError(f"its type, {cells.type}, can't be read as text or a number") from None


def as_mask(flags: pa.Array) -> np.ndarray:
    """Convert Arrow's booleans to NumPy's, with null as false."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)


def by_distinct(cells: pa.Array, parse: Callable[[pa.Array], Parsed]) -> Parsed:
    """Parse the text of each distinct cell once, since logs repeat themselves."""
    encoded = pc.dictionary_encode(as_text(cells))
    values, unreadable = parse(encoded.dictionary)
    return Parsed(values.take(encoded.indices), unreadable[encoded.indices.to_numpy()])


def parse_each(texts: pa.Array, parse: Callable[[str], object], dtype: pa.DataType) -> Parsed:
    """Apply `parse`, which returns None for a blank and raises ValueError for nonsense."""
    values, unreadable = [], np.zeros(len(texts), bool)
    for position, text in enumerate(texts.to_pylist()):
        try:
            values.append(parse(text))
        except ValueError:
            values.append(None)
            unreadable[position] = True
    return Parsed(pa.array(values, dtype), unreadable)


def parse_odd_cells(
    values: pa.Array, odd: pa.Array, texts: pa.Array, parse: Callable[[str], object]
) -> Parsed:
    """Replace the `odd` ones among vectorised `values` by what `parse` makes of their text."""
    slow = parse_each(texts.filter(odd), parse, values.type)
    unreadable = np.zeros(len(values), bool)
    unreadable[as_mask(odd)] = slow.unreadable
    return Parsed(pc.replace_with_mask(values, odd, slow.values), unreadable)


def each_distinct(cells: pa.Array, parse: Callable[[str], object], dtype: pa.DataType) -> Parsed:
    """Call `parse` once for each distinct cell."""
    return by_distinct(cells, lambda texts: parse_each(texts, parse, dtype))
