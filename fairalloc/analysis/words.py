"""Figures and users' text as people read them, in the terminal and in the report."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from fairalloc.runs.facts import Facts
from fairalloc.runs.shortfalls import Shortfall
from fairalloc.settings.experiment import CONTROL
from fairalloc.settings.rules import PAIR_INPUTS
from fairalloc.text import counted

if TYPE_CHECKING:
    import pandas as pd


class Money(str):
    """An amount that is written out, and that a table still aligns as a figure."""


class Section(NamedTuple):
    """Part of a page or of a command's output. The `table` has its columns by their headings."""

    title: str
    sentences: list[str]
    table: Mapping[str, Sequence[Any]]


def number(value: Any) -> str:
    """Write a figure with about four significant digits, and nothing for a missing one."""
    if value is None or value != value:
        return ""
    if isinstance(value, int) or abs(value) >= 1000:
        return f"{value:,.0f}"
    return f"{value:.4g}"


def amount(value: float) -> str:
    """Write money as a shop would: to the cent, or whole if it is large."""
    places = 0 if abs(value) >= 1000 else 2
    return Money("<0.01" if 0 < value < 0.005 else f"{value:z,.{places}f}".replace("-", "−"))


def signed(value: float) -> str:
    """Write a gain or a loss of money."""
    return Money("+" * bool(value >= 0.005) + amount(round(value, 2)))


def percent(share: float | None) -> str:
    """Write a share, and nothing for a missing one."""
    if share is None or share != share:
        return ""
    return "<0.1%" if 0 < share < 0.0005 else f"{share:.1%}"


def change(value: float, before: float) -> str:
    """Write by what share `value` differs from `before`, and nothing if that is 0."""
    return f"{value / before - 1:+z.1%}".replace("-", "−") if before else ""


def proven_share(value: float, bound: float) -> float | None:
    """Return value ÷ bound, rounded down so that the claim stays true. None if nobody earns."""
    return math.floor(1000 * min(1, value / bound)) / 1000 if value > 0 and bound > 0 else None


def describe_welfare(metrics: Mapping[str, Any], algorithm: str, weights: str = "") -> list[str]:
    """Give the welfare, whom it leaves out, and how near the best possible the lists provably are.

    With `weights`, the proof is of the score. Lists that break a bound have no proof.
    """
    if not metrics["nash_welfare"]:
        return ["No list is worth anything, so there is no Nash welfare to give."]
    share = proven_share(metrics["score"], metrics["score_bound"])
    proof = f", at least {percent(share)} of the best possible" * (not metrics["violations"])
    line = f"Nash welfare ({algorithm}): {number(metrics['nash_welfare'])}"
    lines = [f"{line}{'' if weights else proof}."]
    if others := int(metrics["zero_utility_resellers"]):
        lines[0] += (
            f" That leaves out {counted(others, 'reseller')} with no list or a worthless one."
        )
    if weights:
        lines.append(f"Score ({weights}): {number(metrics['score'])}{proof}.")
    return lines


def describe_bounds(bounds: Mapping[str, Any]) -> str:
    """Put the manifest's ``bounds`` into words."""
    lengths = " to ".join(map(str, sorted({bounds["min_products"], bounds["max_products"]})))
    lowest = bounds["min_resellers"]
    highest = bounds.get("highest_default_floor") or lowest
    floor = f"{lowest:,} to " * (lowest < highest) + counted(highest, "reseller")
    words = f"lists of {lengths}, a default floor of {floor}"
    ceiling = bounds["max_resellers"]
    return f"{words} a product" + ("" if ceiling is None else f" and a ceiling of {ceiling:,}")


def bounds_kept(facts: Facts) -> str:
    """Claim that the bounds are kept, as far as they are."""
    return "Every bound is kept" + ", but for what gave way to stock" * bool(facts.shortfalls)


