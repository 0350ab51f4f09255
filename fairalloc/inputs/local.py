"""Read tables in this process, without Spark, through the same parser as the job."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.files import Openers, openers
from fairalloc.inputs.formats.detect import read_cells
from fairalloc.inputs.formats.headers import Cells, Reading, Sampling
from fairalloc.inputs.parse import Parser, Parts, errors_in_file
from fairalloc.inputs.partitions import folder_values
from fairalloc.inputs.roles import Kind, Request, Role
from fairalloc.inputs.row_filters import RowFilter, StrictFilter
from fairalloc.inputs.stats import ReadStats, total
from fairalloc.inputs.values.numbers import holds_numbers, parse_vectors
from fairalloc.settings.inputs import Source

SAMPLE_ROWS = 1000


def read_local_table(source: Source, roles: Sequence[Role]) -> pd.DataFrame:
    """Read a local file, folder or glob into one column for each role. No row may be bad."""
    request = Request("", source, tuple(roles))
    table, stats = parse_files(openers(request), request, StrictFilter(request.roles))
    stats.refuse_malformed()
    stats.require_rows(request)
    return table.to_pandas()


def file_cells(opener: Callable[[], Any], reading: Reading) -> Iterator[Cells]:
    """Yield the requested cells of one file."""
    with opener() as stream:
        yield from read_cells(stream, reading)


def file_parts(files: Openers) -> Parts:
    """Return a way to read each of `files`."""
    return [(path, partial(file_cells, opener)) for path, opener in files.items()]


def parse_files(
    files: Openers, request: Request, row_filter: RowFilter
) -> tuple[pa.Table, ReadStats]:
    """Return the rows that `row_filter` keeps of all `files`, and the sum of their stats."""
    table, file_stats = Parser(request, row_filter).parse_all(partial(file_parts, files))
    return table, total(file_stats)


def first_rows(files: Openers, request: Request) -> Cells:
    """Return the first cells of every named column, in the first file that has rows."""
    return read_head(files, request)[0]


def read_head(files: Openers, request: Request) -> tuple[Cells, Reading]:
    """Return those cells and their file's layout. The request's roles only find the header."""
    sample: Cells = {}
    reading, empty = Sampling(request, ReadStats()), pa.array([], pa.string())
    for path, opener in files.items():
        reading = Sampling(request, ReadStats())
        with errors_in_file(path):
            cells = next(file_cells(opener, reading), {})
        sample = {name: cells.get(name, empty)[:SAMPLE_ROWS] for name in reading.kinds()} or sample
        if rows := max(map(len, sample.values()), default=0):
            folders = folder_values(path).items()
            sample |= {key: pa.repeat(value, rows) for key, value in folders if key not in sample}
            break
    return sample, reading


def column_kinds(files: Openers, request: Request) -> dict[str, Kind]:
    """Return each column's name in order, with "number", "vector" or "text" by its first cells."""
    folders = {name for path in files for name in folder_values(path)}
    sample = first_rows(files, request)
    return {name: _kind(sample[name], request.source) for name in sample if name not in folders}


def _kind(cells: pa.Array, source: Source) -> Kind:
    if holds_numbers(cells, source.decimal):
        return "number"
    with contextlib.suppress(InputError):
        return "vector" if parse_vectors(cells).mostly_read else "text"
    return "text"
