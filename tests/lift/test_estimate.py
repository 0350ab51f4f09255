import numpy as np
import pandas as pd
import pytest

from fairalloc.lift.estimate import PRIOR_SALES, caused_revenue, estimate_lift, weeks_to_go
from fairalloc.lift.kinds import KINDS, as_factors, by_kind, fixed_factors
from fairalloc.lift.trial import Wanted, draw, tally
from fairalloc.settings.lift import LiftSettings

FIXED = fixed_factors(LiftSettings(repeat=0.5, fatigue=0.9))


def week(rng, lifts, pairs, withhold=0.1, kinds=range(KINDS), listed=1.0, ranks=(1,) * KINDS):
    """Return a week's sums, and the revenue that listing really caused. The forecast is off."""
    kinds, chances = rng.choice(kinds, pairs), rng.lognormal(-3.5, 0.7, pairs)
    withheld, revenue = rng.random(pairs) < withhold, rng.lognormal(2, 0.8, pairs)
    shown = ~withheld & (rng.random(pairs) < listed)
    ranks = np.asarray(ranks)[kinds]
    added = chances * np.asarray(lifts, float)[kinds] * shown / np.log2(ranks + 1)
    sellers = np.repeat(np.arange(pairs), rng.poisson(0.7 * chances + added))
    ones = np.ones(pairs)
    wanted = Wanted(kinds, withhold * ones, withheld, chances, ones, revenue, shown, ranks)
    return tally(wanted, sellers, np.ones(len(sellers)), by_units=False), added @ revenue


def estimate(rows):
    return estimate_lift(rows, np.zeros(len(rows)))


@pytest.mark.parametrize("listed", [1, 0.5])
def test_the_factors_approach_the_true_ratios(listed):
    lifts = np.array([4, 3, 2, 1, 2, 1.5, 1, 1])
    found = estimate(week(np.random.default_rng(0), lifts, 1_000_000, listed=listed)[0])
    assert found.shortfall < 1
    assert [one.value for one in found.lifts] == pytest.approx(lifts, abs=0.25)
    assert found.factors(FIXED) == pytest.approx(lifts / 4, abs=0.07)


def test_a_kind_that_stands_low_adds_less_but_keeps_its_factor():
    ranks = [1, 3, 7, 15, 3, 3, 7, 7]
    found = estimate(week(np.random.default_rng(0), [6] * KINDS, 1_000_000, ranks=ranks)[0])
    assert [one.value for one in found.lifts] == pytest.approx([6, 3, 2, 1.5, 3, 3, 2, 2], abs=0.25)
    assert found.factors(FIXED) == pytest.approx(np.ones(KINDS), abs=0.1)


def test_a_clear_lift_counts_though_hardly_any_pair_of_its_kind_was_withheld():
    rng = np.random.default_rng(0)
    lifts = [4] * 4 + [0.2] * 4
    new, repeats = week(rng, lifts, 600, 0.02, [0])[0], week(rng, lifts, 20_000, 0.02, [4])[0]
    assert new.query("withheld")["sales_predicted"].sum() < 1
    rows = pd.concat([new, repeats])
    found = estimate_lift(rows, np.zeros(len(rows)), PRIOR_SALES)
    assert found.shortfall < 1 < estimate(rows).shortfall and found.factors(FIXED)[4] < 0.3


def test_no_kind_starves_and_no_factor_rises_with_the_weeks_ignored():
    found = estimate(week(np.random.default_rng(1), [2, 4, 1, 3, 0, 0, 0, 0], 50_000)[0])
    factors = found.factors(FIXED).reshape(2, -1)
    assert factors[0, 0] == 1 and (np.diff(factors) <= 0).all() and (factors[1] > 0.01).all()
    assert factors[1, 0] < 0.2


def test_a_kind_without_pairs_follows_the_fixed_factors():
    found = estimate(week(np.random.default_rng(2), [3] * KINDS, 50_000, kinds=[0])[0])
    assert found.factors(FIXED) == pytest.approx(by_kind(FIXED))
    only_repeats = estimate(week(np.random.default_rng(2), [3] * KINDS, 5_000, kinds=[4])[0])
    assert only_repeats.factors(FIXED) is None and only_repeats.shortfall == np.inf


def test_a_few_pairs_are_not_enough_and_more_weeks_are_asked_for():
    shortfall = estimate(week(np.random.default_rng(3), [0] * KINDS, 3_000)[0]).shortfall
    assert 1 < weeks_to_go(shortfall, 1) < 26
    assert weeks_to_go(1.01, 1) == 1 and weeks_to_go(100, 1) is None


@pytest.mark.parametrize("lift", [0, 2])
def test_the_interval_of_caused_revenue_holds_the_truth_though_the_share_changes(lift):
    rng, held = np.random.default_rng(lift), []
    for _ in range(100):
        weeks = [week(rng, [lift] * KINDS, 8_000, share, [0, 4]) for share in (0.05, 0.2)]
        low, high = caused_revenue(pd.concat(rows for rows, _ in weeks)).ends
        held.append(low <= sum(truth for _, truth in weeks) <= high)
    assert 90 <= sum(held) < 100


def test_draws_are_uniform_and_independent_from_week_to_week():
    keys, products = np.divmod(np.arange(200_000), 400)
    one, other = (draw(keys, products, day) < 0.05 for day in (20_000, 20_007))
    assert one.mean() == pytest.approx(0.05, rel=0.05)
    assert (one & other).mean() == pytest.approx(0.0025, rel=0.2)


def test_a_kinds_factor_holds_for_its_whole_range_of_weeks():
    table = as_factors(np.arange(1.0, 9))
    assert table[0, :6].tolist() == [1, 2, 3, 3, 4, 4] and table[1, [0, -1]].tolist() == [5, 8]
