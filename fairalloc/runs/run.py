"""Read a published run, without Spark."""

import bisect
import contextlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import open_storage, plain_errors
from fairalloc.errors import InputError
from fairalloc.runs import layout
from fairalloc.runs.layout import DamagedError


class Run:
    """One run's tables and expertise model. Each is read when it is first used.

    Attributes
    ----------
    manifest
        The settings, counts and totals of the run.
    source, folder
        The storage that holds the run, and its folder there.
    """

    def __init__(self, source: Storage, folder: str, manifest: dict[str, Any]) -> None:
        self.source = source
        self.folder = folder
        self.manifest = manifest

    def __repr__(self) -> str:
        return f"Run({self.location!r})"

    @property
    def location(self) -> str:
        """The address of the run's folder, without credentials."""
        return self.source.describe(self.folder)

    @cached_property
    def allocations(self) -> pd.DataFrame:
        """One row for each entry of each list."""
        return self.read("allocations").to_pandas()

    @cached_property
    def resellers(self) -> pd.DataFrame:
        """One row for each reseller."""
        return self.read("resellers").to_pandas()

    @cached_property
    def products(self) -> pd.DataFrame:
        """One row for each product that could be listed."""
        return self.read("products").to_pandas()

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """One row for each cluster, and one with a null ``cluster_id`` for the platform."""
        return self.read("metrics").to_pandas()

    def expertise(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute the probability that each of these resellers sells each product.

        Returns
        -------
        pandas.DataFrame
            A row for each id, in the order given, and a column for each product.

        Raises
        ------
        InputError
            If the run has no such reseller.
        """
        return self._by_pair(score, reseller_ids)

    def units(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute the units that each pair moves if it sells, in the layout of `expertise`.

        They are all 1 unless the run had ``expertise.units = "learned"``.
        """
        return self._by_pair(units_of, reseller_ids)

    def utility(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute `expertise` times `units` times each product's revenue, in the same layout."""
        sales = self._by_pair(lambda *given: score(*given) * units_of(*given), reseller_ids)
        return sales * self._revenue

    @property
    def has_units(self) -> bool:
        """Whether the run learned units. If not, it counts a sale as one."""
        return self.manifest["model"].get("units") == "learned"

    def _by_pair(
        self, function: Callable[["Run", pa.Table], np.ndarray], reseller_ids: Iterable[str]
    ) -> pd.DataFrame:
        ids = _as_ids(reseller_ids)
        rows = self.read("model/resellers", resellers=ids)
        positions = pd.Index(rows["reseller_id"].to_pylist()).get_indexer(ids)
        if unknown := [name for name, at in zip(ids, positions, strict=True) if at < 0]:
            more = f" or {len(unknown) - 5:,} more" if len(unknown) > 5 else ""
            raise InputError(
                f"The run {self.location} has no reseller {', '.join(map(repr, unknown[:5]))}"
                f"{more}. Its resellers table lists the ids."
            )
        return pd.DataFrame(
            function(self, rows.take(positions)),
            index=pd.Index(ids, name="reseller_id"),
            columns=self._product_model[0],
        )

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
        ids = None if resellers is None else sorted(set(_as_ids(resellers)))
        parts = []
        for path in self._files(table):
            with self._parquet(path, columns) as file:
                if ids is None:
                    parts.append(file.read(columns, use_threads=False))
                else:
                    parts.append(_read_resellers(file, columns, ids))
        return pa.concat_tables(parts, promote_options="permissive")

    def batches(
        self, table: str, columns: Sequence[str] | None = None, rows: int = 65_536
    ) -> Iterator[pa.RecordBatch]:
        """Yield a table in its stored order, at most `rows` at a time, in bounded memory."""
        for path in self._files(table):
            with self._parquet(path, columns) as file:
                yield from file.iter_batches(rows, columns=columns, use_threads=False)

    @cached_property
    def _product_model(self) -> tuple[pd.Index, np.ndarray]:
        table = self.read("model/products")
        ids = pd.Index(table["product_id"].to_pylist(), name="product_id")
        return ids, _flat(table["factors"], np.float32).reshape(len(ids), -1)

    @cached_property
    def _product_units(self) -> np.ndarray:
        return self.read("model/products", ["units"])["units"].to_numpy()

    @cached_property
    def _revenue(self) -> np.ndarray:
        return self.read("products", ["revenue"])["revenue"].to_numpy()

    def _files(self, table: str) -> list[str]:
        if table not in layout.TABLES:
            raise InputError(f"A run has no table {table!r}, only {', '.join(layout.TABLES)}.")
        names = sorted(name for name in self.manifest["files"] if name.startswith(f"{table}/"))
        if not names:
            raise DamagedError(f"The run {self.location} has no files for its {table} table.")
        return [within(self.folder, name) for name in names]

    @contextlib.contextmanager
    def _parquet(
        self, path: str, columns: Sequence[str] | None, encoded: Sequence[str] | None = None
    ) -> Iterator[pq.ParquetFile]:
        address = self.source.describe(path)
        with plain_errors(self.source):
            try:
                with self.source.open(path) as stream:
                    # Arrow's own threads must not call back into a Python file.
                    file = pq.ParquetFile(stream, pre_buffer=False, read_dictionary=encoded)
                    if missing := set(columns or ()) - set(file.schema_arrow.names):
                        raise InputError(f"{address} has no column {', '.join(sorted(missing))}.")
                    yield file
            except FileNotFoundError:
                raise DamagedError(f"{address} is missing: was the run pruned?") from None
            except pa.ArrowInvalid as error:
                raise DamagedError(f"{address} is not valid Parquet: {error}") from None


def score(run: Run, rows: pa.Table) -> np.ndarray:
    """Return the expertise of some `rows` of ``model/resellers`` for all products."""
    product_factors = run._product_model[1]
    factors = _flat(rows["factors"], np.float32).reshape(len(rows), product_factors.shape[1])
    scores = factors @ product_factors.T
    np.add.at(scores, _pairs(rows["history"]), _flat(rows["adjustments"], np.float32))
    return _link(run.manifest["model"]["link"], scores)


def units_of(run: Run, rows: pa.Table) -> np.ndarray:
    """Return the units of some `rows` of ``model/resellers`` for all products."""
    if not run.has_units:
        return np.ones((len(rows), len(run._product_model[0])), np.float32)
    units = np.outer(rows["units"].to_numpy(), run._product_units)
    units[_pairs(rows["bought"])] *= _flat(rows["unit_factors"], np.float32)
    return units


def _pairs(products: pa.ChunkedArray) -> tuple[np.ndarray, np.ndarray]:
    lengths = pc.list_value_length(products).fill_null(0).to_numpy()
    return np.repeat(np.arange(len(products)), lengths), _flat(products, np.intp)


def entries_of(run: Run, product: str) -> pa.Table:
    """Return a product's rows of ``allocations``, which may lie in any row group."""
    names = "reseller_id", "product_id"

    def scan(path: str) -> list[pa.Table]:
        found = []
        # Ids stay encoded until the few matching rows are known.
        with run._parquet(path, names, names) as file:
            for group in range(file.num_row_groups):
                rows = file.read_row_group(group, use_threads=False)
                ids = rows["product_id"].combine_chunks()
                rows = rows.filter(pc.equal(ids.indices, ids.dictionary.index(product)))
                for name in names:
                    at = rows.schema.get_field_index(name)
                    rows = rows.set_column(at, name, rows[name].cast(pa.string()))
                found.append(rows)
        return found

    with ThreadPoolExecutor(4) as pool:
        parts = [rows for found in pool.map(scan, run._files("allocations")) for rows in found]
    return pa.concat_tables(parts, promote_options="permissive")


def _as_ids(ids: Iterable[str]) -> list[str]:
    return [ids] if isinstance(ids, str) else [str(name) for name in ids]


def _flat(lists: pa.ChunkedArray, dtype: type) -> np.ndarray:
    return pc.list_flatten(lists).to_numpy().astype(dtype, copy=False)


def _link(name: str, scores: np.ndarray) -> np.ndarray:
    if name == "clip":
        return np.clip(scores, 0, 1)
    if name != "sigmoid":
        raise DamagedError(f"The manifest's model.link is {name!r}, not sigmoid or clip.")
    with np.errstate(over="ignore"):  # the limit, 0, is the right answer
        return 1 / (1 + np.exp(-scores))


def _read_resellers(
    file: pq.ParquetFile, columns: Sequence[str] | None, ids: list[str]
) -> pa.Table:
    """Read the rows of the sorted `ids`, skipping row groups by their statistics."""
    schema = file.schema_arrow
    if "reseller_id" not in schema.names:
        raise InputError("Only allocations, resellers and model/resellers have resellers' rows.")
    columns = schema.names if columns is None else list(columns)
    position = file.schema.names.index("reseller_id")
    wanted = pa.array(ids, pa.string())
    parts = [schema.empty_table().select(columns)]
    for group in range(file.num_row_groups):
        metadata = file.metadata.row_group(group)
        if not metadata.num_rows:
            continue
        limits = metadata.column(position).statistics
        if limits is not None and limits.has_min_max:
            # Python's order of strings is the byte order of their UTF-8.
            first = bisect.bisect_left(ids, limits.min)
            if first == len(ids) or ids[first] > limits.max:
                continue
        rows = file.read_row_group(group, list({*columns, "reseller_id"}), use_threads=False)
        parts.append(rows.filter(pc.is_in(rows["reseller_id"], wanted)).select(columns))
    return pa.concat_tables(parts)


def open_run(source: Storage, run_id: str | None = None) -> Run:
    """Open the run `run_id`, or else the current run, or else the run whose folder this is."""
    with plain_errors(source):
        if run_id is not None:
            folder = f"{layout.RUNS}/{run_id}"
            if (manifest := layout.read_manifest(source, folder)) is None:
                raise InputError(
                    f"{source.describe()} has no finished run {run_id!r}. "
                    "`fairalloc runs` lists them."
                )
            return Run(source, folder, manifest)
        try:
            folder = layout.read_pointer(source) or ""
            manifest = layout.read_manifest(source, folder)
            if folder and manifest is None:
                raise DamagedError(f"{source.describe(layout.POINTER)} names {folder}, now gone.")
        except DamagedError as error:
            raise DamagedError(
                f"{error} `fairalloc rollback` on the output path goes to its newest whole run."
            ) from None
    if manifest is None:
        raise InputError(
            f"No run is published at {source.describe()}: it has neither {layout.POINTER} nor "
            f"{layout.MANIFEST}. Give the job's output.path, or one run's folder."
        )
    return Run(source, folder, manifest)


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open the current run under an output path, or the run in a given folder.

    Parameters
    ----------
    path
        A plain path or a URI. A running Spark session reads a URI with its own settings, such as
        ``fs.s3a.*``, if it has the connector. Otherwise S3, Google Cloud Storage and Azure are
        read without a JVM, and Spark is started for other file systems, such as HDFS.

    Raises
    ------
    InputError
        If there is no run there, or it is damaged, or its format is newer than this release's.
    """
    return open_run(open_storage(path))
