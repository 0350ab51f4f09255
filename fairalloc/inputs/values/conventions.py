"""Resolve ambiguous values, such as 03/04/2024 and 1.234, from the unambiguous ones."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from fairalloc.errors import InputError
from fairalloc.inputs.roles import Request, display_path, shorten

# The reading that a doubtful value gets until the evidence is in.
PROVISIONAL = {"decimal": ".", "date_order": "dmy"}

_CHOICES = {
    "decimal": '"." or ",", whichever comes before the fraction',
    "date_order": '"dmy" (day first), "mdy" (month first) or "ymd" (year first)',
}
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


class AmbiguousError(InputError):
    """A value can be read in two ways. More of the source's files might settle it."""

    setting = ""


@dataclass
class Evidence:
    """What one file's values show about its conventions.

    Attributes
    ----------
    proofs
        By setting, a value that only fits each reading. Those of the rows that were left out
        are under ``left out: <setting>``, and count only where the others show nothing.
    doubts
        By setting, a value that fits two readings and differs under them.
    short_dates
        The first and last fields of dates like 24/01/31.
    currencies
        The currency signs and codes seen.
    point_presumed
        Whether 1.234 may be read as it usually is, when nothing else settles it.
    """

    proofs: dict[str, dict[str, str]] = field(default_factory=dict)
    doubts: dict[str, str] = field(default_factory=dict)
    short_dates: dict[tuple[int, int], str] = field(default_factory=dict)
    currencies: set[str] = field(default_factory=set)
    point_presumed: bool = False

    @classmethod
    def of(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Put together what the parts of one file show."""
        whole = cls(point_presumed=all(part.point_presumed for part in parts))
        for part in parts:
            for setting, proofs in part.proofs.items():
                whole.proofs[setting] = proofs | whole.proofs.get(setting, {})
            whole.doubts = part.doubts | whole.doubts
            whole.short_dates |= part.short_dates
            whole.currencies |= part.currencies
        return whole

    def observe(self, setting: str, text: str, readings: dict[str, float]) -> float | None:
        """Note what `text` shows, given its valid `readings`, and return one of them."""
        if len(readings) == 1:
            ((reading, value),) = readings.items()
            self.proofs.setdefault(setting, {}).setdefault(reading, text)
            return value
        if len(set(readings.values())) > 1:
            self.doubts.setdefault(setting, text)
        return readings.get(PROVISIONAL[setting])


def resolve_conventions(
    request: Request, files: Sequence[tuple[str, Evidence]]
) -> dict[str, dict[str, str]]:
    """Return, by path, the settings under which a file has to be read again.

    A doubtful value follows the other values in its file or, if they show nothing, those in the
    source's other files.

    Raises
    ------
    InputError
        If nothing settles a doubt, or the evidence conflicts.
    """
    _refuse_year_first(request, files)
    _refuse_mixed_currencies(request, files)
    corrections: dict[str, dict[str, str]] = {}
    for setting, provisional in PROVISIONAL.items():
        everywhere, left_out = (
            {way: text for _, seen in files for way, text in seen.proofs.get(key, {}).items()}
            for key in (setting, f"left out: {setting}")
        )
        for path, evidence in files:
            if setting not in evidence.doubts:
                continue
            proofs = evidence.proofs.get(setting) or everywhere
            if not proofs and setting == "decimal" and evidence.point_presumed:
                continue
            proofs = proofs or left_out
            if len(proofs) != 1:
                raise _ambiguous(request, setting, path, evidence.doubts[setting], proofs)
            if provisional not in proofs:
                corrections.setdefault(path, {})[setting] = next(iter(proofs))
    return corrections


def _ambiguous(
    request: Request, setting: str, path: str, text: str, proofs: dict[str, str]
) -> InputError:
    why = "no other value that is read settles it"
    if proofs:
        why = " and ".join(shorten(proof) for proof in proofs.values()) + " disagree"
    error = AmbiguousError(
        f"{display_path(path)}: {shorten(text)} is ambiguous, and {why}. "
        f"Set {request.setting(setting)} to {_CHOICES[setting]}."
    )
    error.setting = setting
    return error


def _refuse_year_first(request: Request, files: Sequence[tuple[str, Evidence]]) -> None:
    """24/01/15 to 24/01/31 is a fortnight, and not one day in each of seventeen years."""
    dates = {ends: (path, text) for path, seen in files for ends, text in seen.short_dates.items()}
    if not dates:
        return
    firsts, lasts = zip(*dates, strict=True)
    if max(lasts) <= 31 and max(lasts) - min(lasts) > max(firsts) - min(firsts):
        raise _ambiguous(request, "date_order", *dates[min(dates)], {})


def _refuse_mixed_currencies(request: Request, files: Sequence[tuple[str, Evidence]]) -> None:
    seen = {mark for _, evidence in files for mark in evidence.currencies}
    if not one_currency(seen):
        raise InputError(
            f"{request.describe()} mixes currencies ({', '.join(sorted(seen))}), "
            "so its amounts can't be compared. Convert them to one."
        )


def one_currency(marks: Collection[str]) -> bool:
    """Tell whether all these signs and codes can mean the same currency."""
    meanings = [set(_SIGNS.get(mark, mark).split()) for mark in marks]
    return not meanings or bool(set.intersection(*meanings))
