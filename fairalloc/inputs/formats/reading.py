"""What the readers of all formats share."""

import datetime
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_COLUMNS, MAX_ROW_CHARACTERS
from fairalloc.inputs.roles import Kind, Request
from fairalloc.inputs.tally import Tally
from fairalloc.inputs.values.labels import EXACT_FLOATS

# Some rows of a file: an array for each role that it has.
Cells: TypeAlias = dict[str, pa.Array]

HEADER_ROWS = 50


@dataclass
class Reading:
    """The state of reading one file.

    Attributes
    ----------
    supplied
        The value of each role that the file's folders give, as in ``date=2024-03-01/``.
    header
        The file's column names, once found.
    stored
        The schema of a Parquet file.
    """

    request: Request
    tally: Tally
    supplied: Mapping[str, str] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    stored: pa.Schema | None = None

    def locate(self, header: Sequence[str], below: Sequence[Sequence[str]] = ()) -> dict[str, int]:
        """Adopt `header`, which has the rows `below` it, and return the position of each role."""
        if len(header) > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS:,} columns, which is the limit.")
        self.header = list(header)
        positions = self.request.locate(self.header, self.supplied)
        self.tally.columns = {role: header[at].strip() for role, at in positions.items()}
        return positions

    def find_header(self, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[int, int]]:
        """Return which of a file's first rows is its header, and a score for that choice.

        It is the row that names the most roles, so titles and export details above it are passed
        over. If none names any, it is the first row that is as full as most.
        """
        filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
        counts = Counter(count for count in filled if count)
        if not counts:
            return 0, (0, 0)
        usual = max(counts, key=lambda count: (counts[count], count))
        # A table's index column may have no name.
        fallback = next(
            at
            for at, row in enumerate(rows)
            if filled[at] + (filled[at] > 0 and not row[0].strip()) >= usual
        )
        best, score = fallback, (0, usual)
        required = {role.name for role in self.request.roles if role.required}
        for at, row in enumerate(rows if self.request.roles else []):
            found = self.request.match(row[:MAX_COLUMNS])
            if found and (len(found), filled[at]) > score:
                best, score = at, (len(found), filled[at])
                if required <= found.keys() and filled[at] >= usual:
                    break
        return best, score

    def tidy(self, chunks: Iterator[str]) -> Iterator[str]:
        """Return a text file's chunks as they are to be split into fields."""
        return chunks

    def kinds(self) -> dict[str, Kind]:
        """Return the kind of each role."""
        return {role.name: role.kind for role in self.request.roles}


def row_too_long() -> InputError:
    """Return the error for a row beyond the limit."""
    return InputError(
        f"a row is longer than {MAX_ROW_CHARACTERS:,} characters, which is the limit. "
        "Check that the file is a table, with one row on each line."
    )


def typed_cells(values: list[Any], kind: Kind) -> pa.Array:
    """Turn the Python values of JSON or a spreadsheet, of any mix of types, into one array."""
    types = set(map(type, values)) - {type(None)}
    if types in ({str}, {int}, {float}, {int, float}, {datetime.datetime}):
        try:
            return pa.array(values)
        except (pa.ArrowInvalid, OverflowError, UnicodeError):
            pass
    return pa.array([_cell_text(value, kind) for value in values], pa.string())


def _cell_text(value: Any, kind: Kind) -> str | None:
    if value is None:
        return None
    if isinstance(value, list) and kind == "tags":
        return "|".join(_cell_text(tag, kind) or "" for tag in value)
    if isinstance(value, float):
        # An exponent marks a number as typed: its point is never a thousands separator.
        if kind == "number" or abs(value) >= EXACT_FLOATS:
            return f"{value:.17e}"
        return repr(value).removesuffix(".0")
    return str(value).encode(errors="replace").decode()
