"""Choose a catalogue's columns: by what they share with the log, by name, and by their values."""

import re

import numpy as np
import pandas as pd

from fairalloc.inputs import statuses
from fairalloc.inputs.roles import plain_name, shorten
from fairalloc.inputs.unused import stock_columns, units_in
from fairalloc.inputs.values.labels import flag_of, folded, parse_ids
from fairalloc.inputs.warnings import listed
from fairalloc.onboarding import names
from fairalloc.onboarding.columns import Choice
from fairalloc.onboarding.tables import Table
from fairalloc.onboarding.values import cells_of

_FEW_VALUES = 8
# A header without any of these is in words that we don't know, so its names rule nothing out.
_ENGLISH = re.compile("price|revenue|margin|title|category|quantity")
# Among English names, only a flag with one of these is worth a question.
_OFFERING = re.compile("visib|hid|online|activ|abled|publi|avail|s[eo]l[ld]|purchas|outof|show")


def key_of(table: Table, sold: set[str]) -> tuple[str | None, int]:
    """Return the column that holds the most of the `sold` ids, and how many it holds."""
    hits = {name: len(sold & ids) for name, ids in table.ids.items()}
    best, named = max(hits.values(), default=0), names.ranked("product", table.ids)
    # A few small numbers, such as counts, are ids by chance.
    close = [name for name in hits if hits[name] >= 0.9 * best and best > len(sold) / 10]
    close.sort(key=lambda name: -len(table.ids[name]))
    named.sort(key=lambda name: -hits[name])
    key = next(iter(names.ranked("product", close) + close + named), None)
    return key, hits.get(key or "", 0)


def choose_for_catalog(choice: Choice, prices: pd.Series) -> None:
    """Choose the roles other than the product. `prices` are the log's, by id."""
    foreign = not any(_ENGLISH.search(plain_name(name)) for name in choice.columns)
    _choose_revenue(choice, prices, foreign)
    _choose_stock(choice)
    texts = [name for name in choice.free("name") if choice.numbers(name).isna().all()]
    titles = [name for name in texts if foreign and _holds_titles(choice.rows[name].dropna())]
    choice.take("name", choice.candidates("name") or titles)
    choice.take("category", choice.candidates("category"))
    # A supplier's own code for the product differs in every row.
    suppliers = choice.candidates("supplier")
    shared = [name for name in suppliers if not choice.rows[name].dropna().is_unique]
    choice.take("supplier", shared or suppliers)
    _choose_available(choice)
    _choose_parent(choice)
    flags = _ask_about_flags(choice, foreign)
    free = choice.free("supplier")
    groups = {n: choice.rows[n].value_counts() for n in texts if n in free and n not in flags}
    groups = {n: found for n, found in groups.items() if 1 < len(found) <= found.sum() / 2}
    # Of names that we understand, only a brand may be the supplier.
    groups = {n: found for n, found in groups.items() if foreign or "brand" in plain_name(n)}
    if groups and not {"supplier", "available"} <= choice.roles.keys():
        shown = "; ".join(f"{shorten(n)} holds {listed(groups[n], 4)}" for n in list(groups)[:8])
        (choice.tasks if foreign else choice.notes).append(
            "if one of these columns is the supplier, set catalog.columns.supplier, and if one "
            f"says what is on sale, set catalog.only: {shown}."
        )
    counts = [n for n in choice.free("stock") if (choice.numbers(n).dropna() % 1 == 0).mean() > 0.9]
    asked = stock_columns({name: cells_of(choice.rows[name]) for name in counts}, choice.decimal)[0]
    if foreign and counts and not asked and "stock" not in choice.roles:
        choice.tasks.append(f"is {choice.show(counts)} the stock? Set catalog.columns.stock.")


def _holds_titles(values: pd.Series) -> bool:
    # A name has a space, or is in a script that needs none.
    short = values.str.fullmatch(r"[^<]{1,60}[^!-~][^<]{1,60}")
    return len(values) > 0 and short.mean() > 0.5 and values.nunique() > len(values) / 8


def _choose_revenue(choice: Choice, prices: pd.Series, foreign: bool) -> None:
    """Take a margin, or else a price: one that is named so, or that agrees with the log's."""
    amounts = {name: choice.numbers(name) for name in choice.free("unit_price")}
    filled = {name: (values > 0).sum() for name, values in amounts.items() if (values > 0).any()}
    named = names.ranked("unit_price", filled)
    # A sale price is given for a few products only.
    named = [name for name in named if filled[name] >= 0.9 * max(filled[n] for n in named)]
    sure = names.ranked("revenue", filled) + names.ranked("unit_price", named, sure=True)
    ids = parse_ids(cells_of(choice.rows[choice.roles["product"]])).values.to_pandas()
    paid = ids.map(prices).to_numpy(float)
    with np.errstate(all="ignore"):
        gaps = {name: abs(amounts[name] / paid - 1).dropna() for name in filled}
    close = [name for name, gap in gaps.items() if len(gap) > 1 and gap.median() < 0.3]
    close.sort(key=lambda name: (name not in named, gaps[name].median(), -filled[name]))
    if options := sure or list(dict.fromkeys(close + named)):
        choice.roles["revenue"] = first = options[0]
        if not sure and not (first in close and first in named):
            choice.tasks.append(
                f"check catalog.columns.revenue: {choice.show([first])} is taken as the price."
                + (f" It could also be {choice.show(options[1:])}." if options[1:] else "")
            )
    elif foreign and filled:
        choice.tasks.append(
            f"is {choice.show(list(filled))} the price or the margin? Set catalog.columns.revenue. "
            "Without it, a product earns its median price in the log."
        )


