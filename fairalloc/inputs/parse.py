"""From one file to batches of parsed rows and its stats."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.partitions import day_in_path, folder_values
from fairalloc.inputs.profile import count_values
from fairalloc.inputs.roles import Request, display_path
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.row_filters import RowFilter, choose_rows, drop_headers_and_totals
from fairalloc.inputs.stats import UNDATED, ReadStats
from fairalloc.inputs.values.conventions import resolve_conventions
from fairalloc.inputs.values.times import DAY, count_days

# Each file, or part of one, by its path and with a way to read it.
Parts = Iterable[tuple[str, Callable[[Reading], Iterator[Cells]]]]


@dataclass(frozen=True)
class Parser:
    """Reads the files of one source.

    Attributes
    ----------
    steps
        What is done to the rows before their values are parsed.
    corrections
        By path, the settings that `resolve_conventions` found.
    """

    request: Request
    row_filter: RowFilter
    steps: tuple[Callable[[Batch], None], ...] = (drop_headers_and_totals, choose_rows)
    corrections: Mapping[str, dict[str, str]] = field(default_factory=dict)

    def parse(
        self, path: str, read: Callable[[Reading], Iterator[Cells]], stats: ReadStats
    ) -> Iterator[pa.RecordBatch]:
        """Yield the rows kept of the cells from `read`. `stats` gets counts or an error."""
        stats.path = path
        source = self.request.source.model_copy(update=self.corrections.get(path, {}))
        reading = start_reading(replace(self.request, source=source), path, stats)
        day = day_in_path(path) or UNDATED
        try:
            for batch in _batches(read(reading), reading):
                for step in self.steps:
                    step(batch)
                columns = self.row_filter.apply(batch)
                if batch.values:
                    count_values(batch)
                day = _count_broken(batch, reading, day)
                yield pa.record_batch(columns, schema=self.row_filter.schema).filter(batch.kept)
            for counts in stats.dated, stats.broken:
                counts[day] += len(reading.malformed)
            if not reading.header:
                stats.adjusted["empty_files"] = 1
        except InputError as error:
            stats.error = str(error)

    def parse_all(
        self, parts: Callable[[], Parts], limit: float = math.inf
    ) -> tuple[pa.Table, list[ReadStats]]:
        """Parse files in this process, and stop after the batch that passes `limit` rows."""
        batches, file_stats, rows = list[pa.RecordBatch](), list[ReadStats](), 0
        for path, read in parts():
            file_stats.append(stats := ReadStats())
            for batch in self.parse(path, read, stats):
                batches.append(batch)
                if rows + stats.rows_read > limit:
                    break
            if (rows := rows + stats.rows_read) > limit or stats.error is not None:
                break
        if (corrected := self.next_pass(file_stats)) is not None:
            return corrected.parse_all(parts, limit)
        return pa.Table.from_batches(batches, self.row_filter.schema), file_stats

    def next_pass(self, file_stats: Sequence[ReadStats]) -> "Parser | None":
        """Raise what went wrong in any file, and return a parser if they must be read again."""
        for stats in file_stats:
            if stats.error is not None:
                raise InputError(f"{display_path(stats.path)}: {stats.error}")
        corrections = resolve_conventions(
            self.request, [(stats.path, stats.evidence) for stats in file_stats]
        )
        return replace(self, corrections=corrections) if corrections else None


def start_reading(request: Request, path: str, stats: ReadStats) -> Reading:
    """Begin on a file, with the roles that its folders' names supply."""
    values = folder_values(path)
    names = list(values)
    supplied = {role: values[names[at]] for role, at in request.match(names).items()}
    return Reading(request, stats, supplied)


@contextlib.contextmanager
def errors_in_file(path: str) -> Iterator[None]:
    """Start the message of any `InputError` with the file's path."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{display_path(path)}: {error}") from None


def _batches(parts: Iterator[Cells], reading: Reading) -> Iterator[Batch]:
    """Look one part ahead, to mark the last batch."""
    held = None
    for cells in parts:
        if cells and len(next(iter(cells.values()))):
            batch = Batch(cells, reading)
            if held is not None:
                yield held
            held = batch
    if held is not None:
        held.last = True
        yield held


def _count_broken(batch: Batch, reading: Reading, day: int) -> int:
    """Count the rows and the unreadable ones by day, and return the day reached.

    A row without a time belongs to the day of the row above it, or else to `day`.
    """
    if "time" not in batch.values:
        reading.malformed = []
        return day
    seconds = batch["time"].fill_null(-DAY).to_numpy()
    timed = seconds >= 0
    nearest = np.maximum.accumulate(np.where(timed, np.arange(batch.size), timed.argmax()))
    days = seconds[nearest] // DAY if timed.any() else np.full(batch.size, day)
    batch.stats.dated.update(count_days(days))
    batch.stats.broken.update(count_days(days[batch.broken]))
    if reading.malformed and batch.lines is not None:
        above = np.searchsorted(batch.lines, [n for n in reading.malformed if n <= batch.lines[-1]])
        reading.malformed = [n for n in reading.malformed if n > batch.lines[-1]]
        for counts in batch.stats.dated, batch.stats.broken:
            counts.update(count_days(days[(above - 1).clip(0)]))
    return int(days[-1])
