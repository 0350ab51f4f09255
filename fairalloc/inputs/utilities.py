"""Read the file that ``fairalloc solve`` is given: a table of pairs, or else a matrix."""

import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.files import openers
from fairalloc.inputs.formats.headers import TOTAL, Reading, typed_cells
from fairalloc.inputs.limits import MAX_MATRIX_CELLS
from fairalloc.inputs.local import file_cells, parse_files
from fairalloc.inputs.parse import errors_in_file, start_reading
from fairalloc.inputs.roles import Kind, Request, Role, plain_name, shorten
from fairalloc.inputs.row_filters import StrictFilter
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.conventions import Evidence, resolve_conventions
from fairalloc.inputs.values.labels import parse_ids
from fairalloc.inputs.values.numbers import parse_numbers
from fairalloc.settings.inputs import Source

_ID_HEADING = re.compile(
    r"(?:reseller|user|customer|buyer|row)s?(?:id)?(?:product.*|item.*)?|id|index|unnamed0|"
)


def read_utilities(
    source: Source, columns: Mapping[str, str | None], header: bool | None, row_ids: bool | None
) -> pd.DataFrame:
    """Return resellers × products, with their ids. A pair that a table lacks is worth 0.

    Parameters
    ----------
    columns
        The user's names for a table's ``reseller``, ``product`` and ``utility``, where given.
    header, row_ids
        As for `read_local_matrix`. Giving either says that the file is a matrix.
    """
    if source.path.lower().endswith(".npy"):
        matrix = _from_numpy(source.path)
    elif any(columns.values()) or (header is None and row_ids is None and _names_pairs(source)):
        roles = [Role(k, "number" if k == "utility" else "id", name) for k, name in columns.items()]
        matrix = _from_pairs(read_local_table(source, roles), source.path)
    else:
        matrix = read_local_matrix(source, header, row_ids)
    values = matrix.to_numpy()
    if not 0 <= values.min() <= values.max() < np.inf:
        row, column = np.argwhere(~(values >= 0) | np.isinf(values))[0]
        raise InputError(
            f"{source.path}: reseller {shorten(matrix.index[row])} and product "
            f"{shorten(matrix.columns[column])} have the utility {values[row, column]}. Make it "
            "finite and at least 0: use 0 for a product that a reseller can't sell."
        )
    return matrix


def _names_pairs(source: Source) -> bool:
    roles = (Role(name, "text", optional=True) for name in ("reseller", "product", "utility"))
    request = Request("", source, tuple(roles))
    stats = ReadStats()
    for path, opener in openers(request).items():
        with contextlib.suppress(InputError):  # then the matrix reader says what is wrong
            if next(file_cells(opener, start_reading(request, path, stats)), None):
                break
    return bool(stats.columns.keys() - {"reseller"})


def _from_numpy(path: str) -> pd.DataFrame:
    try:
        values = np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        raise InputError(f"Can't read {path}: {error.strerror or error}.") from None
    except (ValueError, EOFError):
        raise InputError(f"{path} is not a whole NumPy array of numbers. Save it again.") from None
    if not isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        raise InputError(f"{path} holds no array of real numbers. Save one with numpy.save.")
    if values.ndim != 2 or not values.size:
        raise InputError(f"{path} has the shape {values.shape}. Save one resellers × products.")
    _check_size(len(values), values.shape[1])
    return pd.DataFrame(np.array(values), *(np.arange(n).astype(str) for n in values.shape))


def read_local_table(source: Source, roles: Sequence[Role]) -> pd.DataFrame:
    """Read a local file, folder or glob into one column for each role. No row may be bad."""
    request = Request("", source, tuple(roles))
    table, stats = parse_files(openers(request), request, StrictFilter(request.roles))
    stats.refuse_malformed()
    stats.require_rows(request)
    return table.to_pandas()


