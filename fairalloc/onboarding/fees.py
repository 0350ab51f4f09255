"""Notice postage, fees and fuel among the products: by their codes, and by their behaviour."""

import re
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd
from scipy.stats import binom

from fairalloc.inputs.roles import shorten
from fairalloc.text import counted

_MOST_ASKED = 8
_FEW_PRODUCTS = 30
# What each trait is called, and the share of a product's rows that must have it.
_TRAITS = {
    "single": ("one unit at a time", 0.9),
    "attached": ("never alone", 0.98),
    "last": ("last in its order", 0.6),
    "repriced": ("at changing prices", 0.5),
}


def suspect_codes(codes: Collection[str]) -> list[str]:
    """Pick the few words among numbered codes: postage, fees, discounts and the like.

    A suspect has a letter, at most one digit, and a pattern that hardly any other code shares. It
    doesn't start like a family of numbered codes, as DCGSSBOY does beside DCGS0003. If more than
    a tenth of the codes are such, words are how this log names its products.
    """
    shapes = {code: re.sub(r"\d+", "#", code) for code in codes}
    sharing = Counter(shapes.values())
    suspects = [
        code
        for code, shape in shapes.items()
        if sharing[shape] <= 2 and any(map(str.isalpha, code)) and sum(map(str.isdigit, code)) <= 1
    ]
    stems = Counter(found[1] for code in codes if (found := re.match(r"([^\W\d]{3,})\d\d", code)))
    families = tuple(stem for stem, count in stems.items() if count > 2)
    suspects = [code for code in suspects if not code.startswith(families)]
    if len(suspects) > len(codes) / 10:
        return []
    # Among random ids, such as hashes, one can lack digits by chance, but it has their length.
    if sum(shape != "#" for shape in sharing) > 10 * len(suspects):
        length, count = Counter(map(len, codes)).most_common(1)[0] if codes else (0, 0)
        if count > 0.9 * len(codes):
            suspects = [code for code in suspects if len(code) != length]
    return sorted(suspects)


def product_questions(sales: pd.DataFrame, products: pd.DataFrame, catalog: bool) -> list[str]:
    """Ask about the `products` that are sold as fees are, or that take an outlandish share.

    `sales` has the purchases in the order of their files. With a `catalog`, only what it lists is
    asked about.
    """
    labels = products.set_index("product_id").reindex(columns=["name", "category"]).astype(object)
    labels = labels["name"].where(labels["name"].notna(), labels["category"])

    def label(one: str) -> str:
        return shorten(one) + (f" {shorten(labels[one])}" if pd.notna(labels.get(one)) else "")

    found = {
        "any of these that is a fee": _fees(sales, catalog),
        "any of these that no list should hold, such as fuel or a deposit": _outlandish(sales),
    }
    shown = {
        what: [f"{label(one)} ({why})" for one, why in ids if one in labels or not catalog]
        for what, ids in found.items()
    }
    return [
        f"add to purchases.exclude_products {what}: {'; '.join(lines[:_MOST_ASKED])}."
        for what, lines in shown.items()
        if lines
    ]


def _outlandish(sales: pd.DataFrame) -> Iterator[tuple[str, str]]:
    amounts = pd.DataFrame({"units": sales["units"], "money": sales["units"] * sales["price"]})
    shares = amounts.groupby(sales["product_id"]).sum() / amounts.sum()
    largest = shares.max(axis=1).nlargest(_MOST_ASKED)
    for one in largest.index[largest > max(0.15, 10 / len(shares))]:
        yield one, " and ".join(f"{s:.0%} of the {n}" for n, s in shares.loc[one].dropna().items())


def _fees(sales: pd.DataFrame, catalog: bool) -> Iterator[tuple[str, str]]:
    """Count a trait by how unlikely it is that a product has it so often by chance."""
    product = pd.Series(pd.factorize(sales["product_id"])[0], sales.index)
    order = sales.groupby(["reseller_id", "time"], sort=False)["units"]
    # A price that grows or falls with the quantity is a discount.
    usual = sales["price"].groupby([product, sales["units"]]).transform("median")
    traits = pd.DataFrame(
        {
            "single": sales["units"] == 1,
            "attached": order.transform("size") > 1,
            "last": (order.cumcount(ascending=False) == 0) & (order.transform("size") > 1),
            "repriced": abs(np.log(sales["price"] / usual)) > 0.1,
        }
    )
    rows, hits = product.value_counts().sort_index(), traits.groupby(product).sum()
    marked = hits.div(rows, axis=0) >= pd.Series({t: share for t, (_, share) in _TRAITS.items()})
    surprise = -binom.logsf(hits - 1, rows.to_numpy()[:, None], traits.mean()).clip(-700) * marked
    # Dear products are sold one at a time too, so in a large range one trait is not enough.
    unusual = surprise > np.log(20 * len(rows))
    asked = unusual.sum(axis=1) >= (1 if len(rows) < 200 else 2)
    if catalog:  # what is sold by weight is single and repriced, and the catalogue says it is goods
        asked &= unusual["attached"] | unusual["last"]
    ids = sales["product_id"].groupby(product).first()
    if len(rows) <= _FEW_PRODUCTS and traits["single"].mean() <= 0.75:
        # A short log is too small for the test, so ask about named products that only sell singly.
        asked |= marked["single"] & ids.str.fullmatch(r"\D{4,}")
    for at in surprise.sum(axis=1)[asked].sort_values(ascending=False, kind="stable").index:
        words = (words for trait, (words, _) in _TRAITS.items() if marked[trait][at])
        yield ids[at], ", ".join([counted(rows[at], "row"), *words])
