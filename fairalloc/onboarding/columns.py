"""Choose a column for each role, by its name and then by its values."""

import re
from dataclasses import dataclass, field

import pandas as pd
from babel import Locale

from fairalloc.inputs.languages import english_names
from fairalloc.inputs.roles import parents, plain_name, shorten
from fairalloc.inputs.unused import ids_in
from fairalloc.inputs.values.numbers import holds_numbers, numbers_in
from fairalloc.onboarding import names
from fairalloc.onboarding.values import Relations, cells_of, holds_times, month_settings

# Choices rest on the first rows of a sample.
_ROWS = 100_000
_IDS = "reseller", "product"
# A spreadsheet has kept only the first digits of such an id.
_ROUNDED = r"\d(?:[.,]\d{1,6})?[eE]\+\d\d|\d{6}0{6,}"


@dataclass
class Choice:
    """The roles of one section, chosen from sampled columns.

    Attributes
    ----------
    columns
        Every candidate. Those of the section's own table are in `rows` too, side by side.
    tasks, notes
        What the user has to look at, and what it is enough to mention.
    formats
        The settings that the chosen columns need, such as ``time_format``.
    """

    section: str
    rows: pd.DataFrame
    columns: dict[str, pd.Series]
    decimal: str | None
    arrays: set[str]
    roles: dict[str, str] = field(default_factory=dict)
    tasks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    formats: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.rows, self._numbers = self.rows[:_ROWS], dict[str, pd.Series]()
        groups = (name for name in names.ranked("order", self.rows) if self.rows[name].count())
        self.group = next((n for n in groups if self.rows[n].dropna().duplicated().any()), None)

    def on_first_rows(self, column: str) -> bool:
        """Tell whether a column is filled in only one row of each order, or of each product."""
        if self.group is None or column not in self.rows or column == self.group:
            return False
        groups = self.rows[column].groupby(self.rows[self.group])
        filled = groups.count()[groups.size() > 1]
        return bool(filled.any()) and (filled == 1).sum() >= 0.9 * (filled > 0).sum()

    def _filled(self, column: str) -> float:
        """Return the share of rows or orders with a value other than 0, which marks a guest."""
        values = self.columns[column]
        given = (values != "0").fillna(False).astype(bool) & ~_rounded(values)
        if self.on_first_rows(column):
            return float(given[:_ROWS].groupby(self.rows[self.group]).any().mean())
        return float(given.mean())

    def candidates(self, role: str) -> list[str]:
        """Return the free columns that are named for a role, and neither empty nor rounded."""
        named = {name: self.columns[name].dropna() for name in names.ranked(role, self.free(role))}
        rounded = [name for name in named if role in _IDS and _rounded(named[name]).mean() > 0.5]
        self.notes += [f"not used: a spreadsheet has rounded {self.show([n])}" for n in rounded]
        return [name for name in named if len(named[name]) and name not in rounded]

    def numbers(self, column: str) -> pd.Series:
        """Parse a column of `rows`. It is all NaN unless most of its cells are numbers."""
        if column not in self._numbers:
            parsed = numbers_in(cells_of(self.rows[column]), self.decimal)
            self._numbers[column] = pd.Series(parsed, self.rows.index)
        return self._numbers[column]

    def free(self, role: str) -> list[str]:
        """Return the columns that have no role, and whose names don't rule this one out."""
        unused = (name for name in self.columns if name not in self.roles.values())
        return [name for name in unused if not names.rules_out(role, name)]

    def take(self, role: str, options: list[str], required: bool = False) -> None:
        """Choose the likeliest of `options`, unless another is filled in far more often."""
        setting = f"{self.section}.columns.{role}"
        if not options:
            self.tasks += [f"set {setting}."] if required else []
            return
        sure = [name for name in names.ranked(role, options, sure=True) if self._filled(name)]
        filled = {name: self._filled(name) for name in sure or options}
        self.roles[role] = next(n for n in filled if filled[n] >= 0.9 * max(filled.values()))
        if not sure:
            others = [name for name in options if name != self.roles[role]]
            self.tasks.append(
                f"check {setting}: no column is clearly the {role}, so "
                f"{shorten(self.roles[role])} stands in."
                + (f" It could also be {self.show(others)}." if others else "")
            )

    def show(self, columns: list[str]) -> str:
        """Name the first few of `columns`, each with some of its values."""
        values = {name: self.columns[name].dropna()[:1000].unique()[:3] for name in columns[:4]}
        return " or ".join(f"{shorten(n)} ({', '.join(map(shorten, values[n]))})" for n in values)

    def of_the_line(self, options: list[str]) -> list[str]:
        """Keep the columns that lie beside the product, if that is in an array."""
        nests = self.arrays.intersection(parents(self.roles.get("product", "")))
        return [name for name in options if not nests or nests.intersection(parents(name))]


