"""A scope: a set of resellers that keeps bounds together.

It is the platform, one arm of an experiment, or with ``allocation.scope = "cluster"`` one cluster.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from fairalloc.allocation.constraints.bounds import UNLIMITED, Limits, Range, SupplierLimits
from fairalloc.allocation.constraints.rules import no_rules
from fairalloc.allocation.constraints.turns import Turns
from fairalloc.allocation.problem import Problem
from fairalloc.pipeline.products import ProductData

T = TypeVar("T")


class Sides(NamedTuple, Generic[T]):
    """One thing for the products, and its like for the suppliers."""

    products: T
    suppliers: T


#: A floor for each product and for each supplier.
Floors = Sides[np.ndarray]


class Quota(NamedTuple):
    """The floors, ceilings and stock of the platform, or the part of an arm, a shard or a sample.

    Attributes
    ----------
    products, suppliers
        As read from the inputs, they are NaN where the user set none.
    stock
        In units. It is infinite where there is no limit.
    bounds_suppliers
        False where no supplier of the platform has a bound, which spares the market their prices.
    """

    products: Range
    suppliers: Range
    stock: np.ndarray
    bounds_suppliers: bool = True


@dataclass(frozen=True, eq=False)
class Counts:
    """What the rules leave open to a scope's resellers. Places are on active resellers' lists.

    Attributes
    ----------
    room, spread
        By product, as in `ReachCounts`.
    pinned, kept, held
        By product, the places that the user's pins take, that ``rules.keep_best`` adds, and that
        both take together with the previous lists.
    pinned_units, kept_units, held_units, top_units
        By product, the expected units of those three and of the top lists, idle resellers' too.
        They are 0 unless the top lists were found before the market.
    top_lifted
        `top_units` with the lift, as the score counts them.
    shortest, longest
        The bounds on the length of the active resellers' lists, sorted.
    lost_slots
        What stock has taken from the sum of `shortest`.
    """

    room: np.ndarray
    spread: np.ndarray
    pinned: np.ndarray
    kept: np.ndarray
    held: np.ndarray
    pinned_units: np.ndarray
    kept_units: np.ndarray
    held_units: np.ndarray
    top_units: np.ndarray
    top_lifted: np.ndarray
    shortest: np.ndarray
    longest: np.ndarray
    lost_slots: int = 0


@dataclass(frozen=True, eq=False)
class ExposureBounds:
    """The floor and the ceiling of each product, or of each supplier.

    Attributes
    ----------
    required
        The floors that the user set, which give way only to stock. Elsewhere it is 0.
    derived
        The floors that the job derived, before they gave way. NaN where it derived none.
    floors
        Both kinds, after the derived ones gave way to what the counts show.
    room
        The most places that the rules allow.
    turns
        With ``carry_over``, the floors that it raises tonight.
    """

    required: np.ndarray
    derived: np.ndarray
    floors: np.ndarray
    ceilings: np.ndarray
    room: np.ndarray
    turns: Turns | None = None

    @property
    def planned(self) -> np.ndarray:
        """The floors to aim for."""
        return self.floors if self.turns is None else self.turns.planned

    @property
    def fallbacks(self) -> list[np.ndarray]:
        """The floors to try in turn, from the planned ones down to the required ones."""
        urgent = self.floors if self.turns is None else self.turns.urgent
        return [self.planned, urgent, self.floors, self.required]

    @property
    def reachable(self) -> np.ndarray:
        """The ceilings, no higher than the rules allow."""
        return np.minimum(self.ceilings, self.room)

    def overdue(self, places: np.ndarray) -> int:
        """Count those that lists with these `places` leave owed more than one turn."""
        return 0 if self.turns is None else int((self.turns.owed(places) > 1 + 1e-6).sum())

    def achieved(self, places: np.ndarray) -> np.ndarray:
        """Return the floors that lists with these `places` keep. The others have given way."""
        return np.clip(places, self.required, self.planned)

    def lowered_to(self, places: np.ndarray) -> "ExposureBounds":
        """Return the bounds with none of the user's floors above these `places`."""
        return replace(self, required=np.minimum(self.required, places))


