"""JSON: one object on each line, or a document that holds an array of them."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells, Reading, typed_cells
from fairalloc.inputs.formats.nested import Flattener, holds_objects
from fairalloc.inputs.limits import MAX_COLUMNS
from fairalloc.inputs.roles import parents, plain_name

_Records = list[dict[str, Any]]

_BATCH_RECORDS = 20_000
_SPACE = re.compile(r"[\s,]*")
# An array; an object that goes on after its first line; or one long line that holds an array.
_DOCUMENT = re.compile(
    r'\s*(?:\[\s*(?:\{\s*"|\]\s*\Z)|\{(?:\s*".*(?:[\[{]|[^}\s] *,))?[ \t]*[\r\n]+\s*["{]'
    r'|\{\s*"(?=[^\r\n]{60000})[^\r\n]{0,5000}?\[\s*\{\s*")'
)
_RECORDS = re.compile("orders|results|records|rows|events|transactions|purchases")
# An object with such a key is a record itself, and not an envelope around records.
_OWNER = re.compile("id|email|session|(?:reseller|customer|buyer|user|client|member|order)(?:id)?")
# The keys that an API adds to its envelope, such as counts and cursors.
_PAGING = re.compile(
    r".*(?:count|page|pages|paging|pagination|cursor|token|context|link|links)|(?:has|next|prev).*"
    r"|total(?:results|items|records)?|limit|offset|skip|meta(?:data)?|status|success|ok|code"
    r"|message|errors?|version|object|url|searchcriteria|extensions|(?:exported|generated).*"
)


def is_document(head: str) -> bool:
    """Tell from the start of a text whether it is JSON that can't be read line by line."""
    return _DOCUMENT.match(head) is not None


def read_json_lines(chunks: Iterator[str], reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested keys."""
    flattener = Flattener(reading)

    def rows(chunk: str) -> _Records:
        records = _lines(chunk, reading)
        if chunk.count("{") == len(records):
            reading.lines = list(records)
            return list(records.values())
        opened = ((line, one) for line in records for one in _unwrapped(records[line], reading))
        return _flatten(opened, flattener, reading)

    return _cells(map(rows, chunks), reading)


def read_json_document(text: str, reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested keys. Several documents may follow each other."""
    decoder, flattener, records, at = json.JSONDecoder(strict=False), Flattener(reading), [], 0
    try:
        while (at := _SPACE.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            document, at = decoder.raw_decode(text, at)
            records += document if isinstance(document, list) else _unwrapped(document, reading)
    except (ValueError, RecursionError) as error:
        raise InputError(f"its JSON is damaged or cut short ({error}). Export it again.") from None

    reading.stats.row_word = "record"
    starts = range(0, len(records), _BATCH_RECORDS)
    parts = (enumerate(records[at : at + _BATCH_RECORDS], at + 1) for at in starts)
    return _cells((_flatten(part, flattener, reading) for part in parts), reading)


def _flatten(
    records: Iterable[tuple[int, Any]], flattener: Flattener, reading: Reading
) -> _Records:
    """Turn numbered records into rows, and note the number of each row."""
    rows: _Records = []
    reading.lines = []
    for number, record in records:
        if isinstance(record, dict):
            rows += flattener.rows(record)
            reading.lines += [number] * (len(rows) - len(reading.lines))
        else:
            reading.skip(number, "no JSON object", record)
    return rows


def _unwrapped(record: Any, reading: Reading, depth: int = 0) -> list[Any]:
    """Return the records in an envelope such as ``{"orders": [...]}``, or else the record."""
    if not isinstance(record, dict) or depth > 3:
        return [record]
    keys = [key for key in record if not _PAGING.fullmatch(plain_name(key))]
    if len(keys) > 1 and not any(_OWNER.fullmatch(plain_name(key)) for key in keys):
        keys = [key for key in keys if _RECORDS.fullmatch(plain_name(key))]
    if len(keys) != 1:
        return [record]
    inner, columns = record[keys[0]], (role.column or "" for role in reading.request.roles)
    # A column named orders.sku keeps the envelope, unless the records have an `orders` too.
    again = holds_objects(inner) and isinstance(inner[0], dict) and keys[0] in inner[0]
    if not depth and not again and any(keys[0] in parents(column) for column in columns):
        return [record]
    if inner == [] or holds_objects(inner):
        return inner
    opened = _unwrapped(inner, reading, depth + 1)
    return [record] if len(opened) == 1 and opened[0] is inner else opened


def _cells(parts: Iterable[_Records], reading: Reading) -> Iterator[Cells]:
    """Yield the cells of each part. Writers leave out nulls, so any record may lack a key."""
    keys: dict[str, None] = {}
    for records in parts:
        for shape in dict.fromkeys(map(tuple, records)):
            keys.update(dict.fromkeys(shape))
        reading.header = list(keys)
        if len(keys) > MAX_COLUMNS:
            break
        positions = reading.match(reading.header)
        reading.stats.columns = {role: reading.header[at] for role, at in positions.items()}
        yield {
            role: typed_cells(_values(records, reading.stats.columns.get(role), reading), kind)
            for role, kind in reading.kinds().items()
            if role in positions or role not in reading.supplied
        }
    if keys:  # keys that differ only in spelling were merged, and are not ambiguous
        reading.locate(list({plain_name(key): key for key in reversed(keys)}.values())[::-1])
    elif reading.stats.set_aside["malformed"]:
        raise InputError("no line of it is a JSON object. Write JSON Lines: one object a line.")


def _lines(chunk: str, reading: Reading) -> dict[int, dict[str, Any]]:
    """Return the objects in a chunk, by the numbers of their lines."""
    numbered = enumerate(chunk.split("\n"), reading.line + 1)
    lines = {number: line for number, line in numbered if line and not line.isspace()}
    reading.line += chunk.count("\n")
    records = _load(f"[{','.join(lines.values())}]")
    if records is None or len(records) != len(lines):
        records = [_load(line.strip("\ufeff, \t")) for line in lines.values()]
    kept: dict[int, dict[str, Any]] = {}
    for number, record in zip(lines, records, strict=True):
        if not isinstance(record, dict):
            reading.skip(number, "no JSON object", lines[number])
        elif record:
            kept[number] = record
    return kept


def _load(text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return None


def _values(records: _Records, key: str | None, reading: Reading) -> list[Any]:
    if key is None:
        return [None] * len(records)
    values = [record.get(key) for record in records]
    if None in values and not reading.sampling:
        for other in reading.header:
            if other != key and plain_name(other) == plain_name(key):
                values = [
                    value if key in record else record.get(other, value)
                    for value, record in zip(values, records, strict=True)
                ]
    return values
