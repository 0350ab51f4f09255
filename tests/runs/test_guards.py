import re

import pyarrow as pa
import pydantic
import pytest

from fairalloc import load_run
from fairalloc.runs.facts import Facts, Totals
from fairalloc.runs.guards import check_input, check_totals, compare_with_current
from fairalloc.settings.output import Guards
from tests.runs.featured import Featured
from tests.runs.small import configure, day, make, publish

SETTINGS = {"allocation": {"exposure_share": 0.5}, "expertise": {"path": "s3a://me:pw@b/x"}}
TOTALS = {"resellers": 100, "products": 50, "revenue": 1000.0}
PREVIOUS = Facts.model_construct(
    run_id="last",
    date=day(10),
    totals=Totals.model_construct(**TOTALS),
    settings=SETTINGS | {"expertise": {"path": "s3a://***@b/x"}},
)
COLLAPSE = {"resellers": 1, "products": 1, "revenue": 1.0}


def test_staleness_counts_the_silent_days_before_the_date():
    assert check_input(Guards(), day(10), day(6), 0) == []
    assert "4 days without" in check_input(Guards(), day(10), day(5), 0)[0]
    assert check_input(Guards(max_stale_days=0), day(10), day(9), 0) == []
    assert len(check_input(Guards(max_stale_days=0), day(10), day(8), 0)) == 1
    assert check_input(Guards(), None, day(1), 0) == []


def test_unreadable_rows():
    assert check_input(Guards(), None, day(1), 0.05) == []
    assert "6.0%" in check_input(Guards(), None, day(1), 0.06)[0]


@pytest.mark.parametrize(
    ("total", "lowest", "setting"),
    [("resellers", 80, "reseller"), ("products", 40, "product"), ("revenue", 700, "revenue")],
)
def test_each_fall_has_its_limit(total, lowest, setting):
    assert check_totals(Guards(), TOTALS | {total: lowest}, SETTINGS, day(11), PREVIOUS) == []
    [sentence] = check_totals(Guards(), TOTALS | {total: lowest - 1}, SETTINGS, day(10), PREVIOUS)
    assert f"guards.max_{setting}_fall" in sentence


def test_first_runs_and_backfills_are_not_compared():
    assert check_totals(Guards(), COLLAPSE, SETTINGS, day(11), None) == []
    assert check_totals(Guards(), COLLAPSE, SETTINGS, day(9), PREVIOUS) == []


def test_new_settings_excuse_revenue_alone():
    changed = SETTINGS | {"allocation": {"exposure_share": 1}}
    sentences = check_totals(Guards(), COLLAPSE, changed, day(11), PREVIOUS)
    assert len(sentences) == 2 and "revenue" not in str(sentences)
    upgraded = SETTINGS | {"allocation": {"exposure_share": 0.5, "novelty": 1}, "seed": 4}
    assert len(check_totals(Guards(), COLLAPSE, upgraded, day(11), PREVIOUS)) == 3


def test_settings_that_leave_revenue_alone_excuse_nothing():
    def settings(memory, day):
        return {"allocation": {"task_memory_mb": memory}, "expertise": {"path": f"scores/{day}"}}

    previous = PREVIOUS.model_copy(update={"stored_settings": settings(512, 10)})
    assert len(check_totals(Guards(), COLLAPSE, settings(256, 11), day(11), previous)) == 3


def test_false_switches_a_guard_off_and_true_is_refused():
    off = Guards(**dict.fromkeys(Guards.model_fields, False))
    assert check_input(off, day(30), day(1), 1) == []
    assert check_totals(off, COLLAPSE, SETTINGS, day(11), PREVIOUS) == []
    for value in (True, 20, -0.1):
        with pytest.raises(pydantic.ValidationError):
            Guards(max_revenue_fall=value)


def compared(tmp_path, factor, guards, before=None, **now):
    """Compare with a stored run a new one in which p3 earns `factor` times as much."""
    small = make()
    small.manifest |= before or {}
    publish(tmp_path, 1, small)
    products = small.tables["products"].copy()
    products.loc[3, ["revenue", "utility"]] *= factor
    manifest = make().manifest | now
    manifest["totals"]["revenue"] = products.utility.sum()
    return compare_with_current(guards, manifest, day(2), load_run(tmp_path), pa.table(products))


def test_a_jump_in_revenue_is_warned_of_with_its_products(tmp_path):
    assert compared(tmp_path, 1.5, Guards()) == ([], [])
    tripped, [warning] = compared(tmp_path, 100, Guards())
    assert not tripped and "rose by" in warning and re.findall(r"'p\d'", warning) == ["'p3'"]
    [sentence], warnings = compared(tmp_path, 100, Guards(max_revenue_rise=2))
    assert "guards.max_revenue_rise = 2" in sentence and "'p3'" in sentence and not warnings
    assert not compared(tmp_path, 100, Guards(max_revenue_rise=100))[0]
    assert compared(tmp_path, 1.5, Guards(max_revenue_rise=0.01))[0]


def test_new_settings_turn_a_jump_into_a_warning(tmp_path):
    settings = configure(make(), expertise={"units": "learned"}).manifest["settings"]
    tripped, [warning] = compared(tmp_path, 100, Guards(max_revenue_rise=2), settings=settings)
    assert not tripped and "expertise.units" in warning


def test_only_the_start_and_end_of_an_experiment_trip_no_guard(tmp_path):
    guards = Guards(max_revenue_fall=0.01, max_revenue_rise=0.01, max_changed_share=0.1)
    running, ended = Featured(1, experiment=True).small, Featured(1).small
    products = pa.table(running.tables["products"])
    for before, after, trips in (ended, running, 0), (running, ended, 0), (running, running, 2):
        publish(tmp_path, 5, before)
        for factor in 0.5, 2:
            totals = after.manifest["totals"] | {
                "revenue": factor * before.manifest["totals"]["revenue"]
            }
            manifest = after.manifest | {"totals": totals, "change": {"changed_share": 0.9}}
            tripped, _ = compare_with_current(
                guards, manifest, day(6), load_run(tmp_path), products
            )
            assert len(tripped) == trips
