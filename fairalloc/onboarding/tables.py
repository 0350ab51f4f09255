"""Find the tables that a path holds, and sample them."""

import contextlib
import io
import os
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from fairalloc.engine.arrow import to_arrow
from fairalloc.engine.rows import collect
from fairalloc.engine.session import spark_session
from fairalloc.errors import InputError
from fairalloc.inputs import statuses
from fairalloc.inputs.dataframes import arrow_schema
from fairalloc.inputs.files import Openers, escape_glob, openers
from fairalloc.inputs.formats.headers import Cells, Reading
from fairalloc.inputs.local import read_head
from fairalloc.inputs.roles import Kind, Request, Role, parents, plain_name, roles_of, shorten
from fairalloc.inputs.sources import SAMPLE_LIMIT, Sample, open_frame
from fairalloc.inputs.unused import ids_in
from fairalloc.inputs.values.cells import as_text
from fairalloc.inputs.values.numbers import holds_numbers
from fairalloc.onboarding import names
from fairalloc.onboarding.values import cells_of, holds_times
from fairalloc.settings.inputs import PurchaseColumns, Source

_SAMPLE_CELLS = 20_000_000
_SAMPLE_COLUMNS = 500
_FRAME_ROWS = 200_000
_SERIES = 40
# What changes between the files of one series: dates, counters and the ids of Spark's parts.
_CHANGING = re.compile(r"[0-9a-f]{8}-[0-9a-f-]{27}|(?<==)[^/]+|\d[\d_-]*")
_CLICK_FILE = re.compile(r"(?<![a-z])(?:click|(?:page|product|item)?view|impression)s?(?![a-z])")