@dataclass(frozen=True, eq=False)
class Scope:
    """The bounds of one scope.

    Attributes
    ----------
    label
        Opens an error message about it.
    stock
        In units. It is infinite where there is no limit.
    """

    label: str
    counts: Counts
    products: ExposureBounds
    suppliers: ExposureBounds
    stock: np.ndarray

    @property
    def planned(self) -> Floors:
        """The floors to aim for."""
        return Floors(self.products.planned, self.suppliers.planned)

    @property
    def quota(self) -> Quota:
        """The bounds to aim for, as a shard that is the whole scope takes them."""
        products = Range(self.products.planned, self.products.reachable)
        suppliers = Range(self.suppliers.planned, self.suppliers.ceilings)
        return Quota(products, suppliers, self.stock, self.bounds_suppliers)

    @property
    def without_derived_floors(self) -> "Scope":
        """The scope with only the floors that the user set."""
        return self.with_floors(Floors(self.products.required, self.suppliers.required))

    @property
    def bounds_suppliers(self) -> bool:
        """Whether any supplier has a floor or a ceiling."""
        return bool(self.suppliers.planned.any() or (self.suppliers.ceilings < UNLIMITED).any())

    def with_floors(self, floors: Floors) -> "Scope":
        """Return the scope with these floors to aim for."""
        products = replace(self.products, floors=floors.products, turns=None)
        suppliers = replace(self.suppliers, floors=floors.suppliers, turns=None)
        return replace(self, products=products, suppliers=suppliers)

    def achieved(self, data: ProductData, places: np.ndarray) -> Floors:
        """Return the floors that lists with these `places` by product keep."""
        entries = data.by_supplier(places)
        return Floors(self.products.achieved(places), self.suppliers.achieved(entries))

    def changes_needed(self, data: ProductData, floors: Floors) -> tuple[int, int]:
        """Return how many entries the previous lists must gain, and lose, to keep the bounds.

        Stock is taken to be freed by entries of average size.
        """
        counts, held = self.counts, self.counts.held
        over = counts.held_units > self.stock
        within_stock = held * np.divide(
            self.stock, counts.held_units, np.ones(len(held)), where=over
        )
        staying = np.minimum(np.floor(within_stock), self.products.ceilings)
        lifted = data.by_supplier(np.maximum(staying, floors.products))
        gained = np.maximum(lifted, floors.suppliers).sum() - staying.sum()
        lost = (held - staying).sum() + (lifted - self.suppliers.ceilings).clip(0).sum()
        return int(gained), int(lost)

    def problem(self, data: ProductData, floors: Floors, as_reachable: bool = True) -> Problem:
        """Return the scope's bounds as the core takes them, with no utilities and no rules.

        With `as_reachable`, the ceilings are as low as the rules make them, which tightens a proof.
        Without it, a ceiling that the rules already keep is none, and so attracts no price.
        """
        counts, products, suppliers = self.counts, self.products, self.suppliers
        ceilings, most = products.reachable, suppliers.reachable
        if not as_reachable:
            ceilings = np.where(ceilings < products.room, ceilings, len(counts.longest))
            most = np.where(most < suppliers.room, most, UNLIMITED)
        limits = Limits(counts.shortest, counts.longest, floors.products, ceilings)
        by_supplier = SupplierLimits(data.supplier, floors.suppliers, most)
        return Problem(
            None,
            limits,
            no_rules(0, len(data)),
            suppliers=by_supplier if self.bounds_suppliers else None,
            max_utility=data.max_utility(self.stock),
        )


def merged(scopes: list[Scope]) -> Scope:
    """Return the bounds that clusters with bounds of their own keep together."""
    if len(scopes) == 1:
        return scopes[0]

    def bounds(parts: list[ExposureBounds]) -> ExposureBounds:
        sums = _added(parts, "turns")
        return ExposureBounds(**sums | {"ceilings": np.minimum(sums["ceilings"], UNLIMITED)})

    return Scope(
        "",
        summed_counts([scope.counts for scope in scopes]),
        bounds([scope.products for scope in scopes]),
        bounds([scope.suppliers for scope in scopes]),
        scopes[0].stock,
    )


def summed_counts(parts: list[Counts]) -> Counts:
    """Return the counts of several scopes together."""
    lengths: dict[str, Any] = {
        name: np.sort(np.concatenate([getattr(part, name) for part in parts]))
        for name in ("shortest", "longest")
    }
    return Counts(**_added(parts, *lengths) | lengths)


def _added(parts: list[Any], *left_out: str) -> dict[str, Any]:
    names = [one.name for one in fields(parts[0]) if one.name not in left_out]
    return {name: sum(getattr(part, name) for part in parts) for name in names}