def describe_objective(facts: Facts) -> str:
    """Name what the score counts beside Nash welfare, or give ``""``."""
    weights, named = dict(facts.settings.objective), ["with lift"] * bool(facts.lift)
    if any(dict(facts.settings_of(arm).objective) != weights for arm in facts.arms_with_lists):
        return ", ".join(["each arm's own weights", *named])
    return ", ".join([f"{name} {weight:g}" for name, weight in weights.items() if weight] + named)


def differences(facts: Facts, arm: str) -> str:
    """Say how an arm's settings differ from the control's."""
    if not facts.arms[arm].lists:
        return "no lists"
    control = facts.arms[CONTROL].stored_settings
    changed = [
        f"{section}.{key} = {value:g}" if type(value) is float else f"{section}.{key} = {value}"
        for section, values in facts.arms[arm].stored_settings.items()
        for key, value in values.items()
        if value is not None and value != control[section].get(key)
    ]
    return printable(", ".join(changed), 400)


def describe_shortfall(one: Shortfall) -> str:
    """Say what was kept of a promise that gave way to stock, without a full stop."""
    cause = "sold out" if one.cause == "sold_out" else "short of stock"
    name, part = repr(printable(one.id or "")), f"{one.given:,} of"
    said = {
        "pinned": f"product {name} is {cause}, and keeps {part} its {counted(one.asked, 'pin')}",
        "min_resellers": f"product {name} is {cause}, and is on {part} the "
        f"{counted(one.asked, 'list')} of its floor",
        "min_entries": f"supplier {name} has products that are {cause}, and gets {part} the "
        f"{counted(one.asked, 'entry', 'entries')} of its contract",
        "min_products": f"{counted(one.resellers, 'list is', 'lists are')} below min_products, "
        f"with {part} {counted(one.asked, 'entry', 'entries')}, as the other products that the "
        f"rules allow are {cause}",
    }[one.promise]
    if names := ", ".join(repr(printable(example)) for example in one.examples):
        more = one.resellers - len(one.examples)
        said += (
            f" (reseller{'s' * (one.resellers > 1)} {names}{f' and {more:,} more' * (more > 0)})"
        )
    return said if one.arm is None else f"in the arm {one.arm}, {said}"


def rules_kept(facts: Facts) -> dict[str, str]:
    """Put each rule in force into words, under the name of its setting."""
    settings, rules, counts, said = facts.settings, facts.settings.rules, facts.rules, {}
    if columns := " and ".join(map(printable, rules.match)):
        said["rules.match"] = f"listed only where sold, by {columns}"
    for name in PAIR_INPUTS:
        if getattr(settings, name) is not None:
            said[f"[{name}]"] = counted(counts.pairs(name), f"{name} pair")
    if cap := rules.max_per_category:
        said["rules.max_per_category"] = f"at most {cap:,} of a category on a list"
    if caps := rules.max_per:
        each = " and ".join(f"{cap:,} of a {printable(name)}" for name, cap in caps.items())
        said["rules.max_per"] = f"at most {each} on a list"
    if best := rules.keep_best:
        said["rules.keep_best"] = f"each list keeps its reseller's best {best:,}"
        if dropped := counts.kept_dropped:
            said["rules.keep_best"] += f", but for {dropped:,} that a ceiling or stock forbids"
    if (most := rules.max_repeats) is not None:
        said["rules.max_repeats"] = f"at most {counted(most, 'repeat')} on a list"
    if (part := settings.lift.withhold) and facts.lift and facts.lift.test_start:
        withheld = counted(counts.pairs("withheld"), "pair")
        said["lift.withhold"] = f"{withheld} withheld this week, {100 * part:g}% of the wanted"
    roster = settings.resellers and settings.resellers.columns
    if roster and (roster.min_products or roster.max_products):
        said["resellers.columns"] = "the roster's own list lengths"
    if share := settings.allocation.max_supplier_share:
        said["allocation.max_supplier_share"] = f"at most {100 * share:g}% of entries a supplier"
    if days := rules.active_days:
        idle = counted(counts.idle_resellers, "reseller")
        said["rules.active_days"] = f"{idle} idle for {counted(days, 'day')}"
    if days := rules.sold_within_days:
        adjusted = (one.get("adjusted", {}) for one in facts.inputs.values())
        gone = counted(sum(one.get("products_withdrawn", 0) for one in adjusted), "product")
        said["rules.sold_within_days"] = f"{gone} withdrawn, unsold for {counted(days, 'day')}"
    return said