@dataclass(frozen=True, eq=False)
class Table:
    """Files with the same columns. `source` names just them."""

    source: Source
    files: Openers

    @property
    def request(self) -> Request:
        """A request whose roles help to find the header."""
        return Request("", self.source, roles_of(PurchaseColumns(), ()))

    @property
    def settings(self) -> dict[str, Any]:
        """Where it is, as a section of the settings."""
        return self.source.model_dump(exclude_defaults=True)

    @property
    def holds_clicks(self) -> bool:
        """Whether it is named like a log of clicks."""
        return _CLICK_FILE.search(self.source.stem.lower()) is not None

    @property
    def holds_returns(self) -> bool:
        """Whether it is named for what follows a sale."""
        return re.search("return|refund|cancel|review", self.source.stem.lower()) is not None

    def describe(self) -> str:
        """Name it for a message."""
        sheet = f"the sheet {shorten(self.source.sheet)} of " if self.source.sheet else ""
        return sheet + self.request.describe()

    @cached_property
    def first_file(self) -> tuple[Cells, Reading]:
        return read_head(dict(reversed(self.files.items())), self.request)

    @property
    def head(self) -> Cells:
        """The first cells of every column, in the newest file that has rows."""
        return self.first_file[0]

    @property
    def arrays(self) -> set[str]:
        """The names of its arrays of objects."""
        return self.first_file[1].arrays

    def texts(self, column: str) -> list[str]:
        """Return the first cells of a column as text, or none if its type has no text."""
        with contextlib.suppress(InputError):
            return as_text(self.head[column]).to_pylist()
        return []

    def _likely_product(self) -> str | None:
        """Return a column that is named for the product, or else one in the widest array."""
        inside = ([n for n in self.head if array in parents(n)] for array in sorted(self.arrays))
        widest: list[str] = max(inside, key=len, default=[])
        options = names.ranked("product", self.head) + sorted(widest, key=lambda n: n.count("."))
        return next((name for name in options if any(self.texts(name))), None)

    @cached_property
    def sample(self) -> tuple[pd.DataFrame, pd.Series]:
        """Some rows as text, and the number of their file. The product's arrays become rows."""
        product = self._likely_product()
        others = self.arrays.difference(parents(product or ""))
        columns = [name for name in self.head if others.isdisjoint(parents(name))][:_SAMPLE_COLUMNS]
        roles = tuple(
            Role("product", "id", name)
            if name == product and self.arrays.intersection(parents(name))
            else Role(f"column:{name}", self._kind(name), None, True, plain_name(name), "init")
            for name in columns
        )
        limit = min(SAMPLE_LIMIT, _SAMPLE_CELLS // max(len(roles), 1))
        table = collect(Sample(Request("", self.source, roles), self.files, limit).unparsed().rows)
        if not table:
            raise InputError(f"{self.describe()} holds no data rows.")
        cells = table.select(range(len(roles))).rename_columns(columns)
        files = table["_path"].combine_chunks().dictionary_encode().indices.to_pandas()
        return cells.to_pandas(types_mapper=pd.ArrowDtype), files

    @property
    def rows(self) -> pd.DataFrame:
        """The rows of the sample."""
        return self.sample[0]

    @cached_property
    def ids(self) -> dict[str, set[str]]:
        """The distinct values of each column that is no long text."""
        short = (name for name in self.rows if max(map(len, self.texts(name)), default=0) < 300)
        return {name: ids_in(cells_of(self.rows[name])) for name in short}

    def _kind(self, column: str) -> Kind:
        """Typed fractions are read as numbers, so that their point stays a decimal one."""
        kind = self.head[column].type
        typed = pa.types.is_floating(kind) or pa.types.is_decimal(kind)
        fractions = typed and any(re.search(r"\.\d*[1-9]\d*$", text) for text in self.texts(column))
        return "number" if fractions or names.is_amount(column) else "code" if typed else "text"


def find_tables(source: Source) -> list[Table]:
    """Return the one table that `source` names, or its sheets, or the tables in its folder."""
    if not source.path or _names_a_table(source.path):
        return [_from_spark_table(source)]
    files = openers(Request("", source))
    whole = Table(source, files)
    if len(files) == 1:
        sheets = (source.model_copy(update={"sheet": one}) for one in whole.first_file[1].sheets)
        return tables if len(tables := [Table(one, files) for one in sheets]) > 1 else [whole]
    root = os.path.commonpath(map(_slashless, files))
    series: dict[str, Openers] = defaultdict(dict)
    for path, opener in files.items():
        below = _slashless(path)[len(root) + 1 :]
        series["*".join(map(escape_glob, _CHANGING.split(below)))][path] = opener
    folder = source.path.rstrip("/")
    if len(series) > _SERIES:
        return [whole]
    kinds: dict[tuple[object, ...], list[str]] = defaultdict(list)
    for pattern, members in series.items():
        one = Table(source.model_copy(update={"path": pattern}), members)
        if any(map(len, one.head.values())):
            kinds[one.holds_clicks, *_signature(one)].append(pattern)
    # A glob already says which files are meant.
    if len(kinds) < 2 or re.search(r"[*?]", folder):
        return [whole]
    # The files may all lie in one subfolder.
    inner = f"{root}/".rpartition(f"/{os.path.basename(os.path.abspath(folder))}/")[2]
    inner = f"/{inner}".removesuffix("/")
    tables = []
    for patterns in kinds.values():
        members = {path: opener for one in patterns for path, opener in series[one].items()}
        subfolders = {one.partition("/")[0] for one in patterns}
        others = {one.partition("/")[0] for one in series if one not in patterns}
        if len(members) == 1:
            path = f"{folder}{inner}/{_slashless(next(iter(members)))[len(root) + 1 :]}"
        else:
            globs = sorted(patterns if subfolders & others else subfolders)
            choice = globs[0] if len(globs) == 1 else "{" + ",".join(globs) + "}"
            path = f"{escape_glob(folder + inner)}/{choice}"
        part = source.model_copy(update={"path": path})
        tables.append(Table(part, dict(sorted(members.items()))))
    return tables


def _slashless(path: str) -> str:
    return path.replace("://", ":/")


def _signature(table: Table) -> tuple[object, ...]:
    """Return what the files of one table share. All logs are one, whatever their other columns."""
    if _first_row_is_data(table):
        return (len(table.head),)
    if all(names.ranked(role, table.head, sure=True) for role in ("reseller", "product", "time")):
        return ()
    return tuple(sorted(map(plain_name, table.head)))


def _names_a_table(path: str) -> bool:
    named = re.fullmatch(r"[A-Za-z_]\w*(?:\.\w+){1,3}", path) and not os.path.lexists(path)
    return bool(named) and not re.search(
        r"(?i)\.(csv|tsv|txt|jsonl?|ndjson|parquet|xlsx?|gz)$", path
    )


def _from_spark_table(source: Source) -> Table:
    """Sample a table of Spark's, and present the rows as a Parquet file in memory."""
    source = Source(table=source.table or source.path)
    with spark_session() as spark:
        frame = open_frame(spark, Request("", source))
        usable = [field.name for field in arrow_schema(frame) if field.type != pa.null()]
        rows = to_arrow(frame.drop(*set(frame.columns).difference(usable)).limit(_FRAME_ROWS))
    data = io.BytesIO()
    pq.write_table(rows, data)
    return Table(source, {str(source.table): lambda: io.BytesIO(data.getvalue())})


def _first_row_is_data(table: Table) -> bool:
    if names.ranked("product", table.head, sure=True):
        return False
    figures = [pa.array([name]) for name in table.head if re.search(r"\d", name)]
    return any(holds_numbers(cell) or holds_times(cell) for cell in figures)


def with_header(table: Table) -> Table:
    """If the table has no header, give it one, guessed from its values."""
    if table.source.table or not _first_row_is_data(table):
        return table
    header = [f"column_{at + 1}" for at in range(len(table.first_file[1].header))]
    table = replace(table, source=table.source.model_copy(update={"header": header}))
    ids, given = ["reseller", "product"], []
    for column in header:
        texts, name = set(table.texts(column)) - {""}, column
        if texts and all(statuses.meaning("", text) for text in texts):
            name = "action"
        elif holds_times(table.head[column], unnamed=True):
            name = "time"
        elif any(re.fullmatch(r"\d+[.,](?:[1-9]|\d\d)", text) for text in texts):
            name = "price"
        elif texts and ids:
            name = ids.pop(0)
        given.append(column if name in given else name)
    return replace(table, source=table.source.model_copy(update={"header": given}))
