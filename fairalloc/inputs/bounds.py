"""Tables that give each id a floor and a ceiling: the roster, and the suppliers' contracts."""

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.matching import name_unknown
from fairalloc.inputs.roles import shorten
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.row_filters import TableFilter
from fairalloc.inputs.stats import ReadStats

_LARGEST = np.iinfo(np.int32).max


class BoundsFilter(TableFilter):
    """Refuses a bad bound, since setting its row aside would drop a promise silently."""

    def apply(self, batch: Batch) -> list[pa.Array]:
        key, bounds = self.roles[0].name, batch.roles("number")
        owned = batch.kept & ~batch.blank(key)

        def refusal(role: str, row: int, fault: str) -> InputError:
            return InputError(f"{batch.show(role, row)}, of {key} {batch.quote(key, row)}, {fault}")

        for role in bounds:
            values = batch.numbers(role)
            whole = (values >= 0) & (values <= _LARGEST) & (np.floor(values) == values)
            if (bad := owned & ~whole & ~batch.blank(role)).any():
                fault = "is not a whole number of at least 0. Mend it or blank it."
                raise refusal(role, int(bad.argmax()), fault)
        if len(bounds) == 2:
            floor, ceiling = bounds
            if (crossed := owned & (batch.numbers(floor) > batch.numbers(ceiling))).any():
                row = int(crossed.argmax())
                fault = f"is above its {ceiling} of {batch.quote(ceiling, row)}. Mend one of them."
                raise refusal(floor, row, fault)
        return super().apply(batch)


def conflicting_rows(section: str, key: str, floor: float, ceiling: float) -> InputError:
    """Return the error for an id whose rows together leave no room."""
    return InputError(
        f"[{section}] has several rows for {shorten(key)}, of which one asks for at least "
        f"{floor:g} and another for at most {ceiling:g}. Keep one."
    )


def supplier_bounds(
    rows: pd.DataFrame, products: pd.DataFrame, known: pd.DataFrame, stats: ReadStats
) -> pd.DataFrame:
    """Return one row for each supplier of the listable `products`. `known` is the catalogue."""
    if not stats.columns.keys() & {"min_entries", "max_entries"}:
        raise InputError(
            "[suppliers] has no column min_entries or max_entries. Name one in suppliers.columns."
        )
    distinct = rows.drop_duplicates().rename(columns={"supplier_id": "supplier"})
    merged = distinct.groupby("supplier").agg({"min_entries": "max", "max_entries": "min"})
    stats.set_aside["duplicate"] += len(rows) - len(distinct)
    stats.set_aside["conflicting"] += len(distinct) - len(merged)
    for row in merged.query("min_entries > max_entries").itertuples():
        raise conflicting_rows("suppliers", *row)
    listable, named = (merged.index.isin(table["supplier"]) for table in (products, known))
    for reason, left_out, why, others in (
        ("unknown_supplier", ~named, "are not in the catalogue", set(known["supplier"].dropna())),
        ("unavailable", named & ~listable, "have no product that can be listed", set()),
    ):
        if count := int(left_out.sum()):
            stats.set_aside[reason] += count
            stats.warnings.append(
                f"suppliers: the bounds of {count:,} don't apply, as they {why}: "
                f"{name_unknown(merged.index[left_out], others)}."
            )
    return merged[listable].astype("Int64").reset_index()
