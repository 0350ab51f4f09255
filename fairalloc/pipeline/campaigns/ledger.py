"""The campaigns of a night, and what they have delivered so far.

Three small tables pass from base to run, so pruning loses nothing, and neither a run that was
rolled back nor a first attempt at a date counts. Here their dates are day numbers.
"""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.campaigns.pacing import VIEW_DAYS
from fairalloc.errors import InputError
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.impressions import LOOK_BACK_DAYS, Showings
from fairalloc.pipeline.previous import PreviousRun
from fairalloc.settings.load import Settings

LAUNCH_PREFIX = "launch:"
SCHEMAS = {
    "deliveries": pa.schema(
        {"campaign": pa.string(), "day": pa.date32()}
        | dict.fromkeys(["entries", "placed", "views"], pa.int64())
        | dict.fromkeys(["expected_views", "cost"], pa.float64())
    ),
    "daily_views": pa.schema({"day": pa.date32(), "rank": pa.int32(), "views": pa.int64()}),
    "launches": pa.schema({"product_id": pa.string(), "start": pa.date32()}),
}
# Deliveries are kept so long after a campaign left the file, and a launch after its end.
_KEPT_DAYS = 60
_TERMS = {
    **dict.fromkeys(["campaign", "supplier", "product"], object),
    **dict.fromkeys(["entries", "views", "max_rank"], float),
    "start": int,
    "end": int,
    "launch": bool,
}


class Ledger:
    """The `terms` of each campaign and launch, by its id, and the tables of `SCHEMAS`.

    In `terms`, ``promised`` is in the ``unit`` entries or views, and ``max_rank`` may be NaN.
    """

    def __init__(self, inputs: Inputs, base: PreviousRun | None, settings: Settings) -> None:
        self._inputs, self.day = inputs, day_number(inputs.date)
        self.tables = {name: _read(base, name) for name in SCHEMAS}
        parts = []
        if inputs.campaigns is not None:
            parts.append(inputs.campaigns.assign(launch=False))
        if launch := settings.launch:
            new = (
                self._launches(base)
                .dropna()
                .query(f"start > {self.day - launch.days - _KEPT_DAYS}")
            )
            named = {"campaign": LAUNCH_PREFIX + new["product_id"], "product": new["product_id"]}
            period = {"start": new["start"], "end": new["start"] + launch.days - 1}
            amounts = {"entries": launch.entries, "views": launch.views}
            parts.append(pd.DataFrame(named | period | amounts).assign(launch=True))
        terms = _stacked(parts, _TERMS)
        terms["unit"] = np.where(terms["views"].notna(), "views", "entries")
        terms["promised"] = terms.pop("entries").fillna(terms.pop("views")).astype(int)
        # A campaign of the user's own takes the place of a launch with its id.
        self.terms = terms.drop_duplicates("campaign").set_index("campaign")

    @property
    def running(self) -> pd.Series:
        """Which campaigns run tonight."""
        return (self.terms["start"] <= self.day) & (self.day <= self.terms["end"])

    @property
    def first_day_needed(self) -> int:
        """The first day whose impressions no earlier run has counted."""
        first = self.day - VIEW_DAYS * self.tables["daily_views"].empty
        coming = self.terms[self.terms["end"] >= self.day]
        counted = self.tables["deliveries"].groupby("campaign")["day"].max().reindex(coming.index)
        return max(int(min([first, *counted.fillna(coming["start"])])), self.day - LOOK_BACK_DAYS)

    def count_views(self, showings: Showings) -> None:
        """Note the views of the days that were read."""
        views, terms = showings.views, self.terms.reset_index()
        ranked = terms[(terms["unit"] == "views") & (terms["end"] >= self.day)].dropna(
            subset="max_rank"
        )
        if len(ranked) and len(views) and not views["rank"].any():
            raise InputError(
                f"The campaign {ranked['campaign'].iloc[0]!r} counts views down to a max_rank, but "
                "[impressions] has no ranks. Set impressions.columns.rank, or take max_rank out."
            )
        daily = views.groupby(["day", "rank"], as_index=False)["views"].sum()
        daily = self._with("daily_views", daily).groupby(["day", "rank"], as_index=False).max()
        daily = daily.astype(int)
        self.tables["daily_views"] = daily[daily["day"] >= self.day - VIEW_DAYS]

        supplier = views["product_id"].map(self._inputs.supplier_of)
        views, parts = views.assign(product=views["product_id"], supplier=supplier), []
        days = pd.DataFrame({"day": views["day"].unique()})
        for key in "supplier", "product":
            own = terms.dropna(subset=key).astype({key: object})
            sums = views[views[key].isin(own[key])].groupby([key, "day", "rank"], as_index=False)
            rows = own.merge(sums["views"].sum().astype({key: object}), on=key)
            counts = rows["max_rank"].isna() | rows["rank"].between(1, rows["max_rank"])
            parts += [rows[counts], own.merge(days, "cross").assign(views=0)]
        kinds = {"campaign": object} | dict.fromkeys(["start", "end", "day", "views"], int)
        rows = _stacked(parts, kinds).query("start <= day <= end")
        found = rows.groupby(["campaign", "day"], as_index=False)["views"].sum()
        # A day that is read again can only have gained rows, unless old files were removed.
        both = self._with("deliveries", found).groupby(["campaign", "day"], as_index=False)
        self.tables["deliveries"] = both.max()

    def delivered(self) -> pd.Series:
        """Return what each campaign has delivered within its period."""
        rows = self.tables["deliveries"].join(self.terms, "campaign", "inner")
        rows = rows[rows["day"].between(rows["start"], rows["end"])]
        amounts = rows["views"].where(rows["unit"] == "views", rows["entries"])
        return amounts.groupby(rows["campaign"]).sum().reindex(self.terms.index, fill_value=0)

    def add_tonight(self, rows: pd.DataFrame) -> None:
        """Add tonight's deliveries, and forget those of campaigns that are long gone."""
        both = self._with("deliveries", rows.assign(day=self.day))
        self.tables["deliveries"] = _recent(both, self.day, self.terms.index)

    def _with(self, name: str, rows: pd.DataFrame) -> pd.DataFrame:
        return _stacked([self.tables[name], rows], _kinds(name))

    def _launches(self, base: PreviousRun | None) -> pd.DataFrame:
        """Note every product that has been on offer, with the start of its trial if it had one."""
        products = self._inputs.products
        # What the catalogue held before there was a [launch] is not new.
        if self.tables["launches"].empty:
            ids = (base.tables["products"] if base else products)["product_id"]
            self.tables["launches"] = ids.to_frame()
        known = self.tables["launches"]
        new = products[
            ~products["product_id"].isin(known["product_id"]) & ~(products["stock"] <= 0)
        ]
        start = np.where(new["product_id"].isin(self._inputs.sold_products), np.nan, self.day)
        found = self._with("launches", new[["product_id"]].assign(start=start))
        self.tables["launches"] = found.sort_values("product_id")
        return self.tables["launches"]


