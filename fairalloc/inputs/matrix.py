"""Read a matrix of numbers from a local file, with or without a header and row ids."""

import csv
import io
import itertools
import re
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.formats.delimited import sniff
from fairalloc.inputs.formats.detect import format_of, hold, seekable, unpacked
from fairalloc.inputs.formats.parquet import open_parquet
from fairalloc.inputs.formats.reading import HEADER_ROWS, Reading, typed_cells
from fairalloc.inputs.formats.spreadsheet import sheet_rows
from fairalloc.inputs.formats.text import read_chunks
from fairalloc.inputs.local import local_files
from fairalloc.inputs.parse import TOTAL, naming
from fairalloc.inputs.report import Report
from fairalloc.inputs.roles import Request, plain_name, shorten
from fairalloc.inputs.values.conventions import Evidence, settle
from fairalloc.inputs.values.labels import parse_ids
from fairalloc.inputs.values.numbers import parse_numbers
from fairalloc.settings.inputs import Source

_ID_HEADING = re.compile(
    r"(?:reseller|user|customer|buyer|row)s?(?:id)?(?:product.*|item.*)?|id|index|unnamed0|"
)
_PREAMBLE = re.compile(r"(?:(?:# .*|#|sep=.|\s*)\n)*")


def read_local_matrix(
    source: Source, header: bool | None = None, row_ids: bool | None = None
) -> pd.DataFrame:
    """Read a matrix from CSV, text with spaces, xlsx or Parquet.

    Parameters
    ----------
    source
        One local file, and the options that settle ambiguities.
    header, row_ids
        Whether the first row, and the first column, hold ids. If None, they do when they are not
        numbers or when the corner cell says so. Messages call these ``--header`` and ``--row-ids``,
        each with a ``--no-`` form.

    Returns
    -------
    pandas.DataFrame
        Finite float64s. The index and columns are strings: the ids, or else positions from 0.

    Raises
    ------
    InputError
        If the rows differ in length, an id is missing or doubled, or a cell is no finite number.
    """
    request = Request("", source)
    (path, opener), *others = local_files(request).items()
    if others:
        raise InputError(f"{source.path} names several files, but a matrix is one file.")
    reading = Reading(request, Report())
    evidence = reading.report.evidence
    with naming(path):
        with opener() as stream:
            rows, named = _read_rows(stream, reading)
        products, resellers, body = _split(rows, True if named else header, row_ids)
        cells = typed_cells(list(itertools.chain.from_iterable(body)), "number")
        parsed = parse_numbers(cells, source.decimal, evidence)
    if corrections := settle(request, [(path, evidence)]):
        parsed = parse_numbers(cells, corrections[path]["decimal"], Evidence())
    values = parsed.values.to_numpy(zero_copy_only=False, writable=True).reshape(len(body), -1)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise InputError(
            f"{path}: {shorten(body[row][column])}, for reseller {shorten(resellers[row])} and "
            f"product {shorten(products[column])}, is not a finite number."
            + (" If the first row holds ids, pass --header." if row == 0 and header is None else "")
        )
    return pd.DataFrame(values, index=resellers, columns=products)


