"""Count the values of the columns that could mark rows as no sales. Free of Spark.

Beside its rows, each value gets counts of signals that need no language. `questions` compares them.
All counts add up over batches and files.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs import statuses
from fairalloc.inputs.roles import Request, Role, plain_name
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.values.cells import BLANK, as_mask, as_text
from fairalloc.inputs.values.labels import A_NUMBER, NUMBER

FEW_VALUES = 30
# These stand for all dates, and for all values of a column that has too many to list.
A_DATE, ANY_VALUE = "<a date>", "<any value>"
_UNTELLING = {A_DATE}, {A_NUMBER}

_MOST_VALUES, _MOST_PATTERNS = 300, 12
_WATCHED_COLUMNS, _SIGNAL_COLUMNS = 40, 12
_OTHER_PRICE = np.log(1.5)
_BLANKS = pa.array(sorted(BLANK))
_DATE = r"^(?:[12]\d{3}[-/.]\d\d?[-/.]\d|\d\d?[-/.]\d\d?[-/.](?:[12]\d{3}|\d\d)\b)"
# A currency may stand beside the sign. Letters and a dash, as in B-600, are a document's number.
_CURRENCY = r"(?:\pL{0,2}\p{Sc}\s?|\pL{1,3}\.?\s)?"
_NEGATIVE = rf"^{_CURRENCY}[-−(]{_CURRENCY}\s?[0.,]*[1-9][\d.,e ]*\D{{0,4}}$|^[\d.,]*[1-9][\d.,]*-$"


class _Column(NamedTuple):
    """A batch's cells of one column. Each row's `code` is its position in `values`."""

    values: list[str]
    codes: np.ndarray
    blank: np.ndarray
    negative: np.ndarray


def _encode(cells: pa.Array) -> _Column:
    encoded = pc.dictionary_encode(as_text(cells))
    texts, codes = encoded.dictionary, encoded.indices.to_numpy()
    blank = as_mask(pc.is_in(texts, _BLANKS))
    negative = as_mask(pc.match_substring_regex(texts, _NEGATIVE))[codes]
    texts = pc.if_else(pc.match_substring_regex(texts, _DATE), A_DATE, texts)
    merged = pc.if_else(blank, "", texts).dictionary_encode()
    grouped = group_values(merged.dictionary).dictionary_encode()
    indices = merged.indices.to_numpy()
    # A status may have too many words to ask about, and yet some that are known.
    if len(merged.dictionary) > _MOST_VALUES or ANY_VALUE not in grouped.dictionary.to_pylist():
        merged, indices = grouped, grouped.indices.to_numpy()[indices]
    return _Column(merged.dictionary.to_pylist(), indices[codes], blank[codes], negative)


def group_values(texts: pa.Array) -> pa.Array:
    """Replace amounts and document numbers by their patterns, and free text by `ANY_VALUE`."""
    many = len(texts) > FEW_VALUES
    # A handful of short numbers are codes, such as 6010 and 6020.
    numbers = r"\d{4}|\d[.,]\d" if len(texts) > 5 else r"\d{5}|\d[.,]\d\d"
    if many or pc.match_substring_regex(texts, f"{numbers}|{A_NUMBER}").true_count:
        patterns = pc.replace_substring_regex(texts, NUMBER, A_NUMBER)
        if len(patterns.unique()) <= _MOST_PATTERNS:
            return patterns
    return pc.if_else(pc.equal(texts, ""), "", ANY_VALUE) if many else texts


def with_choices(request: Request, sample: Mapping[str, pa.Array]) -> Request:
    """Ask also for the columns that choose rows, and those of `sample` that maybe should."""
    roles = [
        Role(f"{key}:{column}", "raw", column, setting=request.setting(key))
        for key in ("only", "skip")
        for column in getattr(request.source, key)
    ]
    request = replace(request, roles=(*request.roles, *roles))
    return replace(request, roles=(*request.roles, *_watched_roles(request, sample)))


def _watched_roles(request: Request, sample: Mapping[str, pa.Array]) -> list[Role]:
    """Choose the unused columns whose values are counted, and those that only give signals."""
    if request.section not in ("purchases", "catalog"):
        return []
    names, log = list(sample), request.section == "purchases"
    used = {names[at] for at in request.match(names).values()}
    ignored = set(map(plain_name, request.source.ignore))
    watched, signals = {}, []
    for name in (name for name in names[:1000] if name not in used):
        with contextlib.suppress(InputError):  # its type has no text
            column = _encode(sample[name])
            groups = set(group_values(pa.array(column.values, pa.string())).to_pylist())
            worded = statuses.may_be_status(name, column.values)
            # Free text says something only by being rare, like a reason for cancelling.
            free_text = ANY_VALUE in groups
            telling = column.blank.mean() > 0.5 if free_text else groups not in _UNTELLING
            if plain_name(name) not in ignored and (worded or (log and telling)):
                named, loose = statuses.named_for_status(name), free_text or A_NUMBER in groups
                # A column that is constant so far may still vary further down.
                watched[name] = not named, not worded, len(groups) < 2, loose
            elif log and (column.negative.any() or 0 < column.blank.sum() < len(column.blank)):
                signals.append(name)
    chosen = {
        "watch": sorted(watched, key=watched.__getitem__)[:_WATCHED_COLUMNS],
        "watch:signal": signals[:_SIGNAL_COLUMNS],
    }
    return [
        Role(f"{kind}:{name}", "raw", optional=True, usual=plain_name(name))
        for kind in chosen
        for name in chosen[kind]
    ]


def count_values(batch: Batch) -> None:
    """Add the batch's watched and filtered columns to ``stats.values``."""
    columns: dict[str, _Column] = {}
    filtered, listed = set(), set()
    for role, cells in batch.cells.items():
        kind, _, name = role.replace("watch:signal:", "signal:", 1).partition(":")
        if kind in ("only", "skip", "watch", "signal"):
            with contextlib.suppress(InputError):
                columns[name] = _encode(cells)
                filtered |= {name} if kind in ("only", "skip") else set()
                listed |= {name} if kind != "signal" else set()
    sales, log = batch.kept & ~batch.inactive, batch.request.section == "purchases"
    if log:
        _count_refunds_without_product(batch, columns, filtered)
    signals = None
    for name in sorted(listed):
        column = columns[name]
        counts = {"rows": _by_value(column, batch.present), "sales": _by_value(column, sales)}
        if log and name not in filtered and len(column.values) <= FEW_VALUES and sales.any():
            signals = signals or _Signals(batch, columns, sales)
            counts |= signals.count(column)
        for at in np.flatnonzero(counts["rows"]):
            found = {key: int(count[at]) for key, count in counts.items() if count[at]}
            batch.stats.add_counts(name, column.values[at], found)


