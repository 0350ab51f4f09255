"""Walk the tables that are sorted by reseller side by side, in bounded memory."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.audit.findings import Findings, numbers, out_of_order, unequal
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.run import Run

_ENTRIES_AT_ONCE = 60_000


class Piece(NamedTuple):
    """Some resellers' rows of three tables.

    Attributes
    ----------
    owner, product
        For each entry, its reseller's place in the piece and its product's in ``products``.
    pairs
        The entries in order, each as owner × the number of products + product.
    active
        For each reseller, whether its entries count for floors and ceilings.
    """

    resellers: pa.Table
    model: pa.Table
    entries: pa.Table
    owner: np.ndarray
    product: np.ndarray
    pairs: np.ndarray
    active: np.ndarray


def pieces(
    run: Run, columns: dict[str, list[str]], products: pa.ChunkedArray, findings: Findings
) -> Iterator[Piece]:
    """Yield the whole run, with these `columns` of each table."""
    lists = _Cursor(run, "allocations", columns["allocations"])
    models = _Cursor(run, "model/resellers", columns["model/resellers"])
    for resellers in _resellers(run, columns["resellers"], findings):
        ids, lengths = resellers["reseller_id"], resellers["products"].to_numpy().astype(np.int64)
        owner = np.repeat(np.arange(len(ids)), lengths)
        entries, model = lists.take(len(owner)), models.take(len(ids))
        if (astray := unequal(entries["reseller_id"], ids.take(owner))).any():
            raise DamagedError(
                "allocations disagrees with the order or the list lengths in resellers, "
                f"from {ids[int(owner[astray.argmax()])].as_py()!r} on."
            )
        unlike = unequal(ids, model["reseller_id"])
        findings.flag("Resellers out of step with model/resellers", unlike, ids)
        known = pc.index_in(entries["product_id"], products)
        if known.null_count:
            stranger = entries["product_id"].filter(known.is_null())[0].as_py()
            raise DamagedError(f"allocations lists {stranger!r}, which is not in products.")
        active = np.ones(len(ids), bool)
        if "active" in resellers.column_names:
            if resellers["active"].null_count:
                raise DamagedError("resellers has a null in its column active.")
            active = resellers["active"].to_numpy()
        product = known.to_numpy().astype(np.int64)
        pairs = np.sort(owner * len(products) + product)
        yield Piece(resellers, model, entries, owner, product, pairs, active)
    lists.finish()
    models.finish()


def _resellers(run: Run, columns: list[str], findings: Findings) -> Iterator[pa.Table]:
    """Yield resellers in pieces whose lists fit in memory together."""
    last: list[pa.Array] = []
    for batch in run.batches("resellers", columns):
        table = pa.table(batch)
        ids = pa.chunked_array([*last, batch["reseller_id"]])
        findings.flag("Resellers repeated or out of order", out_of_order(ids), ids)
        last = [batch["reseller_id"][-1:]]
        lengths = numbers(table, "products")
        if not (lengths >= 0).all():
            raise DamagedError("resellers has a list length that is null or negative.")
        piece = np.cumsum(lengths) // _ENTRIES_AT_ONCE
        _, starts, sizes = np.unique(piece, return_index=True, return_counts=True)
        for start, size in zip(starts, sizes, strict=True):
            yield table.slice(start, size)


class _Cursor:
    """Hands out a table's rows in order, in pieces of any size."""

    def __init__(self, run: Run, table: str, columns: list[str]) -> None:
        self._table = table
        self._batches = run.batches(table, columns)
        self._held = run.read(table, columns, resellers=[])

    def take(self, rows: int) -> pa.Table:
        if not self._fill(rows):
            raise DamagedError(f"{self._table} has fewer rows than resellers calls for.")
        taken, self._held = self._held.slice(0, rows), self._held.slice(rows)
        return taken

    def finish(self) -> None:
        if self._fill(1):
            raise DamagedError(f"{self._table} has more rows than resellers calls for.")

    def _fill(self, rows: int) -> bool:
        while len(self._held) < rows:
            if (batch := next(self._batches, None)) is None:
                return False
            parts = [self._held, pa.table(batch)]
            self._held = pa.concat_tables(parts, promote_options="permissive")
        return True
