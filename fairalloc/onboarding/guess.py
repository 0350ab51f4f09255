"""Put the guesses together as sections of the settings."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from fairalloc.errors import InputError
from fairalloc.inputs.catalog import sold_products, still_sold
from fairalloc.inputs.partitions import day_in_path
from fairalloc.inputs.roles import EVENT_ROLES, Request, roles_of, shorten
from fairalloc.inputs.sections import Sales
from fairalloc.inputs.sources import SAMPLE_FILES, SAMPLE_LIMIT
from fairalloc.inputs.unused import ids_in
from fairalloc.inputs.values.labels import flag_of, folded
from fairalloc.inputs.values.times import DAY
from fairalloc.inputs.warnings import candidates
from fairalloc.onboarding import names
from fairalloc.onboarding.catalog import choose_for_catalog, key_of, location_of
from fairalloc.onboarding.columns import Choice, choose_for_log
from fairalloc.onboarding.fees import product_questions, suspect_codes
from fairalloc.onboarding.filters import choose_filters
from fairalloc.onboarding.joins import Link, Lookups, is_catalog, links_from, log_among
from fairalloc.onboarding.tables import Table, find_tables, with_header
from fairalloc.onboarding.trial import Trial, describe, purchases_of
from fairalloc.onboarding.values import cells_of
from fairalloc.settings.inputs import PurchaseColumns, Purchases, Source
from fairalloc.settings.output import Guards
from fairalloc.settings.recommended import SOLD_WITHIN_DAYS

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
        How many of the sample's products can be listed, and have stock.
    days
        How many days the log is seen to span.
    trial
        The codes that it excludes, as they don't look like products, and why a run would stop.
    few_valued
        The unused columns of few values that no task names, the likeliest to matter first.
    summary
        Lines that show what the settings make of the log.
    """

    sections: dict[str, dict[str, Any]] = field(default_factory=dict)
    header: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    tasks: list[str] = field(default_factory=list)
    products: int = 0
    days: int = 0
    trial: Trial = field(default_factory=Trial)
    few_valued: list[str] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)


def guess_settings(source: Source, catalog: Source | None = None) -> Guess:
    """Guess for the log, or the folder or workbook of related tables, that `source` names."""
    guess, tables = Guess(), list(map(with_header, find_tables(source)))
    log, unsold = log_among(tables), pd.DataFrame(columns=["price", "name", "last"])
    if not any(map(len, log.head.values())):
        raise InputError(f"{log.describe()} holds no data rows.")
    if is_catalog(log):
        guess.sections["purchases"] = {"path": "", "columns": {}}
        guess.tasks.append("set purchases.path: this is a catalogue, and not a log of purchases.")
        guess.trial.refusals.append("purchases.path is required.")
        _guess_catalog(guess, log, set(), unsold)
        return guess
    guess.notes += [f"read {log.describe()}"] * bool(log.source.sheet)
    links = [
        one for one in links_from(log, tables) if not names.ranked("product", [one.ours], True)
    ]
    given = find_tables(catalog) if catalog else []
    given = [table for table in given if table.source != log.source]
    offered = set[str]().union(*(ids for table in given for ids in table.ids.values()))
    used, asked, sold = _guess_log(guess, log, links, offered)
    others = [table for table in tables if table not in used]
    for table in [table for table in others if table.holds_clicks][:1]:
        _guess_clicks(guess, table)
        others.remove(table)
    given = given or [table for table in others if _offers(table, sold)]
    chosen = max(given, key=lambda one: (key_of(one, sold)[1], is_catalog(one)), default=None)
    # The catalogue outranks the shape of a code.
    stocked = chosen.ids.get(key_of(chosen, sold)[0] or "", set()) if chosen else set()
    odd = suspect_codes(sold)
    guess.trial.excluded = [code for code in odd if code not in stocked]
    if kept := [code for code in odd if code in stocked]:
        guess.notes.append(f"kept, as the catalogue has them: {', '.join(map(shorten, kept[:20]))}")
    sales, products = _try_log(guess, log, asked), None
    if chosen:
        sold -= set(guess.trial.excluded)
        products = _guess_catalog(guess, chosen, sold, sales.products if sales else unsold)
    if sales:
        _describe_log(guess, log, sales, products)
    for table in (table for table in others if not chosen or table.source != chosen.source):
        if table.source.sheet and list(table.head) == list(log.head):
            guess.tasks.append(
                f"{table.describe()} has the log's columns. Export it apart to add it."
            )
        guess.notes.append(f"not used: {table.describe()}")
    return guess


