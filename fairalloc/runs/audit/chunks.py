"""Join the three tables that are sorted by reseller, a chunk at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.audit.findings import Findings, numbers, out_of_order, unequal
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.streams import merge_by_reseller, read_chunks
from fairalloc.runs.tables import StoredTables


class Chunk(NamedTuple):
    """Some resellers' rows of ``resellers``, ``model/resellers`` and ``allocations``.

    Attributes
    ----------
    owner, product
        For each entry, its reseller's row in the chunk and its product's in ``products``.
    pairs
        The entries, sorted, each as owner × the number of products + product.
    active, arms, in_holdout
        For each reseller: whether its entries count for floors and ceilings, its arm or None, and
        whether that is an arm without lists.
    """

    resellers: pa.Table
    model: pa.Table
    entries: pa.Table
    owner: np.ndarray
    product: np.ndarray
    pairs: np.ndarray
    active: np.ndarray
    arms: np.ndarray
    in_holdout: np.ndarray


def read_run(
    run: StoredTables, model_columns: list[str], products: pa.ChunkedArray, findings: Findings
) -> Iterator[Chunk]:
    """Yield the whole run. Raise `DamagedError` where its tables can't be joined."""
    for resellers, model, entries in merge_by_reseller(
        _in_order(read_chunks(run, "resellers", None), findings),
        read_chunks(run, "model/resellers", ["reseller_id", *model_columns]),
        read_chunks(run, "allocations", None),
    ):
        ids, owner = resellers["reseller_id"], _owners(resellers, entries)
        if len(model) != len(ids) or unequal(ids, model["reseller_id"]).any():
            raise DamagedError("model/resellers is out of step with the ids in resellers.")
        if not len(ids):
            continue
        known = pc.index_in(entries["product_id"], products)
        if known.null_count:
            unknown = entries["product_id"].filter(known.is_null())[0].as_py()
            raise DamagedError(f"allocations lists {unknown!r}, which is not in products.")
        product = known.to_numpy().astype(np.int64)
        active, arms = np.ones(len(ids), bool), np.full(len(ids), None)
        if run.facts.has_rules:
            if resellers["active"].null_count:
                raise DamagedError("resellers has a null in its column active.")
            active = resellers["active"].to_numpy()
        if run.facts.experiment:
            arms = resellers["arm"].to_numpy()
        pairs = np.sort(owner * len(products) + product)
        in_holdout = np.isin(arms, np.array(run.facts.holdouts, object))
        yield Chunk(resellers, model, entries, owner, product, pairs, active, arms, in_holdout)


def _in_order(chunks: Iterator[pa.Table], findings: Findings) -> Iterator[pa.Table]:
    last: list[pa.Array] = []
    for chunk in chunks:
        if len(chunk):
            ids = pa.chunked_array([*last, *chunk["reseller_id"].chunks])
            findings.flag("Resellers repeated or out of order", out_of_order(ids), ids)
            last = ids[-1:].chunks
        yield chunk


def _owners(resellers: pa.Table, entries: pa.Table) -> np.ndarray:
    """Return each entry's row of `resellers`, which has the lengths of the lists."""
    ids, lengths = resellers["reseller_id"], numbers(resellers, "products")
    if not (lengths >= 0).all():
        raise DamagedError("resellers has a list length that is null or negative.")
    rows = min(len(entries), int(lengths.sum()))
    owner = np.searchsorted(np.cumsum(lengths), np.arange(rows), side="right")
    if (wrong := unequal(entries["reseller_id"][:rows], ids.take(owner))).any():
        raise DamagedError(
            "allocations disagrees with the order or the list lengths in resellers, "
            f"from {ids[int(owner[wrong.argmax()])].as_py()!r} on."
        )
    if len(entries) > rows:
        extra = entries["reseller_id"][rows].as_py()
        raise DamagedError(
            f"allocations has more rows than resellers calls for, from {extra!r} on."
        )
    if lengths.sum() > rows:
        short = ids[int(np.argmax(np.cumsum(lengths) > rows))].as_py()
        raise DamagedError(
            f"allocations has fewer rows than resellers calls for, from {short!r} on."
        )
    return owner
