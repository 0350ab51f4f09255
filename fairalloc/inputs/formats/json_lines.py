"""JSON Lines: one object on each line."""

import json
from collections.abc import Iterator
from typing import Any

from fairalloc.errors import InputError
from fairalloc.inputs.formats.reading import Cells, Reading, typed_cells
from fairalloc.inputs.limits import MAX_COLUMNS
from fairalloc.inputs.roles import plain_name, shorten


def read_json_lines(chunks: Iterator[str], reading: Reading) -> Iterator[Cells]:
    """Yield the cells of the requested keys. Writers leave out nulls, so any line may lack one."""
    keys: dict[str, None] = {}
    kinds = reading.kinds()
    for chunk in chunks:
        records = _records(chunk, reading)
        for shape in dict.fromkeys(map(tuple, records)):
            keys.update(dict.fromkeys(shape))
        reading.header = list(keys)
        if len(keys) > MAX_COLUMNS:
            break
        positions = reading.request.match(reading.header)
        reading.tally.columns = {role: reading.header[at] for role, at in positions.items()}
        yield {
            role: typed_cells(_values(records, reading.tally.columns.get(role), reading), kind)
            for role, kind in kinds.items()
            if role in positions or role not in reading.supplied
        }
    if not keys and reading.tally.set_aside["malformed"]:
        raise InputError("no line of it is a JSON object. Write JSON Lines: one object a line.")
    # Keys that differ only in spelling were merged above, so they are no doubles.
    reading.locate(list({plain_name(key): key for key in reversed(keys)}.values())[::-1])


def _records(chunk: str, reading: Reading) -> list[dict[str, Any]]:
    lines = [line for line in chunk.split("\n") if line and not line.isspace()]
    records = _load(f"[{','.join(lines)}]")
    if records is None or len(records) != len(lines):
        records = [_load(line.strip("\ufeff, \t")) for line in lines]
    for line, record in zip(lines, records, strict=True):
        if not isinstance(record, dict):
            reading.tally.skip("malformed", f"{shorten(line)} is not a JSON object")
    return [record for record in records if record and isinstance(record, dict)]


def _load(text: str) -> Any:
    try:
        return json.loads(text, strict=False)
    except (ValueError, RecursionError):
        return None


def _values(records: list[dict[str, Any]], key: str | None, reading: Reading) -> list[Any]:
    if key is None:
        return [None] * len(records)
    values = [record.get(key) for record in records]
    if None in values:
        for other in reading.header:
            if other != key and plain_name(other) == plain_name(key):
                values = [
                    value if key in record else record.get(other, value)
                    for value, record in zip(values, records, strict=True)
                ]
    return values