def _offers(table: Table, sold: set[str]) -> bool:
    """Tell whether a table beside the log is its catalogue: by name, or as it has each id once."""
    if is_catalog(table):
        return True
    if table.holds_returns or names.ranked("reseller", table.head, sure=True):
        return False
    key, hits = key_of(table, sold)
    once = key is not None and len(table.ids[key]) >= 0.9 * table.rows[key].count()
    return once and hits > len(sold) / 2


def _guess_log(
    guess: Guess, log: Table, links: list[Link], offered: set[str]
) -> tuple[list[Table], list[str], set[str]]:
    """Fill in the purchases, and any clicks among them.

    Return the tables used, the columns that have a task, and the ids of the products.
    """
    rows, lookups = log.rows, Lookups(log, links)
    columns = dict(rows.items()) | lookups.columns
    choice = Choice("purchases", rows, columns, log.source.decimal, log.arrays)
    choose_for_log(choice, offered)
    for time in names.ranked("time", rows, sure=True)[:1]:
        if choice.roles.get("time", time) == time and not rows[time].str.contains(r"\d").any():
            raise InputError(f"{log.describe()} has no readable time in {shorten(time)}.")
    _choose_line(choice, *log.sample)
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
        choice.notes.append(f"read as clicks: {', '.join(map(repr, *filters.clicks.values()))}")
    guess.header = list(log.head)
    guess.notes += choice.notes
    guess.tasks += choice.tasks
    sold = ids_in(cells_of(columns[roles["product"]])) if "product" in roles else set()
    return [log, *(link.table for link in links)], filters.asked, sold


def _try_log(guess: Guess, log: Table, asked: list[str]) -> Sales | None:
    """Ask what a run would warn of, and a little more."""
    section, trial = guess.sections["purchases"], guess.trial
    sales, roles = trial.log(log, section), section["columns"]
    if not sales and "reseller" not in roles and "time" in roles:
        # To see what else is wrong, take each moment's rows for those of one buyer.
        trial.assumed["purchases.columns.reseller"] = roles["time"]
        sales = trial.log(log, section | {"columns": roles | {"reseller": roles["time"]}})
    starts = tuple(f"purchases: column {shorten(column)} " for column in asked)
    guess.tasks += [line for line in trial.stats.warnings if not line.startswith(starts)]
    guess.few_valued = [
        one.describe()
        for one in candidates(Request("purchases", Purchases(**section)), trial.stats)
        # In a short log, even ids have few values.
        if one.sales.total() >= 4 * len(one.sales)
        and shorten(one.column) not in "".join(guess.tasks)
    ]
    if trial.stats.unreadable_share > (Guards().max_unreadable_share or 1):
        trial.refusals.append(f"{trial.stats.unreadable_share:.1%} of the rows can't be read.")
    return sales


