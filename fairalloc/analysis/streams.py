"""Read tables that are sorted by reseller, a piece at a time."""

from collections.abc import Iterator, Sequence

import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.run import Run


def pieces(
    run: Run, table: str, columns: list[str] | None, resellers: Sequence[str] | None
) -> Iterator[pa.Table]:
    """Yield the rows of `resellers`, or of all, in at least one piece."""
    empty = True
    for batch in run.batches(table, columns) if resellers is None else ():
        empty = False
        yield pa.table(batch)
    if empty:
        yield run.read(table, columns, resellers or [])


def side_by_side(*streams: Iterator[pa.Table]) -> Iterator[list[pa.Table]]:
    """Yield a table from each stream, so that all of a reseller's rows come together."""
    held = [next(stream) for stream in streams]
    flowing = set(range(len(streams)))

    def last(at: int) -> str:
        return str(held[at]["reseller_id"][-1].as_py()) if len(held[at]) else ""

    while flowing:
        behind = min(flowing, key=last)
        whole = [pc.sum(pc.less(one["reseller_id"], last(behind))).as_py() or 0 for one in held]
        if any(whole):
            yield [one.slice(0, rows) for one, rows in zip(held, whole, strict=True)]
            held = [one.slice(rows) for one, rows in zip(held, whole, strict=True)]
        if (more := next(streams[behind], None)) is None:
            flowing.remove(behind)
        else:
            held[behind] = pa.concat_tables([held[behind], more], promote_options="permissive")
    yield held
