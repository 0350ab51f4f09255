"""Check what a run promised: the bounds, the rules and the turns."""

import datetime
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.runs.audit.findings import Findings, numbers
from fairalloc.runs.audit.pieces import Piece
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run

_SLACK = 1e-6


class Promises:
    """Checks each piece, and at the end each product.

    Attributes
    ----------
    columns
        What it needs of each table. A manifest without ``rules`` is of a release that had none.
    """

    def __init__(self, run: Run, products: pa.Table, findings: Findings) -> None:
        self._manifest, self._products, self._findings = run.manifest, products, findings
        self._rules, self._ruled = StoredRules(run), "rules" in run.manifest
        self._exposure = np.zeros(len(products), np.int64)
        self._counts: Counter[str] = Counter()
        self.columns = {
            "allocations": ["pinned", "since"] * self._ruled,
            "resellers": ["active"] * self._ruled,
            "model/resellers": self._rules.columns,
        }

    def check(self, piece: Piece) -> None:
        """Check some resellers' lists."""
        counted = piece.product[piece.active[piece.owner]]
        self._exposure += np.bincount(counted, minlength=len(self._products))
        self._counts["idle_resellers"] += int((~piece.active).sum())
        self._check_lengths(piece)
        if self._ruled:
            self._check_match(piece)
            self._check_pairs(piece)
            self._check_cap(piece)
            date = datetime.date.fromisoformat(self._manifest["date"])
            late = pc.greater(piece.entries["since"], date).fill_null(True).to_numpy()
            self._flag_entries("Entries listed since a day after the run's date", late, piece)

    def finish(self) -> None:
        """Check the products, and the manifest's counts."""
        products, exposure, flag = self._products, self._exposure, self._findings.flag
        ids = products["product_id"]
        floors, ceilings = numbers(products, "min_resellers"), numbers(products, "max_resellers")
        flag("Products in fewer lists than their min_resellers", exposure < floors, ids)
        flag("Products in more lists than their max_resellers", exposure > ceilings, ids)
        if not self._ruled:
            return
        wrong = numbers(products, "active_resellers") != exposure
        flag("Products whose count of active resellers is not the lists'", wrong, ids)
        self._findings.compare("The manifest", self._manifest["rules"], self._counts)
        settings = self._manifest["settings"]
        if self._counts["idle_resellers"] and not settings["rules"].get("active_days"):
            self._findings.said.append("Some resellers are idle, but rules.active_days is not set.")
        if settings.get("allocation", {}).get("carry_over"):
            self._check_turns()

    def _flag_entries(self, fault: str, wrong: np.ndarray, piece: Piece) -> None:
        self._findings.flag(fault, wrong, piece.entries["reseller_id"])

    def _check_lengths(self, piece: Piece) -> None:
        ids, bounds, flag = (
            piece.resellers["reseller_id"],
            self._manifest["bounds"],
            self._findings.flag,
        )
        lengths = numbers(piece.resellers, "products")
        least, most = bounds["min_products"], bounds["max_products"]
        short = lengths < least
        self._counts["short_lists"] += int(short.sum())
        if self._ruled and short.any():
            short[short] = lengths[short] < self._rules.longest(piece.model.filter(short))
        flag(f"Lists shorter than min_products = {least}", short, ids)
        if most is not None:
            flag(f"Lists longer than max_products = {most}", lengths > most, ids)

    def _check_match(self, piece: Piece) -> None:
        rules = self._rules
        for column, keys in enumerate(rules.keys(piece.model)):
            closed = ~rules.offered(column, keys[piece.owner], piece.product)
            self._flag_entries(f"Entries not sold in their {rules.match[column]}", closed, piece)

    def _check_pairs(self, piece: Piece) -> None:
        count, ids, flag = len(self._products), piece.resellers["reseller_id"], self._findings.flag

        def look_up(name: str) -> tuple[np.ndarray, np.ndarray]:
            owner, product = self._rules.pairs(piece.model, name)
            self._counts[f"{name}_pairs"] += len(owner)
            pairs = owner * count + product
            return pairs, np.append(piece.pairs, -1)[np.searchsorted(piece.pairs, pairs)] == pairs

        blocks, listed = look_up("blocked")
        flag("Entries that are blocked", listed, ids.take(blocks // count))
        pins, listed = look_up("pinned")
        flag("Pinned products that are not listed", ~listed, ids.take(pins // count))
        marked = piece.entries["pinned"].fill_null(True).to_numpy()
        wrong = np.setxor1d(piece.owner[marked] * count + piece.product[marked], pins[listed])
        flag("Entries whose column pinned is wrong", wrong >= 0, ids.take(wrong // count))

    def _check_cap(self, piece: Piece) -> None:
        if not (cap := self._rules.cap):
            return
        ids, count = piece.resellers["reseller_id"], len(self._products)
        category = self._rules.categories[piece.product]
        cells = np.sort((piece.owner * count + category)[category >= 0])
        over = np.zeros(len(ids), bool)
        over[cells[cap:][cells[cap:] == cells[:-cap]] // count] = True
        self._findings.flag(f"Lists with more than max_per_category = {cap} alike", over, ids)

    def _check_turns(self) -> None:
        products, flag = self._products, self._findings.flag
        ids, owed = products["product_id"], numbers(products, "owed")
        due = numbers(products, "owed_before") + numbers(products, "unrounded_floor")
        unpaid = ~(self._exposure >= due - owed - _SLACK)
        flag("Products neither listed nor owed what they were due", unpaid, ids)
        flag("Products a whole turn ahead of their floors", owed <= -1, ids)
        overdue = {"overdue": int((owed > 1 + _SLACK).sum())}
        self._findings.compare("The manifest", self._manifest["turns"], overdue)