def _rounded(values: pd.Series) -> pd.Series:
    return values.str.fullmatch(_ROUNDED).fillna(False).astype(bool)


def choose_for_log(choice: Choice, offered: set[str]) -> None:
    """Choose the roles of a purchase log: by name where possible, and else by the values.

    `offered` are the values of all the catalogue's columns, if there is one.
    """
    choice.take("reseller", choice.candidates("reseller"))
    _choose_product(choice, offered)
    _choose_time(choice)
    time = choice.roles.get("time")
    relations = Relations(
        choice.rows, time if time in choice.rows else choice.group, choice.decimal
    )
    if "product" not in choice.roles:
        choice.take("product", relations.products(choice.free("product")), required=True)
    product = choice.roles.get("product")
    for role in "product", "time":
        _note_blanks(choice, role)
    own = [name for name in choice.candidates("quantity") if name in choice.rows]
    choice.take("quantity", choice.of_the_line(own))
    prices, free = [], [] if "quantity" in choice.roles else choice.free("quantity")
    if free and (trio := relations.product_of_two(free, product)):
        choice.roles["quantity"], prices = trio[0], [trio[1]]
        choice.tasks.append(
            "check purchases.columns.quantity: {0} is taken as the quantity, since {0} × {1} = "
            "{2}.".format(*map(shorten, trio))
        )
    _choose_money(choice, prices or relations.prices(choice.free("unit_price"), product))
    labels = choice.of_the_line(choice.candidates("name"))
    vague = [n for n in labels if {plain_name(n), *english_names(n)} & {"name", "title"}]
    choice.take("name", [name for name in labels if name not in vague])
    if "reseller" not in choice.roles:
        choice.take("reseller", relations.resellers(choice.free("reseller"), product), True)
    free = [] if "quantity" in choice.roles else choice.free("quantity")
    if free and (options := relations.quantities(free, product)):
        choice.tasks.append(
            f"is {choice.show(options)} the quantity? If so, set purchases.columns.quantity. "
            "Without one, each row counts as one unit."
        )


def _choose_product(choice: Choice, offered: set[str]) -> None:
    """Prefer an id that the catalogue has, and one that repeats, as a line's own id never does."""
    options = choice.candidates("product")
    own = {name: choice.rows[name].dropna() for name in options if name in choice.rows}
    ids = {name: ids_in(cells_of(values)) for name, values in own.items()}
    known = {name: len(ids[name] & offered) / max(len(ids[name]), 1) for name in ids}
    if (best := max(known.values(), default=0)) > 0.3:
        options = [name for name in options if known.get(name, 0) > best / 2]
    lines = [name for name, values in own.items() if len(values) > 50 and values.is_unique]
    repeating = [name for name in options if name not in lines]
    sure = names.ranked("product", repeating, sure=True)
    # A column that is called a SKU in words that we don't know may split a product into variants.
    for name in (n for n in repeating if n in own and n not in sure and "sku" in plain_name(n)):
        if sure and sure[0] in own and len(ids[name]) > len(ids[sure[0]]):
            choice.roles["product"] = name
            choice.tasks.append(
                f"check purchases.columns.product: {choice.show([name])} tells "
                f"{len(ids[name]):,} products apart, and {choice.show(sure[:1])} "
                f"{len(ids[sure[0]]):,}. The first is taken."
            )
            return
    choice.take("product", repeating if sure else options)


