"""Check that only stock made a promise give way, and that the manifest owns up to each."""

from collections import Counter

import numpy as np
import pyarrow as pa

from fairalloc.runs.audit.chunks import Chunk
from fairalloc.runs.audit.findings import Findings, numbers
from fairalloc.runs.audit.lists import expected_units
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.tables import flatten, list_owners, read_arm

# A pin's units come from scoring its reseller's whole row, so only some are recomputed.
_PINS_RECOMPUTED = 32
_ROUNDING = 1e-3


class ShortfallChecker:
    """Counts the pins and entries that the tables say were lost, to hold against ``shortfalls``."""

    def __init__(self, run: Run, rules: StoredRules, findings: Findings) -> None:
        self._run, self._rules, self._findings = run, rules, findings
        self._products = read_arm(run, "products", None)
        self._ids: list[str] = self._products["product_id"].to_pylist()
        self._stock = np.full(len(self._ids), np.nan)
        if "stock" in self._products.column_names:
            self._stock = numbers(self._products, "stock")
        self._pinned_units = np.zeros(len(self._ids))
        self._lost: Counter[tuple[str, str | None, str | None]] = Counter()
        self._dropped: list[tuple[str, int]] = []
        self._limited: dict[str | None, np.ndarray] = {}

    def limited(self, arm: str | None) -> np.ndarray:
        """Mark the products that other lists can use up: by their stock, or by a ceiling."""
        if arm not in self._limited:
            products = read_arm(self._run, "products", arm).to_pandas()
            limited = products["max_resellers"].notna() | ~np.isnan(self._stock)
            if self._run.has_table("suppliers"):
                suppliers = read_arm(self._run, "suppliers", arm).to_pandas()
                capped = suppliers["supplier_id"][suppliers["max_entries"].notna()]
                limited |= products["supplier"].isin(capped)
            self._limited[arm] = limited.to_numpy()
        return self._limited[arm]

    def check(self, chunk: Chunk) -> None:
        """Check and count some resellers' losses."""
        sold_out, owners = self._rules.sold_out[chunk.product], chunk.entries["reseller_id"]
        self._findings.flag("Entries of a product that is sold out", sold_out, owners)
        lost = lost_to_stock(chunk)
        for arm in set(chunk.arms[lost > 0]):
            self._lost["min_products", None, arm] += int(lost[chunk.arms == arm].sum())
        if "dropped_pins" not in chunk.model.column_names:
            return
        units = expected_units(chunk.entries) * numbers(chunk.entries, "pinned")
        self._pinned_units += np.bincount(chunk.product, units, len(self._ids))
        pins = chunk.model["dropped_pins"]
        for row, product in zip(list_owners(pins), flatten(pins, np.int64), strict=True):
            if not chunk.in_holdout[row]:
                self._lost["pinned", self._ids[product], chunk.arms[row]] += 1
                if self._stock[product] != 0 and len(self._dropped) < _PINS_RECOMPUTED:
                    self._dropped.append((chunk.model["reseller_id"][row].as_py(), product))

    def finish(self) -> None:
        """Hold the manifest's ``shortfalls`` against the tables and the stock."""
        stated, add = Counter[tuple[str, str | None, str | None]](), self._findings.add
        stock = dict(zip(self._ids, self._stock, strict=True))
        floors = {}
        for one in self._run.facts.shortfalls:
            # Any product's stock can crowd out a floor, but only its own can cost it a pin.
            blamed = stock[one.id or ""] if one.promise == "pinned" else self._stock
            if np.isnan(blamed).all():
                add(f"The manifest blames stock for {one.promise} of {one.id!r}, but has none.")
            if one.promise in ("pinned", "min_products"):
                stated[one.promise, one.id, one.arm] += one.asked - one.given
                continue
            if (key := (one.promise, one.arm)) not in floors:
                floors[key] = self._places(*key)
            if floors[key][one.id] < one.given:
                add(f"{one.id!r} has fewer places than the {one.given} left of its {one.promise}.")
        for promise, name, arm in sorted(stated.keys() | self._lost.keys(), key=str):
            said, found = stated[promise, name, arm], self._lost[promise, name, arm]
            if said != found:
                self._findings.within(arm and f"In the arm {arm}").add(
                    f"The manifest has a shortfall of {said} in {promise}"
                    f"{f' of {name!r}' * bool(name)}, where {found} is due."
                )
        self._check_dropped()

    def _places(self, promise: str, arm: str | None) -> dict[str | None, int]:
        side, places = ("supplier", "entries")
        if promise == "min_resellers":
            side, places = "product", "active_resellers"
        table = read_arm(self._run, f"{side}s", arm)
        return dict(zip(table[f"{side}_id"].to_pylist(), table[places].to_pylist(), strict=True))

    def _check_dropped(self) -> None:
        if not self._dropped:
            return
        names, products = map(list, zip(*self._dropped, strict=True))
        units = (self._run.expertise(names) * self._run.units(names).to_numpy()).to_numpy()
        needed = units[np.arange(len(names)), products] + self._pinned_units[products]
        fits = ~(needed >= self._stock[products] * (1 - _ROUNDING))
        fault = "Sampled pins that gave way though their stock had room"
        self._findings.flag(fault, fits, pa.chunked_array([names]))


def lost_to_stock(chunk: Chunk) -> np.ndarray:
    """Return by how many entries stock has shortened each list. Earlier releases let it none."""
    if "lost_to_stock" not in chunk.resellers.column_names:
        return np.zeros(len(chunk.resellers))
    return numbers(chunk.resellers, "lost_to_stock")
