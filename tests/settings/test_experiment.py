from collections import Counter

import pandas as pd
import pytest
from scipy import stats

from fairalloc import InputError
from fairalloc.expertise.frames import reseller_key
from fairalloc.settings.experiment import Experiment
from fairalloc.settings.load import Settings, load_settings

TEXT = """
purchases.path = "logs"
output.path = "out"
allocation = { min_resellers = 4, effort = 7 }
rules.max_per_category = 3
[experiment]
name = "it's \\\\ über"
start = 2026-01-05
arms.no_floors = { share = 0.3, allocation = { exposure_share = 0, max_products = 10 } }
arms.holdout = { share = 0.1, lists = false }
arms.best = { share = 0.2, rules.keep_best = 5, objective.revenue_weight = 0.5 }
"""
IDS = [*map(str, range(20_000)), "Zoë", "李", "a'b", " ", "🙂"]


@pytest.fixture
def load(tmp_path):
    (tmp_path / "c.toml").write_text(TEXT, encoding="utf-8")
    return lambda *overrides: load_settings(tmp_path / "c.toml", overrides)


def test_an_arm_changes_only_what_it_names(load):
    settings = load()
    control, free, best = map(settings.for_arm, ["control", "no_floors", "best"])
    assert control.model_dump() == settings.model_dump() | {"experiment": None}
    changed = {"exposure_share": 0, "min_resellers": None, "min_products": 10, "max_products": 10}
    assert free.allocation.model_dump() == control.allocation.model_dump() | changed
    assert (best.rules.keep_best, best.rules.max_per_category) == (5, 3)
    assert (best.objective.revenue_weight, best.allocation) == (0.5, control.allocation)
    assert Settings.model_validate(settings.model_dump(mode="json")) == settings


def test_each_arm_has_the_weights_if_its_own_algorithm_takes_them(load):
    weight, arm = "objective.product_weight=2", "experiment.arms.best.allocation.algorithm="
    for control, best, weights in ("seal", "nash_refine", [0, 2]), ("nash_refine", "seal", [2, 0]):
        settings = load(weight, f"allocation.algorithm={control}", arm + best)
        arms = [settings.for_arm(name) for name in ("control", "best")]
        assert [one.objective.product_weight for one in arms] == weights
        assert [one.unused_weights is None for one in arms] == [one > 0 for one in weights]


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("arms.holdout.share=0.5", "add up to 1, which leaves no control"),
        ("arms.holdout.share=0", "experiment.arms.holdout.share = 0"),
        ("arms.control.share=0.1", "rename 'control'"),
        ("arms.a'b.share=0.1", "letters, digits"),
        ("arms={}", "give 1 to 20 arms"),
        ("start=5 Jan", "write a date like"),
        ("arms.holdout.list=false", "Did you mean experiment.arms.holdout.lists?"),
        ("arms.holdout.stability.min_gain=0.1", "lists = false"),
        ("arms.best.rules.active_days=3", "only keep_best"),
        ("arms.best.allocation.efort=3", "arms.best: allocation.efort is not a setting"),
        ("arms.best.allocation={min_products=9,max_products=8}", "arms.best: allocation: min_"),
    ],
)
def test_a_wrong_experiment_is_refused(load, override, words):
    with pytest.raises(InputError) as caught:
        load("experiment." + override)
    assert words in str(caught.value)


def test_arms_fit_their_shares_and_a_new_name_draws_afresh(load):
    first, second = load().experiment, load("experiment.name=other").experiment
    arms = [first.arm_of(one) for one in IDS]
    sizes, shares = Counter(arms), first.shares
    expected = [share * len(IDS) for share in shares.values()]
    assert stats.chisquare([sizes[name] for name in shares], expected).pvalue > 0.01
    assert stats.chi2_contingency(pd.crosstab(arms, [list(map(second.arm_of, IDS))])).pvalue > 0.01
    reordered = first.model_dump() | {"arms": dict(reversed(first.arms.items()))}
    assert list(map(Experiment.model_validate(reordered).arm_of, IDS)) == arms


def test_the_assignment_never_changes_between_releases():
    """`printf 'floors-1\\0kofi' | sha256sum` starts with f777cbc9."""
    place = 0xF777CBC9 / 16**8
    for share, arm in (place + 1e-6, "test"), (place - 1e-6, "control"):
        experiment = Experiment(
            name="floors-1", start="2026-01-05", arms={"test": {"share": share}}
        )
        assert experiment.arm_of("kofi") == arm


def test_spark_gives_the_same_arms_and_they_are_independent_of_samples(load, spark):
    experiment = load().experiment
    ids = spark.createDataFrame(pd.DataFrame({"reseller_id": IDS})).select("*", reseller_key(0))
    found = ids.selectExpr("*", f"{experiment.arm_sql()} AS arm").toPandas()
    assert list(found["arm"]) == list(map(experiment.arm_of, found["reseller_id"]))
    for part in found["key"] % 8, pd.qcut(found["key"], 8):
        assert stats.chi2_contingency(pd.crosstab(found["arm"], part)).pvalue > 0.01
