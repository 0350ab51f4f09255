"""Estimate what listing adds, from the sales of the pairs that were open and that were withheld.

Sales are taken as Poisson with a dispersion, which the open pairs help to estimate, as the withheld
are few. A ratio of real to predicted sales gets a score interval, and differences and sums of
ratios combine those by the method of variance estimates recovery (Zou and Donner, 2008).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.isotonic import isotonic_regression

from fairalloc.lift.fatigue import WEEK
from fairalloc.lift.kinds import KINDS, WEEKS, by_kind, kind_of

#: Lift is measured in ``sales``, in which every pair counts alike, so that no large order decides
#: it. ``revenue`` is the money itself.
MEASURES = ("sales", "revenue")
_MOMENTS = ("predicted", "real", "predicted_squared", "cross", "real_squared")
#: What is summed over the pairs of one week, kind and side. ``listed`` is the predicted sales of
#: the days on which they were listed, and ``discounted`` the same ÷ log2(rank + 1).
SUMS = ("pairs", "listed", "discounted", *(f"{one}_{k}" for one in MEASURES for k in _MOMENTS))
KEPT_WEEKS, HALF_LIFE_WEEKS = 26, 8
_Z = 1.959964
# The withheld pairs of all weeks ignored count, for each one kind, as so many sales of its own.
_POOLED_SALES = 16
#: At first hardly any withheld new pair sells. For the factors, the forecast then counts as so many
#: such sales. It includes what past lists added, so it errs towards too little lift.
PRIOR_SALES = 4
# The evidence is enough when the standard errors are below this share of the larger lift. A lift
# counts there as at least this share of the sales without a listing.
_PRECISION = _LEAST_LIFT = 0.5


class Interval(NamedTuple):
    """An estimate, and how far its 95% interval reaches `below` and `above` it."""

    value: float
    below: float
    above: float

    def plus(self, other: "Interval") -> "Interval":
        """Add an independent estimate."""
        reach = math.hypot(self.below, other.below), math.hypot(self.above, other.above)
        return Interval(self.value + other.value, *reach)

    def times(self, factor: float) -> "Interval":
        """Scale it, also by a negative number."""
        below, above = (self.below, self.above)[:: 1 if factor >= 0 else -1]
        return Interval(self.value * factor, below * abs(factor), above * abs(factor))

    @property
    def error(self) -> float:
        """The standard error, on the side of the higher values."""
        return self.above / _Z

    @property
    def ends(self) -> tuple[float, float]:
        """The interval's lowest and highest values."""
        return self.value - self.below, self.value + self.above


class _Ratio(NamedTuple):
    """Real ÷ predicted, which is as certain as a Poisson count of `value` × `exposure`."""

    value: float
    exposure: float

    @property
    def interval(self) -> Interval:
        shift, reach = _Z**2 / 2, _Z * math.sqrt(self.value * self.exposure + _Z**2 / 4)
        return Interval(
            self.value, (reach - shift) / self.exposure, (reach + shift) / self.exposure
        )


@dataclass(frozen=True, eq=False)
class Estimate:
    """What the weeks so far show.

    Attributes
    ----------
    lifts
        For each kind, the sales that a listing adds for each predicted sale, if it was measured.
    exposures, discounts
        For each kind, the predicted sales of its listed pairs, and their mean discount by rank.
    shortfall
        How many times the evidence so far it takes to trust the lifts. 1 or less is enough.
    """

    lifts: list[Interval | None]
    exposures: np.ndarray
    discounts: np.ndarray
    shortfall: float

    def factors(self, fixed: np.ndarray) -> np.ndarray | None:
        """Return each kind's factor, or None if new products are not measured.

        A lift counts as at least its standard error, so that a kind of which little is known is
        still listed. Kinds are compared as if at one rank, or a kind that stands low would sink
        further for that alone. A kind that was not measured follows the `fixed` table.
        """
        values = np.array([max(one.value, one.error) if one else np.nan for one in self.lifts])
        values, fixed = (values / self.discounts).reshape(2, -1), by_kind(fixed).reshape(2, -1)
        if np.isnan(values[0, 0]):
            return None
        for row, weights in zip(values, self.exposures.reshape(2, -1), strict=True):
            if (known := ~np.isnan(row)).any():
                row[known] = isotonic_regression(
                    row[known], sample_weight=weights[known], increasing=False
                )
        values /= values[0, 0]
        for repeat, at in zip(*np.nonzero(np.isnan(values)), strict=True):
            step = values[repeat, at - 1] / fixed[repeat, at - 1] if at else 1
            values[repeat, at] = step * fixed[repeat, at]
        return np.minimum.accumulate(values, axis=1).ravel()


def moments(measure: str, predicted: np.ndarray, real: np.ndarray) -> dict[str, np.ndarray]:
    """Return each pair's terms of one measure's `SUMS`."""
    terms = predicted, real, predicted**2, predicted * real, real**2
    return {f"{measure}_{name}": term for name, term in zip(_MOMENTS, terms, strict=True)}


