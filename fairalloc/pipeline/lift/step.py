"""Give a shard's pairs their lift, and close those that are withheld or beyond ``max_repeats``.

It runs within the pass that finds the top lists, so no utility is scored twice.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.allocation.constraints.rules import CLOSED, NOTHING, PairSet
from fairalloc.inputs.impressions import DAY_BITS
from fairalloc.lift.fatigue import NEVER, Fatigue, advance
from fairalloc.lift.kinds import kind_of
from fairalloc.lift.trial import Wanted, draw, tally
from fairalloc.pipeline.lift.columns import (
    FACTORS,
    FATIGUE,
    SURPLUS,
    TEST,
    WITHHELD,
    among,
    as_columns,
    carried,
    keys_of,
    look_up,
    union,
    values_of,
)
from fairalloc.pipeline.sharding.shard import Shard, order_within
from fairalloc.pipeline.sharding.top_lists import BestOf

# The most days, and the lowest rank, that a byte holds.
_MOST = 127
# A product is not tested if its floor takes over this share of the resellers to whom it is open.
_HIGH_FLOOR = 0.5


class Days(NamedTuple):
    """Tonight's `day`, and what the base tells of the days before.

    Attributes
    ----------
    base, first_shown
        The base's day, and the first day whose showings are not in its rows.
    numbers
        Tonight's number for each of its products, or -1.
    """

    day: int
    base: int
    first_shown: int
    numbers: np.ndarray


@dataclass(frozen=True, eq=False)
class LiftStep:
    """What one arm's tasks are told.

    Attributes
    ----------
    factors
        By repeat and weeks ignored. None if ``[lift]`` is not in force.
    new_test
        Whether a test starts tonight. If not, the base's goes on.
    floor_shares
        The floors that the user set, as shares of the resellers.
    """

    days: Days
    factors: np.ndarray | None
    max_repeats: int | None
    withhold: float
    new_test: bool
    floor_shares: np.ndarray

    @property
    def columns(self) -> dict[str, pa.DataType]:
        """The columns that it adds."""
        columns = {} if self.factors is None else FACTORS | FATIGUE
        columns |= {} if self.max_repeats is None else SURPLUS
        return columns | (TEST | WITHHELD if self.withhold else {})


class ShardLift:
    """One shard's step. `shard` has the lift. Call `close` on every block, and then `columns`."""

    def __init__(self, shard: Shard, step: LiftStep) -> None:
        self._step, self._width, self._sold = step, len(shard.data), keys_of(shard, "sold")
        self._columns: dict[str, pa.Array] = {}
        if step.factors is not None:
            self._shown, fatigue = self._fatigue(shard)
            self._weeks = fatigue.weeks_ignored(step.days.day)
            keys = union(self._sold, self._shown)
            lifts = step.factors[self._repeat_and_weeks(keys)].astype(np.float32)
            self._columns = as_columns(shard, FACTORS, keys[lifts != 1], lifts[lifts != 1])
            self._columns |= as_columns(shard, FATIGUE, self._shown, *fatigue)
            shard = shard.with_columns(self._columns)
        self.shard, pins = shard, shard.user_rules.pinned
        self._pins = pins.resellers * self._width + pins.products
        self._found: dict[str, list[np.ndarray]] = {"surplus": [], "withheld": [], "wanted": []}
        self._tested = np.full(shard.size, bool(step.withhold))
        if step.withhold and step.new_test:
            self._keys, self._exempt = shard.column("key"), step.floor_shares > 0
            if self._exempt.any():
                self._exempt &= step.floor_shares > _HIGH_FLOOR * shard.reach.room / shard.size
        elif step.withhold:
            [withheld] = carried(shard, WITHHELD, step.days.numbers)
            self._withheld = withheld[~among(withheld, self._pins)]

    def close(self, some: np.ndarray, rows: np.ndarray, best_of: BestOf) -> np.ndarray:
        """Close pairs in the `rows` of a run of resellers, and return their top lists."""
        step, cells, first = self._step, rows.reshape(-1), some[0] * self._width
        if step.max_repeats is not None:
            self._close_surplus(cells, first, step.max_repeats)
        if not step.withhold:
            return best_of(some, rows)
        withheld, values = np.zeros(0, np.int64), np.zeros(0, np.float32)
        if not step.new_test:
            withheld = _within(self._withheld, first, cells.size)
            values, cells[withheld] = cells[withheld], CLOSED
        best, changed = best_of(some, rows), np.arange(len(some) * step.new_test)
        # A withheld pair's place goes to the next best, which has the same chance to be withheld.
        while len(changed):
            wanted = self._testable(best, changed, cells, first)
            resellers, products = np.divmod(wanted, self._width)
            more = wanted[
                draw(self._keys[some[resellers]], products, step.days.day) < step.withhold
            ]
            withheld, values = np.append(withheld, more), np.append(values, cells[more])
            cells[more], changed = CLOSED, np.unique(more // self._width)
            if len(changed):
                best[changed] = best_of(some[changed], rows[changed])
        # No list is left short for the test's sake, so such a reseller is not tested at all.
        short = (best != NOTHING).sum(axis=1) < self.shard.lengths[0][some].clip(1)
        if (back := short[withheld // self._width]).any():
            cells[withheld[back]] = values[back]
            best[short] = best_of(some[short], rows[short])
        self._tested[some[short]] = False
        self._found["withheld"].append(first + withheld[~back])
        if step.new_test:
            self._found["wanted"].append(
                first + self._testable(best, np.flatnonzero(~short), cells, first)
            )
        return best

    def columns(self) -> dict[str, pa.Array]:
        """Return all the step's columns."""
        shard, step, columns = self.shard, self._step, dict(self._columns)
        found = {name: union(np.zeros(0, np.int64), *keys) for name, keys in self._found.items()}
        if step.max_repeats is not None:
            columns |= as_columns(shard, SURPLUS, found["surplus"])
        if step.withhold:
            columns |= as_columns(shard, WITHHELD, found["withheld"])
            columns |= as_columns(shard, TEST, *self._test(found["wanted"], found["withheld"]))
        return columns

    def _test(self, wanted: np.ndarray, withheld: np.ndarray) -> list[np.ndarray]:
        if not self._step.new_test:
            columns = _carried_test(self.shard, self._step.days)
            stays = self._tested[columns[0] // self._width] & ~among(columns[0], self._pins)
            return [column[stays] for column in columns]
        keys = union(wanted, withheld)
        stream, pairs = self.shard.utilities(), np.divmod(keys, self._width)
        kinds, ones = kind_of(*self._repeat_and_weeks(keys)), np.ones(len(keys))
        forecast = stream.expertise(*pairs), stream.units(*pairs)
        worth = forecast[0] * forecast[1] * self.shard.data.revenue[pairs[1]] * stream.lift(*pairs)
        lists = PairSet(np.searchsorted(pairs[0], np.arange(self.shard.size + 1)), pairs[1])
        ranks = np.empty(len(keys), np.int64)
        order = order_within(lists, np.where(among(keys, withheld), 0, -worth))
        ranks[order] = (np.arange(len(keys)) - lists.starts[pairs[0]] + 1).clip(max=_MOST)
        return [keys, kinds, self._step.withhold * ones, *forecast, ranks, 0 * ones]

    def _testable(
        self, best: np.ndarray, rows: np.ndarray, cells: np.ndarray, first: int
    ) -> np.ndarray:
        """Return the cells of some `rows` of top lists that may be withheld."""
        at, slots = np.nonzero(best[rows] != NOTHING)
        products = best[rows[at], slots]
        found = rows[at] * self._width + products
        pinned = among(found, _within(self._pins, first, cells.size))
        return found[(cells[found] > 0) & ~self._exempt[products] & ~pinned]

    def _close_surplus(self, cells: np.ndarray, first: int, most: int) -> None:
        """Leave open only each reseller's `most` best repeats. Its pins come first."""
        sold = _within(self._sold, first, cells.size)
        sold = sold[cells[sold] >= 0]
        pinned = among(sold, _within(self._pins, first, cells.size))
        resellers = sold // self._width
        order = np.lexsort((-cells[sold], ~pinned, resellers))
        place = np.arange(len(sold)) - np.searchsorted(resellers, resellers)
        surplus = sold[order][(place >= most) & ~pinned[order]]
        cells[surplus] = CLOSED
        self._found["surplus"].append(first + surplus)

    def _repeat_and_weeks(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return among(keys, self._sold).astype(np.int64), look_up(keys, self._shown, self._weeks, 0)

    def _fatigue(self, shard: Shard) -> tuple[np.ndarray, Fatigue]:
        """Return the pairs against which a week counts, or soon may."""
        days, (old, begun, since) = (
            self._step.days,
            carried(shard, FATIGUE, self._step.days.numbers),
        )
        if shard.has("seen"):
            lists, codes = shard.table["seen"], values_of(shard, "seen")
            lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
            new = np.repeat(np.arange(shard.size), lengths) * self._width + (codes >> DAY_BITS)
            first = last = codes & (2**DAY_BITS - 1)
        else:  # the base's lists count as shown on every day since
            new, first = keys_of(shard, "previous"), values_of(shard, "since")
            last = np.full(len(new), days.day - 1)
        keys = union(old, new)
        places = np.searchsorted(keys, new)

        def showings() -> Iterator[tuple[int, np.ndarray]]:
            for day in range(days.first_shown, days.day):
                yield day, places[(first <= day) & (day <= last)]

        before = Fatigue(look_up(keys, old, begun, 0), look_up(keys, old, since, NEVER))
        last_sale = look_up(keys, self._sold, values_of(shard, "last_sold"), NEVER)
        now = advance(before, last_sale, showings())
        kept = now.matters(days.day)
        return keys[kept], Fatigue(now.begun[kept], now.since[kept])


def tally_shard(
    shard: Shard, days: Days, start: int, horizons: float, by_units: bool
) -> pd.DataFrame:
    """Sum up the base's test, which began on the day `start`.

    The rows have the ``sales`` of the days that count, and those are so many `horizons` long.
    """
    keys, kinds, withhold, expertise, units, ranks, listed = _carried_test(shard, days)
    wanted = Wanted(
        kinds,
        withhold.astype(float).round(6),
        among(keys, *carried(shard, WITHHELD, days.numbers)),
        expertise.astype(float) * horizons,
        units.astype(float),
        shard.data.revenue[keys % len(shard.data)],
        listed / min(days.day - start, _MOST),
        ranks,
    )
    sold = keys_of(shard, "sales")
    tested = among(sold, keys)
    sellers = np.searchsorted(keys, sold[tested])
    return tally(wanted, sellers, values_of(shard, "sales_units")[tested], by_units)


def _carried_test(shard: Shard, days: Days) -> list[np.ndarray]:
    """Return the base's `TEST`, with the days since added for the pairs that it listed."""
    keys, *others, listed = carried(shard, TEST, days.numbers)
    listed = listed + among(keys, keys_of(shard, "previous")) * (days.day - days.base)
    return [keys, *others, listed.clip(max=_MOST)]


def _within(keys: np.ndarray, first: int, size: int) -> np.ndarray:
    """Return the keys of one block, as places in it."""
    return keys[slice(*np.searchsorted(keys, [first, first + size]))] - first
