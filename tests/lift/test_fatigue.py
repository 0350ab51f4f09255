import numpy as np
import pytest

from fairalloc.lift.fatigue import NEVER, REST_DAYS, Fatigue, advance


def weeks_after(shown, sales, runs):
    """Return one pair's weeks ignored at the last of `runs`. Each reads a day twice."""
    state, first = Fatigue(np.array([0]), np.array([NEVER])), 0
    for day in runs:
        last_sale = np.array([max((one for one in sales if one < day), default=NEVER)])
        showings = [(one, np.array([0])) for one in shown if first - 1 <= one < day]
        state, first = advance(state, last_sale, showings), day
        if not state.matters(day)[0]:
            state = Fatigue(np.array([0]), np.array([NEVER]))
    return state.weeks_ignored(runs[-1])[0]


@pytest.mark.parametrize(
    ("shown", "sales", "day", "weeks"),
    [
        (range(6), [], 6, 0),
        (range(7), [], 7, 1),
        ([0], [], 7, 1),
        (range(21), [], 21, 3),
        ([], [], 21, 0),
        (range(21), [20], 21, 0),
        (range(21), [9], 21, 1),
        (range(14), [], 14 + REST_DAYS - 1, 2),
        (range(14), [], 14 + REST_DAYS, 1),
        (range(14), [], 14 + 2 * REST_DAYS, 0),
        ([*range(14), 14 + REST_DAYS], [], 21 + REST_DAYS, 2),
    ],
)
def test_weeks_count_until_a_sale_or_a_rest(shown, sales, day, weeks):
    assert weeks_after(shown, sales, [day]) == weeks


@pytest.mark.parametrize("seed", range(30))
def test_the_count_does_not_depend_on_when_runs_come(seed):
    rng = np.random.default_rng(seed)
    shown, sales, runs = (
        np.flatnonzero(rng.random(90) < share).tolist() for share in (rng.random(), 0.02, 0.3)
    )
    nightly = weeks_after(shown, sales, range(1, 92))
    assert weeks_after(shown, sales, [*runs, 91]) == weeks_after(shown, sales, [91]) == nightly


def test_a_sale_that_is_reported_late_wipes_out_the_weeks_before_it():
    state = advance(Fatigue(np.array([3]), np.array([14])), np.array([9]), [])
    assert state.weeks_ignored(21)[0] == 1