def estimate_lift(weeks: pd.DataFrame, age: np.ndarray, prior_sales: float = 0) -> Estimate:
    """Estimate from rows of the table ``lift_weeks``, each of which ended `age` days ago.

    With `prior_sales`, the withheld pairs are drawn towards selling what was forecast.
    """
    weeks = weeks.assign(fade=np.exp2(-age / (WEEK * HALF_LIFE_WEEKS)))
    kinds = kind_of(weeks["repeat"].to_numpy(bool), weeks["weeks_ignored"].to_numpy(int))
    lifts: list[Interval | None] = [None] * KINDS
    exposures, discounts, unlisted = np.zeros(KINDS), np.ones(KINDS), 0.0
    for first in 0, len(WEEKS):
        alike = weeks[weeks["repeat"] == bool(first)]
        dispersion = _dispersion(alike, "sales")
        if (pooled := _ratio(alike[alike["withheld"]], "sales", dispersion)) is None:
            continue
        exposure = pooled.exposure + prior_sales
        pooled = _Ratio((pooled.value * pooled.exposure + prior_sales) / exposure, exposure)
        unlisted = max(unlisted, pooled.value)
        for kind in range(first, first + len(WEEKS)):
            own = weeks[kinds == kind]
            offered = own[~own["withheld"]]
            exposures[kind] = offered["fade"] @ offered["listed"]
            if exposures[kind] > 0 and (ratio := _ratio(offered, "sales", dispersion)):
                base = _shrunk(_ratio(own[own["withheld"]], "sales", dispersion), pooled)
                listed = exposures[kind] / (offered["fade"] @ offered["sales_predicted"])
                lifts[kind] = ratio.interval.plus(base.interval.times(-1)).times(1 / listed)
                discounts[kind] = offered["fade"] @ offered["discounted"] / exposures[kind]
    shortfall = math.inf
    if lifts[0] is not None:
        fresh = [one for one in (lifts[0], lifts[len(WEEKS)]) if one]
        scale = max(*(one.value for one in fresh), _LEAST_LIFT * (unlisted or 1))
        error = max((one.below + one.above) / (2 * _Z) for one in fresh)
        shortfall = (error / (_PRECISION * scale)) ** 2
    return Estimate(lifts, exposures, discounts, shortfall)


def caused_revenue(weeks: pd.DataFrame) -> Interval | None:
    """Return what the open pairs earned beyond what they would have, had they been withheld."""
    caused = None
    for _, alike in weeks.assign(fade=1.0).groupby("repeat"):
        dispersion, offered = _dispersion(alike, "revenue"), alike[~alike["withheld"]]
        ratio = _ratio(offered, "revenue", dispersion)
        base = _ratio(alike[alike["withheld"]], "revenue", dispersion)
        if ratio and base and alike["revenue_real"].any():
            own = ratio.interval.plus(base.interval.times(-1))
            own = own.times(offered["revenue_predicted"].sum())
            caused = caused.plus(own) if caused else own
    return caused


def first_shortfall(withheld_sales: float) -> float:
    """Guess the `shortfall` after a first week, from the sales predicted of its withheld pairs."""
    return 1 / (withheld_sales * (_PRECISION * _LEAST_LIFT) ** 2) if withheld_sales else math.inf


def weeks_to_go(shortfall: float, weeks: float) -> int | None:
    """Return about how many more weeks make up the `shortfall` of so many, or None if none do."""
    fade = 2 ** (-1 / HALF_LIFE_WEEKS)
    # Old weeks fade, so the evidence grows as 1 - fade ** weeks.
    needed = shortfall * (1 - fade**weeks)
    if needed >= 1 - fade**KEPT_WEEKS:
        return None
    return max(1, math.ceil(math.log(1 - needed, fade) - weeks))


def _ratio(rows: pd.DataFrame, measure: str, dispersion: float) -> _Ratio | None:
    # A withheld pair stands for more open ones in a week or an arm that withheld fewer.
    odds = np.where(rows["withheld"], 1 / rows["withhold"] - 1, 1)
    weights, predicted = rows["fade"] * odds, rows[f"{measure}_predicted"]
    if not (total := weights @ predicted) > 0:
        return None
    exposure = total**2 / ((weights * odds) @ predicted) / dispersion
    return _Ratio(weights @ rows[f"{measure}_real"] / total, exposure)


def _dispersion(rows: pd.DataFrame, measure: str) -> float:
    """Return a pair's variance ÷ its mean, about the ratio of its own side."""
    sides = rows.groupby("withheld")[[f"{measure}_{name}" for name in _MOMENTS]].sum()
    predicted, real, predicted_squared, cross, real_squared = sides.to_numpy(float).T
    ratio = real / predicted.clip(1e-300)
    squares = (real_squared - 2 * ratio * cross + ratio**2 * predicted_squared).sum()
    return squares / real.sum() if squares > 1e-9 * real_squared.sum() else 1.0


def _shrunk(own: _Ratio | None, pooled: _Ratio) -> _Ratio:
    """Blend a kind's few withheld pairs with those of all weeks ignored."""
    own = own or _Ratio(0, 0)
    others = max(pooled.exposure - own.exposure, 0)
    prior = 1 / (1 / others + pooled.value / _POOLED_SALES) if others else 0
    exposure = own.exposure + prior
    return _Ratio((own.value * own.exposure + pooled.value * prior) / exposure, exposure)
