"""A batch of a file's rows, whose cells are parsed on demand."""

import contextlib
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.roles import Role, shorten
from fairalloc.inputs.stats import UNREADABLE
from fairalloc.inputs.values.cells import Parsed, as_mask
from fairalloc.inputs.values.conventions import Evidence
from fairalloc.inputs.values.labels import parse_flags, parse_ids, parse_tags, parse_texts
from fairalloc.inputs.values.numbers import parse_numbers, parse_vectors
from fairalloc.inputs.values.times import parse_times

TYPES = {
    "id": pa.string(),
    "code": pa.string(),
    "text": pa.string(),
    "tags": pa.string(),
    "number": pa.float64(),
    "time": pa.int64(),
    "flag": pa.bool_(),
    "vector": pa.list_(pa.float64()),
}
_PARSERS = {
    "id": parse_ids,
    "code": parse_ids,
    "text": parse_texts,
    "tags": parse_tags,
    "flag": parse_flags,
    "vector": parse_vectors,
}


class Batch:
    """Rows, each of which is set aside at most once, for the first reason given.

    Attributes
    ----------
    last
        Whether these rows end the file.
    lines
        Where each row is in its file, if that is known.
    present, chosen
        The rows before ``only`` and ``skip`` and after them, without headers and the erased.
    values
        The roles parsed so far. That happens on first use, and only for the rows still kept.
    broken
        The rows set aside as unreadable.
    inactive
        The rows that are kept, but neither as a sale nor as a product on offer.
    """

    def __init__(self, cells: Cells, reading: Reading) -> None:
        self.request, self.stats, self.lines = reading.request, reading.stats, reading.lines
        self.size, self.last = len(next(iter(cells.values()))), False
        self.kept = np.ones(self.size, bool)
        self.broken, self.inactive = ~self.kept, ~self.kept
        self.present, self.chosen = self.kept.copy(), self.kept.copy()
        supplied = (role for role in reading.supplied if role not in cells)
        self.cells = cells | {r: pa.repeat(reading.supplied[r], self.size) for r in supplied}
        self.values: dict[str, Parsed] = {}
        self._roles = {role.name: role for role in self.request.roles}
        self._chosen: pa.Array | None = None
        self.stats.rows_read += self.size

    def roles(self, kind: str) -> list[str]:
        """Name the roles of one kind."""
        return [role.name for role in self.request.roles if role.kind == kind]

    def _parsed(self, role: str) -> Parsed:
        if not self.values and not self.kept.all():
            self._chosen = pa.array(self.kept)
        if role not in self.values:
            self.values[role] = self._parse(self._roles[role])
        return self.values[role]

    def _parse(self, role: Role) -> Parsed:
        cells, nothing = self.cells.get(role.name), pa.nulls(self.size, TYPES[role.kind])
        if cells is None or cells.null_count == self.size:
            return Parsed.clean(nothing)
        evidence, chosen = self.stats.evidence, self._chosen
        with self.errors_in(role.name):
            if chosen is None:
                return self._parse_cells(role, cells, evidence)
            # Rows left out say nothing of currencies, and settle a doubt only as a last resort.
            rows = pc.if_else(chosen, np.arange(self.size), None)
            parsed = self._parse_cells(role, cells.take(rows), evidence)
            unsettled = evidence.doubts.keys() - evidence.proofs.keys() or not chosen.true_count
            if unsettled and role.kind in ("number", "time"):
                self._parse_cells(role, cells, others := Evidence())
                evidence.proofs |= {f"left out: {k}": found for k, found in others.proofs.items()}
            return parsed
        return Parsed.clean(nothing)

    def _parse_cells(self, role: Role, cells: pa.Array, evidence: Evidence) -> Parsed:
        if role.kind == "number":
            return parse_numbers(cells, self.request.source.decimal, evidence)
        if role.kind == "time":
            return parse_times(cells, self.request.source, evidence)
        return _PARSERS[role.kind](cells)

    @contextlib.contextmanager
    def errors_in(self, role: str) -> Iterator[None]:
        """Name a role's column in any `InputError`, or pass over it if nobody asked for it."""
        try:
            yield
        except InputError as error:
            if self._roles[role].required or not self._roles[role].usual:
                raise InputError(f"column {self._column(role)}: {error}.") from None

    def _column(self, role: str) -> str:
        return shorten(self.stats.columns.get(role, role))

    def __getitem__(self, role: str) -> pa.Array:
        return self._parsed(role).values

    def has(self, role: str) -> bool:
        """Tell whether the file has a column for `role`."""
        return role in self.stats.columns or (
            role in self.cells and self.cells[role].null_count < self.size
        )

    def numbers(self, role: str) -> np.ndarray:
        """Return a role's values with NaN for null."""
        return self[role].cast(pa.float64()).to_numpy(zero_copy_only=False)

    def unreadable(self, role: str) -> np.ndarray:
        """Mark the rows whose cell for `role` can't be parsed."""
        return self._parsed(role).unreadable

    def blank(self, role: str) -> np.ndarray:
        """Mark the rows that give no value for `role`."""
        return as_mask(self[role].is_null()) & ~self.unreadable(role)

    def quote(self, role: str, row: int) -> str:
        """Quote a cell for a message."""
        cells = self.cells.get(role, pa.nulls(self.size))[row : row + 1]
        value = (cells.cast(pa.string()) if pa.types.is_temporal(cells.type) else cells)[0].as_py()
        return shorten("" if value is None else value)

    def show(self, role: str, row: int) -> str:
        """Quote a cell with its line and its column."""
        where = "" if self.lines is None else f"{self.stats.row_word} {self.lines[row]}: "
        return f"{where}{self.quote(role, row)} in column {self._column(role)}"

    def set_aside(self, reason: str, rows: np.ndarray, role: str | None = None) -> None:
        """Drop and count `rows`, keeping the first cells of `role` as examples."""
        rows = rows & self.kept
        if rows.any():
            self.stats.set_aside[reason] += int(rows.sum())
            self.kept &= ~rows
            if reason in UNREADABLE:
                self.broken |= rows
            if role is not None:
                examples = (self.show(role, at) for at in np.flatnonzero(rows).tolist())
                self.stats.add_examples(reason, examples)
