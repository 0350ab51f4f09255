"""Ids, names and yes-or-no flags."""

import re
import string
import unicodedata
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.inputs.values.cells import (
    BLANK,
    MISSING,
    Parsed,
    by_distinct,
    each_distinct,
    parse_odd_cells,
)

# From here on, a float no longer tells neighbouring whole numbers apart.
EXACT_FLOATS = 2**53
NUMBER, A_NUMBER = "[0-9](?:[0-9/.,:e-]*[0-9])?", "<number>"

_NOT_A_NUMBER = {"NaN", "nan"}
_NO_TEXT = MISSING | _NOT_A_NUMBER
_PLAIN_BYTES = (string.ascii_letters + string.digits + "-_:/#@").encode()
_SCIENTIFIC = re.compile(r"\d[.,](\d+)[eE](\+?)(\d{1,2})|\d[eE]\+\d{1,2}")
# The words for yes and no, without their spaces and punctuation.
_YES = (
    "true t yes y on available instock active enabled enable published publish live listed visible "
    "onsale forsale lowstock limitedstock limitedavailability ja oui si sí sim wahr vrai "
    "unlimited untracked nottracked"
)
_NO = (
    "false f no n off unavailable notavailable outofstock oos nostock notinstock soldout inactive "
    "discontinued draft archived disabled disable unpublished unlisted delisted hidden private "
    "deleted removed retired withdrawn obsolete endoflife eol expired suspended paused blocked "
    "trash notforsale offsale nein non não nao falsch faux"
)
_FLAGS = dict.fromkeys(_YES.split(), True) | dict.fromkeys(_NO.split(), False)


def parse_ids(cells: pa.Array) -> Parsed:
    """Read ids as strings. One whose digits a float has rounded away is unreadable."""
    if pa.types.is_integer(cells.type):
        return Parsed.clean(cells.cast(pa.string()))
    if pa.types.is_floating(cells.type):
        return _float_ids(cells)
    if pa.types.is_decimal(cells.type):
        cells = pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+$", "")
    if pa.types.is_string(cells.type) and _all_plain(cells):
        return Parsed.clean(_blank_to_null(cells))
    return by_distinct(cells, _text_ids)


def _all_plain(cells: pa.Array) -> bool:
    """Tell from their joined bytes that no id needs cleaning, as in most logs."""
    data = cells.buffers()[2]
    return data is None or not data.to_pybytes().translate(None, _PLAIN_BYTES)


def _blank_to_null(texts: pa.Array) -> pa.Array:
    blank = pc.is_in(texts, pa.array(_NO_TEXT))
    return pc.if_else(blank, None, texts) if blank.true_count else texts


def _float_ids(cells: pa.Array) -> Parsed:
    limit = EXACT_FLOATS if cells.type == pa.float64() else 2**24
    rounded = pc.greater_equal(pc.abs(cells), float(limit)).fill_null(False)
    exact = pc.if_else(rounded, None, cells)
    whole = pc.equal(pc.floor(exact), exact)
    digits = pc.if_else(whole, exact, None).cast(pa.int64()).cast(pa.string())
    if not pc.all(whole, min_count=0).as_py():
        fractions = pc.if_else(pc.is_nan(exact), None, exact).cast(pa.string())
        digits = pc.coalesce(digits, fractions)
    return Parsed(digits, rounded.to_numpy(zero_copy_only=False))


def _text_ids(texts: pa.Array) -> Parsed:
    # ="007" and '007 are how an export stops a spreadsheet from dropping the zeros.
    texts = pc.replace_substring_regex(texts, r"""^="(.*)"$|^'([^']+)$""", r"\1\2")
    # 17850.0 went through a float. But 17.000 may be seventeen thousand, and is not 17.
    whole = pc.replace_substring_regex(texts, r"^(-?\d+)(?:\.0+|,00?)$", r"\1")
    texts = pc.if_else(pc.match_substring_regex(texts, r"^\d{1,3}\.000$"), texts, whole)
    odd = pc.match_substring_regex(texts, r"[^ -~]|^\d(?:[.,]\d+[eE]|[eE]\+)")
    return parse_odd_cells(_blank_to_null(texts), odd, texts, _odd_id)


def _odd_id(text: str) -> str:
    match = _SCIENTIFIC.fullmatch(text)
    if match is None:
        return _composed(text)
    number = Decimal(text.replace(",", "."))
    fraction, plus, exponent = match.groups()
    # Java writes 1.785E7 for exactly that. A spreadsheet writes 1.23457E+11 for anything near.
    exact = fraction is not None and (not plus or len(fraction) >= int(exponent))
    if not exact or number >= EXACT_FLOATS:
        raise ValueError(text)
    return str(int(number)) if number == int(number) else text


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text).replace("\xa0", " ")


def parse_texts(cells: pa.Array) -> Parsed:
    """Read names, trimmed and with their accents composed."""
    return each_distinct(cells, lambda t: None if t in _NO_TEXT else _composed(t), pa.string())


def parse_tags(cells: pa.Array) -> Parsed:
    """Read sets of values, typed or written ``Germany|France``, as ``france|germany``."""
    if hasattr(cells.type, "value_type") and not pa.types.is_dictionary(cells.type):
        joined = ["|".join(map(str, tags or ())) for tags in cells.to_pylist()]
        cells = pa.array(joined, pa.string())

    def parse(text: str) -> str | None:
        tags = {tag.strip() for tag in text.split("|")} - BLANK - _NOT_A_NUMBER
        return "|".join(sorted(set(map(folded, tags)))) or None

    return each_distinct(cells, parse, pa.string())


def folded(text: str) -> str:
    """Reduce a value to what is compared: without its case, and 7.0 as 7."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", _composed(text).strip().casefold())


def compared(text: str) -> str:
    """Return a value as ``only`` and ``skip`` compare it: folded, and any blank as ""."""
    return "" if text in BLANK else folded(text)


def pattern_of(text: str) -> str:
    """Mask the numbers in a value, as in ``CN-<number>`` for ``CN-2024/0017``."""
    return re.sub(NUMBER, A_NUMBER, text)


def parse_flags(cells: pa.Array) -> Parsed:
    """Read yes or no. A number, such as the units in stock, means yes if above zero."""

    def parse(text: str) -> bool | None:
        if (flag := flag_of(text)) is None and text not in _NO_TEXT:
            raise ValueError(text)
        return flag

    return each_distinct(cells, parse, pa.bool_())


def flag_of(text: str) -> bool | None:
    """Return the yes or no that `text` says, if any."""
    if re.fullmatch(r"[+-]?(?:\d[\d.,]*|\.\d+)(?:[eE][+-]?\d+)?", text):
        return text[0] != "-" and re.match("[^eE]*[1-9]", text) is not None
    return _FLAGS.get(re.sub(r"[\s_.-]", "", unicodedata.normalize("NFKC", text).casefold()))
