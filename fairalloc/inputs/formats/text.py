"""Decode a text file, in chunks of whole lines."""

import codecs
import io
import re
from collections.abc import Iterator

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Reading, row_too_long

# Below the limit on a row, so that only a chunk's last line can exceed that.
CHUNK_CHARACTERS = 1_500_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_STRAY = re.compile("[\udc80-\udcff]")
# Western text has an accent here and there. Other code pages have whole words of high bytes.
_NOT_WESTERN = re.compile(
    "[\udc80-\udcff][^\0-\x7f]{3}|[^\0-\x7f]{3}[\udc80-\udcff]|(?:[\udc81-\udc9f][@-~]){3}"
    "|[\udc81\udc8d\udc8f\udc90\udc9d]"
)
_WINDOWS_1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") for byte in range(128, 256)
}


def _encoding(head: bytes, stated: str | None) -> str | None:
    """Name the encoding that the file shows or the user states; None means UTF-8 or cp1252."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    if head.startswith(codecs.BOM_UTF8):
        return None
    if stated is not None and codecs.lookup(stated).name != "utf-16":
        return stated
    even, odd = head[0:200:2], head[1:200:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return stated


def read_chunks(stream: io.BufferedReader, reading: Reading, longest: int) -> Iterator[str]:
    """Yield text in pieces of whole lines, each of at most `longest` characters and a line feed."""
    encoding = _encoding(stream.peek(200), reading.request.source.encoding)
    errors = "strict" if encoding else "surrogateescape"
    text = io.TextIOWrapper(stream, encoding or "utf-8", errors, newline=None)
    start = True
    try:
        while chunk := text.read(CHUNK_CHARACTERS):
            chunk += text.readline(longest + 1)
            chunk = chunk if chunk.endswith("\n") else chunk + "\n"
            if len(chunk) - chunk.rfind("\n", 0, -1) - 2 > longest:
                raise row_too_long()
            if encoding is None and not chunk.isascii() and _STRAY.search(chunk):
                chunk = _as_windows_1252(chunk, reading)
            yield chunk.removeprefix("\ufeff") if start else chunk
            start = False
    except UnicodeError:
        raise InputError(
            f"it isn't valid {encoding}. It may be cut short, or need another "
            f"{reading.request.setting('encoding')}."
        ) from None


def rough_text(head: bytes) -> str:
    """Decode the start of a file well enough to see its punctuation."""
    return head.decode(_encoding(head, None) or "latin-1", "ignore").lstrip("\ufeff\xef\xbb\xbf")


def _as_windows_1252(chunk: str, reading: Reading) -> str:
    if _NOT_WESTERN.search(chunk):
        raise InputError(
            "it isn't text in UTF-8, UTF-16 or Windows-1252. If it is text, set "
            f'{reading.request.setting("encoding")}, such as "cp1251", "gbk" or "cp932".'
        )
    reading.stats.adjusted["files_read_as_windows_1252"] = 1
    return _STRAY.sub(lambda stray: _WINDOWS_1252[ord(stray[0])], chunk)
