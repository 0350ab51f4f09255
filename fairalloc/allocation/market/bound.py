"""The upper bound on the score that any prices prove: its Lagrangian dual.

Pay each list its prices, and take off the least that those payments can add up to within the
bounds and the stock. Then every reseller's best list can be bounded alone, and the sum bounds every
allocation. The logarithms of the products' and suppliers' revenue are bounded as `envelope` bounds
a reseller's, at the revenue that the prices name.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fairalloc.allocation.blocks import as_float32, blocks
from fairalloc.allocation.constraints.bounds import Limits, Range, SupplierLimits, plan_exposure
from fairalloc.allocation.constraints.rules import (
    NOTHING,
    PairSet,
    RuleArrays,
    no_pairs,
    products_of,
)
from fairalloc.allocation.jit import inner_kernel, kernel, leaf_kernel, vector_leaf
from fairalloc.allocation.market.candidates import envelope_above
from fairalloc.allocation.market.envelope import (
    Bracket,
    Choices,
    evaluate,
    minimise,
    select,
    tighten,
)
from fairalloc.allocation.market.lift import Lift, stocked_lift
from fairalloc.allocation.market.params import PARAMS
from fairalloc.allocation.market.prices import Prices
from fairalloc.allocation.objective import OFFSET, ScoreTerms
from fairalloc.allocation.problem import Problem

# Covers float32's rounding of the utilities, and of each part of a price.
_ROUNDING, _PRICE_ROUNDING = 1.3e-7, 6e-7
#: A list has much at stake in a product that is a large share of its worth.
STAKES = (0.6, 0.25, 0.07, 0.015, -1.0)


class Demand(NamedTuple):
    """What resellers would do at given prices if exposure had no bounds.

    Attributes
    ----------
    counts
        `STAKES` × products: how many of the best lists hold the product as more than that share
        of their worth. The last row counts all that hold it, many of them only for its price.
    affinity
        For each product, the sum over all resellers of the share of their list it would be.
    """

    counts: np.ndarray
    affinity: np.ndarray


class _PairPrices(NamedTuple):
    """Revenue w of a product is paid ``per_list + per_unit × w + Σ weights × f(w × scales)``.

    All are float32, rounded up. `per_unit` is empty if revenue has no price. A pair with a lift
    uses the stock at another rate, so it has a `per_unit` and a `max_utility` of its own.
    """

    per_list: np.ndarray
    per_unit: np.ndarray
    weights: np.ndarray
    scales: np.ndarray
    max_utility: np.ndarray
    lifted: PairSet
    lifted_per_unit: np.ndarray
    lifted_max_utility: np.ndarray


def log_bound(problem: Problem, prices: Prices) -> tuple[float, int]:
    """Return a bound on the log score times the resellers who can earn, and their number."""
    rows = blocks(as_float32(problem.utility)[0], problem.rules)
    earning = np.concatenate([some.max(axis=1) > 0 for _, some in rows])
    earning &= problem.limits.max_products > 0
    total = reseller_bounds(problem, [(prices, problem.score)], 1e-6, earning=earning).sum()
    limits = problem.limits, problem.suppliers, problem.max_utility
    return float(total) + dual_constant(prices, problem.score, *limits), int(earning.sum())


def dual_constant(
    prices: Prices,
    terms: ScoreTerms | None,
    limits: Limits,
    suppliers: SupplierLimits | None = None,
    max_utility: np.ndarray | None = None,
) -> float:
    """Return what turns the sum of `reseller_bounds` into a bound on earners × log score."""
    paid = prices.product + prices.supplier
    total = -paid @ plan_exposure(paid, limits, suppliers)
    if max_utility is not None:
        limited = np.isfinite(max_utility)
        total += prices.stock[limited] @ max_utility[limited]
    if terms is not None:
        total -= terms.revenue_price * terms.top_revenue
        for one in terms.log_terms:
            padded = one.padded(prices.utility) / one.unit
            total += one.weight * (np.log(padded) - 1 + OFFSET / padded).sum()
    return float(total)


def reseller_bounds(
    problem: Problem,
    offers: Sequence[tuple[Prices, ScoreTerms | None]],
    tolerance: float,
    known: PairSet | None = None,
    earning: np.ndarray | None = None,
    watch: Callable[[np.ndarray, np.ndarray], None] | None = None,
    wishes: Demand | None = None,
    resellers: np.ndarray | None = None,
) -> np.ndarray:
    """Bound the log utility plus prices of each reseller's best list, for each of the `offers`.

    Parameters
    ----------
    tolerance
        What each bound may give away to save scans.
    known
        Lists that keep the rules, from which each search starts.
    earning
        Marks whose utility counts. The others, and those who can't earn, count by their prices.
    watch
        Is shown each block of resellers with their rows, which saves scoring them again.
    wishes
        Gains the best lists.
    resellers
        If given, only these are bounded.
    """
    size, rules = problem.utility.shape[0], problem.rules
    scaled, units = as_float32(problem.utility)
    values = np.zeros((len(offers), size))
    given = (
        # Not all the limits: fractional floors would make Numba compile the kernel again.
        problem.limits.lengths,
        rules,
        *rules.first_cap(),
        rules.group_members(),
        no_pairs(size) if known is None else known,
        np.ones(size, bool) if earning is None else np.array(earning, bool),
        units,
        float(tolerance),
        wishes or Demand(np.zeros((0, 0)), np.zeros(0, np.float32)),
    )
    lift = stocked_lift(problem)
    pair_prices = [_pair_prices(*offer, problem.max_utility, lift) for offer in offers]
    for some, rows in blocks(scaled, rules, resellers):
        if watch:
            watch(some, rows)
        for found, prices in zip(values, pair_prices, strict=True):
            _bound_each(rows, some, prices, *given, found)
    return values + _ROUNDING


def demand(problem: Problem, prices: Prices, tolerance: float) -> Demand:
    """Find what the resellers would list at `prices`."""
    products = len(prices.product)
    wishes = Demand(np.zeros((len(STAKES), products)), np.zeros(products, np.float32))
    reseller_bounds(replace(problem, score=None), [(prices, None)], tolerance, wishes=wishes)
    return wishes


def _pair_prices(
    prices: Prices, terms: ScoreTerms | None, max_utility: np.ndarray | None, lift: Lift
) -> _PairPrices:
    def rounded_up(values: np.ndarray) -> np.ndarray:
        return np.clip(values + _PRICE_ROUNDING * np.abs(values), -1e30, 1e30).astype(np.float32)

    products, paid = len(prices.product), terms.revenue_price if terms else 0
    per_unit, weights, scales = np.zeros(0), [], []
    most = np.full(products, np.inf) if max_utility is None else max_utility
    most = most * (1 + 1e-4)  # a row is rounded otherwise than a list's entries
    if terms is not None or max_utility is not None:
        per_unit = paid - prices.stock * np.isfinite(most)
    for one in terms.log_terms if terms else ():
        if one.weight:
            weights.append(one.weight)
            scales.append(1 / one.padded(prices.utility)[one.of_product])
    return _PairPrices(
        rounded_up(prices.product + prices.supplier),
        rounded_up(per_unit),
        rounded_up(np.array(weights)),
        rounded_up(np.reshape(scales, (-1, products))),
        rounded_up(most),
        lift.pairs,
        rounded_up(paid - prices.stock[lift.pairs.products] / lift.factors),
        rounded_up(most[lift.pairs.products] * lift.factors),
    )


@leaf_kernel
def _exchange_lifted(given: _PairPrices, reseller: int) -> None:
    """Exchange the products' terms with those of a reseller's lifted pairs, or change them back."""
    starts, products = given.lifted
    for k in range(starts[reseller], starts[reseller + 1]):
        j, per_unit, most = products[k], given.lifted_per_unit[k], given.lifted_max_utility[k]
        given.lifted_per_unit[k], given.per_unit[j] = given.per_unit[j], per_unit
        given.lifted_max_utility[k], given.max_utility[j] = given.max_utility[j], most


@vector_leaf
def _price_row(row: np.ndarray, unit: np.float32, given: _PairPrices, prices: np.ndarray) -> None:
    per_list, per_unit, weights, scales, max_utility = given[:5]
    if not len(per_unit):
        for j in range(len(row)):
            prices[j] = per_list[j]
    for j in range(len(per_unit)):
        amount = np.float32(row[j] * unit)
        price = per_list[j] + per_unit[j] * amount
        prices[j] = price if amount <= max_utility[j] else np.float32(-1e30)
    for k, weight in enumerate(weights):
        scale = scales[k]
        for j in range(len(row)):
            prices[j] += weight * envelope_above(np.float32(row[j] * unit * scale[j]))


@kernel
def _bound_each(
    utility: np.ndarray,
    resellers: np.ndarray,
    pair_prices: _PairPrices,
    list_lengths: Range,
    rules: RuleArrays,
    groups: np.ndarray,
    cap: int,
    group_members: PairSet,
    known: PairSet,
    earning: np.ndarray,
    units: np.ndarray,
    tolerance: float,
    wishes: Demand,
    values: np.ndarray,
) -> None:
    min_products, max_products = list_lengths
    room, prices = max(1, max_products[resellers].max()), pair_prices.per_list.copy()
    lists, lengths = np.empty((2, room), np.int64), np.zeros(2, np.int64)
    bracket = Bracket(lists, lengths, np.empty(2), np.empty(room, np.int64), np.empty(room))
    for at, i in enumerate(resellers):
        row, pins, longest = utility[at], products_of(rules.pinned, i), max_products[i]
        choices = Choices(row, prices, pins, groups, cap, min_products[i], longest)
        if len(pair_prices.per_unit) or len(rules.caps) > 1:
            _exchange_lifted(pair_prices, i)
            _price_row(row, np.float32(units[i]), pair_prices, prices)
            _exchange_lifted(pair_prices, i)
        worth = _start_from(choices, products_of(known, i)[:longest], bracket)
        weight = 1 / worth if earning[i] and worth > 0 else 0.0
        values[i] = _price_further_caps(choices, weight, rules, group_members, bracket)
        if weight == 0:
            for j in bracket.best[: select(choices, 0.0, np.inf, bracket)]:
                values[i] += prices[j]
            continue
        bound, reached, log_weight = minimise(
            choices, 0.0, np.inf, np.log(weight), tolerance, bracket
        )
        if len(wishes.affinity):
            _add_wishes(choices, bracket, log_weight, wishes)
        values[i] += tighten(choices, bound, reached, tolerance, bracket) + np.log(units[i])


@inner_kernel
def _start_from(choices: Choices, known: np.ndarray, bracket: Bracket) -> float:
    """Put the `known` list in the bracket, and return its worth or a guess at the best list's."""
    row, worth = choices.row, 0.0
    bracket.best[:] = NOTHING
    for slot in range(len(known)):
        bracket.best[slot] = known[slot]
        worth += row[known[slot]]
    if worth > 0 or choices.longest == 0:
        return worth
    largest = np.float64(row.max())
    if largest <= 0:
        return 0.0
    for slot in range(select(choices, 0.5 / largest, np.inf, bracket)):
        worth += row[bracket.best[slot]]
    return worth if worth > 0 else largest


