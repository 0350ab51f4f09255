"""Work out how the tables in a folder hang together."""

import re
from dataclasses import dataclass

from fairalloc.inputs.guess import names
from fairalloc.inputs.guess.tables import Table
from fairalloc.inputs.roles import plain_name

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
        undone = re.search("return|refund|cancel|review", table.name.lower()) is not None
        whose = has["reseller"] or has["order"]
        return bool(product), whose, not (table.holds_clicks or undone), repeats, sells, has["time"]

    return max(tables, key=score)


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
    """A key leads to a table in which it is unique, and that is named for it or starts with it."""
    theirs = {plain_name(name): name for name in table.head}
    words = re.findall("[a-z]+", table.name.lower())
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