def _from_pairs(pairs: pd.DataFrame, path: str) -> pd.DataFrame:
    for reseller, product, _ in pairs[pairs.duplicated(["reseller", "product"])].to_numpy()[:1]:
        raise InputError(
            f"{path}: reseller {shorten(reseller)} and product {shorten(product)} are in more "
            "than one row. Keep one."
        )
    rows, resellers = pd.factorize(pairs["reseller"], sort=True)
    columns, products = pd.factorize(pairs["product"], sort=True)
    _check_size(len(resellers), len(products))
    values = np.zeros((len(resellers), len(products)))
    values[rows, columns] = pairs["utility"]
    return pd.DataFrame(values, resellers, products)


@dataclass
class _Grid(Reading):
    """Reads `columns` by their position. The first row, be it ids or not, is kept in `top`."""

    columns: Sequence[int] = (0,)
    kind: Kind = "id"
    top: list[str] = field(default_factory=list)
    width: int = 0

    def preprocess(self, chunks: Iterator[str]) -> Iterator[str]:
        """Drop opening comments, and split at spaces if nothing else parts the numbers."""
        first = re.sub(r"\A(?:(?:# .*|#|\s*)\n)*", "", next(chunks, ""))
        spaced = not self.request.source.delimiter and not re.search("[,;\t|]", first)
        for chunk in itertools.chain([first] if first else [], chunks):
            yield re.sub(" +", "\t", re.sub("(?m)^ +| +$", "", chunk)) if spaced else chunk

    def find_header(self, rows: Sequence[Sequence[str]]) -> tuple[int, tuple[int, int]]:
        """Pass over titles: rows of a lone cell that is no number, above wider ones."""
        filled = [[cell for cell in row if cell.strip()] for row in rows]
        starts = (at for at, row in enumerate(filled) if len(row) > 1 or _numeric(row).any())
        at = next(starts, 0)
        return at, (0, len(filled[at]) if rows else 0)

    def locate(self, header: Sequence[str], below: Sequence[Sequence[str]] = ()) -> dict[str, int]:
        """Find the width, without the blank cells that trailing delimiters make."""
        self.top, order = list(header), list(range(len(header)))
        if self.stored is not None:  # pandas stores its index last
            index = (self.stored.pandas_metadata or {}).get("index_columns", [])
            order.sort(key=lambda at: header[at] not in index)
            self.top = ["" if header[at] in index else header[at] for at in order]
        used = [at + 1 for row in (header, *below) for at, cell in enumerate(row) if cell.strip()]
        self.width = max(used, default=0)
        if below and len(header) + 1 == len(below[0]) == self.width:  # R leaves the corner out
            self.top, order = ["", *header], list(range(self.width))
        self.top = self.top[: self.width]
        self.header = ["-"] * len(self.top) + [""] * (len(header) - self.width)
        return {str(at): order[at] for at in self.columns if at < len(self.top)}

    def kinds(self) -> dict[str, Kind]:
        """Return the kind of each column."""
        return dict.fromkeys(map(str, self.columns), self.kind)


def read_local_matrix(
    source: Source, header: bool | None = None, row_ids: bool | None = None
) -> pd.DataFrame:
    """Read finite float64s, with ids or else positions from 0 as the index and the columns.

    `header` and `row_ids` say whether the first row and the first column hold ids. If None, they
    do when they are not numbers, or when the corner cell says so.
    """
    request = Request("", source)
    (path, opener), *others = openers(request).items()
    if others:
        raise InputError(f"{source.path} names several files, but a matrix is one file.")
    with errors_in_file(path):
        # The first column alone gives the shape, so that the numbers are held only once.
        grid = _Grid(request, ReadStats())
        side = [cell for cells in file_cells(opener, grid) for cell in cells["0"].to_pylist()]
        grid.stats.refuse_malformed()
        header = grid.stored is not None or header
        header, resellers, products, columns = _ids(grid.top, side, header, row_ids)
        _check_size(len(resellers), len(products))
        matrix = pd.DataFrame(np.empty((len(resellers), len(products))), resellers, products)
        grid = _Grid(request, ReadStats(), columns=columns, kind="number")
        _fill(matrix, opener, grid, header, source.decimal)
    if corrections := resolve_conventions(request, [(path, grid.stats.evidence)]):
        _fill(matrix, opener, grid, header, corrections[path]["decimal"])
    return matrix


