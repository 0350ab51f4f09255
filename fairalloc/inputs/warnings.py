"""Say what in an input could make a run wrong, from the stats of reading it."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import pyarrow as pa

from fairalloc.inputs import statuses
from fairalloc.inputs.profile import A_DATE, ANY_VALUE, group_values
from fairalloc.inputs.roles import Request, shorten
from fairalloc.inputs.stats import ReadStats
from fairalloc.inputs.values.labels import A_NUMBER, compared, flag_of, pattern_of
from fairalloc.settings.rules import Does, pair_rules
from fairalloc.text import counted

# A column's score is the share of its most common value, since most orders end the same way, plus
# twice its evidence. `init` asks from POSSIBLE on, and a run warns from LIKELY on. Above _CERTAIN,
# it warns however many other columns have been answered.
POSSIBLE, LIKELY, _CERTAIN = 0.4, 0.6, 2
# A gap of this size between two values' rates of a signal is evidence.
_CLEAR_GAP = 0.4
# How many columns are asked about, with evidence and without. Answers count against both.
_WITH_EVIDENCE, _WITHOUT_EVIDENCE = 5, 3
_MOST_STAGES = 10
_MANY_BLANKS = 0.1
_VALUES_SHOWN = 12
_PLACEHOLDER = re.compile(f"{A_NUMBER}|{ANY_VALUE}")
_SIGNALS = {
    "other_price": "other prices for the same products",
    "repeat": "{more} rows that repeat a sale",
    "blank": "{more} blanks in {column}",
    "negative": "{more} negative numbers in {column}",
}

_Values = Mapping[str, Counter[str]]


@dataclass(frozen=True)
class Candidate:
    """A column with a few values, which could mark rows that are no sales.

    Attributes
    ----------
    sales
        By value, the rows that count as purchases.
    evidence
        Why its rows may be no sales, as a sentence, or "".
    split
        Equal for columns whose most common values are in the same rows.
    """

    column: str
    sales: Counter[str]
    score: float
    evidence: str
    split: tuple[int, int]

    def describe(self) -> str:
        """Name the column, with its values and their counts."""
        return f"{shorten(self.column)} holds {listed(self.sales)}"


def listed(counts: Mapping[str, int], most: int = _VALUES_SHOWN) -> str:
    """Write values with their counts, the most common first."""
    ordered = sorted(counts.items(), key=lambda one: (-one[1], one[0]))
    words = {"": "blanks", A_DATE: "dates", ANY_VALUE: "other values"}
    shown = (f"{words.get(v) or shorten(v)} ({n:,})" for v, n in ordered[:most])
    return ", ".join(shown) + ", ..." * (len(ordered) > most)


def warnings_of(request: Request, stats: ReadStats, threshold: float = LIKELY) -> list[str]:
    """Return the warnings for one section. Columns that score below `threshold` get none."""
    lines = stats.describe_unreadable()
    chosen = stats.rows_read - stats.set_aside["not_in_only"] - stats.set_aside["skipped"]
    if (blank := stats.set_aside["missing_reseller"]) > max(2, _MANY_BLANKS * chosen):
        lines.append(
            f"{blank:,} rows ({blank / chosen:.0%}) have no reseller, and are set aside. If "
            f"another column names them, set {request.setting('columns.reseller')}."
        )
    if request.section in ("erased", *pair_rules(Does.RESTRICTS)) and stats.adjusted["empty_files"]:
        lines.append("a file is empty, without even a header. Check that its export succeeded.")
    if count := stats.refunds_without_product:
        lines.append(
            f"{counted(count, 'row has', 'rows have')} a negative amount and no product. If that "
            "is a refund, it can't be netted, so its purchase still counts."
        )
    worded = _worded_warnings(request, stats)
    lines += worded.values()
    if request.section == "purchases":
        found = [one for one in candidates(request, stats) if one.column not in worded]
        lines += _questions(request, found, threshold)
    lines = [f"{request.section}: {line}" if request.section else line for line in lines]
    if count := stats.set_aside["no_match"]:
        lines.append(
            f"{request.setting('join')} finds no match for {count:,} of the rows, which are set "
            f"aside. The first is in {stats.examples['no_match'][0]}."
        )
    return lines


def _columns(stats: ReadStats, grouped: bool = True) -> Iterator[tuple[str, _Values]]:
    """Yield each column's counts. Values that differ only in case go by their usual spelling."""
    for column, values in sorted(stats.values.items()):
        spellings, merged = dict[str, str](), defaultdict[str, Counter[str]](Counter)
        ordered = sorted(values, key=lambda value: (-values[value]["rows"], value))
        groups = group_values(pa.array(ordered, pa.string())).to_pylist() if grouped else ordered
        for value, group in zip(ordered, groups, strict=True):
            merged[spellings.setdefault(compared(group), group)].update(values[value])
        yield column, merged


