from dataclasses import replace

import pandas as pd

from fairalloc.onboarding.marketplace import Marketplace, generate

SIZE = Marketplace(500, 200, 8000, 3000, categories=10, newcomers=20)


def test_the_seed_decides_the_rows():
    first, again, other = (generate(replace(SIZE, seed=seed))["purchases"] for seed in (0, 0, 1))
    pd.testing.assert_frame_equal(first, again)
    assert not first.equals(other)


def test_it_has_a_long_tail_niches_repeats_and_newcomers():
    tables = generate(SIZE)
    bought = tables["purchases"].query("quantity > 0").astype({"reseller": str, "product": str})
    assert (len(bought), len(tables["clicks"]), len(tables["resellers"])) == (8000, 3000, 500)
    assert bought["reseller"].nunique() == 480
    assert bought["product"].nunique() < len(tables["catalog"]) == 200
    assert bought["product"].value_counts()[:20].sum() > 0.3 * len(bought)
    assert bought.duplicated(["reseller", "product"]).mean() > 0.25
    by_niche = bought.merge(tables["catalog"]).groupby(["reseller", "category"]).size()
    assert by_niche.groupby("reseller").max().sum() > 0.55 * len(bought)


def test_rules_leave_the_logs_alone_and_never_contradict_a_pin():
    plain, ruled = generate(SIZE), generate(replace(SIZE, rules=True))
    for name, table in plain.items():
        pd.testing.assert_frame_equal(table, ruled[name][table.columns])
    pins = ruled["pinned"].merge(ruled["catalog"])
    assert len(pins) > 20 and pins["region"].isna().all() and pins["reseller"].is_unique
    assert len(ruled["blocked"]) > 20 and ruled["pinned"].merge(ruled["blocked"]).empty
    assert 30 < ruled["catalog"]["region"].count() < 90


def test_suppliers_and_stock_only_add_two_columns_to_the_catalogue():
    ruled = replace(SIZE, rules=True)
    before, after = generate(ruled), generate(replace(ruled, suppliers=True))
    for name, table in before.items():
        pd.testing.assert_frame_equal(table, after[name][table.columns])
    catalog = after["catalog"]
    assert 5 < catalog["supplier"].nunique() < 30
    assert 20 < catalog["stock"].count() < 60 and catalog["stock"].min() >= 1
