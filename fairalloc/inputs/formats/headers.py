"""Find a file's header and its columns, whatever its format."""

import datetime
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_COLUMNS, MAX_ROW_CHARACTERS
from fairalloc.inputs.roles import Kind, Request, shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.labels import EXACT_FLOATS

# Some rows of a file: an array for each role that it has.
Cells: TypeAlias = dict[str, pa.Array]

HEADER_ROWS = 50
NUMERIC = re.compile(r"-?\d[\d\s.,:/TZ+-]*")
TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)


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
    arrays, sheets
        The names of the arrays of objects met so far, and of a workbook's sheets that have rows.
    malformed
        The numbers of the malformed lines that have not been given a day yet.
    line, lines
        How many lines of text have been read, and the line of each row last handed on.
    """

    sampling: ClassVar[bool] = False

    request: Request
    stats: ReadStats
    supplied: Mapping[str, str] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    stored: pa.Schema | None = None
    arrays: set[str] = field(default_factory=set)
    sheets: list[str] = field(default_factory=list)
    malformed: list[int] = field(default_factory=list)
    line: int = 0
    lines: Sequence[int] | np.ndarray | None = None
    _names: frozenset[str] = frozenset()

    def skip(self, line: int, fault: str, text: object) -> None:
        """Count a malformed line."""
        self.stats.rows_read += 1
        self.stats.set_aside["malformed"] += 1
        # Nothing says whose line it is, so it could be an erased reseller's.
        shown = f" in {shorten(text)}" if self.request.erased is None else ""
        self.stats.add_examples("malformed", [f"{self.stats.row_word} {line}: {fault}{shown}"])
        self.malformed.append(line)

    def match(self, header: Sequence[str]) -> dict[str, int]:
        """Return the position of each role that `header` has so far."""
        return self.request.match(header)

    def locate(self, header: Sequence[str], below: Sequence[Sequence[str]] = ()) -> dict[str, int]:
        """Adopt `header`, which has the rows `below` it, and return the position of each role."""
        if len(header) > MAX_COLUMNS:
            raise InputError(f"it has more than {MAX_COLUMNS:,} columns, which is the limit.")
        self._adopt(header)
        positions = self.request.locate(self.header, self.supplied)
        self.stats.columns = {role: self.header[at].strip() for role, at in positions.items()}
        for role in self.request.roles:
            name = self.stats.columns.get(role.name)
            if role.kind == "raw" or role.usual or (second := f"{name} (2)") not in self.header:
                continue
            said = f"more than one column called {name!r}"
            if role.column is None:
                raise InputError(f"it has {said}. Name the first so, or the second as {second!r}.")
            if second not in self.request.source.ignore:
                self.stats.warnings.append(
                    f"{self.request.describe()} has {said}, and the first is read. Name {second!r} "
                    f"for the second, or add that to {self.request.setting('ignore')}."
                )
        return positions

    def _adopt(self, header: Sequence[str]) -> None:
        """Number a repeated name, as in "Status" and "Status (2)"."""
        seen, self.header = Counter[str](), []
        for name in header:
            seen[bare := name.strip()] += 1
            self.header.append(f"{bare} ({seen[bare]})" if bare and seen[bare] > 1 else name)
        self._names |= {name.lower() for name in seen if name and not NUMERIC.fullmatch(name)}

    def names_in(self, cells: pa.Array) -> bool:
        """Tell quickly whether a column may hold a cell of another header."""
        names = pa.array(self._names, pa.string())
        cells = pc.utf8_lower(pc.utf8_trim_whitespace(pc.unique(cells)))
        return bool(pc.is_in(cells, names).true_count)

    def new_header(self, row: Sequence[str], line: int) -> dict[str, int] | None:
        """If `row` is a header again, in any order, adopt it and return the roles' positions."""
        known = self._names.intersection(cell.strip().lower() for cell in row)
        if len(known) < 2 or 2 * len(known) < sum(map(bool, row)):
            return None
        if any(NUMERIC.fullmatch(cell) for cell in row[1:]):  # the first may be an index
            return None
        where, before = f"{self.stats.row_word} {line} is a second header", self.stats.columns
        try:
            positions = self.locate(row)
        except InputError as error:
            raise InputError(f"{where}, and {error}") from None
        for role in self.request.roles:
            changed = (role.name in before) != (role.name in self.stats.columns)
            if changed and role.kind != "raw" and not role.usual:
                raise InputError(
                    f"{where}, and only one has the {role.name}. Split the file there."
                )
        self.stats.rows_read += 1
        self.stats.set_aside["repeated_header"] += 1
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
        roles = tuple(role for role in self.request.roles if role.required or role.kind != "raw")
        for at, row in enumerate(rows if roles else []):
            found = replace(self.request, roles=roles).match(row[:MAX_COLUMNS])
            if found and (len(found), filled[at]) > score:
                best, score = at, (len(found), filled[at])
                # The table may be narrower than a second one further down.
                dated = [any(map(NUMERIC.fullmatch, one)) for one in rows[at : at + 2]]
                starts = len(found) > 2 and dated == [False, True] and filled[at + 1] > 2
                if required <= found.keys() and (filled[at] >= usual or starts):
                    break
        if _are_group_titles(rows[best : best + 3]):
            found = replace(self.request, roles=roles).match(rows[best + 1][:MAX_COLUMNS])
            if required <= found.keys():
                return best + 1, (len(found), filled[best + 1])
        return best, score

    def preprocess(self, chunks: Iterator[str]) -> Iterator[str]:
        """Return a text file's chunks as they are to be split into fields."""
        return chunks

    def kinds(self) -> dict[str, Kind]:
        """Return the kind of each role."""
        return {role.name: role.kind for role in self.request.roles}


def _are_group_titles(rows: Sequence[Sequence[str]]) -> bool:
    """Tell whether the first of three rows has a few words, above a row of names, above data."""
    if len(rows) < 3:
        return False
    titles, names = ({cell.strip() for cell in row} - {""} for row in rows[:2])
    figures = [any(map(NUMERIC.fullmatch, row)) for row in rows]
    return 3 * len(titles) <= 2 * len(names) and figures == [False, False, True]


class Sampling(Reading):
    """Reads every named column, under its own name. The roles only help to find the header."""

    sampling = True

    def match(self, header: Sequence[str]) -> dict[str, int]:
        names = [name.strip() for name in header[:MAX_COLUMNS]]
        first = {name: at for at, name in reversed(list(enumerate(names))) if name}
        return {name: first[name] for name in names if name}

    def locate(self, header: Sequence[str], below: Sequence[Sequence[str]] = ()) -> dict[str, int]:
        self._adopt(header)
        return self.match(self.header)

    def kinds(self) -> dict[str, Kind]:
        return dict.fromkeys(self.match(self.header), "text")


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
