"""Read tables in this process, without Spark, through the same parser as the job."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.files import local_files
from fairalloc.inputs.formats.detect import read_cells
from fairalloc.inputs.formats.reading import Cells, Reading
from fairalloc.inputs.parse import Parser, Rules, naming, start_reading
from fairalloc.inputs.report import Report, total
from fairalloc.inputs.roles import Kind, Request, Role
from fairalloc.inputs.rules import StrictRules
from fairalloc.inputs.values.cells import Parsed
from fairalloc.inputs.values.conventions import Evidence
from fairalloc.inputs.values.numbers import parse_numbers, parse_vectors
from fairalloc.settings.inputs import Source

# By path, a way to open each file as a binary stream.
Openers: TypeAlias = Mapping[str, Callable[[], Any]]

_SAMPLE_ROWS = 1000


def read_local_table(source: Source, roles: Sequence[Role], section: str = "") -> pd.DataFrame:
    """Read a local file, folder or glob into one column for each role.

    Parameters
    ----------
    source
        The path, and the options that settle ambiguities.
    roles
        What to read. An optional role's column is null where absent or blank.
    section
        The section of the config that messages name. If empty they name flags: those of
        `add_format_arguments`, and ``--ROLE-column``.

    Raises
    ------
    InputError
        If a row is malformed, a value is unreadable, not finite or missing, or there are no rows.
    """
    request = Request(section, source, tuple(roles))
    table, report = parse_files(local_files(request), request, StrictRules(request.roles))
    report.require_rows(request)
    return table.to_pandas()


def local_columns(source: Source, section: str = "") -> dict[str, Kind]:
    """Return the names of a local table's columns, as `column_kinds` does."""
    request = Request(section, source)
    return column_kinds(local_files(request), request)


def _cells(opener: Callable[[], Any], reading: Reading) -> Iterator[Cells]:
    with opener() as stream:
        yield from read_cells(stream, reading)


def parse_each(files: Openers, parser: Parser, reports: list[Report]) -> Iterator[pa.RecordBatch]:
    """Yield the rows of one file after another, and add a report on each to `reports`."""
    for path, opener in files.items():
        reports.append(Report())
        yield from parser.parse(path, partial(_cells, opener), reports[-1])
        if reports[-1].error is not None:
            return


def parse_files(files: Openers, request: Request, rules: Rules) -> tuple[pa.Table, Report]:
    """Return the rows that `rules` keep of all `files`, and the sum of their reports."""
    parser: Parser | None = Parser(request, rules, {})
    while parser is not None:
        reports: list[Report] = []
        batches = list(parse_each(files, parser, reports))
        parser = parser.review(reports)
    return pa.Table.from_batches(batches, rules.schema), total(reports)


def first_rows(files: Openers, request: Request) -> dict[str, pa.Array]:
    """Return the first cells of every named column, in the first file that has rows.

    The request's roles only help to find the header.
    """
    sample: dict[str, pa.Array] = {}
    for path, opener in files.items():
        with naming(path):
            reading = start_reading(request, path, Report())
            next(_cells(opener, reading), None)
            names = dict.fromkeys(name for name in reading.header if name.strip())
            roles = tuple(Role(name, "text", name) for name in names)
            reading = Reading(Request(request.section, request.source, roles), Report())
            cells = next(_cells(opener, reading), {})
        empty = pa.array([], pa.string())
        sample = {name.strip(): cells.get(name, empty)[:_SAMPLE_ROWS] for name in names} or sample
        if any(map(len, sample.values())):
            break
    return sample


def column_kinds(files: Openers, request: Request) -> dict[str, Kind]:
    """Return each column's name in order, with "number", "vector" or "text" by its first cells."""
    return {
        name: _kind(cells, request.source) for name, cells in first_rows(files, request).items()
    }


def _kind(cells: pa.Array, source: Source) -> Kind:
    with contextlib.suppress(InputError):
        if not hasattr(cells.type, "value_type") and mostly_read(
            parse_numbers(cells, source.decimal, Evidence())
        ):
            return "number"
        if mostly_read(parse_vectors(cells)):
            return "vector"
    return "text"


def mostly_read(parsed: Parsed) -> bool:
    """Tell whether more cells gave a value than were unreadable."""
    return len(parsed.values) - parsed.values.null_count > parsed.unreadable.sum()
