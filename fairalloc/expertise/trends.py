"""How much each product has been bought and clicked, over all resellers."""

from dataclasses import dataclass

import numpy as np

from fairalloc.expertise.history import HALF_LIFE, decay

# The second is the "recent popularity" that the back-test compares with.
_HALF_LIVES = (4.0, 14.0, 60.0)


@dataclass(frozen=True, eq=False)
class DailyCounts:
    """How many resellers bought, or only clicked, a product on a day; sorted."""

    products: np.ndarray
    days: np.ndarray
    clicks: np.ndarray
    counts: np.ndarray

    def sold_between(self, start: int, end: int, products: int) -> np.ndarray:
        """Tell for each product whether it was bought from day `start` until before `end`."""
        chosen = ~self.clicks & (start <= self.days) & (self.days < end)
        return np.bincount(self.products[chosen], minlength=products) > 0

    def stock(self, day: int, since: float = -np.inf) -> float:
        """Count the purchases before `day`, from `since` on, and the older ones for less."""
        chosen = ~self.clicks & (since <= self.days) & (self.days < day)
        return float(self.counts[chosen] @ decay(day - 1 - self.days[chosen], HALF_LIFE))

    def day_by_which(self, share: float) -> int:
        """Return the first day by whose end this share of the purchases had been made."""
        days, counts = self.days[~self.clicks], self.counts[~self.clicks]
        so_far = np.bincount(days - days.min(), counts).cumsum()
        return int(days.min() + np.searchsorted(so_far, share * so_far[-1]))


@dataclass(frozen=True, eq=False)
class Trends:
    """For each product: if it has sold yet, its recent popularity, and a row of features.

    A product is `forecast` if it has sold and can still be listed.
    """

    sold: np.ndarray
    forecast: np.ndarray
    popularity: np.ndarray
    features: np.ndarray


def trends_before(daily: DailyCounts, products: int, listable: int, day: int) -> Trends:
    """Sum up the days before `day`. The first `listable` of the products can be listed."""
    ages = np.maximum(day - 1 - daily.days, 0)

    def rate(clicks: bool, half_life: float) -> np.ndarray:
        weights = daily.counts * decay(ages, half_life)
        chosen = (daily.days < day) & (daily.clicks == clicks)
        # As a daily rate, so that a longer log doesn't look like more demand.
        span = decay(np.arange(ages.max() + 1), half_life).sum()
        return np.bincount(daily.products[chosen], weights[chosen], products) / span

    def level(values: np.ndarray) -> np.ndarray:
        return np.log(values + 0.02 * values.mean() + 1e-6)

    bought = [rate(False, half_life) for half_life in _HALF_LIVES]
    features = [level(values) for values in (*bought, rate(True, _HALF_LIVES[1]))]
    sold = bought[-1] > 0
    return Trends(
        sold, sold & (np.arange(products) < listable), bought[1], np.column_stack(features)
    )
