"""Shards with catalogues of their own, against one market over all products."""

import datetime

import numpy as np
import pandas as pd
import pytest

from fairalloc import run_job
from fairalloc.allocation.constraints.bounds import UNLIMITED, Range
from fairalloc.onboarding.marketplace import END, Marketplace, write_marketplace
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.sharding import catalogs
from fairalloc.settings.load import Settings
from tests.pipeline.published import check_lists


@pytest.mark.parametrize(
    ("resellers", "products", "options", "floor", "ceiling", "shards"),
    [
        (50_000, 200_000, {}, 0, UNLIMITED, 13),
        (500_000, 200_000, {}, 0, UNLIMITED, 65),
        (13_000_000, 1_000_000, {}, 0, UNLIMITED, 434),
        (500_000, 13_000, {}, 0, UNLIMITED, None),
        (2_000, 200_000, {}, 0, UNLIMITED, None),
        (50_000, 200_000, {"exposure_share": 1}, 0, UNLIMITED, None),
        (50_000, 200_000, {"effort": 100}, 0, UNLIMITED, None),
        (20_000, 200_000, {}, 0, UNLIMITED, 8),
        (20_000, 200_000, {"product_weight": 0.25}, 0, UNLIMITED, None),
        (50_000, 200_000, {"product_weight": 0.25}, 0, UNLIMITED, 13),
        (50_000, 200_000, {}, 3, UNLIMITED, None),
        (50_000, 200_000, {}, 0, 4, None),
    ],
)
def test_only_a_wide_catalogue_with_slots_to_spare_is_split(
    resellers, products, options, floor, ceiling, shards
):
    allocation = {"min_products": 15, "exposure_share": 0.5} | options
    objective = {"product_weight": allocation.pop("product_weight", 0)}
    paths = {"purchases": {"path": "log"}, "output": {"path": "out"}}
    settings = Settings(**paths, allocation=allocation, objective=objective)
    bounds = Range(np.full(products, floor), np.full(products, ceiling))
    requested = Quota(bounds, Range(np.zeros(1), np.full(1, UNLIMITED)), np.ones(products), False)
    size = catalogs.shard_capacity(settings, requested, 1.0, resellers)
    assert (size and -(-resellers // size)) == shards


def test_own_catalogues_keep_every_promise_and_their_bound_covers_all_pairs(
    spark, tmp_path, monkeypatch
):
    size = Marketplace(600, 1500, 9000, clicks=0, categories=12, newcomers=5, suppliers=True)
    write_marketplace(size, tmp_path)
    settings = {
        "purchases": {"path": tmp_path / "purchases"},
        "catalog": {
            "path": tmp_path / "catalog",
            "columns": {"supplier": "supplier", "stock": "stock"},
        },
        "expertise": {"factors": 8, "iterations": 3},
        "clusters": {"k": 2},
        "allocation": {"min_products": 10, "exposure_share": 0.5},
        "objective": {"revenue_weight": 0.5},
        "rules": {"keep_best": 2, "max_per_category": 5},
        "lift": {"repeat": 0.5},
        "stability": {"min_gain": 0.01},
    }
    yesterday = END - datetime.timedelta(1)
    whole = run_job(settings | {"output": {"path": tmp_path / "whole"}}, spark, yesterday)
    for name in "MIN_PRODUCTS", "MIN_PAIRS":
        monkeypatch.setattr(catalogs, name, 0)
    settings["output"] = {"path": tmp_path / "split"}
    first = run_job(settings, spark, yesterday)
    assert whole.facts.clusters.shards == 1 and first.facts.clusters.shards >= 8
    best, own = whole.facts.totals, first.facts.totals
    assert 0.97 * best.score < own.score and best.score <= own.score_bound < 1.06 * own.score

    supplier = first.products["supplier"].mode()[0]
    terms = {"campaign": "c", "supplier": supplier, "start": END, "end": END, "entries": 150}
    pd.DataFrame([terms | {"max_rank": 2}]).to_csv(tmp_path / "campaigns.csv", index=False)
    second = run_job(settings | {"campaigns": {"path": tmp_path / "campaigns.csv"}}, spark, END)
    for run in first, second:
        products = run.products
        assert products["min_resellers"].median() >= 1
        check_lists(run.allocations, products["product_id"], (10, 10), products["min_resellers"])
        assert not (products["expected_units"] > products["stock"]).any()
    entries = second.allocations.merge(second.products[["product_id", "supplier"]])
    assert ((entries["supplier"] == supplier) & (entries["rank"] <= 2)).sum() >= 150
    assert second.manifest["base"]["changed_share"] < 0.15
