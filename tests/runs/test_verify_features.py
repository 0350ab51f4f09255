"""The verifier on weights, suppliers, stock, the newer rules and experiments."""

import pytest

from fairalloc import load_run
from fairalloc.runs.verify import verify_run
from tests.runs.featured import PRODUCTS, Featured
from tests.runs.small import make, publish
from tests.runs.test_verify import refusal


@pytest.mark.parametrize("seed", range(6))
def test_sound_runs_pass(tmp_path, seed):
    made = Featured(seed, experiment=seed % 2 == 1)
    publish(tmp_path, 5, made.small)
    run = load_run(tmp_path)
    assert verify_run(run) == []
    assert list(run.suppliers.entries) == list(made.small.tables["suppliers"].entries)


@pytest.mark.parametrize(
    ("table", "column", "change", "fault"),
    [
        ("products", "stock", lambda c: (c - 1) * 0.9999, "more than their stock"),
        ("products", "expected_units", lambda c: c * 1.01, "expected_units is not the lists'"),
        ("products", "sale_chance", lambda c: c * 0.99, "sale_chance is not the lists'"),
        ("products", "groups", lambda c: [[g[0], "all"] for g in c], "max_per.family = 2 alike"),
        ("products", "supplier", lambda c: c.replace("supplier1", "other"), "not in suppliers"),
        ("suppliers", "min_entries", lambda c: c + 1, "below their min_entries: 4"),
        ("suppliers", "max_entries", lambda c: 1, "above their max_entries"),
        ("suppliers", "entries", lambda c: c + 1, "entries are not the lists'"),
        ("suppliers", "products", lambda c: c + 1, "count of products"),
        ("suppliers", "utility", lambda c: c * 1.01, "Suppliers whose utility"),
        ("model/resellers", "allowed", lambda c: [[0]] * len(c), "Entries that are not allowed"),
        ("model/resellers", "allowed", lambda c: [[*range(PRODUCTS)]] * len(c), "Lists shorter"),
        ("model/resellers", "kept", lambda c: [[0]] * len(c), "Kept products that are not listed"),
        ("model/resellers", "min_products", lambda c: c + 1, "Lists shorter"),
        ("model/resellers", "max_products", lambda c: c.clip(0, 2), "longer than max_products = 2"),
        ("allocations", "kept", lambda c: False, "column kept is wrong"),
        ("resellers", "top_utility", lambda c: c * 1.01, "The manifest has score ="),
        ("resellers", "arm", lambda c: c.replace("longer", "control"), "in another arm"),
        ("resellers", "arm", lambda c: "holdout", "a list in an arm without lists"),
        ("resellers", "arm", lambda c: "other", "the arm 'other'"),
        ("metrics", "score", lambda c: c * 0.999, "metrics row has score ="),
        ("metrics", "score_bound", lambda c: c / 1.01 * 0.99995, "The score, "),
        ("metrics", "upper_bound", lambda c: c / 1.01 * 0.99995, "welfare of cluster 0"),
        ("metrics", "zero_utility_resellers", lambda c: 0, "zero_utility_resellers = 0"),
        ("arms/products", "min_resellers", lambda c: c + 1, "In the arm longer: Products in fewer"),
        (
            "arms/products",
            "stock",
            lambda c: (c - 1) * 0.99,
            "In the arm control: Products expected",
        ),
        ("arms/suppliers", "min_entries", lambda c: c + 1, "In the arm longer: Suppliers below"),
        ("arms/metrics", "score_bound", lambda c: c * 0.9, "In the arm longer: The score"),
    ],
)
def test_a_wrong_column_is_found(tmp_path, table, column, change, fault):
    small = Featured(1, experiment="arm" in table + column).small
    small.tables[table][column] = change(small.tables[table][column])
    assert fault in refusal(tmp_path, small)


def test_the_manifest_must_agree(tmp_path):
    for change, fault in [
        (lambda m: m["settings"].update(objective={"revenue_weight": 0.5}), "has score ="),
        (lambda m: m["settings"]["rules"].update(keep_best=1), "keep more than keep_best = 1"),
        (lambda m: m["totals"].update(score_bound=m["totals"]["score"] * 0.99995), "The score"),
    ]:
        small = Featured(0, keep_best=2).small
        change(small.manifest)
        assert fault in refusal(tmp_path, small)


def test_a_column_that_is_named_like_a_secret_keeps_its_cap(tmp_path):
    small, caps = Featured(0).small, {"supplier": 2, "family_key": 2}
    small.manifest["settings"]["rules"]["max_per"] = caps
    assert publish(tmp_path, 5, small).manifest["settings"]["rules"]["max_per"] == caps


def test_what_is_kept_must_be_the_best_unless_it_gave_way(tmp_path):
    small = Featured(0, keep_best=2).small  # it keeps the first of a random list
    small.manifest["settings"]["rules"]["max_per"] = {}
    del small.manifest["settings"]["allowed"], small.manifest["rules"]["allowed_pairs"]
    small.tables["model/resellers"]["min_products"] = small.manifest["rules"]["short_lists"] = 0
    assert "don't keep their best" in refusal(tmp_path, small)
    small.manifest["rules"]["kept_dropped"] = 1
    publish(tmp_path, 5, small)


def test_a_suppliers_turn_must_be_given_or_owed(tmp_path):
    small = Featured(0).small
    small.manifest["settings"]["allocation"]["carry_over"] = True
    small.manifest["turns"] = {"given": 0, "overdue": 0}
    for name, count in ("products", "active_resellers"), ("suppliers", "entries"):
        table = small.tables[name]
        table["unrounded_floor"], table["owed_before"], table["owed"] = table[count] + 0.5, 0, 0.5
    publish(tmp_path / "sound", 5, small)
    table["owed"] = 0.25
    assert "Suppliers neither listed nor owed" in refusal(tmp_path, small)


def test_welfare_is_over_those_who_earn_but_an_old_runs_zero_passes(tmp_path):
    old = make(shortest=0)
    assert old.manifest["totals"]["nash_welfare"] == 0
    publish(tmp_path / "old", 1, old)
    new = Featured(0).small
    assert new.manifest["totals"]["zero_utility_resellers"]
    new.manifest["totals"]["nash_welfare"] = new.tables["metrics"]["nash_welfare"] = 0.0
    assert "has nash_welfare = 0.0" in refusal(tmp_path, new)
