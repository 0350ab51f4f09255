import subprocess
import sys
from collections import Counter

import numpy as np
import pytest

from fairalloc import load_run
from fairalloc.analysis import explain, reasons
from tests.job.published import table
from tests.job.shop import cli


def utilities(out):
    """Recompute every utility from the model's Parquet, as docs/format.md says."""
    left, right = table(out, "model/resellers"), table(out, "model/products")
    scores = np.stack(left.factors).astype(float) @ np.stack(right.factors).T
    for row, history, adjustments in zip(scores, left.history, left.adjustments, strict=True):
        row[history] += adjustments
    values = table(out, "products").revenue.to_numpy() / (1 + np.exp(-scores))
    return type(left)(values, left.reseller_id, right.product_id)


def test_a_resellers_story_follows_from_the_parquet(published):
    utility, lists = utilities(published), table(published, "allocations")
    products = table(published, "products").set_index("product_id")
    resellers, stored, seen = table(published, "resellers"), load_run(published), Counter()
    for own in resellers[::10].itertuples():
        story = explain.explain_reseller(stored, own.reseller_id)
        listed = list(lists.product_id[lists.reseller_id == own.reseller_id])
        favourites = utility.loc[own.reseller_id].nlargest(6)
        entries, left_out = (one.set_index("product_id") for one in (story.entries, story.left_out))
        assert list(entries.index) == listed
        np.testing.assert_allclose(entries.utility, utility.loc[own.reseller_id, listed], rtol=1e-4)
        assert story.top_utility == pytest.approx(favourites.sum(), rel=1e-4)
        assert list(left_out.index) == [name for name in favourites.index if name not in listed]
        assert ((entries.why == reasons.FAVOURITE) == entries.index.isin(favourites.index)).all()
        floored = products.loc[entries.index[entries.why == reasons.FLOOR]]
        assert ((floored.resellers == floored.min_resellers) | (floored.price > 0)).all()
        full = (products.resellers == products.max_resellers)[left_out.index]
        assert ((left_out.why == reasons.CEILING) == full).all()
        peers = resellers.utility[resellers.cluster_id == own.cluster_id]
        assert story.place == peers.rank(ascending=False, method="min")[own.Index]
        assert (story.cluster_size, story.cluster_median) == (len(peers), peers.median())
        seen.update([*entries.why, *left_out.why])
    assert {reasons.FAVOURITE, reasons.FLOOR, reasons.CEILING, reasons.DISPLACED} <= set(seen)


def test_a_products_story_follows_from_the_parquet(published):
    ranks, lists = (
        utilities(published).rank(axis=1, ascending=False),
        table(published, "allocations"),
    )
    earned, stored = lists.groupby("product_id").utility.sum(), load_run(published)
    for name in earned.index[::7]:
        story, held = explain.explain_product(stored, name), lists[lists.product_id == name]
        assert story.holders["utility"].to_pylist() == sorted(held.utility, reverse=True)
        assert story.favourites == (ranks.loc[held.reseller_id, name] <= 6).sum()
        assert story.place == earned.rank(ascending=False)[name]
        by_cluster = story.clusters.set_index("cluster_id").lists
        assert by_cluster.to_dict() == held.cluster_id.value_counts().to_dict()


@pytest.mark.parametrize("flag", ["--reseller=007", "--product=0042"])
def test_explain_prints_names_safely_and_loads_no_spark(published, flag):
    code = (
        "import sys, fairalloc.cli as c; c.main(); assert not {'pyspark', 'numba'} & {*sys.modules}"
    )
    printed = subprocess.check_output(
        [sys.executable, "-c", code, "explain", published, flag], text=True
    )
    assert "@<script>" in printed and "\x1b" not in printed and "floor" in printed


@pytest.mark.parametrize("side", ["reseller", "product"])
def test_an_unknown_id_is_named(published, capsys, side):
    assert cli("explain", published, f"--{side}", "7") == 2
    assert f"has no {side} '7'" in capsys.readouterr().err