def _check_size(resellers: int, products: int) -> None:
    """Refuse a matrix beyond the limit."""
    if resellers * products > MAX_MATRIX_CELLS:
        raise InputError(
            f"{resellers:,} resellers × {products:,} products are too many: solve takes at most "
            f"{MAX_MATRIX_CELLS:,} cells. Use `fairalloc run` with expertise.path."
        )


def _fill(
    matrix: pd.DataFrame, opener: Callable[[], Any], grid: _Grid, header: bool, decimal: str | None
) -> None:
    values, done = matrix.to_numpy(), 0
    for cells in file_cells(opener, grid):
        blocks = [list(cells.values())]
        if not header and not done:
            blocks.insert(0, [pa.array([grid.top[at]]) for at in grid.columns])
        for block in blocks:
            alike = len({column.type for column in block}) == 1
            parts = [pa.concat_arrays(block)] if alike else block
            parsed = (parse_numbers(part, decimal, grid.stats.evidence).values for part in parts)
            numbers = np.concatenate([part.to_numpy(zero_copy_only=False) for part in parsed])
            rows = numbers.reshape(len(block), -1).T[: len(values) - done]
            for row, column in np.argwhere(~np.isfinite(rows))[:1]:
                hint = "" if header or done else " If the first row holds ids, pass --header."
                raise InputError(
                    f"{shorten(block[column][row])}, for reseller "
                    f"{shorten(matrix.index[done + row])} and product "
                    f"{shorten(matrix.columns[column])}, is not a finite number.{hint}"
                )
            values[done : done + len(rows)] = rows
            done += len(rows)


def _numeric(cells: list[Any]) -> np.ndarray:
    return ~parse_numbers(typed_cells(cells, "number"), None, Evidence()).unreadable


def _ids(
    top: list[str], side: list[Any], header: bool | None, row_ids: bool | None
) -> tuple[bool, list[str], list[str], range]:
    """Return whether `top` is a header, the ids of both sides, and the columns of numbers."""
    corner = plain_name(top[0]) if top else ""
    labelled = _ID_HEADING.fullmatch(corner) is not None
    if header is None:
        worded_side = bool(side) and not _numeric(side).any()
        heading = labelled and not (worded_side and any(map(str.isdigit, corner)))
        header = (
            not _numeric(top[1:] or top).any()
            or heading
            or _refuse_row_numbers(top, "row", "header")
        )
    side = side if header else top[:1] + side
    if not side:
        raise InputError("it holds no data rows.")
    if row_ids is None:
        row_ids = (header and labelled) or not _numeric(side).any()
        row_ids = row_ids or _refuse_row_numbers(side, "column", "row-ids")
    if row_ids and len(side) > 1 and TOTAL.fullmatch(str(side[-1])):
        side = side[:-1]
    columns = range(row_ids, len(top) - bool(header and TOTAL.fullmatch(top[-1])))
    if not columns:
        raise InputError("it has ids, but no column of numbers.")
    products = [top[at] if header else at - row_ids for at in columns]
    resellers = side if row_ids else list(range(len(side)))
    return header, _distinct(resellers, "reseller"), _distinct(products, "product"), columns


def _refuse_row_numbers(cells: list[Any], line: str, flag: str) -> bool:
    """Raise if whole numbers count upwards, since they may be either ids or values."""
    texts = [str(cell).strip() for cell in cells]
    if len(texts) > 3 and all(text.isdecimal() and len(text) < 40 for text in texts):
        steps = {int(after) - int(before) for before, after in itertools.pairwise(texts)}
        if steps == {1} or (len(texts) > 9 and min(steps) > 0):
            raise InputError(
                f"its first {line} counts upwards ({', '.join(texts[:3])}, ...), so it may hold "
                f"ids. Pass --{flag} or --no-{flag}."
            )
    return False


def _distinct(cells: list[Any], what: str) -> list[str]:
    index = pd.Index(parse_ids(typed_cells(cells, "id")).values.to_pylist())
    if index.hasnans:
        raise InputError(f"{what} number {index.isna().argmax() + 1} has no usable id.")
    if index.has_duplicates:
        raise InputError(f"{what} {shorten(index[index.duplicated()][0])} appears twice.")
    return list(index)
