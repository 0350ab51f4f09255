"""Check the rules of each single list, and each reseller's arm."""

from collections import Counter

import numpy as np
import pyarrow.compute as pc

from fairalloc.runs.audit.chunks import Chunk
from fairalloc.runs.audit.findings import Findings, numbers
from fairalloc.runs.audit.shortfalls import ShortfallChecker, lost_to_stock
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.tables import flatten, list_owners
from fairalloc.settings.rules import Does, pair_rules


class RuleChecker:
    """Checks each chunk, and at the end the manifest's counts of whom the rules touch.

    Those counts leave out the arms without lists.
    """

    def __init__(self, run: Run, rules: StoredRules, findings: Findings) -> None:
        self._facts, self._rules, self._findings = run.facts, rules, findings
        self._experiment = run.facts.assignment
        self._shortfalls = ShortfallChecker(run, rules, findings)
        self._counts: Counter[str] = Counter()

    def check(self, chunk: Chunk) -> None:
        """Check some resellers' lists."""
        if self._experiment:
            self._check_arms(chunk)
        self._check_lengths(chunk)
        if not self._facts.has_rules:
            return
        self._counts["idle_resellers"] += int((~chunk.active & ~chunk.in_holdout).sum())
        self._check_open(chunk)
        self._shortfalls.check(chunk)
        for name in pair_rules():
            owners, _ = self._rules.pairs(chunk.model, name)
            if len(owners) or f"{name}_pairs" in self._facts.rules.stated:
                self._counts[f"{name}_pairs"] += int((~chunk.in_holdout[owners]).sum())
        self._check_held(chunk, "pinned", Does.PINS)
        if "kept" in self._rules.columns:
            self._check_kept(chunk)
        self._check_caps(chunk)
        if "sold" in chunk.model.column_names:
            self._check_repeats(chunk)
        late = pc.greater(chunk.entries["since"], self._facts.date).fill_null(True).to_numpy()
        self._flag_entries("Entries listed since a day after the run's date", late, chunk)

    def finish(self) -> None:
        """Check the manifest's counts."""
        if not self._facts.has_rules:
            return
        self._shortfalls.finish()
        self._findings.compare("The manifest", self._facts.rules.stated, self._counts)
        if self._counts["idle_resellers"] and not self._facts.settings.rules.active_days:
            self._findings.add("Some resellers are idle, but rules.active_days is not set.")

    def _flag_entries(self, fault: str, wrong: np.ndarray, chunk: Chunk) -> None:
        self._findings.flag(fault, wrong, chunk.entries["reseller_id"])

    def _flag_owners(self, fault: str, owners: np.ndarray, chunk: Chunk) -> None:
        ids = chunk.resellers["reseller_id"].take(owners)
        self._findings.flag(fault, np.ones(len(owners), bool), ids)

    def _check_arms(self, chunk: Chunk) -> None:
        assert self._experiment is not None
        ids, flag = chunk.resellers["reseller_id"], self._findings.flag
        if unknown := set(chunk.arms) - self._experiment.shares.keys():
            raise DamagedError(f"resellers has the arm {unknown.pop()!r}, unlike the experiment.")
        due = np.array([self._experiment.arm_of(name) for name in ids.to_pylist()], object)
        flag("Resellers in another arm than their id gives", chunk.arms != due, ids)
        listed = chunk.in_holdout & (numbers(chunk.resellers, "products") > 0)
        flag("Resellers with a list in an arm without lists", listed, ids)

    def _check_lengths(self, chunk: Chunk) -> None:
        ids, lengths = chunk.resellers["reseller_id"], numbers(chunk.resellers, "products")
        least, most = self._rules.lengths(chunk.model, chunk.arms)
        short = lengths < least
        self._counts["short_lists"] += int(short.sum())
        if self._facts.has_rules and short.any():
            short[short] = self._could_grow(chunk, np.flatnonzero(short))
        for words, wrong, limits in [
            ("shorter than min_products", short, least),
            ("longer than max_products", lengths > most, most),
        ]:
            for limit in np.unique(limits[wrong]):
                self._findings.flag(f"Lists {words} = {limit}", wrong & (limits == limit), ids)

    def _could_grow(self, chunk: Chunk, rows: np.ndarray) -> list[bool]:
        """Tell for some resellers whether the rules would let a further product onto the list.

        A list that is stored as shortened by stock is excused the products that can run out.
        """
        starts, ends = (np.searchsorted(chunk.owner, rows, side) for side in ("left", "right"))
        rules = self._rules.for_resellers(chunk.model.take(rows), chunk.arms[rows])
        found, lost = [], lost_to_stock(chunk)
        for row, own, start, end in zip(rows, rules, starts, ends, strict=True):
            fits = own.open & self._rules.fitting(chunk.product[start:end])
            if lost[row] > 0:
                fits &= ~self._shortfalls.limited(chunk.arms[row])
            found.append(bool(fits.any()))
        return found

    def _check_open(self, chunk: Chunk) -> None:
        rules = self._rules
        for column, keys in enumerate(rules.keys(chunk.model)):
            closed = ~rules.offered(column, keys[chunk.owner], chunk.product)
            self._flag_entries(f"Entries not sold in their {rules.match[column]}", closed, chunk)
        for rule in rules.closing:
            closed = rules.closes(rule, chunk.model, chunk.owner, chunk.product)
            word = rule.name if rule.does is Does.CLOSES else f"not {rule.name}"
            self._flag_entries(f"Entries that are {word}", closed, chunk)

    def _check_held(self, chunk: Chunk, name: str, does: Does) -> np.ndarray:
        """Check that the pairs of such rules are listed, and marked in a column. Return them."""
        count = self._rules.products
        found = (self._rules.pairs(chunk.model, one) for one in pair_rules(does))
        pairs = np.unique(np.concatenate([owner * count + product for owner, product in found]))
        listed = np.append(chunk.pairs, -1)[np.searchsorted(chunk.pairs, pairs)] == pairs
        # A holdout's pins are stored with its rules, though it has no list to hold them.
        missing = pairs[~listed & ~chunk.in_holdout[pairs // count]] // count
        self._flag_owners(f"{name.capitalize()} products that are not listed", missing, chunk)
        marked = chunk.entries[name].fill_null(True).to_numpy()
        wrong = np.setxor1d(chunk.owner[marked] * count + chunk.product[marked], pairs[listed])
        self._flag_owners(f"Entries whose column {name} is wrong", wrong // count, chunk)
        return pairs

    def _check_kept(self, chunk: Chunk) -> None:
        ids = chunk.resellers["reseller_id"]
        pairs = self._check_held(chunk, "kept", Does.KEEPS)
        kept = np.bincount(pairs // self._rules.products, None, len(ids))
        for arm, most in self._rules.keep_best.items():
            over = (chunk.arms == arm) & (kept > most)
            self._findings.flag(f"Lists that keep more than keep_best = {most}", over, ids)

    def _check_repeats(self, chunk: Chunk) -> None:
        count, ids = self._rules.products, chunk.resellers["reseller_id"]
        owner, product = list_owners(chunk.model["sold"]), flatten(chunk.model["sold"], np.int64)
        sold, entries = np.append(owner * count + product, -1), chunk.owner * count + chunk.product
        repeat = sold[np.searchsorted(sold[:-1], entries)] == entries
        self._flag_entries(
            "Entries whose column repeat is wrong",
            repeat != numbers(chunk.entries, "repeat"),
            chunk,
        )
        repeats = np.bincount(chunk.owner, repeat, len(ids))
        pins = np.bincount(chunk.owner, repeat * numbers(chunk.entries, "pinned"), len(ids))
        for arm in self._facts.arms_with_lists:
            if (most := self._facts.settings_of(arm).rules.max_repeats) is not None:
                over = (chunk.arms == arm) & (repeats > np.maximum(most, pins))
                self._findings.flag(f"Lists with more than max_repeats = {most} repeats", over, ids)

    def _check_caps(self, chunk: Chunk) -> None:
        count = self._rules.products
        for at, (name, limit, codes) in enumerate(self._rules.caps):
            group = codes[chunk.product]
            cells = np.sort((chunk.owner * count + group)[group >= 0])
            over = np.unique(cells[limit:][cells[limit:] == cells[:-limit]] // count)
            by_category = at == 0 and self._facts.settings.rules.max_per_category
            setting = "max_per_category" if by_category else f"max_per.{name}"
            self._flag_owners(f"Lists with more than {setting} = {limit} alike", over, chunk)