def _sales(values: _Values) -> Counter[str]:
    return +Counter({value: counts["sales"] for value, counts in values.items()})


def _worded_warnings(request: Request, stats: ReadStats) -> dict[str, str]:
    """By column, warn of kept rows whose words are known to mean no sale, or another currency."""
    catalog, only, lines = request.section == "catalog", request.setting("only"), {}
    for column, values in _columns(stats, grouped=False):
        if column in request.source.only or request.section not in ("purchases", "catalog"):
            continue
        sales = _sales(values)
        bad = Counter({v: n for v, n in sales.items() if v and _is_bad(column, v, catalog)})
        if len(bad) < (2 if statuses.is_currency(column) else 1):
            continue
        # A brand may be "private" and a colour "blocked". In a status, the other values say yes.
        named = statuses.named_for_status(column) or statuses.is_mark(column, catalog)
        unknown = sum(n for value, n in sales.items() if value and flag_of(value) is None)
        if (
            catalog
            and not named
            and not statuses.is_currency(column)
            and unknown > sales.total() / 4
        ):
            continue
        if statuses.is_currency(column):
            harm = f"Amounts are taken as one currency. Convert them, or keep one with {only}."
        elif catalog:
            harm = f"Those products are listed. Set catalog.columns.available, or {only}."
        else:
            harm = f"Those rows count as purchases. {_answers(request)}"
        found = listed({compared(value): count for value, count in bad.items()})
        if statuses.is_mark(column, catalog):
            found = f"a date or a yes ({bad.total():,})"
        beside = f", beside {listed(sales - bad)}" if sales - bad else ""
        lines[column] = f"column {shorten(column)} holds {found}{beside}. {harm}"
    return lines


def _is_bad(column: str, value: str, catalog: bool) -> bool:
    if statuses.is_currency(column):
        return True
    if statuses.is_mark(column, catalog):
        return statuses.marks(value)
    if catalog:
        return statuses.withdraws(value)
    return statuses.meaning(column, value) in ("void", "browse")


def _answers(request: Request) -> str:
    only, skip, ignore = map(request.setting, ("only", "skip", "ignore"))
    return f"List the sales' values in {only} or the others in {skip}, or the column in {ignore}."


def candidates(request: Request, stats: ReadStats) -> list[Candidate]:
    """Return the unanswered columns that have a few values among the sales, the likeliest first."""
    found = []
    for column, values in _columns(stats):
        sales = _sales(values)
        answered = column in request.source.only or column in request.source.skip
        if answered or len(sales) < 2:
            continue
        usual = max(sorted(sales), key=sales.__getitem__)
        if sales[usual] == 1 or usual == ANY_VALUE or _is_understood(column, sales, usual):
            continue
        score = _prior(sales, values)
        gap, evidence = max(_evidence(column, values, v, usual) for v in sales if v != usual)
        if gap < _CLEAR_GAP or 2 * len(sales) > sales.total():
            gap, evidence = 0, ""
        if statuses.named_for_status(column) and (score >= POSSIBLE / 2 or gap):
            gap, evidence = gap + 0.5, evidence or "It is named like a status."
        split = sales[usual], values[usual]["checksum"]
        found.append(Candidate(column, sales, score + 2 * gap, evidence, split))
    return sorted(found, key=lambda one: (-one.score, -len(one.sales), one.column))


def _is_understood(column: str, sales: Counter[str], usual: str) -> bool:
    """Tell whether a column has a warning of its own, or only words that mean a sale."""
    if statuses.is_currency(column) or statuses.is_mark(column):
        return True
    return bool(usual) and all(statuses.meaning(column, v) == "sale" for v in sales if v)


