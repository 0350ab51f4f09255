"""Where a section's rows come from: files, a table, a query, a DataFrame, or a sample of files."""

import contextlib
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from fairalloc.engine.arrow import to_arrow
from fairalloc.engine.session import SPARK_ERRORS
from fairalloc.errors import FairallocError, InputError
from fairalloc.inputs.dataframes import arrow_schema, select_roles
from fairalloc.inputs.executors import Scan, plan_cells, plan_files, scan
from fairalloc.inputs.files import File, Openers, list_files, opened, openers
from fairalloc.inputs.formats.headers import Cells, Sampling
from fairalloc.inputs.formats.nested import Columns
from fairalloc.inputs.local import SAMPLE_ROWS, file_parts, first_rows
from fairalloc.inputs.parse import Parser, errors_in_file
from fairalloc.inputs.partitions import day_in_path, day_ranges
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import TextFilter, drop_headers_and_totals
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.inputs.window import today
from fairalloc.settings.secrets import redact

SAMPLE_LIMIT, SAMPLE_FILES = 2_000_000, 1000
_FRESH_DAYS = 7


@dataclass(frozen=True, eq=False)
class Origin(ABC):
    """The rows of one section. The methods that are not abstract suit one that knows no dates."""

    request: Request

    @abstractmethod
    def sample(self) -> Cells:
        """Return the first cells of every column."""

    @abstractmethod
    def scan(self, parser: Parser) -> Scan:
        """Return the parser's rows and stats."""

    @abstractmethod
    def open(self, request: Request) -> "Origin":
        """Find another table, to be read in the same place."""

    def unparsed(self) -> Scan:
        """Return a column for each role, to be joined. Files may differ in type, so it is text."""
        texts = TextFilter(self.request.roles)
        return self.scan(Parser(self.request, texts, (drop_headers_and_totals,)))

    def newest_day(self) -> int | None:
        """Guess the last day with rows, without reading them."""
        return None

    def since(self, day: int, also: Sequence[range] = ()) -> "Origin":
        """Leave out what holds no day from `day` on, nor of `also`. Return itself if nothing."""
        return self

    def stats(self) -> ReadStats:
        """Count the files that are never opened."""
        return ReadStats()


def _first_and_last(files: Openers, request: Request) -> Cells:
    sample: Cells = {}
    for some in [list(files.items())[:50], list(files.items())[:-51:-1]][: len(files)]:
        with contextlib.suppress(InputError):  # reading them all then says what is wrong
            sample |= first_rows(dict(some), request)
    return sample


