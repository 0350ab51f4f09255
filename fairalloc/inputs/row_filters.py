"""Decide which rows of each input count, and which of their columns are kept.

A filter's ``apply`` sets rows aside, and returns its ``schema``'s columns for every row.
"""

import contextlib
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import TOTAL
from fairalloc.inputs.partitions import day_in_path
from fairalloc.inputs.roles import EVENT_ROLES, Role
from fairalloc.inputs.row_batch import TYPES, Batch
from fairalloc.inputs.values.cells import BLANK, Parsed, as_mask, as_text
from fairalloc.inputs.values.labels import compared, parse_flags, parse_ids, parse_texts, pattern_of
from fairalloc.inputs.values.numbers import without_units
from fairalloc.inputs.values.times import DAY, count_days

# Quantities are netted as whole numbers, so that 0.1 + 0.2 - 0.3 leaves nothing in any order.
PARTS_OF_A_UNIT = 10_000
_LARGEST_QUANTITY = 1e11

_EVENT = [("reseller_id", pa.string()), ("product_id", pa.string()), ("time", pa.int64())]


def require_keys(batch: Batch, excluded: Sequence[str]) -> None:
    """Set aside the rows that lack an id or a time, and those of `excluded` ids or names."""
    for role in batch.roles("id"):
        batch.set_aside(f"missing_{role}", batch.blank(role))
        batch.set_aside("unreadable_id", batch.unreadable(role), role)
    if "reseller" in batch.roles("id") and (data := batch["reseller"].buffers()[2]):
        text = data.to_pybytes().decode(errors="ignore")
        cases = {"upper": text != text.lower(), "lower": text != text.upper()}
        batch.stats.id_cases |= {case for case, found in cases.items() if found}
    if excluded and "product" in batch.roles("id"):
        listed = pa.array(excluded, pa.string())
        ids = parse_ids(listed).values
        batch.set_aside("excluded_product", as_mask(pc.is_in(batch["product"], ids)))
        if "name" in batch.roles("text"):
            names = pc.utf8_lower(parse_texts(listed).values.drop_null())
            named = batch.kept & as_mask(pc.is_in(pc.utf8_lower(batch["name"]), names))
            batch.stats.excluded_ids.update(batch["product"].filter(named).unique().to_pylist())
            batch.set_aside("excluded_product", named)
    for role in batch.roles("time"):
        batch.set_aside("unreadable_time", as_mask(batch[role].is_null()), role)


