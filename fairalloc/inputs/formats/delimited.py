"""CSV and its relatives.

Arrow parses each chunk in which every line is one well-formed row. Any other chunk goes through
the csv module row by row, so that a stray quote costs one row and not those that follow it.
"""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import HEADER_ROWS, NUMERIC, Cells, Reading
from fairalloc.inputs.limits import MAX_COLUMNS, MAX_ROW_CHARACTERS

_DELIMITERS = ",;\t|"
_EXCEL_HINT = re.compile(r'"?sep=([\t -~])"?\n', re.IGNORECASE)
_LINES_IN_A_ROW = 1000
# A row that ends before one of these, or before an id or a time, was cut short.
_OF_A_SALE = ("quantity", "unit_price", "line_total")

csv.field_size_limit(max(csv.field_size_limit(), 4 * MAX_ROW_CHARACTERS))


@dataclass
class _Layout:
    delimiter: str
    width: int = 0
    # Trailing delimiters may pad the header, the rows or both.
    named: int = 0
    padded: int = 0
    # A later header may lack a column.
    positions: dict[str, int | None] = field(default_factory=dict)
    # The fewest fields that a whole row has, and the widths in which short rows were found whole.
    least: int = 0
    short: set[int] = field(default_factory=set)
    # Whether a column holds figures, where the first rows agree on that.
    figures: dict[int, bool] = field(default_factory=dict)

    def adopt(self, reading: Reading, positions: dict[str, int], below: list[list[str]]) -> None:
        header, below = reading.header, [row for row in below if any(map(str.strip, row))]
        widths = list(map(len, below)) or [len(header)]
        self.width = len(header)
        self.named = max((at + 1 for at, name in enumerate(header) if name.strip()), default=0)
        self.padded = max(self.named, max(widths, key=widths.count))
        self.positions = {role: positions.get(role) for role in self.positions or positions}
        needed = (r.name for r in reading.request.roles if not r.optional or r.name in _OF_A_SALE)
        self.least = max([2, *(positions.get(role, 0) + 1 for role in needed)])
        # A short row may be shifted, so it shows what a column holds only if most rows are short.
        below = [row for row in below if len(row) >= max(widths, key=widths.count)]
        columns = enumerate(itertools.zip_longest(*below, fillvalue=""))
        kinds = {at: {_is_figure(cell) for cell in cells if cell.strip()} for at, cells in columns}
        self.figures = {at: found.pop() for at, found in kinds.items() if len(found) == 1}

    def fits(self, row: list[str], closed: bool = True) -> bool:
        """Tell whether a row is whole. If its quotes are `closed`, it may lack its last columns.

        A row that lacks a column in the middle is not whole, and shows by its shifted figures.
        """
        if len(row) == self.width or len(row) == self.named:
            return True
        if closed and self.least <= len(row) < self.named:
            found = ((at, _is_figure(cell)) for at, cell in enumerate(row) if cell.strip())
            if len(row) not in self.short and all(self.figures.get(at, f) == f for at, f in found):
                self.short.add(len(row))
            return len(row) in self.short
        return len(row) == self.padded and not any(map(str.strip, row[self.named :]))


def _is_figure(cell: str) -> bool:
    return NUMERIC.fullmatch(cell.strip()) is not None


def _split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into fields, leniently."""
    if '"' not in line:
        return line.split(delimiter)
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))


def _sniff(chunk: str, reading: Reading) -> tuple[str, int, list[list[str]]]:
    """Return a file's delimiter, the line of its header, and its first lines as fields."""
    lines = chunk.split("\n", HEADER_ROWS)[:-1]
    stated = reading.request.source.delimiter
    if hint := _EXCEL_HINT.match(chunk):
        lines[0] = ""
        stated = stated or hint[1].strip('"')
    present = [mark for mark in _DELIMITERS if any(mark in line for line in lines)]
    candidates = []
    for delimiter in stated or present or ",":
        rows = _head_rows(lines, delimiter)
        at, (roles, filled) = reading.find_header(rows)
        if roles > 1 and roles >= sum(role.required for role in reading.request.roles):
            return delimiter, at, rows
        regular = sum(len(row) == len(rows[at]) for row in rows[at:])
        # Decimal commas split the rows of a file of semicolons as regularly as its delimiter.
        score = (roles, filled > 1, regular, delimiter != ",", filled)
        candidates.append((score, delimiter, at, rows))
    return max(candidates, key=lambda candidate: candidate[0])[1:]


