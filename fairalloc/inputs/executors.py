"""Run the parser over a source's files or a DataFrame, on Spark's executors.

The JVM only fetches bytes, so that every file system works and every file meets the same parser.
A small file arrives whole. A large one is streamed: text as its lines, and Parquet as columns.
"""

import codecs
import io
import itertools
import pickle
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.engine.arrow import map_in_arrow
from fairalloc.engine.rows import Rows
from fairalloc.engine.session import SPARK_ERRORS, load_files
from fairalloc.engine.threads import SparkThreads
from fairalloc.errors import InputError
from fairalloc.inputs.dataframes import select_roles
from fairalloc.inputs.files import File
from fairalloc.inputs.formats import detect
from fairalloc.inputs.formats.headers import Cells, Reading, row_too_long
from fairalloc.inputs.formats.parquet import open_parquet
from fairalloc.inputs.limits import MAX_DOCUMENT_BYTES, MAX_HELD_BYTES, MAX_ROW_CHARACTERS, MB
from fairalloc.inputs.parse import Parser, Parts, errors_in_file
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import SummingFilter, role_of
from fairalloc.inputs.stats import ReadStats, by_file
from fairalloc.settings.secrets import redact

_WHOLE_BYTES = 32 * MB
_SNIFF_BYTES = 1 << 16
_BATCH_ROWS = 100_000
_PLANNERS = 16
_STATS = "_stats"

_Batches = Iterable[pa.RecordBatch]


@dataclass(frozen=True)
class Scan:
    """A source's parsed `rows`, the stats of each file, and a `sample` of all its columns."""

    rows: Rows
    file_stats: list[ReadStats]
    cached: DataFrame | None = None
    sample: Cells = field(default_factory=dict)

    def release(self) -> None:
        """Free the cached frame behind the rows."""
        if self.cached is not None:
            self.cached.unpersist()


def scan(plan: Callable[[Parser], DataFrame], first: Parser) -> Scan:
    """Parse a source in one Spark job, or two if its values are found to need another reading.

    Raises
    ------
    InputError
        If a file can't be read, or is ambiguous.
    """
    request = first.request
    parser: Parser | None = first
    while parser is not None:
        cached = plan(parser).persist()
        try:
            file_stats = _collect_stats(cached, request)
            parser = parser.next_pass(file_stats)
        except BaseException:
            cached.unpersist()
            raise
        if parser is not None:
            cached.unpersist()
    return Scan(cached.where(F.col(_STATS).isNull()).drop(_STATS), file_stats, cached)


def _collect_stats(parsed: DataFrame, request: Request) -> list[ReadStats]:
    try:
        rows = parsed.select(_STATS).where(F.col(_STATS).isNotNull()).collect()
    except SPARK_ERRORS as error:
        _, found, rest = str(error).partition("[FAILED_READ_FILE")
        if not found:
            raise
        cause = rest.partition("] ")[2].splitlines()[0].partition(" SQLSTATE")[0]
        raise InputError(
            redact(f"{request.setting('path')}: {cause.strip()} It may be damaged or changing.")
        ) from None
    return by_file(pickle.loads(row[0]) for row in rows)


def plan_files(spark: SparkSession, files: list[File], parser: Parser) -> DataFrame:
    """Return the rows and stats of `files`."""

    def streamed(file: File) -> DataFrame | None:
        with errors_in_file(file.path):
            return _plan_large(spark, file, parser)

    large = [file for file in files if file.size > _WHOLE_BYTES]
    with SparkThreads(spark, _PLANNERS) as pool:
        planned = dict(zip(large, pool.map(streamed, large), strict=True))
    frames = [frame for frame in planned.values() if frame is not None]
    whole = [file for file in files if planned.get(file) is None]
    if whole:
        frames.append(_plan_whole(spark, whole, parser))
    while len(frames) > 1:  # a balanced tree, since Spark recurses over a plan
        frames = [reduce(DataFrame.union, frames[at : at + 8]) for at in range(0, len(frames), 8)]
    return frames[0]


