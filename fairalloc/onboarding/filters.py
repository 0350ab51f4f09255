"""Write the filters that leave only sales, from the values of statuses and types of event."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field

import pandas as pd

from fairalloc.inputs import statuses
from fairalloc.inputs.roles import plain_name, shorten
from fairalloc.inputs.values.labels import folded
from fairalloc.inputs.warnings import listed
from fairalloc.onboarding.columns import Choice

_MOST_VALUES = 60
_ORDER_STATUS = re.compile("(?:order|payment|financial|line|item|current)?(?:status|state)")


@dataclass
class Filters:
    """``only`` and ``skip`` for the purchases, ``only`` for clicks.

    `columns` are those that look like a status, and `asked` those that have a task.
    """

    only: dict[str, list[str]] = field(default_factory=dict)
    skip: dict[str, list[str]] = field(default_factory=dict)
    clicks: dict[str, list[str]] = field(default_factory=dict)
    columns: list[str] = field(default_factory=list)
    asked: list[str] = field(default_factory=list)


def choose_filters(choice: Choice) -> Filters:
    """Look at every column that has no role. Doubts go to the tasks of `choice`."""
    filters = Filters()
    for column, values in choice.columns.items():
        if column in choice.roles.values() or not values.count():
            continue
        if statuses.is_mark(column, choice.section == "catalog"):
            _mark(column, values, filters, choice)
        elif choice.section == "purchases" and values.nunique() <= _MOST_VALUES:
            _status(column, values, filters, choice)
    return filters


def _mark(column: str, values: pd.Series, filters: Filters, choice: Choice) -> None:
    counts = values.value_counts()
    unset = [value for value in counts.index if not statuses.marks(value)]
    if marked := int(counts.drop(unset).sum()):
        filters.columns.append(column)
        filters.only[column] = sorted({"", *map(folded, unset)})
        choice.notes.append(f"{column!r}: dropped the rows that it marks ({marked:,})")


def _status(column: str, values: pd.Series, filters: Filters, choice: Choice) -> None:
    found: dict[str | None, Counter[str]] = defaultdict(Counter)
    for value, count in values.value_counts().items():
        meaning = statuses.meaning(column, value)
        if meaning == "void" and _are_returns(choice, column, value):
            meaning = "sale"  # they cancel their purchases by themselves
        found[meaning][folded(value)] += count
    sales, void, browse, unknown = (found[key] for key in ("sale", "void", "browse", None))
    name = plain_name(column)
    vague = re.fullmatch("(?!order|payment|current).*state|type", name)
    clearly = statuses.named_for_status(column) and not vague
    if statuses.is_currency(column) or (not clearly and unknown.total() > 0.5 * values.count()):
        return
    filters.columns.append(column)
    # "Expired" in a customer's status is no void order. Beside a word for a sale, it is.
    if not (
        sales or statuses.is_named(column, _ORDER_STATUS) or re.search("return|refund|cancel", name)
    ):
        return
    if undoing := "|".join(re.findall("return|refund|cancel", name)):
        # A return that was "rejected" leaves a sale. Only one that is "returned" doesn't.
        undone = re.compile(f"(?:{undoing})(?:l?ed)?")
        done = Counter({v: n for v, n in void.items() if undone.fullmatch(v)})
        denied = Counter({v: n for v, n in sales.items() if re.search(undoing, v)})
        unknown, void, sales = unknown + void + sales - done - denied, done, denied
    if not (sales or unknown or values.hasnans):  # no filter should leave nothing
        unknown, void, browse = unknown + void + browse + sales, Counter(), Counter()
    if browse and sales:
        filters.only[column] = sorted(sales)
        filters.clicks = filters.clicks or {column: sorted(v for v in browse if "remov" not in v)}
        kept, dropped = sales, void + browse + unknown
    else:
        kept, dropped = sales + unknown, void + browse
        if dropped:
            filters.skip[column] = sorted(dropped)
    if dropped:
        choice.notes.append(
            f"{column!r}: kept {listed(kept) or 'blanks'}; dropped {listed(dropped)}"
        )
    if unknown and dropped:
        filters.asked.append(column)
        fate, key = ("dropped", "only") if column in filters.only else ("kept as sales", "skip")
        choice.tasks.append(
            f"check purchases.{key}: in {shorten(column)}, {listed(unknown)} may or may not be "
            f"sales, and are {fate}."
        )


def _are_returns(choice: Choice, column: str, value: str) -> bool:
    """Tell whether the rows with a status have negative quantities or amounts."""
    if column not in choice.rows:
        return False
    rows = (choice.rows[column] == value).fillna(False).astype(bool)
    signed = [choice.roles.get(role) for role in ("quantity", "line_total")]
    signed += [choice.roles.get("unit_price")] * ("quantity" not in choice.roles)
    return any((choice.numbers(n)[rows] < 0).mean() > 0.5 for n in signed if n and n in choice.rows)
