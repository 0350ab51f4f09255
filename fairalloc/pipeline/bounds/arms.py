"""Give each arm of an experiment its part of the bounds that the user set."""

import numpy as np

from fairalloc.allocation.constraints.bounds import Range
from fairalloc.pipeline.bounds.scope import Counts, Quota
from fairalloc.pipeline.bounds.split import apportion, even_out
from fairalloc.pipeline.products import PIN_MARGIN, ProductData
from fairalloc.settings.experiment import CONTROL
from fairalloc.settings.load import Settings
from fairalloc.text import counted


def with_platform_floors(arm: Quota, control: Quota) -> Quota:
    """Give an arm the user's floors where it sets none, whatever its ``exposure_share``."""
    floors = np.where(np.isnan(arm.products.floors), control.products.floors, arm.products.floors)
    return arm._replace(products=arm.products._replace(floors=floors))


def floor_warnings(settings: Settings, name: str | None, arm: Quota, control: Quota) -> list[str]:
    """Say where the user's floors keep an arm's comparison from showing what floors cost."""
    floor = settings.allocation.min_resellers
    if not floor or name is None or name == CONTROL:
        return []
    if lower := int((arm.products.floors < control.products.floors).sum()):
        return [
            f"The arm {name!r} has a lower floor for {counted(lower, 'product')}, but "
            f"allocation.min_resellers = {floor:,} is a promise for the whole platform. The other "
            f"arms carry its part, so they earn less, and the comparison favours {name!r}. To "
            "measure what floors cost, set them with allocation.exposure_share."
        ]
    if np.isnan(arm.products.floors).any():
        return [
            f"The arm {name!r} sets exposure_share, but still keeps its part of "
            f"allocation.min_resellers = {floor:,}, so the comparison does not show what that "
            "floor costs. To measure it, set the control's floor with allocation.exposure_share."
        ]
    return []


def share_among_arms(
    requested: list[Quota], counts: list[Counts], shares: np.ndarray, data: ProductData, seed: int
) -> list[Quota]:
    """Give each arm with lists its part of every floor, ceiling and stock.

    Parameters
    ----------
    requested, counts
        For each arm, the control first: what its settings ask of the whole platform, and what the
        rules leave open to it.
    shares
        Each arm's share of all resellers. What is missing from 1 is that of the arms without
        lists. Their part of the ceilings and the stock stays unused, and the others carry their
        part of the floors.
    """
    rng, listed = np.random.default_rng(seed), shares.sum()
    room, pinned, units = (
        np.stack([getattr(one, name) for one in counts])
        for name in ("room", "pinned", "pinned_units")
    )
    slots = Range(*np.array([(one.shortest.sum(), one.longest.sum()) for one in counts]).T)
    products = _share([one.products for one in requested], room, room, pinned, slots, listed, rng)

    taken = data.by_supplier(np.fmax(products.floors, pinned).astype(np.int64))
    lists = np.array([[len(one.longest)] for one in counts])
    most = data.supplier_room(np.fmin(products.ceilings, room).astype(np.int64), lists)
    asked = [one.suppliers for one in requested]
    suppliers = _share(asked, data.by_supplier(room), most, taken, slots, listed, rng)

    units = units / (1 - PIN_MARGIN)
    stock = units + (data.stock - units.sum(axis=0)).clip(0) * shares[:, None]
    by_arm = (map(Range, *side) for side in (products, suppliers))
    return list(map(Quota, *by_arm, stock))


