"""A run's tables in the shapes that other systems take, a piece at a time."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.run import Run, score

_BLOCK_CELLS = 2_000_000


def entries(run: Run, resellers: Sequence[str] | None) -> Iterator[pa.Table]:
    """Yield the allocations, with each product's name."""
    products = run.read("products", ["product_id", "name"])
    for piece in _pieces(run, "allocations", None, resellers):
        names = products["name"].take(pc.index_in(piece["product_id"], products["product_id"]))
        yield piece.add_column(2, "name", names)


def lists(run: Run, resellers: Sequence[str] | None, nested: bool) -> Iterator[pa.Table]:
    """Yield a row for each reseller: its ``products``, best first, or a column for each rank."""
    longest = min(run.manifest["bounds"]["max_products"], run.manifest["totals"]["products"])
    for piece, starts in _whole_lists(run, resellers):
        products = piece["product_id"].combine_chunks()
        columns = {"reseller_id": piece["reseller_id"].take(starts[:-1])}
        if nested:
            columns["products"] = pa.ListArray.from_arrays(starts, products)
        for place in range(0 if nested else longest):
            at = starts[:-1] + place
            columns[f"product_{place + 1}"] = products.take(pa.array(at, mask=at >= starts[1:]))
        yield pa.table(columns)


def scores(
    run: Run, resellers: Sequence[str] | None, by: str, top: int | None
) -> Iterator[pa.Table]:
    """Yield each reseller's products, or its `top` ones, by falling expertise or utility."""
    products = run.read("products", ["product_id", "name", "revenue"]).combine_chunks()
    revenue, count = products["revenue"].to_numpy(), min(top or len(products), len(products))
    step = max(1, _BLOCK_CELLS // len(products))
    for piece in _pieces(run, "model/resellers", None, resellers):
        for start in range(0, len(piece), step):
            rows = piece.slice(start, step)
            expertise = score(run, rows)
            order = -expertise if by == "expertise" else -(expertise * revenue)
            best = np.sort(np.argpartition(order, count - 1, axis=1)[:, :count], axis=1)
            ranked = np.argsort(np.take_along_axis(order, best, 1), axis=1, kind="stable")
            owners, chosen = np.arange(len(rows)).repeat(count), np.take_along_axis(best, ranked, 1)
            values = expertise[owners, chosen.ravel()].astype(np.float64)
            yield pa.table(
                {
                    "reseller_id": rows["reseller_id"].take(owners),
                    "product_id": products["product_id"].take(chosen.ravel()),
                    "name": products["name"].take(chosen.ravel()),
                    "rank": np.tile(np.arange(1, count + 1), len(rows)),
                    "expertise": values,
                    "utility": values * revenue[chosen.ravel()],
                }
            )


def _pieces(
    run: Run, table: str, columns: list[str] | None, resellers: Sequence[str] | None
) -> Iterator[pa.Table]:
    if resellers is not None:
        return iter([run.read(table, columns, resellers)])
    return (pa.table(batch) for batch in run.batches(table, columns) if len(batch))


def _whole_lists(
    run: Run, resellers: Sequence[str] | None
) -> Iterator[tuple[pa.Table, np.ndarray]]:
    """Yield entries that end with the end of a list, and where each list starts and ends."""
    held: list[pa.Table] = []
    for piece in _pieces(run, "allocations", ["reseller_id", "product_id", "rank"], resellers):
        table = pa.concat_tables([*held, piece])
        starts = np.flatnonzero(table["rank"].to_numpy() == 1)
        if len(starts) > 1:
            yield table.slice(0, starts[-1]), starts
        held = [table.slice(starts[-1])]
    yield held[0], np.array([0, len(held[0])])
