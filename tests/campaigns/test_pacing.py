import math

import numpy as np
import pandas as pd
import pytest

from fairalloc.campaigns.pacing import tonights_need, views_by_rank, weekday_factor


@pytest.mark.parametrize("nights", [1, 2, 7, 30])
@pytest.mark.parametrize("missed", [None, 0, 3])
def test_entries_are_paced_evenly_and_catch_up(nights, missed):
    given = []
    for night in range(nights):
        if night != missed or nights == 1:
            given.append(
                math.ceil(
                    tonights_need(3_000 - sum(given), 0, 3_000, nights - night, nights, False)
                )
            )
    assert sum(given) == 3_000 and max(given) <= (1.1 if missed is None else 1.4) * 3_000 / len(
        given
    )


@pytest.mark.parametrize("nights", [7, 30])
@pytest.mark.parametrize("late", [False, True])
def test_views_end_within_their_band_though_days_differ(nights, late):
    rng, shares = np.random.default_rng(0), []
    for _ in range(300):
        promised, need, days = 100 * nights, 0, []
        for left in range(nights, 0, -1):
            known = sum(days[:-1] if late else days)
            need = tonights_need(promised - known, need * late, promised, left, nights, True)
            days.append(rng.poisson(need * rng.uniform(0.7, 1.2)))
        shares.append(sum(days) / promised)
    assert pd.Series(shares).between(1, 1.15).mean() >= 0.95


def test_a_quiet_weekday_is_expected_to_be_quiet_again():
    daily = pd.DataFrame({"day": range(14), "views": [100, 100, 100, 100, 100, 30, 100] * 2})
    assert weekday_factor(daily, 19) == pytest.approx(1 / 3) and weekday_factor(daily[:3], 19) == 1


def test_views_without_a_rank_are_spread_over_the_ranks():
    daily = pd.DataFrame({"day": [1, 2, 2], "rank": [0, 0, 9], "views": [300, 499, 50]})
    found = views_by_rank(daily, 100, 3)
    assert found.sum() == pytest.approx(4) and (np.diff(found) < 0).all()
