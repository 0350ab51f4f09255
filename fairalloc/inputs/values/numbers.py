"""Numbers, with either decimal mark, thousands separators and currency signs."""

import contextlib
import re
import unicodedata
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.values.cells import (
    MISSING,
    Parsed,
    as_mask,
    as_text,
    by_distinct,
    parse_odd_cells,
)
from fairalloc.inputs.values.conventions import CURRENCY, Evidence

_SPECIAL = re.compile(r"[+-]?(?:nan|inf|infinity)", re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d+(?:[.,]\d*)?[eE][+-]?\d+")
# A single Latin letter is no unit, since 2k is not 2.
_WITH_UNIT = r"^\s*[>≥]?\s*(-?\d(?:[\d.,]*\d)?)\s*\+?\s*(?:\pL{2,}\.?|\p{Lo})?\s*$"


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    # Groups of three, or India's 12,34,567.
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return re.compile(rf"(?=.*\d)({grouped}|\d*)(?:{mark}(\d*))?")


_GRAMMARS = {".": _grammar(r"\.", "[, '’]"), ",": _grammar(",", "[. '’]")}


def parse_numbers(cells: pa.Array, decimal: str | None, evidence: Evidence) -> Parsed:
    """Read float64s. With no `decimal` mark given, `evidence` gathers what the values show."""
    if cells.type == pa.float64() or pa.types.is_integer(cells.type):
        return Parsed.clean(cells.cast(pa.float64(), safe=False))
    if pa.types.is_floating(cells.type) or pa.types.is_decimal(cells.type):
        # Through text, so that float32's 2.55 doesn't become 2.549999952.
        return Parsed.clean(cells.cast(pa.string()).cast(pa.float64()))
    return by_distinct(cells, partial(_text_numbers, decimal=decimal, evidence=evidence))


def numbers_in(cells: pa.Array, decimal: str | None = None, mostly: bool = True) -> np.ndarray:
    """Return a column's numbers, with NaN for other cells. If `mostly`, it needs most to be."""
    with contextlib.suppress(InputError):
        if (parsed := parse_numbers(cells, decimal, Evidence())).mostly_read or not mostly:
            return parsed.values.to_numpy(zero_copy_only=False)
    return np.full(len(cells), np.nan)


def without_units(cells: pa.Array) -> pa.Array:
    """Reduce texts such as "34 pcs", "10+" and ">10" to their number."""
    if not (pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type)):
        return cells
    return pc.replace_substring_regex(cells, _WITH_UNIT, r"\1")


def holds_numbers(cells: pa.Array, decimal: str | None = None) -> bool:
    """Tell whether most cells that aren't blank are numbers."""
    return not np.isnan(numbers_in(cells, decimal)).all()


def _text_numbers(texts: pa.Array, decimal: str | None, evidence: Evidence) -> Parsed:
    plain = pc.match_substring_regex(texts, r"^-?\d+(?:(?:\.\d+)?[eE][+-]?\d\d?)?$")
    if decimal != ",":
        pointed = pc.match_substring_regex(texts, r"^-?(?:\d+\.(?:\d\d?|\d{4,})|0\.\d+)$")
        if decimal is None and pointed.true_count:
            evidence.observe("decimal", texts.filter(pointed)[0].as_py(), {".": 0.0})
        plain = pc.or_(plain, pointed)
    values = pc.if_else(plain, texts, None).cast(pa.float64())
    parse = partial(_odd_number, decimal=decimal, evidence=evidence)
    return parse_odd_cells(values, pc.invert(plain), texts, parse)


def _odd_number(text: str, decimal: str | None, evidence: Evidence) -> float | None:
    if text in MISSING:
        return None
    if _SPECIAL.fullmatch(text):
        return float(text)
    if len(text) > 100:
        raise ValueError(text)
    body = unicodedata.normalize("NFKC", text).replace("−", "-").replace("–", "-")
    currency = CURRENCY.search(body)
    if currency:
        before, after = body[: currency.start()], body[currency.end() :]
        if any(map(str.isdigit, before)) and any(map(str.isdigit, after)):
            raise ValueError(text)
        body = before + after
    sign, body = _split_sign(body.strip())
    value = _unsigned(text, body, decimal, evidence)
    if currency:
        evidence.currencies.add(currency[0].removesuffix("."))
    return sign * value


def _split_sign(body: str) -> tuple[int, str]:
    if body.startswith("(") and body.endswith(")"):
        return -1, body[1:-1].strip()
    if body.startswith("-"):
        return -1, body[1:].strip()
    if body.endswith((",-", ".-")):  # a round price, and no minus
        return 1, body[:-1]
    if body.endswith("-"):
        return -1, body[:-1].strip()
    return 1, body.removeprefix("+").strip()


def _unsigned(text: str, body: str, decimal: str | None, evidence: Evidence) -> float:
    if _SCIENTIFIC.fullmatch(body):
        return float(body.replace(",", "."))
    readings = {}
    for mark in decimal or ".,":
        if match := _GRAMMARS[mark].fullmatch(body):
            whole = "".join(filter(str.isdigit, match[1]))
            readings[mark] = float(f"0{whole}.{match[2] or 0}")
    # 15.000 and 24.990 are how prices look in rupiahs and pesos.
    if len(set(readings.values())) > 1 and ("," in body or body.endswith("0")):
        evidence.point_presumed = False
    value = readings.get(decimal) if decimal else evidence.observe("decimal", text, readings)
    if value is None:
        raise ValueError(text)
    return value


def parse_vectors(cells: pa.Array) -> Parsed:
    """Read arrays of float64s, typed or written as ``[0.1, 0.2]``."""
    if not hasattr(cells.type, "value_type"):
        texts = pc.utf8_trim(as_text(cells), "[](){} \n")
        cells = pc.split_pattern_regex(pc.if_else(pc.equal(texts, ""), None, texts), r"[,;\s]+")
    numbers = parse_numbers(pc.list_flatten(cells), ".", Evidence()).values
    owners = pc.list_parent_indices(cells).to_numpy()
    unreadable = np.zeros(len(cells), bool)
    unreadable[owners[~as_mask(pc.is_finite(numbers))]] = True
    lengths = pc.list_value_length(cells).fill_null(0).to_numpy()
    offsets = pa.array(np.concatenate([[0], np.cumsum(lengths)]), pa.int32())
    blank = pa.array(unreadable | (lengths == 0))
    return Parsed(pa.ListArray.from_arrays(offsets, numbers, mask=blank), unreadable)