def _choose_stock(choice: Choice) -> None:
    """Take a column that is named for it. The reader asks about those that only look like it."""
    free = {name: cells_of(choice.rows[name]) for name in choice.free("stock")}
    options, named = stock_columns(free, choice.decimal)
    # Shops write 0 where they don't track stock, and then nothing could be listed.
    units = {name: units_in(free[name], choice.decimal) for name in options}
    if named and (options := [name for name in options if (units[name] > 0).any()]):
        options = [name for name in options if np.nanstd(units[name]) > 0] or options
        choice.roles["stock"] = options[0]
        if (units[options[0]] <= 0).mean() > 0.5 or options[1:]:
            choice.tasks.append(
                f"check catalog.columns.stock: {choice.show(options[:1])} is taken as the units in "
                "stock. Take it out if 0 there means that nobody counts."
                + (f" It could also be {choice.show(options[1:])}." if options[1:] else "")
            )


def _choose_available(choice: Choice) -> None:
    """Take the first column of known words, and ask about any other that would change the lists."""
    off = _sold_out(choice)
    for name in choice.candidates("available"):
        counts = choice.rows[name].value_counts()
        flags = {value: flag_of(value) for value in counts.index}
        unknown = [value for value, flag in flags.items() if flag is None]
        no = choice.rows[name].isin([value for value, flag in flags.items() if not flag])
        if "available" not in choice.roles and True in flags.values():
            choice.roles["available"], off = name, off | no
            if unknown:
                choice.tasks.append(
                    f"check catalog.columns.available: products with {listed(counts[unknown])} in "
                    f"{shorten(name)} won't be listed, as those are no known yes or no. To list "
                    "them, take the column out and name the values on sale in catalog.only."
                )
        elif statuses.named_for_status(name) and any(map(statuses.withdraws, flags)):
            continue  # the reader warns of it
        elif 1 < len(counts) <= _FEW_VALUES and (no & ~off).any():
            choice.tasks.append(
                f"column {shorten(name)} holds {listed(counts)}, and all are listed. If some are "
                "not on sale, name the others in catalog.only."
            )


def _sold_out(choice: Choice) -> pd.Series:
    if "stock" not in choice.roles:
        return pd.Series(False, choice.rows.index)
    units = units_in(cells_of(choice.rows[choice.roles["stock"]]), choice.decimal)
    return pd.Series(units <= 0, choice.rows.index)


def _ask_about_flags(choice: Choice, foreign: bool) -> list[str]:
    """Show the unused columns of yes and no, unless it is known what is on sale. Return them.

    Their names don't tell which of the two values is for sale, or whether either is.
    """
    in_stock, known = choice.rows[~_sold_out(choice)], choice.candidates("available")
    if (used := choice.roles.get("available")) and in_stock[used].nunique() > 1:
        return []
    flags = {}
    for name in choice.free("available"):
        codes = set(map(folded, in_stock[name].dropna().unique()[:9]))
        is_flag = codes == {"1", "2"} or set(map(flag_of, codes)) == {True, False}
        if len(codes) == 2 and is_flag and not (name in known or statuses.is_mark(name, True)):
            flags[name] = choice.rows[name].value_counts()
    if flags:
        likely = [name for name in flags if foreign or _OFFERING.search(plain_name(name))]
        shown = "; ".join(
            f"{shorten(n)} holds {listed(flags[n])}" for n in (likely or [*flags])[:8]
        )
        # A column that names a status, and says yes throughout, leaves little doubt.
        settled = not likely or (used and choice.rows[used].nunique() == 1)
        (choice.notes if settled else choice.tasks).append(
            f"if one of these columns says what is on sale, set catalog.only: {shown}."
        )
    return list(flags)


def _choose_parent(choice: Choice) -> None:
    """Find the column by which variants refer to a row that has what they lack."""
    rows, product = choice.rows, choice.rows[choice.roles["product"]]
    shared = rows[[choice.roles[r] for r in ("name", "revenue", "available") if r in choice.roles]]
    bare = product.isna() & shared.notna().any(axis=1)
    for name in choice.free("parent"):
        handles, named = rows[name], re.search("parent|handle", plain_name(name))
        # A parent's row has its own id, or else comes first of the rows that share its handle.
        by_id = handles.dropna().str.removeprefix("id:").isin(product.dropna())
        variants = product.notna() & handles.isin(handles[bare].dropna())
        leads = variants.any() and not handles.duplicated()[bare & handles.notna()].any()
        lack = leads and (shared[variants].isna().mean() > 0.9).any()
        if lack or (named and (leads or (by_id.any() and handles.hasnans))):
            choice.roles["parent"] = name
            return


def location_of(choice: Choice) -> str | None:
    """Return a column of a few values that tells the rows of each product apart."""
    product = choice.roles["product"]
    rows = choice.rows.dropna(subset=product)
    most = rows[product].value_counts().max()
    free = (name for name in choice.free("location") if rows[name].nunique() <= 2 * most)
    options = [name for name in free if not rows.duplicated([product, name]).any()]
    return min(options, key=lambda name: rows[name].nunique(), default=None)
