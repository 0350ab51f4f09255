"""The words in which shops write what became of an order, and what a visitor did."""

import re
from collections.abc import Collection
from functools import lru_cache
from typing import Literal

from fairalloc.inputs.languages import english_names, english_status
from fairalloc.inputs.roles import plain_name
from fairalloc.inputs.values.labels import flag_of

Meaning = Literal["sale", "void", "browse"]

_STATUS_NAME = re.compile(
    r".*(?:status|estado|statut|situacao).*|(?:order|payment|item|line|current)?(?:state|stage)"
    r"|(?:event|action|activity|behaviou?r|interaction|transaction)(?:type|name)?|type"
    r"|(?:doc|document|invoice|voucher|move)type"
)
# Columns such as cancelled_at, in which a date or a yes means that the order was undone.
_MARK_NAME = re.compile(
    r"(?:is|was)?(?:order|item)?(?:cancel(?:l?ed|lation)?|refunded|returned|voided|rejected)"
    r"(?:at|on|date|time|flag)?|is(?:refund|return|void)|date(?:cancell?ed|refunded|returned)"
)
_PAID_NAME = re.compile(r"(?:is|was|has)?(?:paid|purchased|bought|valid|completed|successful)")
_WITHDRAWAL_NAME = re.compile(r"(?:is)?(?:discontinued|deleted|archived|disabled)(?:at|on|date)?")
_CURRENCY_NAME = re.compile(r"(?:order|price|item)?currency(?:code)?")
_CARRIAGE_NAME = re.compile("fulfil|ship|deliver|dispatch|courier|review|sync")

_PARTLY = re.compile(r"\bpart(?:ial(?:ly)?|ly)?\b")
_NEGATED = re.compile(r"\b(?:no|not|non|never)\b")
_VOID = re.compile(
    r"\b(?:cancel(?:l?ed|lation)?|refund(?:ed)?|return(?:ed)?|reject(?:ed)?|void(?:ed)?|rto"
    r"|failed|declined|denied|refused|chargeback|reversed|fraud|restocked|undeliverable)\b"
)
_UNPAID = re.compile(
    r"(?:payment)?pending(?:payment)?|(?:on)?hold(?:ed)?|(?:un|not)paid|(?:checkout|auto)?draft"
    r"|(?:awaiting|waiting(?:for)?)payment|paymentreview|abandoned|expired|unavailable|trash"
    r"|incomplete|quote|quotation"
)
_BROWSE = re.compile(
    r"(?:product|item|page|detail)*(?:view|click|impression|visit|browse|search)(?:s|e?d)?"
    r"(?:product|item|content|list|cart)*|i?pv|detail|selectitem|(?:begin|start|initiate)checkout"
    r"|(?:product|item)?(?:add(?:ed)?(?:to)?|removed?(?:from)?)?"
    r"(?:cart|basket|bag|wish(?:list)?|fav(?:ou?rite)?)s?(?:add|remove)?|like|collect|share"
    r"|product(?:added|removed)|checkoutstarted|add(?:payment|shipping)info"
)
_SALE = re.compile(
    r"(?:order|payment)?(?:purchased?|buy|bought|transaction|orders?|ordered|sales?|sold|paid"
    r"|completed?|(?:un)?shipped|shipping|delivered|(?:un)?fulfilled|processing|processed|invoiced?"
    r"|approved|authori[sz]ed|confirmed|captured|settled|success(?:ful)?|succeeded|ok|done|closed"
    r"|placed|dispatched|intransit|received|accepted|finished|payment|cod|conversion|salesorder"
    r"|awaiting(?:fulfill?ment|shipment|pickup)|readytoship)(?:delivered.*|pickedup)?"
)


@lru_cache(maxsize=1 << 14)
def meaning(column: str, value: str) -> Meaning | None:
    """Say what a value in a purchase log's column makes of its row, if that is known."""
    if is_mark(column):
        return "void" if marks(value) else "sale"
    if _PAID_NAME.fullmatch(_leaf(column)) and (paid := flag_of(value)) is not None:
        return "sale" if paid else "void"
    if len(value) > 50:
        return None
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", value).casefold()
    words = english_status(re.findall(r"[^\W\d_]+", spaced)).removeprefix("wc ")
    word = words.replace(" ", "")
    if _UNPAID.fullmatch(word):  # a parcel may be pending, and the order paid
        return "sale" if _CARRIAGE_NAME.search(plain_name(column)) else "void"
    if _VOID.search(words):
        return "sale" if _PARTLY.search(words) or _NEGATED.search(words) else "void"
    if _BROWSE.fullmatch(word):
        return "browse"
    return "sale" if _SALE.fullmatch(_PARTLY.sub("", words).replace(" ", "")) else None


def withdraws(value: str) -> bool:
    """Tell whether a value in any column of a catalogue says that its product is off sale."""
    # A plain no may answer any question, such as whether the product is hidden.
    plain = len(value) <= 4 or value.casefold() in ("false", "falsch")
    return not plain and value[0].isalpha() and flag_of(value) is False


def is_mark(column: str, catalog: bool = False) -> bool:
    """Tell whether a column is named like ``cancelled_at``, or in a catalogue ``discontinued``."""
    return (_WITHDRAWAL_NAME if catalog else _MARK_NAME).fullmatch(_leaf(column)) is not None


def marks(value: str) -> bool:
    """Tell whether a value of such a column is a date or a yes."""
    return bool(value.strip("0-: .")) and flag_of(value) is not False


def is_currency(column: str) -> bool:
    """Tell whether a column is named for the currency of the amounts."""
    return is_named(column, _CURRENCY_NAME)


def named_for_status(column: str) -> bool:
    """Tell whether a column is named like a status or a type of event."""
    return is_named(column, _STATUS_NAME)


def is_named(column: str, pattern: re.Pattern[str]) -> bool:
    """Tell whether a column's name matches, as it stands or in English."""
    return any(map(pattern.fullmatch, {_leaf(column), *english_names(column)}))


def may_be_status(column: str, values: Collection[str]) -> bool:
    """Tell from its name, or its first distinct `values`, whether to count a column's words."""
    if named_for_status(column) or is_mark(column) or is_mark(column, True) or is_currency(column):
        return True
    known = sum(bool(meaning(column, value)) or withdraws(value) for value in values)
    return len(values) <= 30 and 3 * known >= len(set(values) - {""})


def _leaf(column: str) -> str:
    return plain_name(column.rpartition(".")[2])
