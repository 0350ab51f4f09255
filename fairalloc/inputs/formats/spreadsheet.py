"""Excel workbooks, read by calamine."""

import io
import itertools
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import python_calamine as calamine

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import HEADER_ROWS, Cells, Reading, row_too_long, typed_cells
from fairalloc.inputs.limits import MAX_ROW_CHARACTERS, MAX_SHEET_CELLS, MAX_SHEET_ROWS, MB
from fairalloc.inputs.roles import display_path, shorten
from fairalloc.inputs.values.labels import EXACT_FLOATS

# Rows that aren't empty, each with its number on the sheet.
_Rows = Iterator[tuple[int, list[Any]]]

_BATCH_ROWS = 20_000
_NEVER_LOADED = re.compile(r"calcChain|pivot|drawings|comments|externalLinks|media/|\.bin$")
_END_OF_ELEMENT = re.compile(rb"(?s).*</(?:\w+:)?(?:row|si)>")
_FILLED_CELL = re.compile(rb' r="([A-Z]{1,3})(\d{1,9})"[^>/]*>')
_WHOLE_NUMBER = re.compile(rb'(<c r="\w+" s="(\d+)")(?: t="n")?><v>(\d+)</v>')


def read_spreadsheet(data: IO[bytes], reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested columns."""
    try:
        rows = _chosen_sheet(calamine.CalamineWorkbook.from_filelike(_safe_copy(data)), reading)
    except (
        calamine.CalamineError,
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        KeyError,
        RuntimeError,
    ):
        raise InputError(
            "it is a zip archive, but no readable xlsx workbook. Unpack it, or export it again."
        ) from None
    head, rows = _head(rows)
    if not head:
        return
    if names := reading.request.source.header:
        if (width := len(head[0])) != len(names):
            setting = reading.request.setting("header")
            raise InputError(f"{setting} has {len(names)} names, but it has {width} columns.")
        head, rows = [names, *head], itertools.chain([(0, names)], rows)
    at = 0 if names else reading.find_header(head)[0]
    positions, kinds = reading.locate(head[at], head[at + 1 :]), reading.kinds()
    roles, rows = list(positions), itertools.islice(rows, at + 1, None)
    while batch := list(itertools.islice(rows, _BATCH_ROWS)):
        reading.lines, picked = [], []
        for number, row in batch:
            worded = all(type(cell) is str for cell in row[1:])
            if worded and (moved := reading.new_header(list(map(str, row)), number)) is not None:
                positions = moved
                continue
            reading.lines.append(number)
            picked.append([_value(row[positions[r]]) if r in positions else None for r in roles])
        yield {r: typed_cells([row[k] for row in picked], kinds[r]) for k, r in enumerate(roles)}


def _value(cell: Any) -> Any:
    whole = type(cell) is float and cell.is_integer() and abs(cell) < EXACT_FLOATS
    return int(cell) if whole else None if cell == "" else cell


def _head(rows: _Rows) -> tuple[list[list[str]], _Rows]:
    """Return the first rows as text, and all the rows again."""
    head = list(itertools.islice(rows, HEADER_ROWS))
    texts = [["" if cell == "" else str(_value(cell)) for cell in row] for _, row in head]
    return texts, itertools.chain(head, rows)


def _chosen_sheet(book: calamine.CalamineWorkbook, reading: Reading) -> _Rows:
    request = reading.request
    sheets = [
        sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet
    ]
    mend = f"Set {request.setting('sheet')} to one of {', '.join(repr(s.name) for s in sheets)}."
    if (wanted := request.source.sheet) is not None:
        sheets = [s for s in sheets if s.name.strip().casefold() == wanted.strip().casefold()]
    if not sheets:
        raise InputError(f"it has no sheet {wanted!r}. {mend}")
    sheets = [
        sheet for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible
    ] or sheets[:1]
    scores, sizes = [], []
    for sheet in sheets:
        loaded = book.get_sheet_by_name(sheet.name)
        head, rows = _head(_rows(loaded))
        scores.append((reading.find_header(head)[1][0], len(head) > 1))
        sizes.append((loaded.height * bool(head), loaded.width))
        reading.sheets += [sheet.name] * (len(head) > 1)
        best = max(range(len(scores)), key=lambda at: (scores[at], sizes[at]))
        if best == len(scores) - 1:
            chosen = rows
    required = sum(role.required for role in request.roles)
    for at, sheet in enumerate(sheets):
        # One column, such as a product's id, may well be in a sheet of another kind.
        fits = scores[at] == scores[best] or required > 1
        if at != best and scores[at][1] and scores[at][0] >= required and fits:
            if not reading.sampling:
                raise InputError(f"more than one of its sheets could be the table. {mend}")
        elif at != best and sizes[at][0] and sizes[at][1] >= min(2, sizes[best][1]):
            reading.stats.adjusted["rows_on_other_sheets"] += sizes[at][0]
            reading.stats.warnings.append(
                f"{display_path(reading.stats.path)}: only the sheet {shorten(sheets[best].name)} "
                f"is read, and not {shorten(sheet.name)}. Export that apart if it belongs, or else "
                f"set {request.setting('sheet')}."
            )
    return chosen


def _rows(sheet: calamine.CalamineSheet) -> _Rows:
    for number, row in enumerate(sheet.iter_rows() if sheet.height else (), 1):
        texts = [cell for cell in row if type(cell) is str]
        if sum(map(len, texts)) > MAX_ROW_CHARACTERS:
            raise row_too_long()
        if len(texts) < len(row) or any(map(str.strip, texts)):
            yield number, row


def _limit(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{what.format(limit)}, the limit for a spreadsheet. Export it as CSV.")


def _safe_copy(data: IO[bytes]) -> io.BytesIO:
    """Copy a workbook, refusing one beyond the limits: calamine holds a sheet whole, gaps and all.

    It would also blank an error such as #DIV/0!, and drop the zeros that a format such as 00000
    shows before an id. The copy has both as text.
    """
    copy = io.BytesIO()
    with (
        zipfile.ZipFile(data) as book,
        zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as target,
    ):
        book.getinfo("xl/workbook.xml")
        # The stated sizes can be trusted, as zipfile never reads past them.
        size = sum(part.file_size for part in book.infolist())
        _limit(size // MB, 511, "it unpacks to more than 512 MB")
        widths = _padded_styles(book)
        for part in book.infolist():
            if "sharedStrings" in part.filename:
                _limit(part.file_size // MB, 95, "its text unpacks to more than 96 MB")
            if not _NEVER_LOADED.search(part.filename):
                with book.open(part) as stream, target.open(part.filename, "w") as written:
                    written.writelines(_as_displayed(block, widths) for block in _blocks(stream))
    copy.seek(0)
    return copy


def _blocks(stream: IO[bytes]) -> Iterator[bytes]:
    """Yield a part's XML in whole rows, counted in its bytes, which is quicker than parsing."""
    rows = width = texts = 0
    rest = b""
    while block := stream.read(MB):
        whole = _END_OF_ELEMENT.match(rest := rest + block)
        end = whole.end() if whole else 0 if len(block) == MB else len(rest)
        block, rest = rest[:end], rest[end:]
        _limit(len(rest), 4 * MB, "one row or part of it unpacks to more than 4 MB")
        if cells := _FILLED_CELL.findall(block):
            rows = max(rows, *(int(number) for _, number in cells))
            for name in {letters for letters, _ in cells}:
                width = max(width, sum((c - 64) * 26**at for at, c in enumerate(name[::-1])))
        else:  # cells need not say where they are
            lines = [line for line in block.split(b"</row>")[:-1] if b'<c r="' not in line]
            rows += len(lines)
            width = max([width, *(line.count(b"<c") for line in lines)])
        texts += block.count(b"<si")
        _limit(rows, MAX_SHEET_ROWS, "it has more than {:,} rows")
        _limit(rows * width, MAX_SHEET_CELLS, "it has more than {:,} cells")
        _limit(texts, 3_000_000, "it has more than {:,} different texts")
        yield block
    yield rest


def _padded_styles(book: zipfile.ZipFile) -> dict[int, int]:
    """Return the number of digits that each cell style with a format such as 00000 shows."""
    if "xl/styles.xml" not in book.namelist():
        return {}
    with book.open("xl/styles.xml") as stream:
        formats, _, styles = stream.read(4 * MB).partition(b"<cellXfs")
    padded = dict(re.findall(rb'numFmtId="(\d+)" formatCode="(00+)"', formats))
    used = re.findall(rb'<xf [^>]*?numFmtId="(\d+)"', styles)
    return {at: len(padded[number]) for at, number in enumerate(used) if number in padded}


def _as_displayed(block: bytes, widths: dict[int, int]) -> bytes:
    def padded(cell: re.Match[bytes]) -> bytes:
        width = widths.get(int(cell[2]))
        return b'%s t="str"><v>%s</v>' % (cell[1], cell[3].zfill(width)) if width else cell[0]

    block = block.replace(b' t="e"', b' t="str"')
    return _WHOLE_NUMBER.sub(padded, block) if widths else block
