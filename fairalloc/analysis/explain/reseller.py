"""Explain one reseller's list, and what it lacks."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fairalloc.analysis.explain import reasons
from fairalloc.analysis.lift import lift_of_pairs
from fairalloc.analysis.market import market_of
from fairalloc.analysis.words import differences, frame_table, number, percent, printable
from fairalloc.runs.earlier import open_base
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.text import counted


@dataclass(frozen=True, eq=False)
class ExplainedList:
    """One reseller's `entries`, and all `others` of the products, best first. Both have a ``why``.

    Attributes
    ----------
    lengths, usual_lengths
        The fewest and the most products that its list may hold, and the same by the settings.
    lost_to_stock, dropped_pins
        What gave way to stock: how many entries of its minimum, and which pinned products.
    """

    reseller_id: str
    cluster_id: int
    arm: str | None
    active: bool
    utility: float
    top_utility: float
    lengths: tuple[int, int]
    usual_lengths: tuple[int, int]
    lost_to_stock: int
    dropped_pins: list[str]
    entries: pd.DataFrame
    others: pd.DataFrame

    @property
    def left_out(self) -> pd.DataFrame:
        """The favourites that are not on the list."""
        return self.others[self.others["favourite"]]

    @property
    def ruled_out(self) -> pd.DataFrame:
        """The products that would be favourites but for the rules."""
        return self.others[self.others["ruled_out"]]


def explain_list(run: Run, name: str) -> ExplainedList:
    """Read a known reseller's list, and infer the reasons."""
    [row] = run.read("resellers", resellers=[name]).to_pylist()
    arm, active, rules = row.get("arm"), row.get("active", True), StoredRules(run)
    market, model = market_of(run, arm), run.read("model/resellers", resellers=[name])
    [own] = rules.for_resellers(model, None if arm is None else [arm])

    entries = run.read("allocations", resellers=[name]).to_pandas().set_index("product_id")
    pairs = run.products.set_index("product_id")[["name"]].assign(
        expertise=run.expertise([name]).iloc[0],
        units=run.units([name]).iloc[0],
        utility=run.utility([name]).iloc[0],
    )
    pairs = pairs.join(lift_of_pairs(run, model, arm))
    marks = entries.filter(["favourite", "pinned", "kept"]).assign(listed=True)
    if market.min_gain:
        marks["steady"] = entries["since"].astype(str) < str(run.facts.date)
    flags = ["listed", "favourite", "pinned", "kept", "steady"]
    marks = marks.reindex(pairs.index, columns=flags, fill_value=False).astype(bool)
    marks["dropped_pin"] = rules.mask(rules.pairs(model, "dropped_pins")[1])
    marks["placed_for"] = entries["campaign"][entries["placed"]] if "placed" in entries else None
    found = reasons.Reasons(pairs.join(marks), market, rules, own, active)
    pairs = pairs.assign(why=found.why, favourite=found.favourite, ruled_out=found.ruled_out)
    others = pairs.drop(entries.index)
    others = others.iloc[np.argsort(-others["utility"] * others["lift"], kind="stable")]
    lengths = own.min_products, own.max_products
    usual = market.bounds.min_products, market.bounds.max_products
    if len(rules.caps) > 1 and lengths[0] < usual[0] and lengths[1] == usual[1]:
        lengths = usual  # Under several caps, a short list's length is stored as its minimum.
    return ExplainedList(
        name,
        row["cluster_id"],
        arm,
        active,
        row["utility"],
        row["top_utility"],
        lengths,
        usual,
        row.get("lost_to_stock", 0),
        pairs.index[marks["dropped_pin"]].tolist(),
        entries.join(pairs[["name", "weeks_ignored", "why"]]).reset_index(),
        others.reset_index(),
    )


def pair_columns(run: Run) -> tuple[str, ...]:
    """Return the figures of a pair that are worth showing."""
    return (
        "expertise",
        *["units"] * run.model.counts_units,
        "utility",
        *["lift"] * run.model.has_lift,
    )


def describe_pair(run: Run, name: str, product: str) -> Iterator[str]:
    """Yield paragraphs on why one product is on a reseller's list, or is not."""
    explained = explain_list(run, name)
    listed = product in set(explained.entries["product_id"])
    frame = explained.entries if listed else explained.others
    yield (
        f"Product {printable(product)} is {'on' if listed else 'not on'} the list of reseller "
        f"{printable(name)}."
    )
    yield from _arm(run, explained.arm)
    columns: tuple[str, ...] = "rank", "product_id", "name", *pair_columns(run), "since"
    columns += (*["weeks_ignored"] * run.model.has_lift, "why")
    yield frame_table(frame[frame["product_id"] == product], *(c for c in columns if c in frame))