def _sniff_headerless(
    names: list[str], chunk: str, reading: Reading
) -> tuple[str, int, list[list[str]]]:
    """Like `_sniff`, for a file without a header, as if `names` were its first line."""
    lines = chunk.split("\n", HEADER_ROWS)[:-1]
    marks = reading.request.source.delimiter or _DELIMITERS[::-1]
    split = {mark: _head_rows(lines, mark) for mark in marks}

    def fitting(mark: str) -> int:
        rows = (row for row in split[mark] if len(row) >= len(names))
        return sum(not any(map(str.strip, row[len(names) :])) for row in rows)

    if not fitting(delimiter := max(split, key=fitting)):
        raise InputError(
            f"{reading.request.setting('header')} has {len(names)} names, but its rows have "
            f"{max(len(rows[0]) for rows in split.values())} fields. Name every column."
        )
    return delimiter, 0, [[" ".join(name.split()) for name in names], *split[delimiter]]


def _head_rows(lines: list[str], delimiter: str) -> list[list[str]]:
    """Split `lines` into rows. A row of several lines is followed by empty ones, one a line."""
    rows: list[list[str]] = []
    while (at := len(rows)) < len(lines):
        row, used = _strict_row(lines[at:], delimiter) if lines[at].count('"') % 2 else (None, 1)
        rows.append((row or _split_line(lines[at], delimiter))[: MAX_COLUMNS + 1])
        rows += [[]] * (used - 1)
    return rows