def _describe_log(guess: Guess, log: Table, sales: Sales, catalog: pd.DataFrame | None) -> None:
    """Ask about odd products, and sum up. Without a `catalog`, count the products still sold."""
    products, rows = sales.products.reset_index(), purchases_of(sales)
    if catalog is None:
        try:
            since = (sales.window.end - SOLD_WITHIN_DAYS) * DAY
            priced = sold_products(sales.products, sales.stats)
            guess.products = len(still_sold(priced, sales.products, since))
        except InputError as error:
            guess.products = len(products)
            guess.trial.refusals.append(str(error))
    elif len(catalog):
        products = catalog
    guess.tasks += product_questions(rows, products, products is catalog)
    first, last = rows["time"].quantile([0.001, 0.999]) // DAY  # so that no typo counts
    # A sample may end long before the files do.
    dated = list(filter(None, map(day_in_path, log.files))) or [0]
    guess.days = max(int(last - first), max(dated) - min(dated)) + 1
    whole = sales.stats.rows_read <= SAMPLE_LIMIT and len(log.files) < SAMPLE_FILES
    what = "the log" if whole and not log.source.table else "a sample of the log"
    assumed = "".join(f" and {key} = {value!r}" for key, value in guess.trial.assumed.items())
    named = products.set_index("product_id")["name"].combine_first(sales.products["name"]).dropna()
    guess.summary = [f"With these settings{assumed}, {what} reads as:"]
    guess.summary += describe(rows, named, sales.stats)


def _choose_line(choice: Choice, rows: pd.DataFrame, file: pd.Series) -> None:
    """If the log's files share rows, find the id by which each of them can count once."""
    keys = [name for role in EVENT_ROLES if (name := choice.roles.get(role)) in rows]
    if len(keys) < len(EVENT_ROLES) or file.nunique() < 2:
        return
    events = rows.groupby(keys, sort=False).ngroup()
    if not (shared := (file.groupby(events).nunique() > 1).sum()):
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
    guess.notes.append(f"read as clicks: {table.describe()}")


def _guess_catalog(guess: Guess, table: Table, ids: set[str], sold: pd.DataFrame) -> pd.DataFrame:
    """Fill in the catalogue of the products with these `ids`, and return those it can list."""
    rows, trial, (key, hits) = table.rows, guess.trial, key_of(table, ids)
    choice = Choice("catalog", rows, dict(rows.items()), table.source.decimal, table.arrays)
    matched = f"holds {hits:,} of the log's {len(ids):,} products"
    if key is not None:
        choice.roles["product"] = key
        choose_for_catalog(choice, sold["price"])
    if key is None or hits < len(ids) / 2:
        found = f"{choice.show([key])} {matched}" if key else "no column holds the log's products"
        choice.tasks.insert(
            0, f"check catalog.columns.product: {found}. Only those in it are listed."
        )
    filters, roles = choose_filters(choice), choice.roles
    section: dict[str, Any] = table.settings | ({"only": filters.only} if filters.only else {})
    section |= _fill(guess, choice, {*roles.values(), *filters.columns}) | {"columns": roles}
    guess.sections["catalog"] = section
    products = trial.catalog(table, section, sold)
    if (count := trial.stats.adjusted["withdrawn_by_another_row"]) and "available" in roles:
        words = rows[roles["available"]].dropna().unique()
        section["skip"] = {roles["available"]: sorted({folded(w) for w in words if not flag_of(w)})}
        choice.tasks.append(
            f"check catalog.skip: {count:,} of the products on sale also have a row that says they "
            "are not, such as a draft copy. Those rows are left out, so the products are listed."
        )
        products = trial.catalog(table, section, sold)
    if trial.stats.adjusted["several_stocks"] and (location := location_of(choice)):
        roles["location"] = location
        choice.tasks.append(
            f"check catalog.columns.location: stock is added up over {choice.show([location])}."
        )
        products = trial.catalog(table, section, sold)

    none = int((products["stock"] == 0).sum())
    guess.products, off = len(products) - none, trial.stats.set_aside
    effects = {
        "product": matched if ids else "",
        "stock": f"says that {none:,} of {len(products):,} products have none",
        "available": f"keeps {off['unavailable'] + off['skipped']:,} of the rows off the lists",
        "parent": "ties each variant to the row from which it inherits",
    }
    guess.notes.append(f"catalogue: {table.describe()}")
    guess.notes += [
        f"  {r}: {choice.show([n])} {effects.get(r, '')}".rstrip() for r, n in roles.items()
    ]
    guess.notes += [f"  {note}" for note in choice.notes]
    if "revenue" in roles:
        guess.tasks = [task for task in guess.tasks if "add a [catalog]" not in task]
    guess.tasks += choice.tasks + trial.stats.warnings
    return products
