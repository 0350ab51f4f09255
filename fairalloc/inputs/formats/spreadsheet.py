"""Excel workbooks."""

import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from fairalloc.errors import InputError
from fairalloc.inputs.formats.reading import HEADER_ROWS, Cells, Reading, row_too_long, typed_cells
from fairalloc.inputs.limits import (
    MAX_ROW_CHARACTERS,
    MAX_SHEET_CELLS,
    MAX_SHEET_ROWS,
    MAX_SPREADSHEET_UNPACKED_BYTES,
    MB,
)

_BATCH_ROWS = 20_000
# Sheets are streamed, but a workbook's strings, styles and the like are loaded whole.
_MAX_STRINGS_BYTES = 96 * MB
_MAX_STRINGS = 3_000_000
_MAX_ELEMENT_BYTES = 4 * MB
_END_OF_ELEMENT = re.compile(rb"</(?:\w+:)?(?:row|si)>")
_NEVER_LOADED = re.compile(r"calcChain|pivot|drawings|comments|externalLinks|media/|\.bin$")
_PADDED = re.compile(r"0{2,}")


def sheet_rows(data: bytes, reading: Reading) -> Iterator[list[Any]]:
    """Yield the rows of the workbook's sheet that holds the table."""
    import openpyxl

    try:
        _check_size(data)
        with warnings.catch_warnings(action="ignore"):  # about styles and extensions
            book = openpyxl.load_workbook(
                io.BytesIO(data), read_only=True, data_only=True, keep_links=False
            )
        with contextlib.closing(book):
            yield from _rows(_choose_sheet(book, reading))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # openpyxl has no one type for a damaged workbook
        raise InputError(
            f"it is a zip archive, but no readable xlsx workbook ({type(error).__name__}). "
            "Unpack it, or export it again."
        ) from None


def read_spreadsheet(data: bytes, reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested columns."""
    rows = sheet_rows(data, reading)
    head = list(itertools.islice(rows, HEADER_ROWS))
    if not head:
        return
    names = [_names(row) for row in head]
    at, _ = reading.find_header(names)
    positions, kinds = reading.locate(names[at]), reading.kinds()
    for batch in _batches(itertools.chain(head[at + 1 :], rows)):
        yield {
            role: typed_cells([row[at] if at < len(row) else None for row in batch], kinds[role])
            for role, at in positions.items()
        }


def _batches(rows: Iterator[list[Any]]) -> Iterator[list[list[Any]]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += len(row) + _characters(row)
        if len(batch) == _BATCH_ROWS or size > 4 * MB:
            yield batch
            batch, size = [], 0
    yield batch


def _characters(row: list[Any]) -> int:
    return sum(len(value) for value in row if isinstance(value, str))


def _names(row: list[Any]) -> list[str]:
    return ["" if value is None else str(value) for value in row]


def _too_large(what: str, limit: int) -> InputError:
    return InputError(
        f"{what} to more than {limit // MB} MB, the limit for a spreadsheet. Export it as CSV."
    )


def _check_size(data: bytes) -> None:
    """Refuse a zip bomb. The stated sizes can be trusted, as zipfile never reads past them."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = archive.infolist()
        if sum(part.file_size for part in parts) > MAX_SPREADSHEET_UNPACKED_BYTES:
            raise _too_large("it unpacks", MAX_SPREADSHEET_UNPACKED_BYTES)
        for part in parts:
            if "sharedStrings" in part.filename and part.file_size > _MAX_STRINGS_BYTES:
                raise _too_large("its text unpacks", _MAX_STRINGS_BYTES)
            if part.file_size > _MAX_ELEMENT_BYTES and not _NEVER_LOADED.search(part.filename):
                with archive.open(part) as stream:
                    _check_part(stream)


def _check_part(stream: IO[bytes]) -> None:
    """Count a part's elements in its bytes, which is far quicker than parsing them."""
    rows = cells = strings = 0
    while block := stream.read(_MAX_ELEMENT_BYTES):
        if len(block) == _MAX_ELEMENT_BYTES and not _END_OF_ELEMENT.search(block):
            raise _too_large("one row or part of it unpacks", _MAX_ELEMENT_BYTES)
        rows += block.count(b"</row>")
        cells += block.count(b"<c")
        strings += block.count(b"<si")
        _check_counts(rows, cells, strings)


def _check_counts(rows: int, cells: int, strings: int = 0) -> None:
    for count, limit, what in (
        (rows, MAX_SHEET_ROWS, "rows"),
        (cells, MAX_SHEET_CELLS, "cells"),
        (strings, _MAX_STRINGS, "different texts"),
    ):
        if count > limit:
            raise InputError(
                f"it has more than {limit:,} {what}, the limit for a spreadsheet. Export it as CSV."
            )


def _choose_sheet(book: Any, reading: Reading) -> Any:
    request = reading.request
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    mend = f"Set {request.setting('sheet')} to one of {', '.join(map(repr, sheets))}."
    if request.source.sheet is not None:
        for title, sheet in sheets.items():
            if title.strip().casefold() == request.source.sheet.strip().casefold():
                return sheet
        raise InputError(f"it has no sheet {request.source.sheet!r}. {mend}")
    visible = [sheet for sheet in sheets.values() if sheet.sheet_state == "visible"]
    if len(visible) < 2:
        return (visible or book.worksheets)[0]
    scores = []
    for sheet in visible:
        head = [_names(row) for row in itertools.islice(_rows(sheet), HEADER_ROWS)]
        scores.append((reading.find_header(head)[1][0], len(head) > 1))
    required = sum(role.required for role in request.roles)
    best = max(scores)
    if best[1] and best[0] >= required and scores.count(best) > 1:
        raise InputError(f"more than one of its sheets could be the table. {mend}")
    return visible[scores.index(best)]


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # some writers state them wrongly
    size = 0
    for number, cells in enumerate(sheet.iter_rows(), 1):
        size += len(cells)  # with the gaps, which take no room in the file
        _check_counts(number, size)
        row = [_value(cell) for cell in cells]
        if _characters(row) > MAX_ROW_CHARACTERS:
            raise row_too_long()
        if any(value is not None and str(value).strip() for value in row):
            yield row


def _value(cell: Any) -> Any:
    value = cell.value
    # A number formatted as 00000 is an id, with the zeros that the sheet shows.
    if type(value) is int and value >= 0 and _PADDED.fullmatch(cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return value