def read_delimited(chunks: Iterator[str], reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested columns."""
    first = next(chunks)
    if names := reading.request.source.header:
        delimiter, at, rows = _sniff_headerless(names, first, reading)
        first, hinted = _EXCEL_HINT.subn("", first, 1)
        first, reading.line = "\n" + first, reading.line + hinted - 1
    else:
        delimiter, at, rows = _sniff(first, reading)
    # Where the decimal mark is a comma, programs put semicolons between fields.
    reading.stats.evidence.point_presumed = delimiter == ","
    header = rows[at]
    above = at + 1 + "".join(header).count("\n")
    body, reading.line = first.split("\n", above)[-1], reading.line + above
    positions, layout = reading.locate(header, rows[at + 1 :]), _Layout(delimiter)
    layout.adopt(reading, positions, rows[at + 1 :])
    if not positions:
        return
    unfinished = ""
    for chunk in itertools.chain([body], chunks):
        chunk, unfinished = unfinished + chunk, ""
        cells = _read_regular(chunk, layout, reading)
        if cells is None:
            cells, unfinished = _read_irregular(chunk, layout, reading, last=False)
        reading.line += chunk.count("\n") - unfinished.count("\n")
        yield cells
    if unfinished:
        yield _read_irregular(unfinished, layout, reading, last=True)[0]


def _read_regular(chunk: str, layout: _Layout, reading: Reading) -> Cells | None:
    last_line = chunk[chunk.rfind("\n", 0, -1) + 1 :]
    mark = re.escape(layout.delimiter)
    # Arrow knows neither a space before an opening quote nor a backslash as an escape.
    spaced = ' "' in chunk and re.search(f'{mark} +"[^{mark}\n]', chunk)
    if spaced or '\\"' in chunk or last_line.count('"') % 2:
        return None
    names = [str(position) for position in range(layout.width)]
    positions = {role: at for role, at in layout.positions.items() if at is not None}
    wanted = sorted({names[position] for position in positions.values()})
    data, types = chunk.encode(), dict.fromkeys(wanted, pa.string())
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(data),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=len(data) + 1),
            arrow_csv.ParseOptions(delimiter=layout.delimiter),
            arrow_csv.ConvertOptions(include_columns=wanted, column_types=types),
        )
    except pa.ArrowInvalid:
        return None
    if table.num_rows != data.count(b"\n"):
        return None
    cells = {role: table[names[at]].combine_chunks() for role, at in positions.items()}
    if not cells or any(reading.names_in(cells[role]) for role in list(cells)[:2]):
        return None
    reading.lines = range(reading.line + 1, reading.line + 1 + table.num_rows)
    # A row that is blank in all these columns may be empty, which only the slow path can tell.
    blank = pa.repeat(True, table.num_rows)
    for column in cells.values():
        blank = pc.and_(blank, pc.equal(pc.utf8_trim_whitespace(column), ""))
        if not blank.true_count:
            return {role: cells.get(role, pa.repeat("", len(blank))) for role in layout.positions}
    return None


def _read_irregular(chunk: str, layout: _Layout, reading: Reading, last: bool) -> tuple[Cells, str]:
    """Return the cells of the whole rows, and the text of one that goes on in the next chunk."""
    lines = chunk.rstrip("\n").split("\n")
    rows, numbers, at, unfinished = [], [], 0, ""
    while at < len(lines):
        line, number = lines[at], reading.line + at + 1
        row, used, quoted = _split_line(line, layout.delimiter), 1, None
        if '"' in line:
            quoted, used = _quoted_row(lines, at, layout)
            if used == 0 and not last and sum(map(len, lines[at:])) <= MAX_ROW_CHARACTERS:
                unfinished = chunk.split("\n", at)[-1]
                break
            row, used = quoted or row, max(used, 1)
        at += used
        if not any(map(str.strip, row)):
            continue
        if (positions := reading.new_header(row, number)) is not None:
            below = _head_rows(lines[at : at + HEADER_ROWS], layout.delimiter)
            layout.adopt(reading, positions, below)
        elif layout.fits(row, closed=quoted is not None or '"' not in line):
            reading.stats.adjusted["short_rows"] += len(row) < layout.named
            row += [""] * (layout.named - len(row))
            rows.append(["" if k is None else row[k] for k in layout.positions.values()])
            numbers.append(number)
        else:
            reading.skip(number, f"{len(row)} fields for {layout.named} columns", line)
    reading.lines = numbers
    columns = zip(*rows, strict=True) if rows else [()] * len(layout.positions)
    arrays = (pa.array(column, pa.string()) for column in columns)
    return dict(zip(layout.positions, arrays, strict=True)), unfinished


def _quoted_row(lines: list[str], at: int, layout: _Layout) -> tuple[list[str] | None, int]:
    """Read the row that starts at a line with quotes, and count its lines: 0 if it is unclosed."""
    end = min(at + _LINES_IN_A_ROW, len(lines))
    unclosed = False
    # Spark's own writer escapes a quote with a backslash.
    for escape in (None, "\\"):
        row, used = _strict_row(map(lines.__getitem__, range(at, end)), layout.delimiter, escape)
        unclosed |= used == 0 and end == len(lines)
        if row is None or not layout.fits(row):
            continue
        # If its first and last lines are whole rows, two stray quotes only look like a pair.
        ends = (lines[line].split(layout.delimiter) for line in (at, at + used - 1))
        if used == 1 or not all(_same_types(fields, row) for fields in ends):
            return row, used
    return None, 0 if unclosed else 1


def _same_types(fields: list[str], row: list[str]) -> bool:
    """Tell whether `fields` have numbers and dates just where `row` does, which has several."""
    mine, theirs = ([bool(NUMERIC.fullmatch(cell)) for cell in cells] for cells in (fields, row))
    return mine == theirs and sum(theirs) > 1


def _strict_row(
    lines: Iterable[str], delimiter: str, escape: str | None = None
) -> tuple[list[str] | None, int]:
    reader = csv.reader(
        (line + "\n" for line in lines),
        delimiter=delimiter,
        escapechar=escape,
        skipinitialspace=delimiter != " ",
        strict=True,
    )
    try:
        return next(reader), reader.line_num
    except csv.Error as error:
        return None, 0 if "unexpected end" in str(error) else 1
