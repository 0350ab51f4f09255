"""Work out how the tables in a folder are joined."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fairalloc.inputs.roles import plain_name
from fairalloc.onboarding import names
from fairalloc.onboarding.tables import Table
from fairalloc.onboarding.values import holds_times

_KEY = re.compile(r"(.+?)(?:id|no|nr|number|code|key|ref)|id(.+)|sku")


@dataclass(frozen=True)
class Link:
    """A look-up, whose column `theirs` matches the column `ours` of the table `after`."""

    table: Table
    after: Table
    ours: str
    theirs: str


def log_among(tables: list[Table]) -> Table:
    """Return the table that has a row for each product sold."""

    def score(table: Table) -> tuple[object, ...]:
        has = {r: bool(names.ranked(r, table.head, True)) for r in ("reseller", "order", "time")}
        product = names.ranked("product", table.head, sure=True)
        repeats = bool(product) and not _unique(table, product[0])
        sells = bool(names.ranked("quantity", table.head))
        whose = has["reseller"] or has["order"]
        plain = not (table.holds_clicks or table.holds_returns)
        # In words that we don't know, a log shows by its dates.
        loglike = ((bool(product) and whose) or _dated(table)) and not is_catalog(table)
        return loglike, bool(product), whose, plain, repeats, sells, has["time"]

    return max(tables, key=score)


def is_catalog(table: Table) -> bool:
    """Tell whether a table's names and first rows are those of a catalogue."""

    def has(role: str) -> bool:
        return bool(names.ranked(role, table.head, sure=True))

    sold = has("reseller") or (has("quantity") and (has("time") or has("order")))
    if sold or not has("product") or not any(map(has, ("name", "category", "available"))):
        return False
    # Rows with dates are a log if they may name a buyer, or if their products come again and again.
    ids = list(filter(None, table.texts(names.ranked("product", table.head)[0])))
    repeats = len(set(ids)) < 0.8 * len(ids)
    return not (_dated(table) and (repeats or names.ranked("reseller", table.head)))


def _dated(table: Table) -> bool:
    named = names.ranked("time", table.head, sure=True)
    return bool(named) or any(holds_times(cells, unnamed=True) for cells in table.head.values())


def links_from(log: Table, tables: list[Table]) -> list[Link]:
    """Return the look-ups that can be reached from `log`, in the order in which to join them."""
    reached, links = [log], []
    for after in reached:
        for table in tables:
            if table not in reached and (link := _link(after, table)):
                reached.append(table)
                links.append(link)
    return links


def _link(after: Table, table: Table) -> Link | None:
    """Find a key that is unique in `table`, and is its first column or shares its name."""
    theirs = {plain_name(name): name for name in table.head}
    words = re.findall("[a-z]+", table.source.stem.lower())
    subject = next((w for w in words[::-1] if w not in ("dataset", "export", "data", "table")), "")
    for ours in after.head:
        if key := _KEY.fullmatch(plain_name(ours)):
            named = subject.removesuffix("s") == (key[1] or key[2])
            own = theirs.get("id") or theirs.get("entityid")
            match = theirs.get(key[0]) or (own if named else None)
            first = match == next(iter(table.head))
            if match and (named or first) and _unique(table, match):
                return Link(table, after, ours, match)
    return None


def _unique(table: Table, column: str) -> bool:
    values = [text for text in table.texts(column) if text]
    return bool(values) and len(set(values)) == len(values)


class Lookups:
    """Samples of a log's look-ups. `labels` names each table's columns as a run's joins do."""

    def __init__(self, log: Table, links: list[Link]) -> None:
        self.labels = {(log, name): name for name in log.head}
        self.columns: dict[str, pd.Series] = {}
        self._rows: dict[Link, pd.DataFrame] = {}
        taken = set(map(plain_name, log.head))
        for link in links:
            table, stem = link.table, link.table.source.stem
            own = {n: f"{stem}.{n}" if plain_name(n) in taken else n for n in table.head}
            self.labels |= {(table, name): label for name, label in own.items()}
            rows = self._rows[link] = table.rows.rename(columns=own)
            self.columns |= {label: rows[label] for label in rows if label != own[link.theirs]}
            taken.update(map(plain_name, table.head))

    def needed_for(self, columns: set[str]) -> list[Link]:
        """Return the links that lead to `columns`, in order."""
        needed: list[Link] = []
        for link, rows in reversed(self._rows.items()):
            if columns.intersection(rows) or any(one.after is link.table for one in needed):
                needed.insert(0, link)
        return needed

    def setting(self, link: Link) -> dict[str, Any]:
        """Return a link as an entry of ``join``."""
        ours = self.labels[link.after, link.ours]
        place = {key: value for key, value in link.table.settings.items() if key != "decimal"}
        same = plain_name(ours) == plain_name(link.theirs)
        return place | {"on": ours if same else {ours: link.theirs}}
