"""Read a run's Parquet tables: whole, in batches, or only some resellers' rows."""

import bisect
import contextlib
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import InputError
from fairalloc.runs import layout
from fairalloc.runs.facts import Facts
from fairalloc.runs.layout import DamagedError

_PAIR = ["reseller_id", "product_id"]


class _FileIndex(NamedTuple):
    """A file's footer, and the first and last reseller id of each row group, where it has them."""

    path: str
    metadata: pq.FileMetaData
    schema: pa.Schema
    ranges: dict[int, tuple[str, str] | None]


class StoredTables:
    """The tables of one run, in the `folder` of a storage."""

    def __init__(self, source: Storage, folder: str, manifest: dict[str, Any]) -> None:
        self.source = source
        self.folder = folder
        self.manifest = manifest
        self._indexes: dict[str, list[_FileIndex]] = {}

    @cached_property
    def facts(self) -> Facts:
        """The manifest, typed and with what earlier releases lack filled in."""
        return layout.facts_of(self.manifest, f"The manifest of {self.location}")

    @property
    def location(self) -> str:
        """The address of the run's folder, without credentials."""
        return self.source.describe(self.folder)

    def has_table(self, table: str) -> bool:
        """Tell whether the run stored a table that only some settings ask for."""
        return any(name.startswith(f"{table}/") for name in self.facts.files)

    def column_names(self, table: str) -> list[str]:
        """Return a table's columns, which depend on the settings and on the release."""
        with self._parquet(self._files(table)[0]) as file:
            return list(file.schema_arrow.names)

    def read(
        self,
        table: str,
        columns: Sequence[str] | None = None,
        resellers: Iterable[str] | None = None,
    ) -> pa.Table:
        """Read a table, or part of it, in its stored order.

        Parameters
        ----------
        table
            The table's folder, such as ``"allocations"`` or ``"model/resellers"``.
        columns
            The columns to read; all of them by default.
        resellers
            Keep only these resellers' rows, and read only the row groups that can hold them.
            Unknown ids match nothing.
        """
        parts = []
        if resellers is None:
            for path in self._files(table):
                with self._parquet(path) as file:
                    self._require(path, file.schema_arrow, columns)
                    parts.append(file.read(columns, use_threads=False))
        else:
            parts += self._look_up(table, columns, sorted(set(as_ids(resellers))))
        return pa.concat_tables(parts, promote_options="permissive")

    def batches(
        self, table: str, columns: Sequence[str] | None = None, rows: int = 65_536
    ) -> Iterator[pa.RecordBatch]:
        """Yield a table in its stored order, at most `rows` at a time, in bounded memory."""
        for path in self._files(table):
            with self._parquet(path) as file:
                self._require(path, file.schema_arrow, columns)
                yield from file.iter_batches(rows, columns=columns, use_threads=False)

    def _index(self, table: str) -> list[_FileIndex]:
        """Read the footers once, since a serving process looks up one reseller after another."""
        if table not in self._indexes:
            indexes = []
            for path in self._files(table):
                with self._parquet(path) as file:
                    indexes.append(
                        _FileIndex(path, file.metadata, file.schema_arrow, _ranges(file))
                    )
            self._indexes[table] = indexes
        return self._indexes[table]

    def _look_up(
        self, table: str, columns: Sequence[str] | None, ids: list[str]
    ) -> Iterator[pa.Table]:
        """Yield the rows of the sorted `ids`, starting with an empty table."""
        first, *_ = indexes = self._index(table)
        self._require(first.path, first.schema, columns)
        columns = first.schema.names if columns is None else list(columns)
        yield pa.Table.from_batches([], pa.schema(map(first.schema.field, columns)))
        needed = list({*columns, "reseller_id"})
        # Entries repeat their ids. For one reseller, it is quicker to leave them encoded.
        encoded = _PAIR if len(ids) == 1 and table == "allocations" else None
        for path, metadata, schema, ranges in indexes:
            if groups := [group for group, span in ranges.items() if _overlaps(span, ids)]:
                self._require(path, schema, columns)
                decoded = pa.schema(map(schema.field, columns))
                with self._parquet(path, metadata=metadata, read_dictionary=encoded) as file:
                    for group in groups:
                        rows = file.read_row_group(group, needed, use_threads=False)
                        yield _rows_of(rows, ids).select(columns).cast(decoded)

    def _files(self, table: str) -> list[str]:
        names = sorted(name for name in self.facts.files if name.startswith(f"{table}/"))
        if table not in layout.TABLES and table not in (stored := tables_of(self.facts)):
            raise InputError(f"The run has no table {table!r}, only {', '.join(stored)}.")
        if not names:
            raise DamagedError(f"The run {self.location} has no files for its {table} table.")
        return [within(self.folder, name) for name in names]

    def _require(self, path: str, schema: pa.Schema, columns: Sequence[str] | None) -> None:
        if missing := set(columns or ()) - set(schema.names):
            address = self.source.describe(path)
            raise InputError(f"{address} has no column {', '.join(sorted(missing))}.")

    @contextlib.contextmanager
    def _parquet(self, path: str, **options: Any) -> Iterator[pq.ParquetFile]:
        address = self.source.describe(path)
        with plain_errors(self.source):
            try:
                with self.source.open(path) as stream:
                    # Arrow's own threads must not call back into a Python file.
                    yield pq.ParquetFile(stream, pre_buffer=False, **options)
            except FileNotFoundError:
                raise DamagedError(f"{address} is missing: was the run pruned?") from None
            except pa.ArrowInvalid as error:
                raise DamagedError(f"{address} is not valid Parquet: {error}") from None