def _choose_time(choice: Choice) -> None:
    """Take a column that is named for the time and holds times, or else any with written dates."""
    named, formats = choice.candidates("time"), {}

    def timed(name: str) -> bool:
        values = choice.columns[name].dropna()
        spread = values[:: 1 + len(values) // 1000]
        if name not in named and holds_numbers(cells_of(spread)):
            # An id can pass for an epoch time, but hardly for a date such as 20240131.
            return bool(spread.str.fullmatch(r"20\d\d(?:0[1-9]|1[0-2])[0-3]\d").all())
        formats[name] = month_settings(spread.unique().tolist())
        return bool(formats[name]) or holds_times(cells_of(spread))

    others = (n for n in choice.free("time") if n not in named and choice.columns[n].count())
    # Reading a column that is clearly the time shows what is wrong with its values.
    unreadable = names.ranked("time", named, sure=True)
    options = list(filter(timed, named)) or list(filter(timed, others)) or unreadable
    choice.take("time", options, required=True)
    if found := formats.get(choice.roles.get("time", "")):
        choice.formats |= found
        choice.tasks.append(
            f"check purchases.locale: the months in {shorten(choice.roles['time'])} are read as "
            f"{Locale(found['locale']).english_name}, in the format {found['time_format']!r}."
        )


def _note_blanks(choice: Choice, role: str) -> None:
    column = choice.roles.get(role, "")
    if column not in choice.rows or (role != "product" and choice.on_first_rows(column)):
        return
    if (blank := choice.rows[column].isna().mean()) > 0.1:
        choice.tasks.append(
            f"check purchases.columns.{role}: {shorten(column)} is blank in {blank:.0%} of the "
            "rows, which are set aside. Name another column, or fill it in the export."
        )


def _choose_money(choice: Choice, unnamed: list[str]) -> None:
    """Choose a price or a line's total. The `unnamed` columns only behave like a price."""
    priced = choice.of_the_line(choice.candidates("unit_price") + choice.candidates("line_total"))
    options = [name for name in priced if holds_numbers(cells_of(choice.columns[name][:_ROWS]))]
    whole = [name for name in options if _of_the_order(choice, name)]
    options = [name for name in options if name not in whole]
    clear = names.ranked("unit_price", options, True) + names.ranked("line_total", options, True)
    if not options and unnamed:
        choice.take("unit_price", unnamed)
        return
    if not options:
        why = f" {shorten(whole[0])} is the whole order's, not the line's." if whole else ""
        why = why or (f" No numbers can be read in {choice.show(priced)}." if priced else "")
        choice.tasks.append(
            "set purchases.columns.unit_price, or line_total for the amount of a whole line, or "
            f"add a [catalog] with revenue.{why}"
        )
        return
    column = (clear or options)[0]
    named = re.fullmatch("item(?:price|cost)|rate|soldfor", plain_name(column))
    loose = not clear and not named and not names.ranked("line_total", [column])
    by_name = "unit_price" if names.ranked("unit_price", [column]) else "line_total"
    if plain_name(column) == "itemprice" and "amazonorderid" in map(plain_name, choice.columns):
        by_name, clear = "line_total", [column]
    by_values = None if re.search("unit|each", plain_name(column)) else _by_values(choice, column)
    role = by_values or by_name
    choice.roles[role] = column
    several = "quantity" in choice.roles and choice.columns[choice.roles["quantity"]].nunique() > 1
    unsettled = by_values is None and (several or role == "line_total")
    if re.search("cents|centamount|moneyamount", plain_name(column)):
        choice.tasks.append(
            f"check purchases.columns.{role}: if {shorten(column)} is in cents, so is all revenue."
        )
    elif loose or (role != by_name if clear else unsettled):
        what = "one unit's price" if role == "unit_price" else "the total of its line"
        choice.tasks.append(
            f"check purchases.columns.{role}: {shorten(column)} is taken as {what}."
        )


def _of_the_order(choice: Choice, column: str) -> bool:
    """Tell whether an amount is the same, or given once, however many products an order has."""
    product, group = choice.roles.get("product"), choice.group
    if column not in choice.rows:  # a look-up of orders has totals, and one of products has prices
        return not names.ranked("unit_price", [column], sure=True)
    if group is None or product not in choice.rows:
        return False
    orders = choice.rows.groupby(group)
    mixed = orders[product].nunique() > 1
    alike = (orders[column].nunique()[mixed] <= 1).mean() >= 0.9 if mixed.any() else False
    is_price = names.ranked("unit_price", [column], sure=True)
    return choice.on_first_rows(column) or (alike and not is_price)


def _by_values(choice: Choice, column: str) -> str | None:
    """Tell a price from a total by which of them a product keeps when the quantity changes."""
    used = column, choice.roles.get("quantity"), choice.roles.get("product")
    if not all(name in choice.rows for name in used):
        return None
    amount, quantity = (choice.numbers(str(name)).abs() for name in used[:2])
    lines = pd.DataFrame({"amount": amount, "quantity": quantity})[(amount > 0) & (quantity > 0)]
    lines = lines.assign(product=choice.rows[used[2]]).drop_duplicates()
    lines = lines.sort_values(["product", "quantity"])
    before = lines.groupby("product").shift()
    more = lines["quantity"] / before["quantity"]
    # The amount of a line grows with the quantity, and a price doesn't.
    grown = (lines["amount"] / before["amount"])[more > 1] > more[more > 1] ** 0.5
    if len(grown) < 2 or 0.25 < grown.mean() < 0.75:
        return None
    return "line_total" if grown.mean() > 0.5 else "unit_price"
