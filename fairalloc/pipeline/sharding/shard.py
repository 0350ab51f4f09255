"""A shard's rows as the arrays that the allocation core takes."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import Broadcast
from scipy.sparse import csr_array

from fairalloc.allocation.blocks import blocks
from fairalloc.allocation.constraints.bounds import Limits, Range, SupplierLimits
from fairalloc.allocation.constraints.rules import (
    PairSet,
    RuleArrays,
    no_pairs,
    no_rules,
    pairs_from,
)
from fairalloc.allocation.feasibility.reach import ReachCounts, reach_counts
from fairalloc.allocation.objective import ScoreTerms
from fairalloc.allocation.problem import Problem
from fairalloc.expertise.frames import flatten, read_profiles
from fairalloc.expertise.model import Profiles
from fairalloc.expertise.scores import Utilities
from fairalloc.pipeline.bounds.scope import Quota
from fairalloc.pipeline.products import ProductData
from fairalloc.pipeline.sharding.strategies import Strategy
from fairalloc.settings.allocation import AllocationSettings
from fairalloc.settings.rules import Does, pair_rules

_HELD = [np.empty(0, np.float32)]


@dataclass(frozen=True, eq=False)
class TaskConfig:
    """What a task is told beside its rows.

    Attributes
    ----------
    min_gain
        0 where there are no lists to keep.
    helpers
        Threads with which it may score, on cores that no other shard needs.
    own_catalogs
        Whether each shard trades only in a part of the products.
    """

    products: "Broadcast[ProductData]"
    settings: AllocationSettings
    strategy: Strategy
    seed: int
    min_gain: float
    helpers: int = 0
    own_catalogs: bool = False


class Shard:
    """Some resellers, in the order of their ids, since rows arrive in any order.

    Either all of them are active or all are idle. A rule that is not in force has no column.
    """

    def __init__(self, rows: pa.Table, config: TaskConfig) -> None:
        self.table, self.config = rows.sort_by("reseller_id"), config
        self.data, self.size = config.products.value, len(rows)
        self.number: int = self.table["shard"][0].as_py()
        self.idle = self.has("active") and not self.table["active"][0].as_py()

    def with_columns(self, columns: dict[str, pa.Array]) -> "Shard":
        """Return the same resellers with further columns."""
        own = dict(zip(self.table.column_names, self.table.columns, strict=True))
        return Shard(pa.table(own | columns), self.config)

    def has(self, name: str) -> bool:
        """Tell whether the rows have a column."""
        return name in self.table.column_names

    def column(self, name: str) -> np.ndarray:
        """Return a column of plain values."""
        return self.table[name].to_numpy()

    def pairs(self, name: str) -> PairSet:
        """Return a column that holds sorted product numbers."""
        if not self.has(name):
            return no_pairs(self.size)
        sizes = pc.list_value_length(self.table[name]).fill_null(0).to_numpy()
        products = pc.list_flatten(self.table[name]).to_numpy().astype(np.int32)
        return PairSet(np.cumsum(np.append(0, sizes), dtype=np.int64), products)

    @cached_property
    def steady(self) -> PairSet:
        """The previous entries that ``min_gain`` protects: all but those placed for a campaign."""
        previous = self.pairs("previous")
        if not self.has("previous_placed"):
            return previous
        stay = ~self.pairs("previous_placed").holds(previous.resellers, previous.products)
        return pairs_from(previous.resellers[stay], previous.products[stay], self.size)

    @cached_property
    def lengths(self) -> Range:
        """The shortest and the longest list that each reseller is asked to have."""
        settings = self.config.settings
        low = high = np.full(self.size, np.nan)
        if self.has("min_products"):
            low, high = self.column("min_products"), self.column("max_products")
        shortest = np.where(np.isnan(low), np.fmin(settings.min_products, high), low)
        longest = np.where(np.isnan(high), np.fmax(settings.max_products, low), high)
        return Range(shortest.astype(np.int64), longest.astype(np.int64))

    @cached_property
    def user_rules(self) -> RuleArrays:
        """The rules, without the pins of ``rules.keep_best``. What is sold out is closed."""
        rules, sold_out = self._rules_but_stock, self.data.sold_out
        if not sold_out.any():
            return rules
        keys = np.column_stack([rules.keys, np.full(self.size, len(rules.offered), np.int32)])
        return rules._replace(keys=keys, offered=np.vstack([rules.offered, ~sold_out]))

    @cached_property
    def _rules_but_stock(self) -> RuleArrays:
        data, columns = self.data, len(self.data.matching.naming)
        texts = flatten(self.table["match"])[1] if columns else np.empty(0, object)
        by_column: Any = texts.reshape(self.size, columns).T.tolist()
        keys, offered = data.matching.eligibility(by_column, self.size)
        [allowed], restricted = pair_rules(Does.RESTRICTS), np.zeros(self.size, bool)
        if self.has(allowed):
            restricted[:] = self.table[allowed].is_valid().to_numpy()
        return RuleArrays(
            keys,
            offered,
            blocked=self._ruled(Does.CLOSES),
            allowed=self.pairs(allowed),
            restricted=restricted,
            pinned=self._ruled(Does.PINS),
            groups=data.groups,
            caps=data.caps,
        )

    def _ruled(self, *does: Does) -> PairSet:
        """Return the pairs of all the rules that do one of these things."""
        found = [self.pairs(name) for name in pair_rules(*does) if self.has(name)]
        if len(found) < 2:
            return found[0] if found else no_pairs(self.size)
        resellers = np.concatenate([one.resellers for one in found])
        return pairs_from(resellers, np.concatenate([one.products for one in found]), self.size)

    @cached_property
    def rules(self) -> RuleArrays:
        """All the rules. What ``rules.keep_best`` holds is pinned."""
        if not self.has("kept"):
            return self.user_rules
        return self.user_rules._replace(pinned=self._ruled(Does.PINS, Does.KEEPS))

    @cached_property
    def reach(self) -> ReachCounts:
        """What the rules leave open."""
        return self._reach(self.rules)

    def _reach(self, rules: RuleArrays) -> ReachCounts:
        return reach_counts(rules, self.lengths.floors, int(self.lengths.ceilings.max()))

    @property
    def spread(self) -> np.ndarray:
        """The spread of the slots that the user's pins leave. ``keep_best`` lowers no floor."""
        return (self._reach(self.user_rules) if self.has("kept") else self.reach).spread

    @cached_property
    def profiles(self) -> Profiles:
        """These resellers' side of the model."""
        return read_profiles(self.table)

    def utilities(
        self,
        rows: np.ndarray | None = None,
        lifted: bool = True,
        products: np.ndarray | None = None,
    ) -> Utilities:
        """Return utility × lift of `rows` for `products`, or of all for all, as a stream."""
        profiles = self.profiles if rows is None else self.profiles.take(rows)
        profiles = profiles if lifted else replace(profiles, lift=None)
        return self.data.utilities(profiles, self.config.helpers, products)

    @cached_property
    def _stream(self) -> Utilities:
        return self.utilities()

    def expected_units(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return the units that each of these pairs is expected to sell."""
        return self._stream.expected_units(resellers, products)

    def lifted_units(self, resellers: np.ndarray, products: np.ndarray) -> np.ndarray:
        """Return `expected_units` × lift. The score counts these, and stock does not."""
        return self.expected_units(resellers, products) * self._stream.lift(resellers, products)

    def lifted_by_product(self, pairs: PairSet) -> np.ndarray:
        """Return each product's `lifted_units` on some lists."""
        units = self.lifted_units(pairs.resellers, pairs.products)
        return np.bincount(pairs.products, units, len(self.data)).astype(np.float64)

    @cached_property
    def top_revenue(self) -> np.ndarray:
        """Each product's utility × lift on the top lists."""
        return self.lifted_by_product(self.pairs("top")) * self.data.revenue

    def worth(self, pairs: PairSet) -> np.ndarray:
        """Return the utility × lift of each reseller's list."""
        units = self.lifted_units(pairs.resellers, pairs.products)
        return np.bincount(pairs.resellers, units * self.data.revenue[pairs.products], self.size)

    def units_by_product(self, pairs: PairSet) -> np.ndarray:
        """Return the units that lists are expected to sell of each product."""
        units = self.expected_units(pairs.resellers, pairs.products)
        return np.bincount(pairs.products, units, len(self.data)).astype(np.float64)

    def stock_used(self, pairs: PairSet) -> np.ndarray:
        """Return `units_by_product` in revenue, as the core counts stock, or zeros without any."""
        if not self.data.has_stock:
            return np.zeros(len(self.data))
        return self.units_by_product(pairs) * self.data.scored_revenue

    def exposure(self, pairs: PairSet) -> np.ndarray:
        """Return the places of each product that count for its floor and its ceiling."""
        return np.bincount(pairs.products, minlength=len(self.data)) * (not self.idle)

    @cached_property
    def shortest(self) -> np.ndarray:
        """The length that each list must reach, after it gave way to the rules and to stock."""
        # A length that was only found by search can be asked for, but limits nothing.
        shortest = np.minimum(self.lengths.floors, self.reach.found)
        if self.has("shortened_to"):
            shortest = np.fmin(shortest, self.column("shortened_to")).astype(np.int64)
        return shortest

    @cached_property
    def lost_to_stock(self) -> np.ndarray:
        """By how many entries stock has lowered `shortest`."""
        if not self.data.is_limited or (self.shortest == self.lengths.floors).all():
            return np.zeros(self.size, np.int64)
        pinned = self._rules_but_stock._replace(pinned=self.rules.pinned)
        return (np.minimum(self.lengths.floors, self._reach(pinned).found) - self.shortest).clip(0)

    def limits(self, exposure: Range | None = None) -> Limits:
        """Return the bounds as the algorithms take them. No list need pass what the rules allow."""
        reach, room = self.reach, self.reach.room
        floors, ceilings = Range(np.zeros_like(room), room) if exposure is None else exposure
        return Limits(
            self.shortest,
            np.minimum(self.lengths.ceilings, reach.longest),
            np.minimum(floors, room),
            # A ceiling that the rules already keep must attract no price.
            np.where(ceilings >= room, self.size, ceilings),
        )

    def problem(self, stock: np.ndarray) -> Problem:
        """Return the shard's problem with this `stock` in units, and no floors or ceilings."""
        settings, data = self.config.settings, self.data
        return Problem(
            None if data.model is None else self.utilities(),
            self.limits(),
            self.rules,
            effort=settings.effort,
            time_limit=settings.time_limit,
            max_utility=data.max_utility(stock),
            lift=self._lift_matrix() if data.has_stock and self.has("lifted") else None,
        )

    def _lift_matrix(self) -> csr_array:
        pairs, lifts = self.pairs("lifted"), flatten(self.table["lifts"])[1]
        return csr_array((lifts, pairs.products, pairs.starts), (self.size, len(self.data)))

    def problem_within(self, quota: Quota, terms: ScoreTerms | None = None) -> Problem:
        """Return the shard's problem under its `quota`. `terms` are the platform's."""
        data, problem = self.data, self.problem(quota.stock)
        if terms is not None:
            problem = replace(problem, score=terms.for_part(self.top_revenue))
        if self.idle:  # their lists count for no floor or ceiling
            return problem
        suppliers = SupplierLimits(data.supplier, *quota.suppliers)
        return replace(
            problem,
            limits=self.limits(quota.products),
            suppliers=suppliers if quota.bounds_suppliers else None,
        )

    def ready_to_solve(self, problem: Problem, number: int) -> Problem:
        """Seed `problem` by `number`, and score its utilities once if they are to be held."""
        config, utility = self.config, problem.utility
        seed = int(np.random.SeedSequence([config.seed, number]).generate_state(1)[0])
        small = 4 * self.size * utility.shape[1] <= config.settings.task_memory_mb * 2**19
        if config.strategy.holds_utilities or small:
            utility = _reused_matrix(*utility.shape)
            for some, rows in blocks(problem.utility, no_rules(*utility.shape)):
                utility[some] = rows
        return replace(problem, utility=utility, seed=seed)


def _reused_matrix(rows: int, columns: int) -> np.ndarray:
    """Return this worker's one matrix, since fresh pages cost more than scoring them."""
    if len(_HELD[0]) < rows * columns:
        _HELD[0] = np.empty(rows * columns, np.float32)
    return _HELD[0][: rows * columns].reshape(rows, columns)


def as_short_as(problem: Problem, lengths: np.ndarray | int) -> Problem:
    """Return `problem` with no list asked to be longer than these `lengths`."""
    shortest = np.minimum(problem.limits.min_products, lengths)
    return replace(problem, limits=problem.limits._replace(min_products=shortest))


def as_list_array(pairs: PairSet, values: Any = None) -> pa.ListArray:
    """Return a list for each reseller: of its products, or of the `values` of its pairs."""
    return pa.ListArray.from_arrays(pairs.starts, pairs.products if values is None else values)


def order_within(lists: PairSet, keys: np.ndarray) -> np.ndarray:
    """Return the order that sorts each list by `keys`. Many short sorts beat one long one."""
    lengths = np.diff(lists.starts)
    held = np.arange(lengths.max()) < lengths[:, None]
    rows = np.full(held.shape, np.inf)
    rows[held] = keys
    return (np.argsort(rows, axis=1, kind="stable") + lists.starts[:-1, None])[held]
