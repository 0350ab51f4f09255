"""Put the guesses together as sections of the settings."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from fairalloc.errors import InputError
from fairalloc.inputs.catalog import catalog_products, sold_products
from fairalloc.inputs.roles import EVENT_ROLES, Request, roles_of, shorten
from fairalloc.inputs.row_filters import CatalogFilter, LineFilter, PurchaseFilter
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.labels import parse_ids
from fairalloc.inputs.values.times import DAY
from fairalloc.inputs.warnings import POSSIBLE, candidates, warnings_of
from fairalloc.onboarding import names
from fairalloc.onboarding.columns import Choice, choose_for_catalog, choose_for_log
from fairalloc.onboarding.fees import fee_question, suspect_codes
from fairalloc.onboarding.filters import choose_filters
from fairalloc.onboarding.joins import Link, Lookups, links_from, log_among
from fairalloc.onboarding.tables import Sample, Table, find_tables, with_header
from fairalloc.onboarding.trial import describe, net_sales, read_sample
from fairalloc.onboarding.values import cells_of, holds_times
from fairalloc.settings.inputs import Catalog, PurchaseColumns, Purchases, Source
from fairalloc.settings.output import Guards

SOLD_WITHIN_DAYS = 180
_SOLD = ["price", "name", "last"]
_NEVER_FILLED = ("product", "line", "revenue", "stock", "quantity", "unit_price", "line_total")


@dataclass
class Guess:
    """What samples of an export show.

    Attributes
    ----------
    sections
        ``purchases`` and, where found, ``clicks`` and ``catalog``, as in the settings.
    header
        All of the log's columns.
    notes, tasks
        What was decided beyond the columns, and what the user has to look at.
    products
        How many of the sample's products can be listed.
    suspects
        Codes that don't look like products.
    few_valued
        The unused columns of few values that no task names, the likeliest to matter first.
    summary
        Lines that show what the settings make of the log.
    refusal
        Why a run would stop, until the user has answered.
    sold
        The median ``price``, a ``name`` and the ``last`` time of each product in the sample.
    """

    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tasks: list[str] = field(default_factory=list)
    products: int = 0
    suspects: list[str] = field(default_factory=list)
    few_valued: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
    refusal: str = ""
    sold: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=_SOLD))


def guess_settings(source: Source, catalog: Source | None = None) -> Guess:
    """Guess for the log, or the folder of related tables, that `source` names."""
    guess, tables = Guess(), list(map(with_header, find_tables(source)))
    log = log_among(tables)
    if not any(map(len, log.head.values())):
        raise InputError(f"{log.request.describe()} holds no data rows.")
    if _is_catalog(log):
        guess.sections["purchases"] = {"path": "", "columns": {}}
        guess.tasks.append("set purchases.path: this is a catalogue, and not a log of purchases.")
        guess.refusal = "purchases.path is required."
        _guess_catalog(guess, log, None)
        return guess
    links = links_from(log, tables)
    product_links = [link for link in links if names.ranked("product", [link.ours], sure=True)]
    used = _guess_log(guess, log, [link for link in links if link not in product_links])
    product = guess.sections["purchases"]["columns"].get("product")
    others = [table for table in tables if table not in used]
    for table in [table for table in others if table.holds_clicks][:1]:
        _guess_clicks(guess, table)
        others.remove(table)
    keys = {link.table: link.theirs for link in product_links if link.ours == product}
    offered = [table for table in others if table in keys or _is_catalog(table)]
    for table in (find_tables(catalog) if catalog else offered)[:1]:
        _guess_catalog(guess, table, keys.get(table))
        others = [other for other in others if other is not table]
    if "catalog" not in guess.sections and not guess.refusal:
        last = guess.sold["last"]
        recent = guess.sold[last > last.max() - (SOLD_WITHIN_DAYS - 1) * DAY]
        try:
            guess.products = len(sold_products(recent, ReadStats()))
        except InputError as error:
            guess.products, guess.refusal = len(recent), str(error)
    guess.notes += [f"not used: {table.request.describe()}" for table in others]
    return guess


def _is_catalog(table: Table) -> bool:
    def has(role: str) -> bool:
        return bool(names.ranked(role, table.head, sure=True))

    sold = has("reseller") or (has("quantity") and (has("time") or has("order")))
    if sold or not has("product") or not any(map(has, ("name", "category", "available"))):
        return False
    # Rows with dates are a log if they may name a buyer, or if their products come again and again.
    ids = list(filter(None, table.texts(names.ranked("product", table.head)[0])))
    repeats = len(set(ids)) < 0.8 * len(ids)
    dated = has("time") or any(holds_times(cells, unnamed=True) for cells in table.head.values())
    return not (dated and (repeats or names.ranked("reseller", table.head)))


def _guess_log(guess: Guess, log: Table, links: list[Link]) -> list[Table]:
    """Fill in the purchases, and any clicks among them. Return the tables used."""
    sample, lookups = log.sample(), Lookups(log, links)
    rows = sample.rows
    columns = dict(rows.items()) | lookups.columns
    choice = Choice("purchases", rows, columns, log.source.decimal, log.arrays)
    choose_for_log(choice)
    for time in names.ranked("time", rows, sure=True)[:1]:
        if choice.roles.get("time", time) == time and not rows[time].str.contains(r"\d").any():
            raise InputError(f"{log.request.describe()} has no readable time in {shorten(time)}.")
    _choose_line(choice, sample)
    filters = choose_filters(choice)

    needed = {*choice.roles.values(), *filters.columns}
    links = lookups.needed_for(needed)
    needed.update(lookups.labels[link.after, link.ours] for link in links)
    joins = [lookups.setting(link) for link in links]
    section: dict[str, Any] = log.settings | ({"join": joins} if joins else {})
    guess.notes += [f"joined {join['path']} on {join['on']!r}" for join in joins]
    if log.source.header:
        guess.tasks.append("check purchases.header: the log has none, so its names are guessed.")
    section |= _fill(guess, choice, needed) | choice.formats

    roles = dict(choice.roles)
    usual = Request("", log.source, roles_of(PurchaseColumns(), ())).match(list(log.head))
    if "name" in usual and list(log.head)[usual["name"]] == roles.get("name"):
        del roles["name"]  # a run finds it anyway, and then accepts files without it
    chosen = {key: value for key in ("only", "skip") if (value := getattr(filters, key))}
    guess.sections["purchases"] = section | chosen | {"columns": roles}
    if any(filters.clicks.values()):
        events = {role: roles[role] for role in EVENT_ROLES if role in roles}
        guess.sections["clicks"] = section | {"only": filters.clicks, "columns": events}
        filters.notes.append(f"read as clicks: {', '.join(map(repr, *filters.clicks.values()))}")
    guess.header = list(log.head)
    guess.notes += filters.notes
    guess.tasks += choice.tasks
    if (product := roles.get("product")) in rows:
        codes = parse_ids(cells_of(rows[product].drop_duplicates())).values.drop_null()
        guess.suspects = suspect_codes(set(codes.to_pylist()))

    rows = _filled(rows, section.get("fill_within"), choice)
    for link in links:
        rows = lookups.join(rows, link)
    try:
        _try_log(guess, replace(sample, rows=rows), filters.asked)
    except InputError as error:
        guess.refusal = str(error)
    return [log, *(link.table for link in links)]


def _try_log(guess: Guess, sample: Sample, asked: list[str]) -> None:
    """Read the sample as a run would, and ask what that run would warn of, and a little more."""
    request = Request.of("purchases", Purchases(**guess.sections["purchases"]))
    row_filter = LineFilter if "line" in guess.sections["purchases"]["columns"] else PurchaseFilter
    rows, stats = read_sample(sample, request, row_filter(guess.suspects))
    stats.values = {column: found for column, found in stats.values.items() if column not in asked}
    guess.tasks += stats.warnings + warnings_of(request, stats, POSSIBLE)
    guess.few_valued = [
        one.describe()
        for one in candidates(request, stats)
        # In a short log, even ids have few values.
        if one.sales.total() >= 4 * len(one.sales)
        and shorten(one.column) not in "".join(guess.tasks)
    ]
    sales = net_sales(rows, stats)
    stats.require_rows(request)
    guess.tasks += filter(None, [fee_question(sales)])
    guess.summary = describe(sales, stats, sample.whole)
    guess.sold = sales.groupby("product_id").agg(
        price=("price", "median"), name=("name", "first"), last=("time", "max")
    )
    if stats.unreadable_share > (Guards().max_unreadable_share or 1):
        raise InputError(f"{stats.unreadable_share:.1%} of the rows can't be read.")


def _choose_line(choice: Choice, sample: Sample) -> None:
    """If the log's files share rows, find the id by which each of them can count once."""
    keys = [name for role in EVENT_ROLES if (name := choice.roles.get(role)) in sample.rows]
    if len(keys) < len(EVENT_ROLES) or sample.places["_path"].nunique() < 2:
        return
    rows, file = sample.rows, sample.places["_path"]
    events = rows.groupby(keys, sort=False).ngroup()
    if not (shared := (file.cat.codes.groupby(events).nunique() > 1).sum()):
        return
    for name in (n for n in choice.free("line") if n in rows and rows[n].count() > 0.9 * len(rows)):
        lines = pd.DataFrame({"id": rows[name], "file": file, "event": events}).dropna()
        once_a_file = not lines.duplicated(["id", "file"]).any()
        one_event = lines.drop_duplicates(["id", "event"])["id"].is_unique
        if once_a_file and one_event and not lines["id"].is_unique:
            choice.roles["line"] = name
            choice.tasks.append(
                f"check purchases.columns.line: the files overlap, so rows with the same "
                f"{shorten(name)} count once."
            )
            return
    choice.tasks.append(
        f"the files seem to overlap: {shared:,} of their sales stand in more than one, and count "
        "each time. Set purchases.columns.line to a line's id, or remove the repeats."
    )


