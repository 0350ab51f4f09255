"""A run's tables in the shapes that other systems take, a chunk at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.run import Run
from fairalloc.runs.streams import merge_by_reseller, read_chunks

_BLOCK_CELLS = 2_000_000


def entries(
    run: Run, resellers: Sequence[str] | None, without: Sequence[str] = ()
) -> Iterator[pa.Table]:
    """Yield the allocations, with names and suppliers, and the products `without` replaced."""
    products = run.read("products")
    for chunk in _entries(run, None, resellers, without):
        if without:  # one schema for all chunks, though only some have new entries with nulls
            chunk = pa.table(chunk.columns, chunk.column_names)
        numbers = pc.index_in(chunk["product_id"], products["product_id"])
        if chunk["utility"].null_count:
            chunk = _with_figures(run, chunk, numbers.to_numpy())
        if run.has_table("suppliers"):
            chunk = chunk.append_column("supplier", products["supplier"].take(numbers))
        yield chunk.add_column(2, "name", products["name"].take(numbers))


def lists(
    run: Run, resellers: Sequence[str] | None, nested: bool, without: Sequence[str] = ()
) -> Iterator[pa.Table]:
    """Yield a row for each reseller: its ``products``, best first, or a column for each rank."""
    width = None if nested else longest_list(run)
    for owners, chunk in merge_by_reseller(*list_streams(run, resellers, without)):
        yield as_rows(owners["reseller_id"].combine_chunks(), chunk, width)


def list_streams(
    run: Run, resellers: Sequence[str] | None, without: Sequence[str] = ()
) -> list[Iterator[pa.Table]]:
    """Return the resellers, of whom some may have empty lists, and their entries."""
    return [
        read_chunks(run, "resellers", ["reseller_id"], resellers),
        _entries(run, ["reseller_id", "product_id", "rank"], resellers, without),
    ]


def longest_list(run: Run) -> int:
    """Return how many columns the lists need. An arm or a reseller may have longer ones."""
    usual = min(run.facts.bounds.max_products, run.facts.totals.products)
    return max(usual, *(pc.max(one[0]).as_py() for one in run.batches("resellers", ["products"])))


def _entries(
    run: Run, columns: list[str] | None, resellers: Sequence[str] | None, without: Sequence[str]
) -> Iterator[pa.Table]:
    chunks = read_chunks(run, "allocations", columns, resellers)
    if not without:
        return chunks
    return (run.server.replace(whole_lists, without) for [whole_lists] in merge_by_reseller(chunks))


def _with_figures(run: Run, chunk: pa.Table, products: np.ndarray) -> pa.Table:
    """Give the entries that replaced others their cluster and their figures from the model."""
    new = chunk["utility"].is_null().combine_chunks()
    owners, products = chunk["reseller_id"].filter(new), products[new.to_numpy(False)]
    ids = pc.unique(owners).to_pylist()
    profiles = run.read("model/resellers", run.model.columns, ids)
    places = pc.index_in(owners, pa.array(ids)).to_numpy()
    expertise, units = np.zeros((2, len(products)))
    step = max(1, _BLOCK_CELLS // len(run.model.revenue))
    for start in range(0, len(products), step):
        part = slice(start, start + step)
        rows = profiles.take(places[part])
        expertise[part] = run.model.expertise(rows)[np.arange(len(rows)), products[part]]
        units[part] = run.model.units(rows)[np.arange(len(rows)), products[part]]
    figures = {
        "cluster_id": run.read("resellers", ["cluster_id"], ids)[0].to_numpy()[places],
        "expertise": expertise,
        "units": units,
        "utility": expertise * units * run.model.revenue[products],
    } | dict.fromkeys(["pinned", "kept", "placed"], np.zeros(len(products), bool))
    for at, name in enumerate(chunk.column_names):
        if name in figures:
            values = pa.array(figures[name]).cast(chunk[name].type, safe=False)
            filled = pc.replace_with_mask(chunk[name].combine_chunks(), new, values)
            chunk = chunk.set_column(at, chunk.field(at), filled)
    return chunk


def as_rows(ids: pa.Array, chunk: pa.Table, width: int | None) -> pa.Table:
    """Lay out the lists of `ids`, whose entries are all in `chunk`: nested, or `width` columns."""
    owner = pc.index_in(chunk["reseller_id"], ids).to_numpy()
    products = chunk["product_id"].combine_chunks().take(np.lexsort((chunk["rank"], owner)))
    starts = np.searchsorted(owner, np.arange(len(ids) + 1))
    columns = {"reseller_id": ids}
    if width is None:
        columns["products"] = pa.ListArray.from_arrays(starts, products)
    for place in range(width or 0):
        at = starts[:-1] + place
        columns[f"product_{place + 1}"] = products.take(pa.array(at, mask=at >= starts[1:]))
    return pa.table(columns)


def scores(
    run: Run, resellers: Sequence[str] | None, by: str, top: int | None
) -> Iterator[pa.Table]:
    """Yield each reseller's products, or its `top` ones, by falling expertise or utility."""
    products = run.read("products", ["product_id", "name", "revenue"]).combine_chunks()
    revenue, count = products["revenue"].to_numpy(), min(top or len(products), len(products))
    step = max(1, _BLOCK_CELLS // len(products))
    for chunk in read_chunks(run, "model/resellers", None, resellers):
        for start in range(0, len(chunk), step):
            rows = chunk.slice(start, step)
            expertise, units = run.model.expertise(rows), run.model.units(rows)
            order = -expertise if by == "expertise" else -(expertise * units * revenue)
            best = np.sort(np.argpartition(order, count - 1, axis=1)[:, :count], axis=1)
            ranked = np.argsort(np.take_along_axis(order, best, 1), axis=1, kind="stable")
            owners, chosen = np.arange(len(rows)).repeat(count), np.take_along_axis(best, ranked, 1)
            values = expertise[owners, chosen.ravel()].astype(np.float64)
            amounts = units[owners, chosen.ravel()].astype(np.float64)
            yield pa.table(
                {
                    "reseller_id": rows["reseller_id"].take(owners),
                    "product_id": products["product_id"].take(chosen.ravel()),
                    "name": products["name"].take(chosen.ravel()),
                    "rank": np.tile(np.arange(1, count + 1), len(rows)),
                    "expertise": values,
                    "utility": values * amounts * revenue[chosen.ravel()],
                }
                | ({"units": amounts} if run.model.counts_units else {})
            )
