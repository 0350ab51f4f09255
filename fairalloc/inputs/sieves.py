"""Which rows of each input count, and what is kept of them. Free of Spark."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.parse import TYPES, Batch, date_in_path
from fairalloc.inputs.roles import EVENT_ROLES, Role
from fairalloc.inputs.values.cells import as_mask
from fairalloc.inputs.values.labels import parse_ids
from fairalloc.inputs.values.times import DAY, day_number

# Quantities are netted as whole numbers, so that 0.1 + 0.2 - 0.3 leaves nothing in any order.
PARTS_OF_A_UNIT = 10_000
_LARGEST_QUANTITY = 1e11

_EVENT = [("reseller_id", pa.string()), ("product_id", pa.string()), ("time", pa.int64())]


def _require_keys(batch: Batch, excluded: list[str]) -> None:
    """Set aside the rows that lack an id or a time, and those of `excluded` products."""
    for role in batch.roles("id"):
        batch.set_aside(f"missing_{role}", batch.blank(role))
        batch.set_aside("unreadable_id", batch.unreadable(role), role)
    if excluded and "product" in batch.roles("id"):
        ids = parse_ids(pa.array(excluded, pa.string())).values
        batch.set_aside("excluded_product", as_mask(pc.is_in(batch["product"], ids)))
    for role in batch.roles("time"):
        batch.set_aside("unreadable_time", as_mask(batch[role].is_null()), role)


def _count_days(batch: Batch, rows: np.ndarray) -> None:
    days, counts = np.unique(batch.numbers("time")[rows] // DAY, return_counts=True)
    batch.tally.days.update(dict(zip(days.astype(int).tolist(), counts.tolist(), strict=True)))


@dataclass(frozen=True)
class PurchaseSieve:
    """Keeps purchases, and returns as negative ``units``. The tally's days count purchases."""

    excluded: list[str]
    schema = pa.schema(
        [*_EVENT, ("units", pa.int64()), ("price", pa.float64()), ("name", pa.string())]
    )

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Sieve`."""
        _require_keys(batch, self.excluded)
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
        batch.tally.returns += int((batch.kept & ~bought).sum())
        if batch.has(money):
            batch.tally.adjusted["blank_price"] += int((bought & batch.blank(money)).sum())
        _count_days(batch, bought)
        quantity = np.where(batch.kept, quantity, 0)
        units = np.sign(quantity) * np.maximum(np.round(abs(quantity) * PARTS_OF_A_UNIT), 1)
        price = pa.array(amount, mask=~bought | np.isnan(amount))
        keys = (batch[role] for role in EVENT_ROLES)
        return [*keys, pa.array(units.astype(np.int64)), price, batch["name"]]


@dataclass(frozen=True)
class TableSieve:
    """Keeps the readable rows of any table, in a column for each role. An id's ends in ``_id``."""

    roles: tuple[Role, ...]
    excluded: list[str]

    @property
    def schema(self) -> pa.Schema:
        """See `Sieve`."""
        return pa.schema(
            (role.name + "_id" * (role.kind == "id"), TYPES[role.kind]) for role in self.roles
        )

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Sieve`."""
        _require_keys(batch, self.excluded)
        for kind in ("number", "flag"):
            for role in batch.roles(kind):
                batch.set_aside(f"unreadable_{kind}", batch.unreadable(role), role)
        if batch.roles("time"):
            _count_days(batch, batch.kept)
        return [batch[role.name] for role in self.roles]


class CatalogSieve(TableSieve):
    """Adds to each row the day that its file's path names, or else -1."""

    @property
    def schema(self) -> pa.Schema:
        """See `Sieve`."""
        return super().schema.append(pa.field("_day", pa.int32()))

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Sieve`."""
        date = date_in_path(batch.tally.path)
        day = pa.scalar(day_number(date) if date else -1, pa.int32())
        return [*super().apply(batch), pa.repeat(day, batch.size)]


@dataclass(frozen=True)
class StrictSieve:
    """Keeps every row, and refuses a value that is unreadable, or blank in a required role."""

    roles: tuple[Role, ...]

    @property
    def schema(self) -> pa.Schema:
        """See `Sieve`."""
        return pa.schema([(role.name, TYPES[role.kind]) for role in self.roles])

    def apply(self, batch: Batch) -> list[pa.Array]:
        """See `Sieve`."""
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
        if batch.tally.set_aside["malformed"]:
            raise InputError(f"{batch.tally.examples['malformed']}. Mend or remove that row.")
        return [batch[role.name] for role in self.roles]
