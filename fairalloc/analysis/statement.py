"""What a supplier was promised and got. It is sent outside, so it holds no one else's figures."""

import datetime
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import functions as F

from fairalloc.analysis.campaigns import describe_promise, read_campaigns
from fairalloc.analysis.words import Money, Section, number, percent, printable
from fairalloc.engine.arrow import to_arrow
from fairalloc.errors import InputError
from fairalloc.inputs.read import Inputs
from fairalloc.inputs.values.times import date_of, day_number
from fairalloc.runs import history
from fairalloc.runs.run import Run
from fairalloc.runs.streams import merge_by_reseller, read_chunks
from fairalloc.text import counted

_KEYS, _FIGURES = ["day", "product_id", "rank"], ["entries", "views", "units", "revenue"]


def make_statement(
    current: Run,
    inputs: Inputs,
    viewed: bool,
    supplier: str,
    start: datetime.date,
    end: datetime.date,
) -> dict[str, Any]:
    """Count the stored lists and the logs, with ``[impressions]`` if `viewed`.

    Raises
    ------
    InputError
        If neither the catalogue nor a run has the supplier.
    """
    runs: dict[datetime.date, Run] = {}
    for entry in history.ready_runs(current.source):  # a date's last attempt comes first
        runs.setdefault(entry.facts.date, Run(current.source, entry.folder, entry.manifest or {}))
    tables = [read_campaigns(runs[day]) for day in runs if start <= day <= end]
    terms, ledger = (_stacked(each) for each in zip(read_campaigns(current), *tables, strict=True))
    terms = terms[~terms.index.duplicated() & ~terms["launch"].astype(bool)]
    terms = terms[(terms["start"] <= end) & (terms["end"] >= start)]
    catalog = _stacked([inputs.products, inputs.delisted]).set_index("product_id")
    own_ids = catalog.index[catalog["supplier"] == supplier]
    terms = terms[(terms["supplier"] == supplier) | terms["product"].isin(own_ids)]
    # A campaign counts from its own start.
    days = pd.Index(pd.date_range(min([start, *terms["start"]]), end).date, name="day")
    runs = {day: runs[day] for day in days if day in runs}
    owned, names = _products_by_day(runs, catalog, supplier, days)
    if names.empty:
        raise InputError(
            f"Neither the catalogue nor the runs have a supplier {supplier!r}. Case and leading "
            "zeros count, and catalog.columns.supplier must name the suppliers' column."
        )

    parts = [pd.DataFrame(columns=_KEYS + _FIGURES), _sales(inputs, names.index, days[0])]
    parts += [_entries(run, names.index).assign(day=day) for day, run in runs.items()]
    known = {"entries": set(runs), "units": {day for day in days if day <= inputs.last_day}}
    if viewed:
        views = inputs.impressions(day_number(days[0]), inputs.purchases).views
        parts.append(views.assign(day=views["day"].map(date_of)))
        known["views"] = set(parts[-1]["day"])
    rows = _stacked(parts).merge(owned).astype(dict.fromkeys(["rank", *_FIGURES], float))
    rows = rows.fillna({"rank": 0}).astype({"rank": int})
    campaigns = {
        one.Index: _campaign(one, rows, known.get(one.unit, set()), ledger, end)
        for one in terms.sort_values("start").itertuples()
    }

    days, rows = days[days >= start], rows[rows["day"] >= start]
    notes = list(_gaps(days, known, inputs.last_day))
    if unpriced := (rows["units"].notna() & rows["revenue"].isna()).any():
        notes.append("Revenue leaves out the sales that have no price in the log.")
    known["revenue"] = set() if unpriced and rows["revenue"].isna().all() else known["units"]
    by_day = rows.groupby("day")[_FIGURES].sum().reindex(days, fill_value=0)
    by_day = by_day.where(pd.DataFrame({n: days.isin(known.get(n, ())) for n in _FIGURES}, days))
    shown = list(by_day.columns[by_day.notna().any()])

    def summed(keys: list[str], figures: list[str], some: pd.DataFrame = rows) -> pd.DataFrame:
        return some.groupby(keys)[[name for name in figures if name in shown]].sum()

    by_product = names.to_frame().join(summed(["product_id"], _FIGURES), how="inner")
    return {
        "supplier": supplier,
        "from": str(start),
        "to": str(end),
        **_records(by_day.sum(min_count=1).to_frame().T)[0],
        "campaigns": campaigns,
        "notes": notes,
        "days": _records(by_day.reset_index()),
        "products": _records(by_product.rename_axis("product_id").reset_index()),
        "ranks": _records(summed(["rank"], _FIGURES[:2], rows[rows["units"].isna()]).reset_index()),
        "rows": _records(summed(_KEYS, _FIGURES).reset_index().join(names, "product_id")),
    }


