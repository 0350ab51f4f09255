"""Read the campaigns. A bad row is refused, as setting it aside would drop a promise silently."""

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.matching import name_unknown
from fairalloc.inputs.roles import display_path, shorten
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.row_filters import StrictFilter
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.times import DAY
from fairalloc.settings.inputs import InputSettings

_AMOUNTS = "entries", "views", "max_rank"


class CampaignFilter(StrictFilter):
    """Adds each row's ``file``, its ``number`` in that, and a phrase for the ``row``."""

    @property
    def schema(self) -> pa.Schema:
        added = ("file", pa.string()), ("number", pa.int64()), ("row", pa.string())
        return pa.schema([*super().schema, *added])

    def apply(self, batch: Batch) -> list[pa.Array]:
        path, word = display_path(batch.stats.path), batch.stats.row_word
        lines = [None] * batch.size if batch.lines is None else list(batch.lines)
        rows = pa.array([path if line is None else f"{path}, {word} {line}" for line in lines])
        return [
            *super().apply(batch),
            pa.repeat(path, batch.size),
            pa.array(lines, pa.int64()),
            rows,
        ]


def checked_campaigns(
    rows: pd.DataFrame,
    settings: InputSettings,
    known: dict[str, set[str]],
    stats: ReadStats,
) -> pd.DataFrame:
    """Return the campaigns in the order of their files, with ``start`` and ``end`` as days.

    `known` has the ids of each "supplier" and "product". Others are warned of, and kept.
    """
    rows = rows.sort_values(["file", "number", "campaign"], ignore_index=True)
    rows = rows.drop(columns=["file", "number"]).assign(
        start=rows.start // DAY, end=rows.end // DAY
    )
    has, supplied = rows.notna(), bool(settings.catalog and settings.catalog.columns.supplier)
    faults = {
        "has the id of an earlier one. Give each its own": rows["campaign"].duplicated(),
        "ends before it starts": rows["end"] < rows["start"],
        "needs either a supplier or a product": has["supplier"] == has["product"],
        "needs either entries or views": has["entries"] == has["views"],
        "counts views, which needs [impressions]": has["views"] & (settings.impressions is None),
        "names a supplier: set catalog.columns.supplier": has["supplier"] & (not supplied),
    }
    for name in _AMOUNTS:
        whole = rows[name].between(1, 2**53) & (np.floor(rows[name]) == rows[name])
        faults[f"needs a whole number of at least 1 for {name}"] = has[name] & ~whole
    for fault, found in faults.items():
        for row in rows[found].head(1).itertuples():
            raise InputError(f"{row.row}: campaign {shorten(row.campaign)} {fault}.")
    for role, ids in known.items():
        if unknown := set(rows[role].dropna()).difference(ids):
            stats.warnings.append(
                f"campaigns: no other input has these {role}s, so nothing is delivered for them: "
                f"{name_unknown(unknown, ids)}."
            )
    return rows.astype(dict.fromkeys(_AMOUNTS, "Int64"))