@dataclass(frozen=True)
class PurchaseFilter:
    """Keeps purchases, and returns as negative ``units``. Only purchases count in ``days``."""

    excluded: list[str]
    schema = pa.schema(
        [*_EVENT, ("units", pa.int64()), ("price", pa.float64()), ("name", pa.string())]
    )

    def apply(self, batch: Batch) -> list[pa.Array]:
        require_keys(batch, self.excluded)
        for role in batch.roles("code"):
            batch.set_aside("unreadable_id", batch.unreadable(role), role)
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
            quantity = np.nan_to_num(amount, nan=1).clip(-_LARGEST_QUANTITY, _LARGEST_QUANTITY)
        else:
            quantity = np.where(amount < 0, -1, 1)
        batch.set_aside("non_positive_price", (quantity >= 0) & (amount <= 0))
        bought = batch.kept & (quantity > 0)
        batch.inactive = ~bought
        batch.stats.returns += int((batch.kept & ~bought).sum())
        if batch.has(money):
            batch.stats.adjusted["blank_price"] += int((bought & batch.blank(money)).sum())
        batch.stats.days.update(count_days(batch.numbers("time")[bought] // DAY))
        quantity = np.where(batch.kept, quantity, 0)
        units = np.sign(quantity) * np.maximum(np.round(abs(quantity) * PARTS_OF_A_UNIT), 1)
        price = pa.array(amount, mask=~bought | np.isnan(amount))
        keys = (batch[role] for role in EVENT_ROLES)
        return [*keys, pa.array(units.astype(np.int64)), price, batch["name"]]


class LineFilter(PurchaseFilter):
    """Adds each row's ``line`` id, and a ``file`` key by which later exports sort last.

    A line that ``only`` or ``skip`` leaves out is handed on with no units, so that an order which
    was cancelled after one export is not taken from that one.
    """

    schema = pa.schema([*PurchaseFilter.schema, ("line", pa.string()), ("file", pa.string())])

    def apply(self, batch: Batch) -> list[pa.Array]:
        columns, lines = super().apply(batch), parse_ids(batch.cells["line"]).values
        batch.kept |= batch.present & ~batch.chosen & as_mask(lines.is_valid())
        file = re.sub(r"\d+", lambda digits: digits[0].zfill(12), batch.stats.path)
        return [*columns, lines, pa.repeat(file, batch.size)]


@dataclass(frozen=True)
class TableFilter:
    """Keeps the readable rows of any table, in a column for each role. An id's ends in ``_id``."""

    roles: tuple[Role, ...]
    excluded: Sequence[str] = ()

    @property
    def schema(self) -> pa.Schema:
        return pa.schema(
            (role.name + "_id" * (role.kind == "id"), TYPES[role.kind]) for role in self.roles
        )

    def apply(self, batch: Batch) -> list[pa.Array]:
        require_keys(batch, self.excluded)
        return self._values(batch)

    def _values(self, batch: Batch) -> list[pa.Array]:
        for kind, what in ("code", "id"), ("number", "number"), ("flag", "flag"):
            for role in batch.roles(kind):
                batch.set_aside(f"unreadable_{what}", batch.unreadable(role), role)
        if batch.roles("time"):
            batch.stats.days.update(count_days(batch.numbers("time")[batch.kept] // DAY))
        return [batch[role.name] for role in self.roles]


class CatalogFilter(TableFilter):
    """Adds to each row its ``_key``, and the ``_day`` that its file's path names, or else -1.

    Three kinds of rows are set aside and still handed on. ``_withdraws`` is true for an unreadable
    row that may say "unavailable". It is null for a row that ``only`` or ``skip`` left out, which
    supersedes older files. A parent's row may have no product, and its key is then its handle.
    """

    @property
    def schema(self) -> pa.Schema:
        added = ("_withdraws", pa.bool_()), ("_key", pa.string()), ("_day", pa.int32())
        return pa.schema([*super().schema, *added])

    def apply(self, batch: Batch) -> list[pa.Array]:
        left_out = ~batch.kept
        require_keys(batch, self.excluded)
        if "stock" in batch.roles("number"):
            _read_words_for_stock(batch)
        batch.inactive = batch.unreadable("available") | as_mask(pc.invert(batch["available"]))
        batch.values["available"] = Parsed(
            pc.if_else(batch.inactive, False, batch["available"]), batch.unreadable("available")
        )
        withdraws = batch.kept & batch.inactive
        product, *columns = self._values(batch)
        withdraws &= ~batch.kept
        key = product = parse_ids(batch.cells["product"]).values if left_out.any() else product
        if "parent" in batch.roles("code"):
            parents = batch.blank("product") & ~batch.blank("parent")
            key, batch.kept = pc.coalesce(product, batch["parent"]), batch.kept | parents
        batch.kept |= withdraws | left_out
        batch.inactive |= left_out
        day = pa.repeat(pa.scalar(day_in_path(batch.stats.path) or -1, pa.int32()), batch.size)
        return [product, *columns, pa.array(withdraws, mask=left_out), key, day]


def _read_words_for_stock(batch: Batch) -> None:
    """Take a yes, such as "in stock", for an unknown number of units, and other words for none."""
    written, batch.cells["stock"] = batch.cells["stock"], without_units(batch.cells["stock"])
    if written is not batch.cells["stock"]:
        reduced = as_mask(pc.not_equal(as_text(written), as_text(batch.cells["stock"])))
        batch.stats.adjusted["stock_with_unit"] += int((reduced & batch.kept).sum())
    if (unreadable := batch.unreadable("stock")).any():
        texts = as_text(batch.cells["stock"])
        worded = unreadable & as_mask(pc.match_substring_regex(texts, r"^\pL\D*$"))
        flags, unknown = parse_flags(texts)
        units = pc.if_else(worded & ~as_mask(flags), 0.0, batch["stock"])
        batch.values["stock"] = Parsed(units, unreadable & ~worded)
        batch.stats.adjusted["stock_in_words"] += int((worded & batch.kept).sum())
        rows = np.flatnonzero(worded & unknown & batch.kept).tolist()
        batch.stats.add_examples("stock_in_words", (batch.show("stock", row) for row in rows))


def label_of(role: str) -> str:
    """Name a role's column so that Spark takes no letter of it for syntax."""
    return "c" + role.encode().hex()


def role_of(label: str) -> str:
    """Invert `label_of`, and leave names that start with an underscore as they are."""
    return label if label.startswith("_") else bytes.fromhex(label[1:]).decode()


class TextFilter(TableFilter):
    """Keeps every row as text that parses to the same values, with its ``_path`` and ``_line``."""

    @property
    def schema(self) -> pa.Schema:
        texts = ((label_of(role.name), pa.string()) for role in self.roles)
        return pa.schema([*texts, ("_path", pa.string()), ("_line", pa.int64())])

    def apply(self, batch: Batch) -> list[pa.Array]:
        columns = []
        for role in self.roles:
            texts = pa.nulls(batch.size, pa.string())
            with batch.errors_in(role.name):
                texts = _text(batch.cells.get(role.name, texts), role)
            columns.append(texts)
        lines = pa.array([None] * batch.size if batch.lines is None else batch.lines, pa.int64())
        return [*columns, pa.repeat(batch.stats.path, batch.size), lines]


def _text(cells: pa.Array, role: Role) -> pa.Array:
    if role.name.startswith("key:"):
        return parse_ids(cells).values
    fractional = pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type)
    if role.kind in ("id", "code") and fractional:
        ids, rounded = parse_ids(cells)
        return pc.if_else(rounded, "1E+99", ids)
    if role.kind in ("tags", "vector") and hasattr(cells.type, "value_type"):
        parts = pc.cast(cells, pa.list_(pa.string()))
        cells = pc.binary_join(parts, "|" if role.kind == "tags" else ",")
    texts = as_text(cells)
    if role.kind == "number" and fractional:  # an exponent shows that its point is a decimal one
        texts = pc.replace_substring_regex(texts, r"^(-?[\d.]+)$", r"\1e0")
    return pc.if_else(pc.is_in(texts, pa.array(sorted(BLANK))), None, texts)


class StrictFilter(TableFilter):
    """Keeps every row, and refuses a value that is unreadable, or blank in a required role."""

    @property
    def schema(self) -> pa.Schema:
        return pa.schema([(role.name, TYPES[role.kind]) for role in self.roles])

    def apply(self, batch: Batch) -> list[pa.Array]:
        for role in self.roles:
            bad = batch.unreadable(role.name)
            if role.kind == "number":
                bad = bad | as_mask(pc.invert(pc.is_finite(batch[role.name])))
            if not role.optional:
                bad = bad | batch.blank(role.name)
            if (bad := bad & batch.kept).any():
                what = "finite number" if role.kind == "number" else f"usable {role.kind}"
                cell = batch.show(role.name, int(bad.argmax()))
                raise InputError(f"{cell} is not a {what}. Mend or remove that row.")
        return [batch[role.name] for role in self.roles]


class RowFilter(Protocol):
    """What the parser needs of a filter."""

    @property
    def schema(self) -> pa.Schema: ...

    def apply(self, batch: Batch) -> list[pa.Array]: ...


@runtime_checkable
class SummingFilter(RowFilter, Protocol):
    """A filter whose rows the executors sum into the schema `summed`, before Spark holds them."""

    @property
    def summed(self) -> pa.Schema: ...

    def sum(self, batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]: ...


def drop_headers_and_totals(batch: Batch) -> None:
    """Drop headers repeated by joining files, and a closing row of totals."""
    role, column = next(iter(batch.cells.items()))
    if not pa.types.is_string(column.type) or role not in batch.stats.columns:
        return
    batch.set_aside("repeated_header", as_mask(pc.equal(column, batch.stats.columns[role])))
    if batch.last and TOTAL.fullmatch(column[-1].as_py() or ""):
        batch.set_aside("totals_row", np.arange(batch.size) == batch.size - 1)


def choose_rows(batch: Batch) -> None:
    """Apply ``[erased]``, ``only`` and ``skip``."""
    if batch.request.erased is not None and "reseller" in batch.cells:
        with contextlib.suppress(InputError):  # parsing the column later says what is wrong
            ids = parse_ids(batch.cells["reseller"]).values
            batch.set_aside("erased", as_mask(pc.is_in(ids, batch.request.erased)))
    batch.present = batch.kept.copy()
    for key, reason in ("only", "not_in_only"), ("skip", "skipped"):
        for column, listed in getattr(batch.request.source, key).items():
            role = f"{key}:{column}"
            with batch.errors_in(role):
                found = _is_among(batch.cells.get(role, pa.nulls(batch.size)), listed)
            batch.set_aside(reason, found if key == "skip" else ~found, role)
    batch.chosen = batch.kept.copy()


def _is_among(cells: pa.Array, listed: Iterable[str]) -> np.ndarray:
    """Mark the cells whose value or pattern is `listed`, whatever its case."""
    encoded, wanted = pc.dictionary_encode(as_text(cells)), set(map(compared, listed))
    texts = map(compared, encoded.dictionary.to_pylist())
    found = [text in wanted or pattern_of(text) in wanted for text in texts]
    return np.array(found, bool)[encoded.indices.to_numpy()]
