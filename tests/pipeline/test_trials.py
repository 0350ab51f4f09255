"""``compare`` and ``sweep``."""

import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.allocation.algorithms import ALGORITHMS
from fairalloc.cli.compare import set_aside_rules
from fairalloc.settings.load import load_settings
from tests.pipeline.shop import cli, run


def test_compare_measures_every_algorithm_on_the_jobs_own_model(published, shop, tmp_path, capsys):
    rules = "rules.max_per_category=1", "rules.keep_best=2"  # which the published run lacks
    flags = "--date", "2025-06-24", "--set", "allocation.time_limit=0.5", *rules
    assert cli("compare", "--config", shop, *flags, "--output", tmp_path / "c.parquet") == 0
    found = pd.read_parquet(tmp_path / "c.parquet").set_index("algorithm")
    printed = capsys.readouterr().out
    assert list(found.index) == list(ALGORITHMS) and all(name in printed for name in ALGORITHMS)
    assert "can keep them: rules.keep_best, rules.max_per_category." in printed
    valid = found.loc[[name for name, traits in ALGORITHMS.items() if traits.keeps_bounds]]
    assert not valid.violations.any() and found.violations["lpt"] > 0
    assert valid.revenue.idxmax() == "rev_max"
    # All but nash_refine run on each cluster, under the same quotas.
    assert valid.nash_welfare.drop("nash_refine").idxmax() == "nash_max"
    assert valid.nash_welfare["nash_refine"] > valid.nash_welfare["seal"]

    first = load_run(min((published / "runs").iterdir()))
    assert found.nash_welfare["nash_refine"] == first.manifest["totals"]["nash_welfare"]
    log = pd.read_parquet(shop.with_name("purchases.parquet")).query("time >= '2025-06-24 00:00Z'")
    net = log.groupby(["reseller", "product"]).quantity.sum()
    listed = first.allocations.merge(first.products[["product_id", "revenue"]])
    hits = listed.set_index(["reseller_id", "product_id"]).index.isin(net[net > 0].index)
    assert found.realised_revenue["nash_refine"] == pytest.approx(listed.revenue[hits].sum())


def test_seal_is_one_setting_away_from_the_recommended_ones(spark, shop, tmp_path, capsys):
    preferences = "objective.revenue_weight=0.8", "stability.min_gain=0.01"
    assert run(shop, tmp_path / "out", *preferences, "allocation.algorithm=seal") == 0
    stored = load_run(tmp_path / "out").manifest
    assert stored["settings"]["objective"]["revenue_weight"] == 0
    assert all(name in " ".join(stored["warnings"]) for name in ("[objective]", "min_gain"))

    flags = "--algorithms", "nash_refine,seal", "--output", tmp_path / "c.csv"
    assert cli("compare", "--config", shop, *flags, "--set", *preferences) == 0
    assert "which they can't take: seal." in capsys.readouterr().out
    found = pd.read_csv(tmp_path / "c.csv").set_index("algorithm")
    assert found.nash_welfare["seal"] == pytest.approx(stored["totals"]["nash_welfare"])
    assert found.score["nash_refine"] != found.nash_welfare["nash_refine"]


def test_compare_sets_aside_only_what_one_of_its_algorithms_cant_keep(shop):
    promises = {
        "catalog.columns.stock": "left",
        "allocation.share_by": "supplier",
        "allocation.max_supplier_share": 0.5,
        "suppliers.path": "contracts.csv",
        "rules.max_per": "{category=2,family=1}",
    }
    kept = ["catalog.columns.supplier=brand", "pinned.path=pins.csv"]
    settings = load_settings(shop, [*kept, *(f"{key}={one}" for key, one in promises.items())])
    assert set_aside_rules(settings, ["nash_refine"]) == (settings, [])
    plain, aside = set_aside_rules(settings, ["nash_refine", "seal"])
    assert plain.model_dump() == load_settings(shop, kept).model_dump()
    assert len(aside) == len(promises)
    assert set_aside_rules(settings, ["seal", "lpt"])[0].pinned is None


def test_sweep_prices_exposure_and_passes_over_what_is_infeasible(spark, shop, tmp_path, capsys):
    flags = "--shares", 0, 1, "--lengths", 4, 12, 61, "--output", tmp_path / "s.parquet"
    assert cli("sweep", "--config", shop, *flags) == 0
    found = pd.read_parquet(tmp_path / "s.parquet").set_index(["list_length", "exposure_share"])
    assert found.min_resellers.to_dict() == {(4, 0): 0, (4, 1): 26, (12, 0): 0, (12, 1): 80}
    assert found.revenue[4, 1] < found.revenue[4, 0] < found.revenue[12, 0]
    assert "length 61, share 1" in capsys.readouterr().out.lower()  # there are 60 products
    assert (tmp_path / "s.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("flags", [["--algorithms", "sael"], ["--output", "table.doc"]])
def test_wrong_flags_are_refused_before_any_work(shop, capsys, flags):
    assert cli("compare", "--config", shop, *flags) == 2
    assert flags[1] in capsys.readouterr().err
