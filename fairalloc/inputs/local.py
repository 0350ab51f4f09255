"""Read tables in this process, without Spark, through the same parser as the job."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from fairalloc.inputs.files import Openers
from fairalloc.inputs.formats.detect import read_cells
from fairalloc.inputs.formats.headers import Cells, Reading, Sampling
from fairalloc.inputs.parse import Parser, Parts, errors_in_file
from fairalloc.inputs.partitions import folder_values
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import RowFilter
from fairalloc.inputs.stats import ReadStats, total

SAMPLE_ROWS = 1000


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
