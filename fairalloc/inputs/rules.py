"""Which rows of each input count, and what is kept of them. Free of Spark."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.parse import TYPES, Batch, date_in_path
from fairalloc.inputs.roles import Role
from fairalloc.inputs.values.cells import as_mask
from fairalloc.inputs.values.times import DAY, day_number

# Quantities are netted as whole numbers, so that 0.1 + 0.2 - 0.3 leaves nothing in any order.
_PARTS_OF_A_UNIT = 10_000
_LARGEST_QUANTITY = 1e11

_EVENT = [("reseller_id", pa.string()), ("product_id", pa.string()), ("time", pa.int64())]


def _require_event(batch: Batch, excluded: list[str]) -> None:
    batch.require_id("reseller")
    batch.require_id("product")
    batch.exclude(excluded)
    batch.set_aside("unreadable_time", as_mask(batch["time"].is_null()), "time")


def _count_days(batch: Batch, rows: np.ndarray) -> None:
    days, counts = np.unique(batch.numbers("time")[rows] // DAY, return_counts=True)
    batch.report.days.update(dict(zip(days.astype(int).tolist(), counts.tolist(), strict=True)))


@dataclass(frozen=True)
class PurchaseRules:
    """Keeps purchases, and returns as negative ``units``. The report's days count purchases."""

    excluded: list[str]
    schema = pa.schema([*_EVENT, ("units", pa.int64()), ("price", pa.float64())])

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Rules`."""
        _require_event(batch, self.excluded)
        totals = batch.has("line_total") and not batch.has("unit_price")
        money = "line_total" if totals else "unit_price"
        amount = batch.numbers(money)
        batch.set_aside("unreadable_number", ~np.isfinite(amount) & ~batch.blank(money), money)
        if batch.has("quantity"):
            quantity = batch.numbers("quantity")
            batch.set_aside("missing_quantity", batch.blank("quantity"))
            batch.set_aside("unreadable_number", ~(abs(quantity) < _LARGEST_QUANTITY), "quantity")
            batch.set_aside("zero_quantity", quantity == 0)
            if totals:
                quantity = np.where(amount < 0, -abs(quantity), quantity)
                amount = np.round(amount / np.where(batch.kept, quantity, 1), 10)
        elif totals:
            # With nothing but totals, a refund cancels as much money as it returns.
            quantity = np.where(
                np.isnan(amount), 1, amount.clip(-_LARGEST_QUANTITY, _LARGEST_QUANTITY)
            )
        else:
            quantity = np.where(amount < 0, -1, 1)
        batch.set_aside("non_positive_price", (quantity >= 0) & (amount <= 0))
        bought = batch.kept & (quantity > 0)
        batch.report.returns += int((batch.kept & ~bought).sum())
        batch.report.adjusted["blank_price"] += int(
            (bought & batch.blank(money)).sum()
        ) * batch.has(money)
        _count_days(batch, bought)
        quantity = np.where(batch.kept, quantity, 0)
        units = np.sign(quantity) * np.maximum(np.round(abs(quantity) * _PARTS_OF_A_UNIT), 1)
        price = pa.array(amount, mask=~bought | np.isnan(amount))
        return [
            batch["reseller"],
            batch["product"],
            batch["time"],
            pa.array(units.astype(np.int64)),
            price,
        ]


@dataclass(frozen=True)
class ClickRules:
    """Keeps the clicks that have a reseller, a product and a time."""

    excluded: list[str]
    schema = pa.schema(_EVENT)

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Rules`."""
        _require_event(batch, self.excluded)
        _count_days(batch, batch.kept)
        return [batch["reseller"], batch["product"], batch["time"]]


@dataclass(frozen=True)
class RosterRules:
    """Keeps the rows that have an id."""

    schema = pa.schema([("reseller_id", pa.string())])

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Rules`."""
        batch.require_id("reseller")
        return [batch["reseller"]]


@dataclass(frozen=True)
class CatalogRules:
    """Keeps the readable rows, each with the ``day`` that its file's path names, or else -1."""

    excluded: list[str]
    schema = pa.schema(
        [
            ("product_id", pa.string()),
            ("revenue", pa.float64()),
            ("name", pa.string()),
            ("category", pa.string()),
            ("available", pa.bool_()),
            ("min_resellers", pa.float64()),
            ("max_resellers", pa.float64()),
            ("day", pa.int32()),
        ]
    )

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Rules`."""
        batch.require_id("product")
        batch.exclude(self.excluded)
        for role in ("revenue", "min_resellers", "max_resellers"):
            batch.set_aside("unreadable_number", batch.unreadable(role), role)
        batch.set_aside("unreadable_flag", batch.unreadable("available"), "available")
        date = date_in_path(batch.report.path)
        day = pa.repeat(pa.scalar(day_number(date) if date else -1, pa.int32()), batch.size)
        return [batch["product"], *(batch[role] for role in self.schema.names[1:-1]), day]


@dataclass(frozen=True)
class StrictRules:
    """Keeps every row, and refuses a value that is unreadable, or blank in a required role."""

    roles: tuple[Role, ...]

    @property
    def schema(self) -> pa.Schema:
        """See `Rules`."""
        return pa.schema([(role.name, TYPES[role.kind]) for role in self.roles])

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Rules`."""
        for role in self.roles:
            bad = batch.unreadable(role.name)
            if role.kind == "number":
                bad = bad | as_mask(pc.invert(pc.is_finite(batch[role.name])))
            if not role.optional:
                bad = bad | batch.blank(role.name)
            if (bad := bad & batch.kept).any():
                what = "finite number" if role.kind == "number" else f"usable {role.kind}"
                raise InputError(
                    f"{batch.show(role.name, bad)} is not a {what}. Mend or remove that row."
                )
        if batch.report.set_aside["malformed"]:
            raise InputError(f"{batch.report.examples['malformed']}. Mend or remove that row.")
        return [batch[role.name] for role in self.roles]
