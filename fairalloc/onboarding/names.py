"""The names that shops give their columns. Looser than a run's, since the user sees the guesses."""

import re
from collections.abc import Iterable

from fairalloc.inputs.languages import english_names
from fairalloc.inputs.roles import plain_name

_KEY = "(?:id|no|nr|num|number|code|key|ref|reference|uuid)"
_BUYER = "(?:customer|cust|buyer|client|shopper|purchaser)"
_USER = "(?:user|visitor|member)"
_WHO = f"(?:reseller|{_BUYER}|{_USER})"
_WHAT = "(?:product|item|stock|article|catalogobject|variant|listing|goods)"
_MAKER = "(?:supplier|vendor|producer|seller|manufacturer)"
_ORDER = "(?:order|invoice|transaction|receipt|basket)"
_EVENT = f"(?:{_ORDER}|purchased?|sales?|sold|bought|event|ordered|placed)"
_WHEN = "(?:date|time|timestamp|datetime|at|on|ts|dt)(?:utc|gmt)?"
_MONEY = "(?:gbp|usd|eur|inr|[ie][nx]cl?(?:vat|tax))?"

# For each role, the patterns that leave no doubt and then those that do, the best first.
_PATTERNS = {
    "reseller": (
        [
            f"reseller{_KEY}?",
            f"{_WHO}unique{_KEY}",
            f"{_BUYER}{_KEY}|{_KEY}{_BUYER}",
            f"{_USER}{_KEY}|{_KEY}{_USER}",
            f"{_WHO}?(?:username|login){_WHO}?",
            f"(?:{_WHO}|billing|contact)?email(?:address|billing)?",
            _WHO,
        ],
        [
            f".*{_WHO}.*{_KEY}|(?:agent|account|partner|household){_KEY}?",
            f"(?:{_WHO}|billing|recipient)(?:full)?name|.*(?:phone|mobile)(?:number)?",
            ".*(?:postalcode|postcode|zip|zipcode)",
        ],
    ),
    "product": (
        [
            f"product{_KEY}",
            f"{_WHAT}?(?:seller|merchant)?sku(?:reference)?{_KEY}?",
            f"{_WHAT}{_KEY}|{_KEY}{_WHAT}",
            f"{_WHAT}|asin|ean|upc|gtin|isbn|barcode",
        ],
        [f".*{_WHAT}.*{_KEY}|sku.*|.*sku", f"{_WHAT}(?:name|title|description)|description|title"],
    ),
    "time": (
        [
            f"{_EVENT}+(?:created?|creation)?{_WHEN}|date(?:of)?{_EVENT}",
            f"created(?:{_WHEN})?|date(?:created|add|added)|creation{_WHEN}",
            "time|timestamp|datetime|date|day|ts|dt|when",
            f"{_EVENT}|(?:paid|processed|payment|completed){_WHEN}",
        ],
        [".*(?:date|time|timestamp|datum|fecha|edat)|(?:date|time).*"],
    ),
    "quantity": (
        [
            f"(?:order|{_WHAT})?(?:quantity|qty|units)(?:ordered|sold|purchased)?"
            "|pieces|numberofitems"
        ],
        [".*(?:quantity|qty).*|count|cnt"],
    ),
    "unit_price": (
        [
            f"{_WHAT}?unitprice{_MONEY}|price(?:each|perunit){_MONEY}",
            f"(?:sales?|selling|sold|product|net)?price(?:[a-z]{{3}})?{_MONEY}|productnetprice",
        ],
        [f"item(?:price|cost){_MONEY}|rate|soldfor", "(?!.*total).+price.*"],
    ),
    "line_total": (
        [
            f"(?:line|row|item|extended|productnet)(?:total|subtotal|amount|revenue){_MONEY}",
            f"(?:line|extended)price|{_WHAT}totalprice",
        ],
        [
            "net(?:sales|amount|revenue)|sku(?:sub)?total(?:afterdiscount)?",
            f"(?:net|total|sales?|gross)?(?:total|subtotal|amount|value|revenue|sales|price)"
            f"{_MONEY}",
        ],
    ),
    "order": (
        [f"(?:amazon|sales)?{_ORDER}{_KEY}?|{_KEY}{_ORDER}", "incrementid"],
        ["handle|parent(?:id|sku)", "name|id"],
    ),
    "name": ([f"{_WHAT}(?:name|title)", f"title|name|{_WHAT}?description"], []),
    "category": (
        [f"{_WHAT}?categor(?:y(?:name)?|ies)", f"producttype|category{_KEY}|type|department"],
        [],
    ),
    "revenue": (["revenue|margin|commission|profit"], []),
    "supplier": ([f"{_MAKER}{_KEY}?", f"{_MAKER}name"], [".*(?:supplier|vendor).*"]),
    "available": (
        [
            "(?:is)?available|availability",
            f"{_WHAT}?status",
            "(?:is)?(?:active|enabled|instock|published|visible)",
        ],
        [],
    ),
}

_NEVER = {
    "reseller": "(?<!re)seller|vendor|merchant|supplier|staff|employee|useragent|session|group",
    "product": "(?:order|line)items?(?:u?id|no|number)|category|seller(?!sku)|status",
    "quantity": "^(?:refund|return|cancel)|refunded|returned|cancell?ed|stock|fulfill?able",
    "unit_price": "ship|^tax|freight|compare|original|wrap|discount|costprice|currency"
    "|quantity|qty|stock|onhand",
    "supplier": "sku|price|cost|part|item|product|url|mail",
    "time": "birth|expir|cancel|refund|return",
}
# What a column's name may start with, and mean the same without.
_PREFIXES = ("lineitem", "lineitems", "orderitem", "orderline", "orderlines", "variant")


def ranked(role: str, columns: Iterable[str], sure: bool = False) -> list[str]:
    """Return the columns that may hold a role, the likeliest first. If `sure`, only clear ones."""
    certain, doubtful = _PATTERNS[role]
    patterns, ranks = certain if sure else certain + doubtful, {}
    for column in columns:
        if rules_out(role, column):
            continue
        forms = _forms(column)
        fitting = (at for at, p in enumerate(patterns) if any(re.fullmatch(p, f) for f in forms))
        if (rank := next(fitting, None)) is not None:
            ranks[column] = (rank, column.count("."))
    return sorted(ranks, key=ranks.__getitem__)


def rules_out(role: str, column: str) -> bool:
    """Tell whether a column's name says that it can't hold a role."""
    return role in _NEVER and re.search(_NEVER[role], plain_name(column)) is not None


def is_amount(column: str) -> bool:
    """Tell whether a column is named like a quantity or a sum of money."""
    roles = "quantity", "unit_price", "line_total", "revenue"
    return any(ranked(role, [column]) for role in roles)


def _forms(column: str) -> set[str]:
    """Return a name whole, by its last two parts and by its last, each also without a prefix."""
    parts = column.split(".")
    forms = {plain_name("".join(parts[-count:])) for count in (len(parts), 2, 1)}
    forms |= english_names(parts[-1])
    return forms | {form.removeprefix(prefix) for form in forms for prefix in _PREFIXES}
