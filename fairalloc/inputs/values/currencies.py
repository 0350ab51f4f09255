"""The signs and codes of currencies."""

import re
from collections.abc import Collection

_DOLLARS = "USD AUD CAD NZD HKD SGD TWD MXN ARS CLP COP BRL"
# What each sign may stand for.
_SIGNS = {
    "$": _DOLLARS,
    "¢": _DOLLARS,
    **dict.fromkeys(["US$", "U$"], "USD"),
    **dict.fromkeys(["A$", "AU$"], "AUD"),
    **dict.fromkeys(["C$", "CA$"], "CAD"),
    **dict.fromkeys(["S$", "SG$"], "SGD"),
    **dict.fromkeys(["Rs", "\u20a8"], "INR PKR LKR"),
    **{"R$": "BRL", "NZ$": "NZD", "HK$": "HKD", "NT$": "TWD", "MX$": "MXN", "AR$": "ARS"},
    **{"€": "EUR", "£": "GBP EGP", "E£": "EGP", "¥": "JPY CNY", "JP¥": "JPY", "CN¥": "CNY"},
    **{"円": "JPY", "元": "CNY TWD", "₹": "INR", "₩": "KRW", "₽": "RUB", "₺": "TRY", "₴": "UAH"},
    **{"₪": "ILS", "₫": "VND", "₦": "NGN", "₱": "PHP", "฿": "THB", "৳": "BDT", "Rp": "IDR"},
    **{"RM": "MYR", "kr": "SEK NOK DKK", "Fr": "CHF", "zł": "PLN", "Kč": "CZK", "Ft": "HUF"},
    **{"lei": "RON", "\u0440\u0443\u0431": "RUB"},
}
_CODES = sorted({*" ".join(_SIGNS.values()).split(), "AED", "KES", "PEN", "SAR", "ZAR"})
_WORDS = [sign for sign in _SIGNS if sign.isalpha()]

CURRENCY = re.compile(
    rf"(?:{'|'.join(_CODES)})|[A-Z]{{0,2}}[$¢£¥\u20a0-\u20c0฿৳]|(?:{'|'.join(_WORDS)})\.?"
)


def one_currency(marks: Collection[str]) -> bool:
    """Tell whether all these signs and codes can mean the same currency."""
    meanings = [set(_SIGNS.get(mark, mark).split()) for mark in marks]
    return not meanings or bool(set.intersection(*meanings))