def _read_rows(raw: Any, reading: Reading) -> tuple[list[list[Any]], bool]:
    """Return the file's rows from the table's first, and whether that must be a header."""
    with unpacked(raw) as stream:
        found = format_of(stream.peek(8))
        if found == "parquet":
            frame = open_parquet(seekable(stream)).read().to_pandas()
            if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
                frame = frame.reset_index(names="id")
            return [list(frame.columns), *frame.astype(object).to_numpy().tolist()], True
        if found == "xlsx":
            rows = list(sheet_rows(hold(stream), reading))
            head = [["" if v is None else str(v) for v in row] for row in rows[:HEADER_ROWS]]
            return rows[_start(head) :], False
        text = "".join(read_chunks(stream, reading))
    delimiter = sniff(text, reading)[0]
    reading.report.evidence.point_presumed = delimiter == ","
    lines = io.StringIO(_PREAMBLE.sub("", text, count=1))
    try:
        rows = list(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        raise InputError("a cell is too long, or a quote is never closed.") from None
    if all(len(row) <= 1 for row in rows):
        rows = ["".join(row).split() for row in rows]
    rows = [row for row in rows if any(map(str.strip, row))]
    return rows[_start(rows[:HEADER_ROWS]) :], False


def _start(head: list[list[str]]) -> int:
    """Pass over titles: rows of a lone cell that is no number, above wider ones."""
    for at, row in enumerate(head):
        filled = [cell for cell in row if cell.strip()]
        if len(filled) > 1 or _numeric(filled).all():
            return at
    return 0


def _numeric(cells: list[Any]) -> np.ndarray:
    return ~parse_numbers(typed_cells(cells, "number"), None, Evidence()).unreadable


def _blank(cell: Any) -> bool:
    return cell is None or not str(cell).strip()


def _split(
    rows: list[list[Any]], header: bool | None, row_ids: bool | None
) -> tuple[list[str], list[str], list[list[Any]]]:
    """Return the products' ids, the resellers' ids and the cells."""
    while rows and all(_blank(row[-1]) for row in rows):
        rows = [row[:-1] for row in rows]
    if not rows:
        raise InputError("it holds no data rows.")
    corner = "" if _blank(rows[0][0]) else plain_name(str(rows[0][0]))
    labelled = _ID_HEADING.fullmatch(corner) is not None
    worded_column = len(rows) > 1 and not _numeric([row[0] for row in rows[1:]]).any()
    if header is None:
        worded_row = not _numeric(rows[0][1:] or rows[0]).any()
        heading = labelled and not (worded_column and any(map(str.isdigit, corner)))
        header = worded_row or heading or _refuse_counting(rows[0], "row", "--header")
    body = rows[header:]
    if not body:
        raise InputError("it holds no data rows.")
    if header and len(rows[0]) + 1 == len(body[0]):  # R leaves the corner out
        rows[0], labelled = ["", *rows[0]], True
    if row_ids is None:
        first = [row[0] for row in body]
        row_ids = not _numeric(first).any() or (header and labelled)
        row_ids = row_ids or _refuse_counting(first, "column", "--row-ids")
    for number, row in enumerate(body, 1):
        if len(row) != len(rows[0]):
            raise InputError(f"data row {number} has {len(row)} cells, not {len(rows[0])}.")
    if row_ids and len(body) > 1 and TOTAL.fullmatch(str(body[-1][0])):
        body = body[:-1]
    if header and TOTAL.fullmatch(str(rows[0][-1])):
        rows[0], body = rows[0][:-1], [row[:-1] for row in body]
    if len(rows[0]) <= row_ids:
        raise InputError("it has ids, but no column of numbers.")
    products = rows[0][row_ids:] if header else list(range(len(rows[0]) - row_ids))
    resellers = [row[0] for row in body] if row_ids else list(range(len(body)))
    return _ids(products, "product"), _ids(resellers, "reseller"), [row[row_ids:] for row in body]


def _refuse_counting(cells: list[Any], line: str, flag: str) -> bool:
    """Ask about whole numbers that count upwards, which may be ids or values."""
    texts = [str(cell).strip() for cell in cells]
    if len(texts) > 3 and all(text.isdecimal() and len(text) < 40 for text in texts):
        steps = {int(after) - int(before) for before, after in itertools.pairwise(texts)}
        if steps == {1} or (len(texts) > 9 and min(steps) > 0):
            raise InputError(
                f"its first {line} counts upwards ({', '.join(texts[:3])}, ...), so it may hold "
                f"ids. Pass {flag} or {flag.replace('--', '--no-')}."
            )
    return False


def _ids(cells: list[Any], what: str) -> list[str]:
    ids: pa.Array = parse_ids(typed_cells(cells, "id")).values
    if ids.null_count:
        raise InputError(f"{what} number {ids.to_pylist().index(None) + 1} has no usable id.")
    index = pd.Index(ids.to_pylist())
    if index.has_duplicates:
        raise InputError(f"{what} {shorten(index[index.duplicated()][0])} appears twice.")
    return list(index)
