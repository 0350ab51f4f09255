"""Write a table or a command's results to a file of the user's, or to standard output."""

import contextlib
import itertools
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet as pq

from fairalloc.engine.folder import temporary_name
from fairalloc.engine.storage import local_path
from fairalloc.errors import InputError
from fairalloc.inputs.limits import MAX_SHEET_ROWS
from fairalloc.runs import layout
from fairalloc.text import escape_controls

FORMATS = ("csv", "jsonl", "parquet", "xlsx")
_SUFFIXES = {name: name for name in FORMATS} | {"json": "jsonl", "ndjson": "jsonl"}
# A spreadsheet runs a cell that starts so. A leading apostrophe is doubled, so dropping one
# always gives the text back.
_FORMULA = r"^(\s*[=+\-@\x{FF1D}\x{FF0B}\x{FF0D}\x{FF20}]|[\t\r\n'])"


def format_for(path: str | None, asked: str | None = None) -> str:
    """Return the format asked for, or else the one that the file's name ends in."""
    found = asked or ("csv" if path is None else _SUFFIXES.get(Path(path).suffix[1:].lower()))
    if found is None:
        raise InputError(f"--output {path}: end the name in one of .{', .'.join(FORMATS)}.")
    if path is None and found in ("parquet", "xlsx"):
        raise InputError(f"--format {found} needs --output FILE.")
    return found


def check_writable(path: str) -> None:
    """Refuse now a file that could not be written after the work."""
    target = Path(path).absolute()
    folder = next(parent for parent in target.parents if parent.exists())
    if target.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise InputError(f"Can't write {path}. Name a file in a folder that you may write to.")


def check_results_path(path: str, published: str, *other_forms: str) -> None:
    """Refuse a file that `write_results` can't write, or that would change what is `published`."""
    forms = [*other_forms, "json"]
    if Path(path).suffix[1:].lower() not in (*forms, "html", "htm"):
        raise InputError(f"--output {path}: end the name in .{', .'.join(forms)} or .html.")
    if folder := local_path(published):
        kept = [(folder / name).resolve() for name in (layout.RUNS, layout.POINTER)]
        if any(map(Path(path).resolve().is_relative_to, kept)):
            raise InputError(f"--output {path}: published runs never change. Write it elsewhere.")
    check_writable(path)


def write_results(path: str, results: dict[str, Any], as_page: Callable[[Any], str]) -> None:
    """Write `results` as JSON or as a page, whichever the file's name asks for."""
    as_json = Path(path).suffix.lower() == ".json"
    text = json.dumps(results, indent=2) + "\n" if as_json else as_page(results)
    with replacing(path) as file:
        file.write(text.encode())


@contextlib.contextmanager
def replacing(path: str) -> Iterator[BinaryIO]:
    """Open a new file that takes the place of `path` only once it is whole."""
    check_writable(path)
    target = Path(os.path.realpath(path))
    if Path(path).exists() and not Path(path).is_file():  # a pipe or a device
        with open(path, "wb") as file:
            yield file
        return
    temporary = target.with_name(temporary_name(target.name))
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with temporary.open("wb") as file:
            yield file
        os.replace(temporary, target)
    except OSError as error:
        raise InputError(f"Can't write {path}: {error.strerror or error}.") from None
    finally:
        temporary.unlink(missing_ok=True)


def write_table(chunks: Iterable[pa.Table], path: str | None, form: str) -> None:
    """Write at least one chunk, all of one schema. Without a `path`, print them."""
    chunks = iter(chunks)
    first = next(chunks)
    writer = {"csv": _csv, "jsonl": _json_lines, "parquet": _parquet, "xlsx": _workbook}[form]
    sys.stdout.flush()
    with contextlib.nullcontext(sys.stdout.buffer) if path is None else replacing(path) as file:
        if form == "csv" and (path is None or file.isatty()):  # JSON escapes them itself
            first, chunks = _escaped(first), map(_escaped, chunks)
        writer(itertools.chain([first], chunks), first.schema, file)
        file.flush()


def _escaped(table: pa.Table) -> pa.Table:
    """Write out the control characters in a table's text, since a terminal would obey them."""
    for at, column in enumerate(table.columns):
        if pa.types.is_string(column.type):
            texts = pc.unique(column).drop_null()
            suspects = texts.filter(pc.invert(pc.utf8_is_printable(texts))).to_pylist()
            if any(text != escape_controls(text) for text in suspects):
                safe = [text and escape_controls(text) for text in column.to_pylist()]
                table = table.set_column(at, table.field(at), pa.array(safe, pa.string()))
    return table


def _csv(chunks: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    file.write(f"{','.join(schema.names)}\n".encode())
    for chunk in chunks:
        columns = [
            pc.replace_substring_regex(column, _FORMULA, r"'\1", max_replacements=1)
            if pa.types.is_string(column.type)
            else column
            for column in chunk.columns
        ]
        sink = pa.BufferOutputStream()
        options = pyarrow.csv.WriteOptions(include_header=False)
        pyarrow.csv.write_csv(pa.table(columns, schema.names), sink, options)
        file.write(sink.getvalue())


def _json_lines(chunks: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    for chunk in chunks:
        file.writelines(f"{json.dumps(row, default=str)}\n".encode() for row in chunk.to_pylist())


def _parquet(chunks: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    with pq.ParquetWriter(file, schema) as writer:
        for chunk in chunks:
            writer.write_table(chunk)


def _workbook(chunks: Iterable[pa.Table], schema: pa.Schema, file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    held, rows = [], 1
    for chunk in chunks:
        held.append(chunk)
        if (rows := rows + len(chunk)) > MAX_SHEET_ROWS:
            raise InputError(f"A sheet holds {MAX_SHEET_ROWS:,} rows. Choose csv, or fewer rows.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: object) -> object:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", value))
        text.data_type, text.number_format = "s", "@"
        return text

    sheet.append(schema.names)
    for chunk in held:
        for row in chunk.to_pylist():
            sheet.append([cell(value) for value in row.values()])
    book.save(file)