def _prior(sales: Counter[str], values: _Values) -> float:
    """Score a column by its values alone: the more one of them dominates, the higher."""
    counts, share = sum(values.values(), Counter()), max(sales.values()) / sales.total()
    fixed = sum(
        counts[f"chance_changes:{role}"] >= max(10, 10 * counts[f"changes:{role}"])
        for role in ("reseller", "product")
    )
    # A fact of the reseller or of the product is rarely a status, and nor is an optional note or
    # amount. Rows that have both their own resellers and their own products are suspect after all.
    optional = len(sales) == 2 and "" in sales and any(map(_PLACEHOLDER.search, sales))
    if fixed == 1 or optional:
        return 0.55 * share
    if len(sales) > 2 and all(map(str.isdigit, sales)):
        return 0.75 * share
    # Orders may be spread evenly over a handful of stages.
    stages = len(sales) <= _MOST_STAGES and sales.total() >= 10 * len(sales)
    return max(share, POSSIBLE * stages)


def _evidence(column: str, values: _Values, value: str, usual: str) -> tuple[float, str]:
    """Return the widest gap between the signals of two values, less what chance explains."""
    mine, theirs, best = values[value], values[usual], (0.0, "")
    for signal in mine | theirs:
        kind, _, other = signal.partition(":")
        base = "priced" if kind == "other_price" else "sales"
        if kind not in _SIGNALS or other == column or not (mine[base] and theirs[base]):
            continue
        gap = mine[signal] / mine[base] - theirs[signal] / theirs[base]
        size = abs(gap) - 1 / math.sqrt(min(mine[base], theirs[base]))
        # Optional columns are often blank together.
        if kind == "blank" and (value if gap > 0 else usual) == "":
            size /= 3
        what = _SIGNALS[kind].format(more="more" if gap > 0 else "fewer", column=shorten(other))
        best = max(best, (size, f"Its {listed({value: mine['sales']})} go with {what}."))
    return best


def _questions(request: Request, found: list[Candidate], threshold: float) -> list[str]:
    """Ask about the first few. Columns that set the same rows apart share a question."""
    groups: dict[tuple[int, int], list[Candidate]] = {}
    for one in found:
        groups.setdefault(one.split, []).append(one)
    source, lines = request.source, list[str]()
    answered = len({*source.only, *source.skip, *source.ignore})
    for first, *others in (group for group in groups.values() if group[0].score >= threshold):
        room = _WITH_EVIDENCE - len(source.ignore) if first.evidence else 0
        overwhelming = first.score > _CERTAIN and not lines
        if overwhelming or len(lines) < max(room, _WITHOUT_EVIDENCE - answered):
            # Any of them may be the one that marks the rows, such as a document's type.
            alike = [f"For the same rows, {other.describe()}." for other in others[:10]]
            parts = [f"column {first.describe()}.", first.evidence, *alike]
            lines.append(" ".join(filter(None, parts)) + f" Are all sales? {_answers(request)}")
    return lines


def column_values(request: Request, stats: ReadStats) -> dict[str, list[str]]:
    """Return the values of the columns that choose rows or might, for the next run to compare."""
    kept = {}
    for column, values in _columns(stats):
        answered = column in request.source.only or column in request.source.skip
        sales, named = _sales(values), statuses.named_for_status(column)
        possible = sales and (named or _prior(sales, values) >= POSSIBLE)
        if ANY_VALUE not in values and (answered or possible):
            kept[column] = sorted(map(compared, values))
    return kept


def new_values(request: Request, stats: ReadStats, before: Mapping[str, list[str]]) -> list[str]:
    """Warn of the values that a column didn't have `before`, unless a setting names them."""
    source, now, lines = request.source, dict(_columns(stats)), []
    for column, old in before.items():
        known = {*old, *map(compared, source.only.get(column, []) + source.skip.get(column, []))}
        values = now.get(column, {})
        seen = {value for value in values if known & {compared(value), compared(pattern_of(value))}}
        if new := {value: values[value]["rows"] for value in values if value not in seen}:
            kept = column not in source.only
            lines.append(
                f"{request.section}: column {shorten(column)} holds {listed(new)}, new since the "
                f"previous run. Those rows are {'kept' if kept else 'left out'}. If that is wrong, "
                f"add the value to {request.setting('skip' if kept else 'only')}."
            )
    return lines