def parsed(frame: DataFrame, parser: Parser, split: Callable[[_Batches], Parts]) -> DataFrame:
    """Return the rows and stats of the files into which `split` turns a task's batches."""
    kept = parser.row_filter
    schema = kept.summed if isinstance(kept, SummingFilter) else kept.schema
    schema = schema.append(pa.field(_STATS, pa.binary()))
    # A random stamp makes the plan unique, or Spark could reuse a cache of files that have changed.
    task = partial(_parse_files, uuid.uuid4(), parser, split, schema)
    return map_in_arrow(frame, task, schema)


def _parse_files(
    _stamp: uuid.UUID,
    parser: Parser,
    split: Callable[[_Batches], Parts],
    schema: pa.Schema,
    batches: _Batches,
) -> Iterator[pa.RecordBatch]:
    """Yield each file's rows and then its stats, which a retried task can't count twice."""
    for path, read in split(batches):
        stats, kept = ReadStats(), parser.row_filter
        parts = parser.parse(path, read, stats)
        for rows in kept.sum(parts) if isinstance(kept, SummingFilter) else parts:
            yield pa.record_batch([*rows.columns, pa.nulls(len(rows), pa.binary())], schema=schema)
        yield pa.RecordBatch.from_pylist([{_STATS: pickle.dumps(stats)}], schema)
        if stats.error is not None:
            return


def _plan_whole(spark: SparkSession, files: list[File], parser: Parser) -> DataFrame:
    settings = {
        "files.openCostInBytes": 1 << 16,
        "files.maxPartitionBytes": _WHOLE_BYTES,
        # The files are listed already: looking each up again is not worth a job with a task each.
        "sources.parallelPartitionDiscovery.threshold": 2000,
        "sources.parallelPartitionDiscovery.parallelism": 64,
    }
    frame = load_files(spark, [file.path for file in files], "binaryFile", settings)
    return parsed(frame.select("path", "content"), parser, _whole_files)


def _whole_files(batches: _Batches) -> Parts:
    for batch in batches:
        for path, content in zip(batch["path"], batch["content"], strict=True):
            yield path.as_py(), partial(detect.read_cells, io.BytesIO(content.as_py()))


def _plan_large(spark: SparkSession, file: File, parser: Parser) -> DataFrame | None:
    """Stream a large file, or return None if it has to be held whole."""
    with file.open(spark) as stream:
        head = stream.read(_SNIFF_BYTES)
    gzipped = head.startswith(detect.GZIP)
    if gzipped:
        if file.size <= MAX_HELD_BYTES:
            return None
        if not file.path.endswith(".gz"):
            raise InputError(detect.TOO_LARGE_TO_HOLD)
        try:
            head = zlib.decompressobj(wbits=31).decompress(head, _SNIFF_BYTES)
        except zlib.error:
            raise InputError("its gzip data is damaged. Export it again.") from None
    found = detect.format_of(head)
    if found == "text":
        return _plan_lines(spark, file, parser, head, gzipped)
    if found == "parquet" and not gzipped:
        return _plan_columns(spark, file, parser)
    if found == "document" and file.size > MAX_DOCUMENT_BYTES:
        raise InputError(detect.DOCUMENT_TOO_LARGE)
    if file.size > MAX_HELD_BYTES:
        raise InputError(detect.TOO_LARGE_TO_HOLD)
    return None


def _plan_lines(
    spark: SparkSession, file: File, parser: Parser, head: bytes, gzipped: bool
) -> DataFrame:
    # One task reads the file in order, because a split could fall inside quotes.
    settings = {"files.maxPartitionBytes": file.size + 1, "files.openCostInBytes": file.size + 1}
    separator = "\r" if b"\r" in head and b"\n" not in head else "\n"
    options = {"lineSep": separator}
    if not gzipped:  # Hadoop drops a longer line, which then shows in the count of bytes
        options["mapreduce.input.linerecordreader.line.maxlength"] = str(4 * MAX_ROW_CHARACTERS)
    frame = load_files(spark, [file.path], "text", settings, **options)
    # Spark doesn't decode lines, so joining them again restores the bytes in any encoding.
    lines = frame.select(F.concat(F.col("value").cast("binary"), F.lit(separator.encode())))
    return parsed(lines, parser, partial(_streamed_text, file, 0 if gzipped else file.size))