def _stacked(tables: Iterable[Any]) -> Any:
    """Join tables end to end, without pandas guessing the types of those that are empty."""
    return pd.concat(table.astype(object) for table in tables)


def _products_by_day(
    runs: Mapping[datetime.date, Run], catalog: pd.DataFrame, supplier: str, days: pd.Index
) -> tuple[pd.DataFrame, pd.Series]:
    """Return the supplier's products on each day, as one may change hands, and their names."""
    columns = ["product_id", "name", "supplier"]
    tables = {
        day: run.read("products").to_pandas().reindex(columns=columns).set_index("product_id")
        for day, run in runs.items()
    }
    names = _stacked(t.loc[t["supplier"] == supplier, "name"] for t in (catalog, *tables.values()))
    names = names[~names.index.duplicated()]
    owners = pd.DataFrame({day: t["supplier"] for day, t in tables.items()}, names.index, days).T
    owners = owners.astype("string").ffill().bfill().fillna(catalog["supplier"].dropna()).stack()
    return owners[owners == supplier].index.to_frame(False, _KEYS[:2]), names


def _entries(run: Run, products: pd.Index) -> pd.DataFrame:
    """Count the entries on active resellers' lists, by product and rank."""
    wanted, parts = pa.array(products.tolist(), pa.string()), []
    chunks = read_chunks(run, "allocations", ["reseller_id", *_KEYS[1:]], None)
    own = (chunk.filter(pc.is_in(chunk["product_id"], wanted)) for chunk in chunks)
    columns = ["reseller_id", *["active"] * run.facts.has_rules]
    for entries, resellers in merge_by_reseller(own, read_chunks(run, "resellers", columns, None)):
        active = resellers.filter(resellers["active"]) if run.facts.has_rules else resellers
        entries = entries.filter(pc.is_in(entries["reseller_id"], active["reseller_id"]))
        parts.append(entries.group_by(_KEYS[1:]).aggregate([([], "count_all")]))
    counts = pa.concat_tables(parts).to_pandas().groupby(_KEYS[1:])["count_all"].sum()
    return counts.reset_index(name="entries")


def _sales(inputs: Inputs, products: pd.Index, since: datetime.date) -> pd.DataFrame:
    own = F.col("product_id").isin(products.tolist()) & (F.col("day") >= day_number(since))
    sums = F.sum("units").alias("units"), F.sum(F.col("units") * F.col("price")).alias("revenue")
    rows = to_arrow(inputs.purchases.where(own).groupBy(_KEYS[:2]).agg(*sums)).to_pandas()
    return rows.assign(day=rows["day"].map(date_of))


def _campaign(
    terms: Any,
    rows: pd.DataFrame,
    known: set[datetime.date],
    ledger: pd.DataFrame,
    end: datetime.date,
) -> dict[str, Any]:
    """Count what was delivered until `end`. On days that aren't `known`, the job's count stands."""
    if pd.notna(terms.product):
        rows = rows[rows["product_id"] == terms.product]
    if pd.notna(terms.max_rank):
        rows = rows[rows["rank"].between(1, terms.max_rank)]
    noted = ledger[(ledger["campaign"] == terms.Index) & ~ledger["day"].isin(known)]
    both = _stacked([rows, noted.drop_duplicates("day")])
    delivered = both.loc[both["day"].between(terms.start, min(terms.end, end)), terms.unit].sum()
    stated = {
        name: getattr(terms, name) for name in ("product", "start", "end", "unit", "max_rank")
    }
    return _records(pd.DataFrame([stated]))[0] | {
        "promised": terms.promised,
        "delivered": int(delivered),
    }


