"""Tell a file's format from its content, whatever its name says."""

import gzip
import io
import itertools
import re
import zlib
from collections.abc import Iterator
from typing import Any, Literal

from fairalloc.errors import InputError
from fairalloc.inputs.formats.delimited import read_delimited
from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.formats.json_records import is_document, read_json_document, read_json_lines
from fairalloc.inputs.formats.parquet import read_parquet
from fairalloc.inputs.formats.spreadsheet import read_spreadsheet
from fairalloc.inputs.formats.text import read_chunks, rough_text
from fairalloc.inputs.limits import MAX_DOCUMENT_BYTES, MAX_HELD_BYTES, MAX_ROW_CHARACTERS, MB

GZIP = b"\x1f\x8b"
TOO_LARGE_TO_HOLD = (
    f"it is larger than {MAX_HELD_BYTES // MB} MB, the limit for a spreadsheet, for gzipped "
    "Parquet and for a gzipped file not named .gz. Use CSV or plain Parquet, or split it."
)
DOCUMENT_TOO_LARGE = (
    f"it is larger than {MAX_DOCUMENT_BYTES // MB} MB, the limit for one JSON document. Write "
    "JSON Lines, with one object a line, or split it."
)

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel file",
    b"BZh91AY": "compressed with bzip2",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\xfd7zXZ": "compressed with xz",
    b"Obj\x01": "Avro",
    b"ORC\x00": "ORC",
    b"ORC\x11": "ORC",
    b"%PDF-": "a PDF",
    GZIP: "gzipped twice",
}
# A comment or a title may come first.
_JSON_OBJECT = re.compile(r'(?:[^"\n]*\n){0,3}[ \t]*\{\s*["}]')


def format_of(head: bytes) -> Literal["parquet", "xlsx", "document", "text"]:
    """Name the format that starts with `head`."""
    for magic, what in _UNSUPPORTED.items():
        if head.startswith(magic):
            raise InputError(
                f"it is {what}. Save it as CSV, TSV, JSON Lines, Parquet or xlsx, gzipped or not."
            )
    if head.startswith(b"PAR1"):
        return "parquet"
    if head.startswith(b"PK\x03\x04"):
        return "xlsx"
    return "document" if is_document(rough_text(head[: 1 << 18])) else "text"


def _read_whole(stream: io.BufferedReader, limit: int, too_large: str) -> io.BytesIO:
    if len(data := stream.read(limit + 1)) > limit:
        raise InputError(too_large)
    return io.BytesIO(data)


def read_cells(raw: Any, reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested columns from a binary stream in any format."""
    stream: Any = io.BufferedReader(raw, MB)
    try:
        if zipped := stream.peek(2).startswith(GZIP):
            stream = io.BufferedReader(gzip.GzipFile(fileobj=stream), MB)
        found = format_of(stream.peek(8))
        # These two formats need to seek, which is slow in gzip.
        if found == "xlsx" or (found == "parquet" and zipped):
            stream = _read_whole(stream, MAX_HELD_BYTES, TOO_LARGE_TO_HOLD)
        if found == "parquet":
            yield from read_parquet(stream, reading)
        elif found == "xlsx":
            yield from read_spreadsheet(stream, reading)
        elif found == "document":
            stream = io.BufferedReader(_read_whole(stream, MAX_DOCUMENT_BYTES, DOCUMENT_TOO_LARGE))
            text = "".join(read_chunks(stream, reading, MAX_DOCUMENT_BYTES))
            yield from read_json_document(text, reading)
        else:
            chunks = read_chunks(stream, reading, MAX_ROW_CHARACTERS)
            yield from _read_text(reading.preprocess(chunks), reading)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError("its gzip data is damaged or cut short. Export it again.") from None


def _read_text(chunks: Iterator[str], reading: Reading) -> Iterator[Cells]:
    reading.stats.row_word = "line"
    for chunk in chunks:
        first = "" if chunk.isspace() else chunk.lstrip("\n")
        reading.line += chunk.count("\n", 0, len(chunk) - len(first))
        if first:
            break
    else:
        return
    read = read_json_lines if _JSON_OBJECT.match(first) else read_delimited
    yield from read(itertools.chain([first], chunks), reading)