def _filled(rows: pd.DataFrame, group: str | None, choice: Choice) -> pd.DataFrame:
    """Do to a sample what ``fill_within`` does."""
    if group is None:
        return rows
    kept = {group, *(choice.roles.get(role) for role in _NEVER_FILLED)}
    gaps = [name for name in rows if name not in kept and rows[name].hasnans]
    return rows.fillna(rows.groupby(group)[gaps].transform("first"))


def _fill(guess: Guess, choice: Choice, used: set[str]) -> dict[str, str]:
    amounts = {choice.roles.get(role) for role in _NEVER_FILLED}
    once = sorted(name for name in used - amounts if choice.on_first_rows(name))
    if not once or choice.group is None:
        return {}
    guess.notes.append(f"filled down within each {choice.group!r}: {', '.join(map(repr, once))}")
    return {"fill_within": choice.group}


def _guess_clicks(guess: Guess, table: Table) -> None:
    roles = {role: names.ranked(role, table.head) for role in EVENT_ROLES}
    guess.tasks += [f"set clicks.columns.{role}." for role, found in roles.items() if not found]
    columns = {role: found[0] for role, found in roles.items() if found}
    guess.sections["clicks"] = table.settings | {"columns": columns}
    guess.notes.append(f"read as clicks: {table.request.describe()}")