@inner_kernel
def _price_further_caps(
    choices: Choices, weight: float, rules: RuleArrays, members: PairSet, bracket: Bracket
) -> float:
    """Charge for the groups that the best list would overfill, and return the refund.

    Only the first cap can be kept exactly. Any charge for the others gives a true bound, if each
    group's full cap is refunded. This one makes the first entry too many as poor as the last entry.
    """
    prices, terms, refund = choices.prices, bracket.terms, 0.0
    for _ in range(PARAMS.cap_rounds * (len(rules.caps) - 1)):
        length, before = select(choices, weight, np.inf, bracket), refund
        last = terms[length - 1] if length == choices.longest else min(terms[length - 1], 0.0)
        for c in range(1, len(rules.caps)):
            groups, cap = rules.groups[c], rules.caps[c]
            for slot in range(len(choices.pins), length):
                group, alike = groups[bracket.best[slot]], 0
                for j in bracket.best[:slot]:
                    alike += groups[j] == group
                charge = np.float32(min(terms[slot] - last, 10.0))
                if group >= 0 and alike == cap and charge > 0:
                    for j in products_of(members, group * len(rules.caps) + c):
                        prices[j] = np.nextafter(prices[j] - charge, np.float32(np.inf))
                    refund += cap * np.float64(charge)
            if refund > before:  # the list has changed
                break
        if refund == before:
            break
    return refund


