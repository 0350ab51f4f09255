import pytest

from fairalloc.settings.effects import Effect, changed, depends_on_base, in_force
from fairalloc.settings.load import checked


def dumped(**sections):
    given = {"purchases": {"path": "log.csv"}, "output": {"path": "out"}} | sections
    return checked(given, "The settings").model_dump(mode="json")


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [
        ("expertise", "units", "learned"),
        ("expertise", "season", True),
        ("expertise", "model", "logistic"),
        ("allocation", "scope", "cluster"),
        ("objective", "revenue_weight", 0.5),
        ("rules", "keep_best", 3),
    ],
)
def test_a_setting_moves_prices_and_revenue(section, key, value):
    for effect in Effect.PRICES, Effect.REVENUE:
        assert f"{section}.{key}" in changed(effect, dumped(**{section: {key: value}}), dumped())


def test_an_upgrade_changes_nothing_unless_a_new_setting_is_used():
    old = dumped()
    del old["objective"], old["rules"], old["expertise"]["units"], old["allocation"]["share_by"]
    assert changed(Effect.REVENUE, dumped(), old) == []
    weighted = dumped(objective={"product_weight": 0.2})
    assert changed(Effect.REVENUE, weighted, old) == ["objective.product_weight"]


def test_an_input_counts_by_its_presence_and_k_only_for_cluster_scope():
    monday, tuesday = (
        dumped(blocked={"path": f"{day}.csv"}, clusters={"k": day}) for day in (1, 2)
    )
    assert changed(Effect.PRICES, monday, tuesday) == []
    assert (
        in_force(Effect.RULE, monday) == changed(Effect.PRICES, monday, dumped()) == ["[blocked]"]
    )
    two, three = (dumped(allocation={"scope": "cluster"}, clusters={"k": k}) for k in (2, 3))
    assert changed(Effect.PRICES, two, three) == ["clusters.k"]


def test_an_arm_can_make_the_lists_depend_on_the_base():
    arms = {"steady": {"share": 0.5, "stability": {"min_gain": 0.01}}}
    assert depends_on_base(dumped(experiment={"name": "x", "start": "2026-01-05", "arms": arms}))
    assert not depends_on_base(dumped())