@dataclass(frozen=True, eq=False)
class Sample(Origin):
    """About `limit` rows of files, read without Spark. The files are spread out, newest first."""

    files: Openers
    limit: int = SAMPLE_LIMIT

    def sample(self) -> Cells:
        return _first_and_last(self.files, self.request)

    def scan(self, parser: Parser) -> Scan:
        files = dict(list(self.files.items())[:: -1 - len(self.files) // SAMPLE_FILES])
        return Scan(*parser.parse_all(partial(file_parts, files), self.limit))

    def open(self, request: Request) -> Origin:
        return Sample(request, openers(request))


@dataclass(frozen=True, eq=False)
class _OnSpark(Origin):
    spark: SparkSession

    @abstractmethod
    def plan(self, parser: Parser) -> DataFrame:
        """Return a frame of the parser's rows and stats."""

    def scan(self, parser: Parser) -> Scan:
        return scan(self.plan, parser)

    def open(self, request: Request) -> Origin:
        return open_origin(self.spark, request)


@dataclass(frozen=True, eq=False)
class Files(_OnSpark):
    """The files that a section names, without `skipped` ones from before the window."""

    files: list[File]
    skipped: int = 0

    def sample(self) -> Cells:
        return _first_and_last(opened(self.files, self.spark), self.request)

    def plan(self, parser: Parser) -> DataFrame:
        return plan_files(self.spark, self.files, parser)

    def newest_day(self) -> int | None:
        days = (day_in_path(file.path) for file in self.files)
        return max((day for day in days if day is not None and day <= today()), default=None)

    def since(self, day: int, also: Sequence[range] = ()) -> "Files":
        ranges = day_ranges(file.path for file in self.files)

        def wanted(first: int, last: int) -> bool:
            # A day to spare, as the files' days may be those of another time zone.
            return last >= day or any(last >= one.start and first <= one.stop for one in also)

        kept = [file for file in self.files if wanted(*ranges.get(file.path, (day, day)))]
        skipped = len(self.files) - len(kept)
        return replace(self, files=kept, skipped=skipped) if skipped else self

    def stats(self) -> ReadStats:
        stats = ReadStats()
        empty = sum(not file.size for file in self.files)
        stats.adjusted.update(empty_files=empty, files_before_window=self.skipped)
        return stats


@dataclass(frozen=True, eq=False)
class Frame(_OnSpark):
    """A section's rows as Spark has them."""

    frame: DataFrame

    def sample(self) -> Cells:
        schema = arrow_schema(self.frame)
        columns = Columns(schema, Sampling(self.request, ReadStats()))
        plain = self.frame.toDF(*map(str, range(len(schema))))
        wanted = [F.lit("") if schema.types[k] == pa.null() else str(k) for k in columns.stored]
        table = to_arrow(plain.select(wanted).limit(SAMPLE_ROWS))
        return columns.cells({k: table[at].combine_chunks() for at, k in enumerate(columns.stored)})

    def plan(self, parser: Parser) -> DataFrame:
        name, schema = self.request.describe(), arrow_schema(self.frame)
        with errors_in_file(name):
            rows, stats = select_roles(self.frame, parser.request, name, schema)
        return plan_cells(rows, [stats], parser)

    def _time(self) -> Column | None:
        """Return the column of times, if it is typed."""
        names, roles = self.frame.columns, {role.name: role for role in self.request.roles}
        at = self.request.match(names).get("time")
        # An unnamed time may be a look-up's.
        if at is None or names.count(names[at]) > 1:
            return None
        if self.request.source.join and roles["time"].column is None:
            return None
        typed = self.frame.dtypes[at][1] in ("date", "timestamp", "timestamp_ntz")
        return F.col("`{}`".format(names[at].replace("`", "``"))) if typed else None

    def newest_day(self) -> int | None:
        if (time := self._time()) is None:
            return None
        past = self.frame.where(time < F.lit(date_of(today() + 1)))
        # A table that is kept up to date shows its last day without its older partitions.
        for rows in past.where(time >= F.lit(date_of(today() - _FRESH_DAYS))), past:
            if newest := rows.agg(F.max(time).cast("date")).collect()[0][0]:
                return day_number(newest)
        return None

    def since(self, day: int, also: Sequence[range] = ()) -> "Frame":
        if (time := self._time()) is None:
            return self
        recent = (time >= F.lit(date_of(max(day - 1, 0)))) | time.isNull()
        for days in also:
            recent |= time.between(date_of(max(days.start - 1, 0)), date_of(max(days.stop + 1, 0)))
        return replace(self, frame=self.frame.where(recent))


def open_origin(
    spark: SparkSession, request: Request, frame: DataFrame | None = None
) -> Files | Frame:
    """Find what the request's source names, unless the caller has given it as `frame`."""
    if frame is None and request.source.path:
        return Files(request, spark, list_files(spark, request))
    frame = open_frame(spark, request) if frame is None else frame
    if frame.isStreaming:
        raise InputError(f"{request.describe()} is a stream. Give a table as it stands.")
    return Frame(request, spark, frame)


def open_frame(spark: SparkSession, request: Request) -> DataFrame:
    """Return the table or the query that the request's source names."""
    table, query = request.source.table, str(request.source.sql).strip().rstrip(";")
    try:
        # As a subquery, it can't be a command.
        frame = spark.table(table) if table else spark.sql(f"SELECT * FROM (\n{query}\n)")
        frame.schema  # noqa: B018
        if table and (snapshot := _snapshot(spark, table)):
            frame = spark.sql(f"SELECT * FROM {table} VERSION AS OF {snapshot}")
    except SPARK_ERRORS as error:
        cause = str(getattr(error, "java_exception", error)).strip().splitlines()[0]
        mendable = isinstance(error, AnalysisException) and "CONNECTION" not in cause
        raise (InputError if mendable else FairallocError)(
            redact(f"{request.describe()} can't be read: {cause.partition(' SQLSTATE')[0]}")
        ) from None
    return frame


def _snapshot(spark: SparkSession, table: str) -> str | None:
    """Return an Iceberg table's current snapshot, as each scan would else take the newest."""
    if not re.search(r"\.`?(?:branch|tag|snapshot_id|at_timestamp)_[^.]*$", table):
        with contextlib.suppress(AnalysisException):  # a temporary view has no properties
            properties = spark.sql(f"SHOW TBLPROPERTIES {table}").collect()
            found = {row[0]: row[1] for row in properties}.get("current-snapshot-id", "")
            return found if found.isdecimal() else None
    return None