def describe_reseller(run: Run, name: str) -> Iterator[str]:
    """Yield paragraphs on a reseller's list."""
    explained = explain_list(run, name)
    if not explained.lengths[1]:
        yield f"Reseller {printable(name)} gets no list."
        yield from _arm(run, explained.arm)
        if explained.arm not in run.facts.holdouts:
            yield "The roster gives it a list length of 0."
        return
    yield _headline(run, explained)
    yield from _arm(run, explained.arm)
    yield from _circumstances(run, explained)
    base, columns = run.facts.base, ("product_id", "name", *pair_columns(run))
    if not explained.entries.empty:
        more = ["repeat"] * ("repeat" in explained.entries) + ["since"] * bool(base)
        yield frame_table(explained.entries, "rank", *columns, *more, "why")
    if explained.left_out.empty:
        yield "No favourite was left out."
    else:
        yield f"Favourites left out:\n{frame_table(explained.left_out, *columns, 'why')}"
    if not explained.ruled_out.empty:
        rules = "the rules" + ", or resting" * run.model.has_lift
        yield f"Kept off by {rules}:\n{frame_table(explained.ruled_out, *columns, 'why')}"
    if base:
        yield _changes(run, base.run_id, explained)
    worth = "the expected units times " * run.model.counts_units + "the product's revenue"
    lift = "Products are chosen by utility times lift, which is what listing such a pair adds.\n"
    yield (
        f"Expertise is the chance of a sale, and utility is that times {worth}.\n"
        f"{lift * run.model.has_lift}"
        "Favourites are its top list: its best products, with no floor, ceiling, stock or weight."
    )


def _headline(run: Run, explained: ExplainedList) -> str:
    utility, top = explained.utility, explained.top_utility
    peers = np.zeros(0)
    for batch in run.batches("resellers", ["cluster_id", "products", "utility"]):
        cluster, length, worth = map(np.asarray, batch.columns)
        peers = np.append(peers, worth[(cluster == explained.cluster_id) & (length > 0)])
    line = f"Reseller {printable(explained.reseller_id)} has "
    line += f"{counted(len(explained.entries), 'product')} worth {number(utility)}"
    if top:
        line += f": {percent(utility / top)} of the {number(top)} that its favourites are worth"
    if explained.entries.empty:
        return f"{line}."
    return (
        f"{line}.\nThat is place {(peers > utility).sum() + 1:,} of {len(peers):,} in cluster "
        f"{explained.cluster_id}, whose median is {number(np.median(peers))}."
    )


def _arm(run: Run, arm: str | None) -> Iterator[str]:
    if arm is not None and (experiment := run.facts.experiment):
        own = differences(run.facts, arm)
        yield (
            f"The reseller is in the arm {printable(arm)} of the experiment "
            f"{printable(experiment.name)}{f', with {own}' * bool(own)}."
        )


def _circumstances(run: Run, explained: ExplainedList) -> Iterator[str]:
    if not explained.active:
        days = counted(run.facts.settings.rules.active_days or 0, "day")
        yield (
            f"It is idle, with no event in the last {days} (rules.active_days).\n"
            "So its list counts for no floor or ceiling, and gives way to none."
        )
    if explained.lengths != explained.usual_lengths:
        own = " to ".join(f"{length:,}" for length in sorted(set(explained.lengths)))
        yield f"The roster gives it its own list length of {own}."
    if pins := ", ".join(map(printable, explained.dropped_pins)):
        yield f"These pins gave way, as their products are sold out or short of stock: {pins}."
    if lost := explained.lost_to_stock:
        yield f"Its list is {lost:,} short, as too little that the rules allow it is in stock."
    elif len(explained.entries) < (least := explained.lengths[0]):
        yield f"Its list is short of {least:,}, as the rules allow it nothing more."


def _changes(run: Run, base_id: str, explained: ExplainedList) -> str:
    base, entries = open_base(run), explained.entries
    moves = [entries[entries["since"].astype(str) == str(run.facts.date)].assign(change="came")]
    if base is not None:
        if not len(base.read("resellers", ["reseller_id"], [explained.reseller_id])):
            return f"It is new since the base, run {base_id}."
        moves.append(gone_since(base, explained).assign(change="went"))
    lines = [f"Since the base, run {base_id}:"]
    if moves := [one for one in moves if not one.empty]:
        lines.append(frame_table(pd.concat(moves), "change", "product_id", "name", "why"))
    else:
        lines.append("Nothing came." if base is None else "Nothing came or went.")
    if base is None:
        lines.append("What went is unknown, as the base is not beside this run, or not whole.")
    return "\n".join(lines)


def gone_since(base: Run, explained: ExplainedList) -> pd.DataFrame:
    """Return the products that the reseller had in `base` and has no more, each with a ``why``."""
    before = base.read("allocations", ["product_id"], [explained.reseller_id]).to_pandas()
    gone = before[~before["product_id"].isin(explained.entries["product_id"])]
    gone = gone.merge(base.products[["product_id", "name"]], "left")
    gone = gone.merge(explained.others[["product_id", "why"]], "left")
    return gone.fillna({"why": reasons.WITHDRAWN})
