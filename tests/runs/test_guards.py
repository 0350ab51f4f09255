import pydantic
import pytest

from fairalloc.runs.guards import check_input, check_totals
from fairalloc.settings.output import Guards
from tests.runs.small import day

SETTINGS = {"allocation": {"exposure_share": 0.5}, "expertise": {"path": "s3a://me:pw@b/x"}}
TOTALS = {"resellers": 100, "products": 50, "revenue": 1000.0}
PREVIOUS = {
    "run_id": "last",
    "date": "2024-03-10",
    "totals": TOTALS,
    "settings": SETTINGS | {"expertise": {"path": "s3a://***@b/x"}},
}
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

    previous = PREVIOUS | {"settings": settings(512, 10)}
    assert len(check_totals(Guards(), COLLAPSE, settings(256, 11), day(11), previous)) == 3


def test_false_switches_a_guard_off_and_true_is_refused():
    off = Guards(**dict.fromkeys(Guards.model_fields, False))
    assert check_input(off, day(30), day(1), 1) == []
    assert check_totals(off, COLLAPSE, SETTINGS, day(11), PREVIOUS) == []
    for value in (True, 20, -0.1):
        with pytest.raises(pydantic.ValidationError):
            Guards(max_revenue_fall=value)
