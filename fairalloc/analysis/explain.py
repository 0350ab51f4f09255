"""Why a list is what it is, and who holds a product.

A reseller's favourites are the products that it would list if exposure had no bounds.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.analysis.ids import known_id, known_resellers
from fairalloc.runs.run import Run, entries_of

FAVOURITE = "a favourite"
FLOOR = "for the product's floor"
STAND_IN = "next best, as a favourite is at its ceiling"
CEILING = "at its ceiling"
DISPLACED = "its slot went to another product's floor"
CHOICE = "the algorithm's choice, within the cluster's quotas"


@dataclass(frozen=True, eq=False)
class ResellerStory:
    """One reseller's `entries`, and the favourites `left_out`, each with a ``why``.

    `place` counts from 1, from the cluster's highest utility down.
    """

    reseller_id: str
    cluster_id: int
    utility: float
    top_utility: float
    entries: pd.DataFrame
    left_out: pd.DataFrame
    place: int
    cluster_size: int
    cluster_median: float


@dataclass(frozen=True, eq=False)
class ProductStory:
    """One row of the products table, its entries by falling utility, and its place by utility."""

    product: pd.Series
    holders: pa.Table
    clusters: pd.DataFrame
    favourites: int
    place: int


def explain_reseller(run: Run, typed: str) -> ResellerStory:
    """Read what explains one reseller's list."""
    [name] = known_resellers(run, [typed])
    [own] = run.read("resellers", resellers=[name]).to_pylist()
    products = run.products.set_index("product_id")
    full = products["resellers"] >= products["max_resellers"]
    entries = run.read("allocations", resellers=[name]).to_pandas().set_index("product_id")
    entries = entries.join(products[["name", "min_resellers", "resellers", "price"]])

    expertise = run.expertise([name]).iloc[0]
    others = products[["name"]].assign(expertise=expertise, utility=expertise * products["revenue"])
    others = others.drop(entries.index).sort_values("utility", ascending=False, kind="stable")
    missing = run.manifest["bounds"]["max_products"] - entries["favourite"].sum()
    left_out = others[others["utility"] > 0].head(missing)

    best_on_offer = others["utility"][~full[others.index]].max()
    bound_by_floor = (entries["resellers"] <= entries["min_resellers"]) | (entries["price"] > 0)
    entries["why"] = np.select(
        [
            entries["favourite"],
            ~(entries["utility"] < best_on_offer),
            bound_by_floor & (entries["min_resellers"] > 0),
        ],
        [FAVOURITE, STAND_IN, FLOOR],
        CHOICE,
    )
    otherwise = DISPLACED if (entries["why"] == FLOOR).any() else CHOICE
    left_out = left_out.assign(why=np.where(full[left_out.index], CEILING, otherwise))

    everyone = run.read("resellers", ["cluster_id", "utility"])
    peers = everyone["utility"].to_numpy()[everyone["cluster_id"].to_numpy() == own["cluster_id"]]
    return ResellerStory(
        name,
        own["cluster_id"],
        own["utility"],
        own["top_utility"],
        entries.reset_index(),
        left_out.reset_index(),
        int((peers > own["utility"]).sum()) + 1,
        len(peers),
        float(np.median(peers)),
    )


def explain_product(run: Run, typed: str) -> ProductStory:
    """Read what explains one product's exposure."""
    products = run.products.set_index("product_id")
    name = known_id(run, "product", typed, products.index)
    holders = entries_of(run, name)
    clusters = (
        holders.select(["cluster_id", "favourite", "utility"])
        .to_pandas()
        .groupby("cluster_id")
        .agg(lists=("utility", "size"), favourites=("favourite", "sum"), utility=("utility", "sum"))
        .sort_values("lists", ascending=False, kind="stable")
    )
    return ProductStory(
        products.loc[name],
        holders.sort_by([("utility", "descending")]),
        clusters.reset_index(),
        int(clusters["favourites"].sum()),
        int((products["utility"] > products.at[name, "utility"]).sum()) + 1,
    )
