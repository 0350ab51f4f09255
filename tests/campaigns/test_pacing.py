import math

import numpy as np
import pandas as pd
import pytest

from fairalloc.campaigns.pacing import tonights_need, views_by_rank


@pytest.mark.parametrize("nights", [1, 2, 7, 30])
@pytest.mark.parametrize("missed", [None, 0, 3])
def test_entries_are_paced_evenly_and_catch_up(nights, missed):
    given = []
    for night in range(nights):
        if night != missed or nights == 1:
            given.append(
                math.ceil(tonights_need(3_000 - sum(given), 3_000, nights - night, nights, False))
            )
    assert sum(given) == 3_000 and max(given) <= (1.1 if missed is None else 1.4) * 3_000 / len(
        given
    )


@pytest.mark.parametrize("nights", [7, 30])
def test_views_end_within_their_band_though_days_differ(nights):
    rng, shares = np.random.default_rng(0), []
    for _ in range(300):
        total, promised = 0, 60 * nights
        for left in range(nights, 0, -1):
            need = tonights_need(promised - total, promised, left, nights, True)
            total += rng.poisson(need * rng.uniform(0.7, 1.2))
        shares.append(total / promised)
    assert pd.Series(shares).between(1, 1.15).mean() >= 0.97


def test_views_without_a_rank_are_spread_over_the_ranks():
    daily = pd.DataFrame({"day": [1, 2, 2], "rank": [0, 0, 9], "views": [300, 499, 50]})
    found = views_by_rank(daily, 100, 3)
    assert found.sum() == pytest.approx(4) and (np.diff(found) < 0).all()
