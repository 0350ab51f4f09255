"""The season's factor, on shops whose true demand is known."""

import numpy as np
import pytest

from fairalloc.expertise.season import Season, days_counted
from tests.expertise.shops import daily_rates, draw_log, expertise_of, fit

DAYS = np.arange(900)
# Demand doubles for 50 days of each year.
PEAK = 1.0 + (abs(DAYS % 364 - 125) < 25)
TRENDS = {
    "steady": np.ones(len(DAYS)),
    "linear growth": 0.1 + DAYS / 300,
    "compound growth": 0.2 * 3 ** (DAYS / 364),
    "first months": 1 - np.exp(-(DAYS + 1) / 50),
    "decline": 2 * 0.5 ** (DAYS / 364),
}


def counts(demand, seed=0):
    return dict(enumerate(np.random.default_rng(seed).poisson(500 * demand)))


def factor(purchases, date, horizon=30):
    return Season(purchases, date, horizon).factor(date, date, horizon)


@pytest.mark.parametrize("horizon", [7, 30, 60])
@pytest.mark.parametrize("trend", TRENDS)
def test_a_trend_is_no_season(trend, horizon):
    purchases = counts(TRENDS[trend])
    found = [factor(purchases, date, horizon) for date in range(379, 860, 5)]
    # Now and then the counts' noise passes two standard errors, but never by much.
    moves = np.abs(np.log(found))
    assert moves.mean() < 0.002 and moves.max() < 0.07


@pytest.mark.parametrize("trend", ["steady", "compound growth"])
def test_a_peak_is_foreseen_as_it_begins_and_as_it_ends(trend):
    purchases = counts(TRENDS[trend] * PEAK)
    assert factor(purchases, 364 + 101) == pytest.approx(2, rel=0.15)
    assert factor(purchases, 364 + 150) == pytest.approx(0.5, rel=0.2)
    assert factor(purchases, 364 + 300) == 1


def test_a_noisy_shop_is_corrected_less():
    noise = np.random.default_rng(0).gamma(0.5, 2, len(DAYS))
    noise[101:131] = 1
    calm, noisy = (factor(counts(PEAK * one), 364 + 101) for one in (1, noise))
    assert 1 < noisy < 0.9 * calm


def test_no_day_matters_but_those_that_are_counted():
    purchases = counts(PEAK * TRENDS["linear growth"])
    for date in range(400, 860, 9):
        days = (date + day for part in days_counted(30) for day in part)
        whole = Season(purchases, date, 30)
        some = Season({day: purchases.get(day, 0) for day in days}, date, 30)
        for end, start in (date, date), (date - 21, date), (date - 51, date - 51):
            assert some.factor(end, start, 30) == whole.factor(end, start, 30)


@pytest.mark.parametrize(
    ("hole", "end", "horizon", "why"),
    [
        (range(100), 464, 30, "a log that goes back to 1970-03-28"),
        (range(95, 135), 464, 30, "too little was bought in the 30 days from 1970-04-11"),
        (range(0), 430, 30, "no purchase since 1971-03-06"),
        (range(0), 464, 400, "horizon_days"),
    ],
)
def test_a_log_that_cannot_tell_says_why(hole, end, horizon, why):
    season = Season(counts(PEAK) | dict.fromkeys(hole, 0), 464, horizon)
    assert season.factor(end, 464, horizon) is None
    assert why in season.warnings(end)[0]


def forecasts(demand, days):
    """Fit without the setting and with it. Return both fits, and each one's expected ÷ true."""
    rng = np.random.default_rng(0)
    rates = daily_rates(rng, 300, 80)
    log, truth = draw_log(rng, rates, demand[:days]), -np.expm1(-demand[days:][:30].sum() * rates)
    fits = [fit(log, rates.shape, season=season) for season in (False, True)]
    return [one[0] for one in fits], [expertise_of(*one).sum() / truth.sum() for one in fits]


def test_the_forecast_and_its_back_test_meet_the_peak():
    _, (without, with_it) = forecasts(PEAK, 364 + 101)
    assert without < 0.7 and with_it == pytest.approx(1, abs=0.2)
    before, after = (one.backtest for one in forecasts(PEAK, 364 + 131)[0])
    assert before["predicted_over_actual"] < 0.7 < 0.8 < after["predicted_over_actual"] < 1.2


def test_a_short_log_warns_and_changes_nothing():
    (_, fitted), (without, with_it) = forecasts(PEAK, 300)
    assert with_it == without and fitted.season is None
    assert fitted.warnings[0].startswith("expertise.season changes nothing")
