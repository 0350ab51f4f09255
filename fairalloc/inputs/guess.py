"""Guess the settings for a purchase log from a sample of it."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.files import openers
from fairalloc.inputs.local import first_rows, mostly_read, parse_each
from fairalloc.inputs.parse import Batch, Parser, folder_values
from fairalloc.inputs.roles import EVENT_ROLES, Request, plain_name, roles_of
from fairalloc.inputs.sieves import PurchaseSieve
from fairalloc.inputs.tally import Tally, total
from fairalloc.inputs.values.conventions import Evidence
from fairalloc.inputs.values.numbers import parse_numbers
from fairalloc.inputs.values.times import parse_times
from fairalloc.settings.inputs import PurchaseColumns, Source

_SAMPLE_FILES = 1000
_SAMPLE_ROWS = 2_000_000

_WHO = (
    "reseller|customer|cust|buyer|user|client|cliente|member|seller|agent|account|partner|kunden?"
)
_WHAT = "product|producto|produit|produkt|item|stock|sku|article|artikel|asin|variant|listing|goods"
_KEY = "id|no|nr|num|number|nummer|code|key|ref|sku|uuid"
# Looser than the names that a run accepts, since the user sees these guesses. The best come first.
_PATTERNS = {
    "reseller": (f"({_WHO})({_KEY})|({_KEY})({_WHO})", _WHO, f".*({_WHO}).*({_KEY})"),
    "product": (f"({_WHAT})({_KEY})|({_KEY})({_WHAT})", _WHAT, f".*({_WHAT}).*({_KEY})"),
    "time": (
        "(order|purchase|invoice|sale|sold|bought|transaction|event|created).*(date|time|stamp|at|on)",
        ".*(date|time|timestamp|datum|fecha)|(date|time).*|ts|dt|when",
    ),
    "quantity": ("(order|item)?(quantity|qty|units)(ordered|sold)?|menge|anzahl|cantidad|pieces",),
    "unit_price": (
        "(unit|item|sales?|selling|einzel)?(price|preis|precio|prix)(each|perunit|[a-z]{3})?",
    ),
    "line_total": (
        "(line|net|total|sales?)?(total|amount|value|revenue|sales|price)|betrag|umsatz",
    ),
}


@dataclass(frozen=True)
class Guess:
    """What a sample of a log shows.

    Attributes
    ----------
    header
        All of its columns.
    columns
        The column guessed for each role that seems to have one.
    tally
        The counts of the rows looked at; empty if a required role has no column.
    products
        How many products were bought in the sample, without the `suspects`.
    suspects
        Codes that don't look like products.
    doubt
        The error that a run would stop with, if the values are ambiguous.
    """

    header: list[str]
    columns: dict[str, str]
    tally: Tally = field(default_factory=Tally)
    products: int = 0
    suspects: list[str] = field(default_factory=list)
    doubt: str | None = None


@dataclass(frozen=True)
class _Survey:
    """The rules for purchases, noting the product codes even of rows that they set aside."""

    codes: set[str] = field(default_factory=set)
    schema = PurchaseSieve.schema

    def apply(self, batch: Batch) -> list[pa.Array]:
        self.codes.update(batch["product"].filter(batch.kept).drop_null().unique().to_pylist())
        return PurchaseSieve([]).apply(batch)


def guess_settings(source: Source) -> Guess:
    """Look at up to two million rows, from files spread over the log."""
    files = openers(Request("", source))
    # The newest first, as they best show what the log is like today.
    paths = list(files)[:: -1 - len(files) // _SAMPLE_FILES]
    files = {path: files[path] for path in paths}
    usual = Request("", source, roles_of(PurchaseColumns(), ()))
    sample = first_rows(files, usual)
    if not any(map(len, sample.values())):
        raise InputError(f"{usual.describe()} holds no data rows.")
    sample = {name: pa.array([value]) for name, value in folder_values(paths[0]).items()} | sample
    guess = Guess(list(sample), _guess_columns(sample, usual))
    if not set(EVENT_ROLES) <= guess.columns.keys():
        return guess

    request = Request("", source, roles_of(PurchaseColumns(**guess.columns)))
    survey, bought = _Survey(), set()
    tallies: list[Tally] = []
    rows = 0
    for batch in parse_each(files, Parser(request, survey, {}), tallies):
        bought.update(batch["product_id"].unique().to_pylist())
        if (rows := rows + len(batch)) > _SAMPLE_ROWS:
            break
    doubt = None
    try:
        Parser(replace(request, section="purchases"), survey, {}).review(tallies)
    except InputError as error:
        if tallies[-1].error is not None:
            raise
        doubt = str(error)
    tally = total(tallies)
    tally.require_rows(request)
    suspects = suspect_codes(survey.codes)
    products = len(bought.difference(suspects))
    return replace(guess, tally=tally, products=products, suspects=suspects, doubt=doubt)


def _guess_columns(sample: dict[str, pa.Array], usual: Request) -> dict[str, str]:
    names = list(sample)
    found = {role: names[at] for role, at in usual.match(names).items()}
    for role, patterns in _PATTERNS.items():
        for pattern, name in itertools.product(patterns, names):
            if name not in found.values() and re.fullmatch(pattern, plain_name(name)):
                found.setdefault(role, name)
    # Beside a date, a column called "time" holds only the time of day.
    if "time" not in found or not _holds_times(sample[found["time"]]):
        others = [name for name in names if name not in found.values()]
        others.sort(key=lambda name: not re.fullmatch(_PATTERNS["time"][1], plain_name(name)))
        timed = (name for name in others if _holds_times(sample[name], written=True))
        if name := next(timed, ""):
            found["time"] = name
    if "unit_price" in found:
        found.pop("line_total", None)
    return {role: found[role] for role in _PATTERNS if role in found}


def _holds_times(cells: pa.Array, written: bool = False) -> bool:
    """If `written`, bare numbers don't count: an order number can pass for epoch time."""
    with contextlib.suppress(InputError):
        if written and mostly_read(parse_numbers(cells, None, Evidence())):
            return False
        return mostly_read(parse_times(cells, None, "UTC", Evidence()))
    return False


def suspect_codes(codes: Collection[str]) -> list[str]:
    """Pick the few words among numbered codes: postage, fees, discounts and the like.

    A suspect has a letter, at most one digit, and a pattern that hardly any other code shares. If
    more than a tenth of the codes are such, words are how this log names its products.
    """
    shapes = {code: re.sub(r"\d+", "#", code) for code in codes}
    sharing = Counter(shapes.values())
    suspects = [
        code
        for code, shape in shapes.items()
        if sharing[shape] <= 2 and any(map(str.isalpha, code)) and sum(map(str.isdigit, code)) <= 1
    ]
    if len(suspects) > len(codes) / 10:
        return []
    # Among random ids, such as hashes, one can lack digits by chance, but it has their length.
    if sum(shape != "#" for shape in sharing) > 10 * len(suspects):
        length, count = Counter(map(len, codes)).most_common(1)[0] if codes else (0, 0)
        if count > 0.9 * len(codes):
            suspects = [code for code in suspects if len(code) != length]
    return sorted(suspects)