def rows_set_aside(inputs: Mapping[str, Any]) -> list[str]:
    """Return a line for each input: the rows used, why others were not, and what was adjusted."""
    lines = []
    for name, counts in inputs.items():
        line = f"{name}: {counts['rows_used']:,} of {counted(counts['rows_read'], 'row')} used"
        for kind in "set_aside", "adjusted":
            if reasons := [_reason(n, why) for why, n in counts.get(kind, {}).items() if n]:
                line += f"; {kind}: {', '.join(reasons)}".replace("_", " ")
        lines.append(line + ".")
    return lines


def _reason(count: int, key: str) -> str:
    """Write a count of the manifest's, some of whose keys start with a plural noun."""
    singular = re.sub(r"^(product|reseller|supplier|row|pair|id|line|unit)s(?=_)", r"\1", key)
    return counted(count, singular, key)


def not_served(date: str, current_run_id: str) -> str:
    """Say that a run is older than the current one."""
    return (
        f"The run for {date} will NOT be served: latest.json stays on the newer run "
        f"{current_run_id}. If that run's date is wrong, withdraw it with `fairalloc rollback`."
    )


def printable(text: str, width: int = 48) -> str:
    """Shorten a user's text, and escape whatever a terminal would obey."""
    shown = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text[: width + 1])
    return shown if len(shown) <= width else shown[: width - 3] + "..."


def frame_table(frame: "pd.DataFrame", *columns: str) -> str:
    """Align some columns of `frame` for the terminal."""
    shown = frame.astype({"since": str}) if "since" in columns else frame
    if "repeat" in columns:
        shown = shown.assign(repeat=shown["repeat"].map({True: "yes", False: "no"}))
    return text_table({name.removesuffix("_id"): shown[name].tolist() for name in columns})


def table_cells(
    columns: Mapping[str, Sequence[Any]], width: int
) -> list[tuple[str, bool, list[str]]]:
    """Return the heading of each column that isn't empty, whether it holds words, and its cells."""
    kept = []
    for heading, values in columns.items():
        cells = [printable(v, width) if isinstance(v, str) else number(v) for v in values]
        if any(cells):
            texts = (v for v in values if isinstance(v, str) and not isinstance(v, Money))
            kept.append((heading, any(v and not v.endswith("%") for v in texts), cells))
    return kept


def sections_text(sections: Iterable[Section]) -> str:
    """Lay out `sections` for the terminal."""
    blocks = ([one.title, *one.sentences, text_table(one.table)] for one in sections)
    return "\n\n".join("\n".join(filter(None, lines)) for lines in blocks)


def text_table(columns: Mapping[str, Sequence[Any]]) -> str:
    """Align columns for the terminal: text to the left, figures to the right. Drop empty ones."""
    from rich.console import Console
    from rich.table import Column, Table

    kept = table_cells(columns, 64)
    headings = (Column(name, justify="left" if worded else "right") for name, worded, _ in kept)
    table = Table(*headings, box=None, pad_edge=False)
    for row in zip(*(cells for _, _, cells in kept), strict=True):
        table.add_row(*row)
    # Wide and without markup, so that no id is wrapped, cut or obeyed.
    lines = Console(width=10_000, markup=False, emoji=False).render_lines(table, pad=False)
    return "\n".join("".join(part.text for part in line).rstrip() for line in lines)