def _guess_catalog(guess: Guess, table: Table, product: str | None) -> None:
    sample = table.sample(product)
    rows = sample.rows
    choice = Choice("catalog", rows, dict(rows.items()), table.source.decimal, table.arrays)
    choose_for_catalog(choice, product)
    found = ", ".join(f"{role} {name!r}" for role, name in choice.roles.items())
    guess.notes.append(f"catalogue: {table.request.describe()}, with {found}")
    filters = choose_filters(choice)
    guess.notes += filters.notes
    steps: dict[str, Any] = _fill(guess, choice, {*choice.roles.values(), *filters.columns})
    steps |= {"only": filters.only} if filters.only else {}
    guess.sections["catalog"] = table.settings | steps | {"columns": choice.roles}
    if "revenue" in choice.roles:
        guess.tasks = [task for task in guess.tasks if "add a [catalog]" not in task]
    guess.tasks += choice.tasks
    request = Request.of("catalog", Catalog(**guess.sections["catalog"]))
    sample = replace(sample, rows=_filled(rows, steps.get("fill_within"), choice))
    try:
        parsed, stats = read_sample(sample, request, CatalogFilter(request.roles, guess.suspects))
        guess.tasks += warnings_of(request, stats)
        parsed = parsed.filter(parsed["_withdraws"].is_valid()).drop_columns("_day")
        guess.products = len(catalog_products(parsed, guess.sold, stats)[0])
        stats.require_rows(request, " Set catalog.columns.revenue.")
    except InputError as error:
        guess.refusal = guess.refusal or str(error)
