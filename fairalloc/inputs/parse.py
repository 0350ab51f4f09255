"""From one file to batches of parsed rows and a tally. Free of Spark."""

import contextlib
import datetime
import re
import urllib.parse
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.formats.reading import Cells, Reading
from fairalloc.inputs.roles import Request, Role, shorten
from fairalloc.inputs.tally import Tally
from fairalloc.inputs.values.cells import Parsed, as_mask
from fairalloc.inputs.values.conventions import settle
from fairalloc.inputs.values.labels import parse_flags, parse_ids, parse_tags, parse_texts
from fairalloc.inputs.values.numbers import parse_numbers, parse_vectors
from fairalloc.inputs.values.times import parse_times
from fairalloc.settings.secrets import redact

TYPES = {
    "id": pa.string(),
    "text": pa.string(),
    "tags": pa.string(),
    "number": pa.float64(),
    "time": pa.int64(),
    "flag": pa.bool_(),
    "vector": pa.list_(pa.float64()),
}
_PARSERS = {
    "id": parse_ids,
    "text": parse_texts,
    "tags": parse_tags,
    "flag": parse_flags,
    "vector": parse_vectors,
}

TOTAL = re.compile(r"\s*(?:grand )?(?:totals?|sum|summe|gesamt):?\s*", re.IGNORECASE)
_DATE_IN_PATH = re.compile(r"(?<!\d)(20\d\d)[-/_]?([01]\d)[-/_]?([0-3]\d)(?!\d)")


class Batch:
    """Some parsed rows of a file. Each is set aside at most once, for the first reason given."""

    def __init__(self, cells: Cells, reading: Reading) -> None:
        self.tally = reading.tally
        self.size = len(next(iter(cells.values())))
        self.kept = np.ones(self.size, bool)
        self._cells = {
            role: pa.repeat(value, self.size) for role, value in reading.supplied.items()
        } | cells
        self._parsed = {role.name: self._parse(role, reading) for role in reading.request.roles}
        self._kinds = reading.kinds()
        self.tally.rows_read += self.size

    def roles(self, kind: str) -> list[str]:
        """Name the roles of one kind."""
        return [role for role, found in self._kinds.items() if found == kind]

    def _parse(self, role: Role, reading: Reading) -> Parsed:
        cells = self._cells.get(role.name)
        if cells is None or cells.null_count == self.size:
            return Parsed.clean(pa.nulls(self.size, TYPES[role.kind]))
        source, evidence = reading.request.source, self.tally.evidence
        try:
            if role.kind == "number":
                return parse_numbers(cells, source.decimal, evidence)
            if role.kind == "time":
                return parse_times(cells, source.date_order, source.time_zone, evidence)
            return _PARSERS[role.kind](cells)
        except InputError as error:
            if role.usual and not role.required:  # a lucky find must not stop the run
                return Parsed.clean(pa.nulls(self.size, TYPES[role.kind]))
            raise InputError(f"column {self._column(role.name)}: {error}.") from None

    def _column(self, role: str) -> str:
        return shorten(self.tally.columns.get(role, role))

    def __getitem__(self, role: str) -> pa.Array:
        return self._parsed[role].values

    def has(self, role: str) -> bool:
        """Tell whether the file has a column for `role`."""
        return role in self.tally.columns or (
            role in self._cells and self._cells[role].null_count < self.size
        )

    def numbers(self, role: str) -> np.ndarray:
        """Return a role's values with NaN for null."""
        return self[role].cast(pa.float64()).to_numpy(zero_copy_only=False)

    def unreadable(self, role: str) -> np.ndarray:
        """Mark the rows whose cell for `role` can't be parsed."""
        return self._parsed[role].unreadable

    def blank(self, role: str) -> np.ndarray:
        """Mark the rows that give no value for `role`."""
        return as_mask(self[role].is_null()) & ~self.unreadable(role)

    def show(self, role: str, rows: np.ndarray) -> str:
        """Quote the cell of the first of `rows`, for a message."""
        cells = self._cells.get(role, pa.nulls(self.size))[int(rows.argmax()) :][:1]
        value = (cells.cast(pa.string()) if pa.types.is_temporal(cells.type) else cells)[0].as_py()
        return f"{shorten('' if value is None else value)} in column {self._column(role)}"

    def set_aside(self, reason: str, rows: np.ndarray, role: str | None = None) -> None:
        """Drop and count `rows`, keeping the first one's cell for `role` as an example."""
        rows = rows & self.kept
        if rows.any():
            self.tally.set_aside[reason] += int(rows.sum())
            self.kept &= ~rows
            if role is not None and reason not in self.tally.examples:
                self.tally.examples[reason] = self.show(role, rows)