def tables_of(facts: Facts) -> list[str]:
    """Return the names of the tables that a run stored."""
    return sorted({name.rpartition("/")[0] for name in facts.files})


def read_arm(run: StoredTables, table: str, arm: str | None) -> pa.Table:
    """Read an arm's ``products``, ``suppliers`` or ``metrics``, or the platform's for None."""
    if arm is None:
        return run.read(table).combine_chunks()
    rows = run.read(f"arms/{table}")
    return rows.filter(pc.equal(rows["arm"], arm)).combine_chunks()


def entries_of(run: StoredTables, product: str) -> pa.Table:
    """Return a product's rows of ``allocations``, which may lie in any row group."""

    def scan(path: str) -> list[pa.Table]:
        found = []
        # Ids stay encoded until the few matching rows are known.
        with run._parquet(path, read_dictionary=_PAIR) as file:
            run._require(path, file.schema_arrow, _PAIR)
            for group in range(file.num_row_groups):
                rows = file.read_row_group(group, use_threads=False)
                ids = rows["product_id"].combine_chunks()
                rows = rows.filter(pc.equal(ids.indices, ids.dictionary.index(product)))
                for name in _PAIR:
                    at = rows.schema.get_field_index(name)
                    rows = rows.set_column(at, name, rows[name].cast(pa.string()))
                found.append(rows)
        return found

    with ThreadPoolExecutor(4) as pool:
        parts = [rows for found in pool.map(scan, run._files("allocations")) for rows in found]
    return pa.concat_tables(parts, promote_options="permissive")


def as_ids(ids: Iterable[str]) -> list[str]:
    """Take one id for a list of one, and numbers for their text."""
    return [ids] if isinstance(ids, str) else [str(name) for name in ids]


def flatten(lists: pa.ChunkedArray, dtype: type) -> np.ndarray:
    """Return the items of a column of lists, end to end."""
    return pc.list_flatten(lists).to_numpy().astype(dtype, copy=False)


def list_owners(lists: pa.ChunkedArray) -> np.ndarray:
    """Return the row of each item that `flatten` gives."""
    return np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())


def _ranges(file: pq.ParquetFile) -> dict[int, tuple[str, str] | None]:
    if "reseller_id" not in file.schema_arrow.names:
        raise InputError("Only allocations, resellers and model/resellers have resellers' rows.")
    position, ranges = file.schema.names.index("reseller_id"), {}
    for number in range(file.num_row_groups):
        if (group := file.metadata.row_group(number)).num_rows:
            limits = group.column(position).statistics
            known = limits is not None and limits.has_min_max
            ranges[number] = (limits.min, limits.max) if known else None
    return ranges


def _rows_of(rows: pa.Table, ids: list[str]) -> pa.Table:
    if len(ids) != 1:
        return rows.filter(pc.is_in(rows["reseller_id"], pa.array(ids, pa.string())))
    start, end = (
        search(rows["reseller_id"], ids[0], key=lambda name: name.as_py())
        for search in (bisect.bisect_left, bisect.bisect_right)
    )
    return rows.take(np.arange(start, end))  # a slice would keep the whole row group alive


def _overlaps(span: tuple[str, str] | None, ids: list[str]) -> bool:
    if span is None:
        return bool(ids)
    # Python's order of strings is the byte order of their UTF-8, as Parquet's is.
    first = bisect.bisect_left(ids, span[0])
    return first < len(ids) and ids[first] <= span[1]
