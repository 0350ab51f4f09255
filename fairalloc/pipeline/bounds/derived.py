"""Derive floors from ``exposure_share``, and lower derived floors where they can't fit."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fairalloc.allocation.constraints.bounds import UNLIMITED, Range
from fairalloc.allocation.constraints.turns import plan_turns
from fairalloc.pipeline.bounds.scope import Counts, ExposureBounds, Floors, Quota, Scope, Sides
from fairalloc.pipeline.products import ProductData
from fairalloc.settings.allocation import AllocationSettings

_BISECTIONS = 40


def default_floors(settings: AllocationSettings, counts: Counts, data: ProductData) -> Floors:
    """Return the unrounded floors that ``exposure_share`` gives the products and the suppliers."""
    places = (settings.exposure_share or 0) * counts.spread
    if settings.share_by == "product":
        return Floors(_snapped(places), np.zeros(data.supplier_count))
    reached = data.by_supplier(counts.room) > 0
    each = _snapped(reached * places.sum() / max(1, reached.sum()))
    # A product without a supplier takes its share itself.
    return Floors(np.where(data.named[data.supplier], 0, each[data.supplier]), each * data.named)


def derived_floors(
    settings: AllocationSettings, requested: Quota, counts: Counts, data: ProductData
) -> Floors:
    """Return the `default_floors`, with NaN where a floor that the user set replaces them."""
    products, suppliers = default_floors(settings, counts, data)
    return Floors(
        np.where(np.isnan(requested.products.floors), products, np.nan),
        np.where(np.isnan(requested.suppliers.floors), suppliers, np.nan),
    )


def all_ceilings(
    settings: AllocationSettings, requested: Quota, counts: Counts, data: ProductData
) -> Sides[np.ndarray]:
    """Return the ceilings of the products and the suppliers, with ``max_supplier_share``."""
    products = np.nan_to_num(requested.products.ceilings, nan=UNLIMITED)
    most = np.full(data.supplier_count, float(UNLIMITED))
    if settings.max_supplier_share is not None:
        slots = counts.shortest.sum() + counts.lost_slots
        most[:] = np.floor(_snapped(settings.max_supplier_share * slots))
        products = np.minimum(products, np.where(data.named, UNLIMITED, most)[data.supplier])
    floors, ceilings = requested.suppliers
    suppliers = np.where(np.isnan(ceilings), np.fmax(most, floors), ceilings)  # contracts go first
    suppliers = np.where(data.named, suppliers, UNLIMITED)
    return Sides(products.astype(np.int64), suppliers.astype(np.int64))


def set_bounds(
    label: str,
    settings: AllocationSettings,
    requested: Quota,
    derived: Floors,
    counts: Counts,
    data: ProductData,
    owed: Sides[np.ndarray],
) -> Scope:
    """Return a scope's bounds. `owed` is what carry-over owes.

    The `derived` floors may be fractions, or NaN for none. The higher of a derived floor and the
    user's counts. A derived floor gives way to the rules, to its ceiling, to its supplier's
    ceiling, and to the slots that pins and the user's floors take. The last two lower all such
    floors alike.
    """
    ceilings = all_ceilings(settings, requested, counts, data)
    products = _unlowered(requested.products, derived.products, ceilings.products, counts.room)
    most = products.reachable
    room = data.supplier_room(most, len(counts.longest))
    suppliers = _unlowered(requested.suppliers, derived.suppliers, ceilings.suppliers, room)
    supplier_most = suppliers.reachable
    wanted = np.minimum(np.nan_to_num(derived.products), most)
    supplier_wanted = np.minimum(np.nan_to_num(derived.suppliers), supplier_most)
    pins, slots = counts.pinned + counts.kept, counts.longest.sum()

    def floors(bounds: ExposureBounds, derived: np.ndarray) -> np.ndarray:
        """Return the higher of the user's floors and the `derived` ones."""
        return np.maximum(bounds.required, derived if settings.carry_over else np.floor(derived))

    def taken(derived: np.ndarray) -> np.ndarray:
        """Return the entries that each supplier's products take by their floors and pins."""
        return data.by_supplier(np.maximum(floors(products, derived), pins))

    def needed(factor: np.ndarray) -> np.ndarray:
        """Return the slots that each supplier needs, if derived floors are scaled by `factor`."""
        return np.maximum(taken(wanted * factor), floors(suppliers, supplier_wanted * factor))

    def within(entries: np.ndarray) -> np.ndarray:
        """Return the products' derived floors, lowered to fit each supplier's `entries`."""
        factors = _largest_factors(lambda f: taken(wanted * f[data.supplier]), entries)
        return wanted * factors[data.supplier]

    wanted = within(suppliers.ceilings)
    factor = _largest_factors(lambda f: needed(f).sum(), np.array(slots))
    # Floors that fit within their supplier's floor take no further slot, so they stay.
    wanted = within(needed(factor))
    unrounded = floors(products, wanted), floors(suppliers, supplier_wanted * factor)
    products = replace(products, floors=unrounded[0].astype(np.int64))
    suppliers = replace(suppliers, floors=unrounded[1].astype(np.int64))
    if settings.carry_over:

        def with_turns(bounds: ExposureBounds, side: int, most: np.ndarray) -> ExposureBounds:
            places = data.by_supplier(np.maximum(products.planned, pins))
            free = slots - np.maximum(places, suppliers.planned).sum() + bounds.floors.sum()
            turns = plan_turns(bounds.floors, unrounded[side], owed[side], most, int(free))
            return replace(bounds, turns=turns)

        if settings.share_by == "supplier":
            suppliers = with_turns(suppliers, 1, supplier_most)
        products = with_turns(products, 0, most)
    return Scope(label, counts, products, suppliers, requested.stock)


def _unlowered(
    requested: Range, derived: np.ndarray, ceilings: np.ndarray, room: np.ndarray
) -> ExposureBounds:
    required = np.nan_to_num(requested.floors).astype(np.int64)
    return ExposureBounds(required, np.floor(derived), required, ceilings, room)


def _largest_factors(needed: Callable[[np.ndarray], np.ndarray], limits: np.ndarray) -> np.ndarray:
    """Return for each limit the largest factor up to 1 at which what is `needed` fits, or 0."""
    high = np.ones(limits.shape)
    low = np.where(needed(high) <= limits + 1e-6, 1.0, 0.0)
    for _ in range(0 if low.all() else _BISECTIONS):
        middle = (low + high) / 2
        fits = needed(middle) <= limits + 1e-6
        low, high = np.where(fits, middle, low), np.where(fits, high, middle)
    return low


def _snapped(exact: np.ndarray) -> np.ndarray:
    """Round what is nearly whole: 0.29 * 100 falls short of 29 in floating point."""
    return np.where(np.isclose(exact, np.round(exact), 1e-11, 1e-9), np.round(exact), exact)