def _gaps(
    days: pd.Index, known: Mapping[str, set[datetime.date]], last_sale: datetime.date
) -> Iterator[str]:
    causes = {
        "entries": "No lists are stored for {}: the runs were pruned, or none was made.",
        "views": "The log of views has nothing for {}.",
    }
    for name, sentence in causes.items():
        if name in known and (lacking := [day for day in days if day not in known[name]]):
            when = f"{counted(len(lacking), 'day')} between {lacking[0]} and {lacking[-1]}"
            yield (
                f"{sentence.format(when if lacking[1:] else lacking[0])} The totals lack those "
                f"{name}, but a campaign's figure includes any that were counted at the time."
            )
    if "views" not in known:
        yield "Views are not recorded."
    if last_sale < days[-1]:
        yield f"The log of sales ends on {last_sale}."


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    """Return the rows as JSON holds them."""
    kinds = dict.fromkeys(["entries", "views", "max_rank"], "Int64")
    kinds |= dict.fromkeys(["day", "start", "end"], "str")
    frame = frame.astype({name: kinds[name] for name in frame if name in kinds}).round(6)
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def describe_statement(found: Mapping[str, Any]) -> Iterator[Section]:
    """Yield the sections of the page."""

    def table(rows: list[Mapping[str, Any]], **labels: str) -> dict[str, list[Any]]:
        columns = {label: [row.get(key) for row in rows] for key, label in labels.items()}
        columns |= {name.title(): [row.get(name) for row in rows] for name in _FIGURES}
        cents = [None if value is None else Money(f"{value:,.2f}") for value in columns["Revenue"]]
        return columns | {"Revenue": cents}

    said = [
        f"From {found['from']} to {found['to']}.",
        "An entry is a place on an active reseller's list for one day, and a view is one showing "
        "of a product. Units and revenue are all sales of your products, net of returns.",
    ]
    title = f"Statement for {printable(found['supplier'], 120)}"
    yield Section(title, said + found["notes"], table([found]))
    if campaigns := list(found["campaigns"].values()):
        columns = {
            "Campaign": list(found["campaigns"]),
            "Product": [one["product"] for one in campaigns],
            "Period": [f"{one['start']} to {one['end']}" for one in campaigns],
            "Promised": list(map(describe_promise, campaigns)),
            "Delivered": [one["delivered"] for one in campaigns],
            # Rounded down, so that 100% means kept.
            "Of the promise": [
                percent(1000 * c["delivered"] // c["promised"] / 1000) for c in campaigns
            ],
        }
        yield Section("Campaigns", [f"Each counts from its start, up to {found['to']}."], columns)
    ranks = [
        one | {"rank": number(one["rank"]) if one["rank"] else "unknown"} for one in found["ranks"]
    ]
    yield Section("By rank", ["Rank 1 is the top of a list."], table(ranks, rank="Rank"))
    yield Section("By day", [], table(found["days"], day="Day"))
    yield Section("By product", [], table(found["products"], product_id="Product", name="Name"))


def as_sheet(found: Mapping[str, Any]) -> pa.Table:
    """Return the campaigns, the notes, and a row for each day, product and rank, which add up."""
    rows = [
        {"campaign": name, "product_id": one["product"]} | one
        for name, one in found["campaigns"].items()
    ]
    rows += [{"note": note} for note in found["notes"]]
    rows += [one | {"rank": one["rank"] or None} for one in found["rows"]]
    terms = ["campaign", "start", "end", "unit", "max_rank", "promised", "delivered"]
    names = ["day", "product_id", "name", "rank", *_FIGURES, *terms, "note"]
    supplier = {"supplier": [found["supplier"]] * len(rows)}
    return pa.table(supplier | {name: [row.get(name) for row in rows] for name in names})