def _by_value(column: _Column, rows: np.ndarray) -> np.ndarray:
    return np.bincount(column.codes[rows], minlength=len(column.values))


def _count_refunds_without_product(
    batch: Batch, columns: dict[str, _Column], filtered: set[str]
) -> None:
    """Count the negative rows that name a reseller but no product, so that nothing nets them."""
    if not batch["product"].null_count or not {"reseller", "product"} <= batch.cells.keys():
        return
    with contextlib.suppress(InputError):
        rows = batch.present & _encode(batch.cells["product"]).blank
        if not rows.any():
            return
        rows &= ~_encode(batch.cells["reseller"]).blank
        amounts = [_encode(batch.cells[r]) for r in batch.roles("number") if r in batch.cells]
        rows &= np.any([rows & one.negative for one in (*amounts, *columns.values())], axis=0)
        # Of the rows that a filter left out, only those that it calls refunds matter.
        refunds = batch.chosen.copy()
        for name in filtered:
            void = [statuses.meaning(name, value) == "void" for value in columns[name].values]
            refunds |= np.array(void)[columns[name].codes]
        batch.stats.refunds_without_product += int((rows & refunds).sum())


class _Signals:
    """What sets some of a batch's sales apart from the others."""

    def __init__(self, batch: Batch, columns: dict[str, _Column], sales: np.ndarray) -> None:
        self.rows = rows = np.flatnonzero(sales)
        reseller, self.product = (
            batch[role].take(rows).dictionary_encode().indices.to_numpy().astype(np.int64)
            for role in ("reseller", "product")
        )
        time, quantity = batch.numbers("time")[rows], batch.numbers("quantity")[rows]
        quantity = np.nan_to_num(quantity, nan=1)
        priced = batch.has("unit_price")
        amount = batch.numbers("unit_price" if priced else "line_total")[rows]
        self.price = np.log(amount if priced else amount / quantity)
        # One number for each combination of reseller, product and quantity.
        sale = (reseller * len(rows) + self.product) * len(rows)
        sale += np.unique(quantity, return_inverse=True)[1]
        order = np.lexsort((time, sale))
        flags = {"repeat": np.zeros(len(rows), bool)}
        flags["repeat"][order[1:]] = np.diff(sale[order]) == 0
        for name, column in columns.items():
            flags[f"blank:{name}"] = column.blank[rows]
            flags[f"negative:{name}"] = column.negative[rows]
        self.flags = {key: np.flatnonzero(flag) for key, flag in flags.items() if flag.any()}
        # Neighbouring sales of one reseller, and of one product, that are not of one order.
        self.neighbours = {}
        for role, ids in ("reseller", reseller), ("product", self.product):
            order = np.argsort(ids, kind="stable")
            a, b = order[:-1], order[1:]
            apart = (ids[a] == ids[b]) & ((time[a] != time[b]) | (reseller[a] != reseller[b]))
            self.neighbours[role] = a[apart], b[apart]

    def count(self, column: _Column) -> dict[str, np.ndarray]:
        """Count each signal for each of the column's values."""
        codes, size = column.codes[self.rows], len(column.values)
        marked = dict(self.flags)
        # Prices are compared with those of the same product under the column's usual value.
        usual = (codes == np.bincount(codes).argmax()) & np.isfinite(self.price)
        known = np.bincount(self.product, usual)[self.product]
        level = np.bincount(self.product, np.where(usual, self.price, 0))[self.product]
        marked["priced"] = (known > usual) & np.isfinite(self.price)
        gap = abs(self.price - level / np.maximum(known, 1))
        marked["other_price"] = marked["priced"] & (gap > _OTHER_PRICE)
        counts = {key: np.bincount(codes[rows], minlength=size) for key, rows in marked.items()}
        # A hash of the rows' positions, which is equal for columns that mark the same rows.
        counts["checksum"] = np.bincount(codes, self.rows**2 % 1009, size)
        shares = np.bincount(codes, minlength=size) / len(codes)
        for role, (a, b) in self.neighbours.items():
            counts[f"changes:{role}"] = np.bincount(codes[a][codes[a] != codes[b]], minlength=size)
            counts[f"chance_changes:{role}"] = np.round(len(a) * shares * (1 - shares))
        return counts