@inner_kernel
def _add_wishes(choices: Choices, bracket: Bracket, log_weight: float, wishes: Demand) -> None:
    row, (lists, lengths) = choices.row, bracket[:2]
    # Between two best lists, demand is the mixture that leaves the weight where it is.
    mixture = 1.0 if lengths[1] > 0 else 0.0
    if lengths[0] > 0 and lengths[1] > 0:
        falling = evaluate(choices, lists[0, : lengths[0]], log_weight)[1]
        rising = evaluate(choices, lists[1, : lengths[1]], log_weight)[1]
        mixture = min(max(-falling / max(rising - falling, 1e-12), 0.0), 1.0)
    for side, part in enumerate((1 - mixture, mixture)):
        chosen, total = lists[side, : lengths[side]], 1e-300
        for j in chosen:
            total += row[j]
        for j in chosen:
            for level, stake in enumerate(STAKES):
                wishes.counts[level, j] += part * (row[j] > stake * total)
    _add_shares(row, np.float32(min(np.exp(log_weight), 1e30)), wishes.affinity)


@vector_leaf
def _add_shares(row: np.ndarray, weight: np.float32, shares: np.ndarray) -> None:
    for j in range(len(row)):
        shares[j] += min(max(weight * row[j], np.float32(0)), np.float32(1))