def around(parts: list[Quota], places: np.ndarray, data: ProductData, seed: int) -> list[Quota]:
    """Move bounds between the arms, so that these `places`, arms × products, keep them.

    The parts add up as before. A bound stays if the other arms can't make up for its move.
    """
    rng = np.random.default_rng(seed)

    def moved(bounds: list[Range], counts: np.ndarray) -> list[Range]:
        floors, ceilings = (np.stack(side) for side in zip(*bounds, strict=True))

        def balanced(gaps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            """Return what closes the positive `gaps`, and what the other arms' slack makes up."""
            gaps = np.nan_to_num(gaps).astype(np.int64)
            over, slack = gaps.clip(0), (-gaps).clip(0)
            total = np.minimum(over.sum(axis=0), slack.sum(axis=0))
            return over, apportion(total, slack, slack, rng)

        less, more = balanced(floors - counts)
        floors = floors + (more - less) * (more.sum(axis=0) == less.sum(axis=0))
        more, less = balanced(counts - ceilings)
        whole = more.sum(axis=0) == less.sum(axis=0)
        return list(map(Range, floors, ceilings + (more - less) * whole))

    products = moved([one.products for one in parts], places)
    suppliers = moved([one.suppliers for one in parts], data.by_supplier(places))
    return list(map(Quota, products, suppliers, [one.stock for one in parts]))


def _share(
    asked: list[Range],
    room: np.ndarray,
    most: np.ndarray,
    taken: np.ndarray,
    slots: Range,
    listed: float,
    rng: np.random.Generator,
) -> Range:
    """Split by `room`, as arms × products or suppliers, and give no arm more than its `most`.

    The parts of the control's bounds add up to those bounds. An arm that overrides one gets its
    share of its own. Ceilings leave space for the places that are already `taken`. Where the parts
    would not fit an arm's `slots`, they are balanced.
    """
    floors, ceilings = (np.stack(side) for side in zip(*asked, strict=True))
    weights = (room + 1e-9) / (room + 1e-9).sum(axis=0)

    def split(total: np.ndarray, first: np.ndarray, caps: np.ndarray) -> np.ndarray:
        """Give each arm its `first` places, and then its share of the rest up to its `caps`."""
        caps, rest = (caps - first).clip(0).astype(np.int64), (total - first.sum(axis=0)).clip(0)
        fitting = np.minimum(rest, caps.sum(axis=0))
        parts = first.astype(np.int64) + apportion(fitting, weights, caps, rng)
        parts[0] += (rest - fitting).astype(np.int64)  # the control reports what can't be met
        return parts

    # The arms that have no lower floor than the control carry the platform's together.
    total, carriers, alike = np.nan_to_num(floors[0]), floors >= floors[0], floors == floors[0]
    own = np.where(alike, 0, np.floor(floors * weights))
    fixed = np.fmax(own, taken).astype(np.int64)
    carried = split(total, 0 * taken, most * carriers)
    if (np.maximum(carried, fixed).sum(axis=1) > slots.ceilings).any():
        free = taken * carriers  # places that count for the floor and need no further slot
        first = apportion(np.minimum(total, free.sum(axis=0)), free, free, rng)
        carried = split(total, first, most * carriers)
        needed = np.maximum(carried, fixed)
        rows = np.ceil(slots.ceilings * min(1, needed.sum() / max(1, slots.ceilings.sum())))
        carried += even_out(needed, rows.astype(np.int64), most * carriers, [fixed], rng) - needed
    floors = np.maximum(carried, own)
    needed = np.maximum(carried, fixed)

    # Arms without lists leave their share of a ceiling unused.
    whole, shared = np.nan_to_num(ceilings[0]), ceilings == ceilings[0]
    parts = split(np.ceil(whole * listed - 1e-9), needed, most)
    parts[0] -= (parts.sum(axis=0) - whole).clip(0).astype(np.int64)
    ceilings = np.where(shared, parts.clip(0), np.ceil(ceilings * weights * listed - 1e-9))
    offered = np.fmin(ceilings, most).astype(np.int64)
    if (offered.sum(axis=1) < slots.floors).any():
        # First the spare places move, and then those of a floor, which moves with them.
        movable = (alike & shared).all(axis=0)
        reserves = [
            np.where(shared, one, offered) for one in (needed, np.where(movable, taken, needed))
        ]
        ceilings += even_out(offered, slots.floors, most * shared, reserves, rng) - offered
        moved = split(
            total * movable, np.fmin(carried, ceilings) * movable, np.fmin(ceilings, most)
        )
        floors = np.where(movable, moved, floors)
    return Range(floors, ceilings)