def _streamed_text(file: File, size: int, batches: _Batches) -> Parts:
    yield file.path, partial(detect.read_cells, _Stream(_joined(batches, size)))


def _joined(batches: _Batches, size: int) -> Iterator[bytes]:
    count, last = 0, b""
    for batch in batches:
        lines = batch.column(0).cast(pa.large_binary())
        whole = pa.LargeListArray.from_arrays([0, len(lines)], lines)
        block = pc.binary_join(whole, pa.scalar(b"", pa.large_binary()))[0].as_py()
        count += len(block)
        yield last + block[:-1]
        last = block[-1:]
    if count < size - len(codecs.BOM_UTF8):
        raise row_too_long()
    # The last separator may be ours. In UTF-16 it is the file's only if it completes a character.
    if count % 2 == 0:
        yield last


class _Stream(io.RawIOBase):
    """Presents blocks of bytes as a file."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)
        self._block = io.BytesIO()

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if count := self._block.readinto(buffer):
            return count
        self._block = io.BytesIO(next(self._blocks, b""))
        return self._block.readinto(buffer)


def _plan_columns(spark: SparkSession, file: File, parser: Parser) -> DataFrame:
    with file.open(spark) as stream:
        schema = open_parquet(stream).schema_arrow
    frame = load_files(spark, [file.path], "parquet", {"legacy.parquet.nanosAsLong": "true"})
    rows, stats = select_roles(frame, parser.request, file.path, schema)
    return plan_cells(rows, [stats], parser)


def plan_cells(rows: DataFrame, file_stats: list[ReadStats], parser: Parser) -> DataFrame:
    """Return the rows and stats of a frame that has a column for each role.

    With several `file_stats`, each partition must be sorted by a column ``_path``.
    """
    return parsed(rows, parser, partial(_split_by_path, _layouts(file_stats)))


def scan_cells(rows: Rows, file_stats: list[ReadStats], parser: Parser) -> Scan:
    """Parse rows that have a column for each role, and their ``_path`` and ``_line``."""
    if isinstance(rows, DataFrame):
        ordered = rows.sortWithinPartitions("_path", "_line")
        return scan(partial(plan_cells, ordered, file_stats), parser)
    batches = rows.sort_by([("_path", "ascending"), ("_line", "ascending")]).to_batches()
    return Scan(*parser.parse_all(partial(_split_by_path, _layouts(file_stats), batches)))


def _layouts(file_stats: list[ReadStats]) -> dict[str, tuple[dict[str, str], str, bool]]:
    return {s.path: (s.columns, s.row_word, s.evidence.point_presumed) for s in file_stats}


def _split_by_path(known: dict[str, tuple[dict[str, str], str, bool]], batches: _Batches) -> Parts:
    def runs() -> Iterator[tuple[str, pa.RecordBatch]]:
        for batch in batches:
            if len(known) == 1:
                yield next(iter(known)), batch
                continue
            encoded = pc.run_end_encode(batch["_path"])
            ends = itertools.pairwise([0, *encoded.run_ends.to_pylist()])
            for path, (start, end) in zip(encoded.values.to_pylist(), ends, strict=True):
                yield path, batch[start:end]

    def read(parts: Iterator[pa.RecordBatch], reading: Reading) -> Iterator[Cells]:
        stats = reading.stats
        stats.columns, stats.row_word, stats.evidence.point_presumed = known[stats.path]
        for first in parts:
            group = [first, *itertools.islice(parts, _BATCH_ROWS // max(len(first), 1))]
            table, reading.header = pa.Table.from_batches(group), first.schema.names
            cells = {role_of(label): table[label].combine_chunks() for label in reading.header}
            lines = cells.pop("_line", None)
            reading.lines = None if lines is None or lines.null_count else lines.to_numpy()
            yield cells

    for path, run in itertools.groupby(runs(), lambda pair: pair[0]):
        yield path, partial(read, (batch for _, batch in run))