class Sieve(Protocol):
    """What to make of one kind of input's rows."""

    @property
    def schema(self) -> pa.Schema:
        """The columns of the result."""

    def apply(self, batch: Batch) -> list[pa.Array]:
        """Set rows aside, and return the schema's columns for all rows, kept or not."""


@dataclass(frozen=True)
class Parser:
    """Reads the files of one source. `corrections` holds the settings that `settle` found."""

    request: Request
    sieve: Sieve
    corrections: Mapping[str, dict[str, str]]

    def parse(
        self, path: str, read: Callable[[Reading], Iterator[Cells]], tally: Tally
    ) -> Iterator[pa.RecordBatch]:
        """Yield the rows kept of the cells from `read`. `tally` gets counts or an error."""
        tally.path = display_path(path)
        source = self.request.source.model_copy(update=self.corrections.get(tally.path, {}))
        reading = start_reading(replace(self.request, source=source), path, tally)
        try:
            for cells, last in _mark_last(read(reading)):
                batch = Batch(cells, reading)
                _set_aside_furniture(batch, cells, last)
                columns = self.sieve.apply(batch)
                yield pa.record_batch(columns, schema=self.sieve.schema).filter(batch.kept)
            if not reading.header:
                tally.adjusted["empty_files"] = 1
        except InputError as error:
            tally.error = str(error)

    def review(self, tallies: Sequence[Tally]) -> "Parser | None":
        """Raise what went wrong in any file, and return a parser if they must be read again."""
        for tally in tallies:
            if tally.error is not None:
                raise InputError(f"{tally.path}: {tally.error}")
        corrections = settle(self.request, [(tally.path, tally.evidence) for tally in tallies])
        return replace(self, corrections=corrections) if corrections else None


def start_reading(request: Request, path: str, tally: Tally) -> Reading:
    """Begin on a file, with the roles that its folders' names supply."""
    values = folder_values(path)
    names = list(values)
    supplied = {role: values[names[at]] for role, at in request.match(names).items()}
    return Reading(request, tally, supplied)


def folder_values(path: str) -> dict[str, str]:
    """Return the columns that folders such as ``date=2024-03-01`` stand for."""
    pairs = (folder.split("=", 1) for folder in path.split("/")[:-1] if "=" in folder)
    values = {
        name: urllib.parse.unquote(value).replace("__HIVE_DEFAULT_PARTITION__", "")
        for name, value in pairs
    }
    if {"year", "month", "day"} <= values.keys():
        values["date"] = "-".join(values.pop(part).zfill(2) for part in ("year", "month", "day"))
    elif "dt" in values:
        values.setdefault("date", values["dt"])
    return values


def date_in_path(path: str) -> datetime.date | None:
    """Return the last date that a file's folders or name hold."""
    for fields in reversed(_DATE_IN_PATH.findall(f"{folder_values(path).get('date')} {path}")):
        try:
            return datetime.date(*map(int, fields))
        except ValueError:
            continue
    return None


def display_path(path: str) -> str:
    """Write a path for a message: without credentials, and a local one without its scheme."""
    return redact(path.removeprefix("file:") if not path.startswith("file://") else path)


@contextlib.contextmanager
def naming(path: str) -> Iterator[None]:
    """Start the message of any `InputError` with the file's path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{display_path(path)}: {error}") from None


def _mark_last(batches: Iterator[Cells]) -> Iterator[tuple[Cells, bool]]:
    held = None
    for cells in batches:
        if cells and len(next(iter(cells.values()))):
            if held is not None:
                yield held, False
            held = cells
    if held is not None:
        yield held, True


def _set_aside_furniture(batch: Batch, cells: Cells, last: bool) -> None:
    """Drop headers repeated by joining files, and a closing row of totals."""
    role, column = next(iter(cells.items()))
    if not pa.types.is_string(column.type) or role not in batch.tally.columns:
        return
    batch.set_aside("repeated_header", as_mask(pc.equal(column, batch.tally.columns[role])))
    if last and TOTAL.fullmatch(column[-1].as_py() or ""):
        batch.set_aside("totals_row", np.arange(batch.size) == batch.size - 1)