def carried_deliveries(base: PreviousRun | None, day: int) -> dict[str, pa.Table]:
    """Return what a night without campaigns passes on, in case they come back."""
    rows = _recent(_read(base, "deliveries"), day, ())
    return {"deliveries": as_table(rows, SCHEMAS["deliveries"])} if len(rows) else {}


def _recent(deliveries: pd.DataFrame, day: int, known: Iterable[str]) -> pd.DataFrame:
    """Leave out the campaigns that are no longer `known`, and have long had no delivery."""
    recent = deliveries.groupby("campaign")["day"].transform("max") > day - _KEPT_DAYS
    return deliveries[recent | deliveries["campaign"].isin(known)].sort_values(["campaign", "day"])


def as_table(rows: pd.DataFrame, schema: pa.Schema) -> pa.Table:
    """Return `rows` with the columns of `schema`. Day numbers become dates, and NaN null."""
    columns = []
    for field in schema:
        column = pa.array(rows[field.name].to_numpy(object), from_pandas=True)
        columns.append(
            (column.cast(pa.int32()) if field.type == pa.date32() else column).cast(field.type)
        )
    return pa.table(columns, schema=schema)


def _read(base: PreviousRun | None, name: str) -> pd.DataFrame:
    schema = SCHEMAS[name]
    table = base.run.read(name) if base and base.run.has_table(name) else schema.empty_table()
    plain = pa.schema((f.name, pa.int32() if f.type == pa.date32() else f.type) for f in schema)
    return table.select(schema.names).cast(plain).to_pandas().astype(_kinds(name))


def _kinds(name: str) -> dict[str, type]:
    return {field.name: object if field.type == pa.string() else float for field in SCHEMAS[name]}


def _stacked(parts: list[pd.DataFrame], kinds: Mapping[str, type]) -> pd.DataFrame:
    """Put frames together, with just these columns. What one lacks is NaN."""
    return pd.concat((one.reindex(columns=kinds).astype(kinds) for one in parts), ignore_index=True)
