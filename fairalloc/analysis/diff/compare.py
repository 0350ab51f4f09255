"""Compare two runs in one pass over their lists. The result is what ``diff`` writes as JSON."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.analysis.overview import platform_metrics
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run
from fairalloc.runs.streams import merge_by_reseller, read_chunks

#: The parts of a change in revenue. An entry belongs to the first that fits it.
PARTS = {
    "resellers_came": "Resellers who came, or got a list",
    "resellers_went": "Resellers who went, or lost their list",
    "forecasts": "New forecasts for entries that stayed",
    "products_came": "Products that came or were restocked",
    "products_went": "Products that went",
    "sold_out": "Products that sold out",
    "replaced": "Other entries that were replaced",
}
_JOINED, _LEFT, _STAYED, _CAME, _WENT, _SOLD_OUT, _REPLACED = range(len(PARTS))
_HEADLINES = {"revenue": "revenue", "welfare": "nash_welfare", "low_earners": "utility_p10"}
_GIVEN = {
    "products": ["min_resellers", "max_resellers", "revenue", "stock", "supplier"],
    "suppliers": ["min_entries", "max_entries"],
}
_STREAMS = {
    "resellers": ["reseller_id", "utility"],
    "allocations": ["reseller_id", "product_id", "utility"],
}


def compare_runs(old: Run, new: Run) -> dict[str, Any]:
    """Return the figures that ``docs/analysis.md`` describes."""

    def figures(run: Run) -> dict[str, Any]:
        facts, metrics = run.facts, platform_metrics(run)
        return {
            "run_id": facts.run_id,
            "date": str(facts.date),
            "horizon_days": facts.settings.expertise.horizon_days,
            "resellers": facts.totals.resellers,
            "products_listed": int((run.products["resellers"] > 0).sum()),
        } | {name: metrics.get(stored) for name, stored in _HEADLINES.items()}

    rows = ({name: one["rows_used"] for name, one in r.facts.inputs.items()} for r in (old, new))
    (before, set_before), (after, set_after) = _settings(old.facts), _settings(new.facts)
    settings = _differing(before, after)
    return {
        **_paired(figures(old), figures(new)),
        **_compare_lists(old, new),
        "suppliers": _by_id(old.suppliers, new.suppliers, "supplier_id", "entries"),
        "products": _by_id(old.products, new.products, "product_id", "resellers"),
        "settings": {key: settings[key] for key in settings if key in set_before | set_after},
        "inputs": _differing(*rows),
        "changed": {side: _count_changed(old, new, side) for side in _GIVEN},
    }


def _count_changed(old: Run, new: Run, side: str) -> dict[str, int]:
    """Count for each of the `_GIVEN` columns the rows of both runs in which it differs."""
    was, now = (getattr(run, side).set_index(f"{side[:-1]}_id") for run in (old, new))
    if "derived_floor" in was and "derived_floor" in now:  # such a floor is no input
        for table in was, now:
            table[_GIVEN[side][0]] = table[_GIVEN[side][0]].where(table["derived_floor"].isna(), 0)
    was, now = was.filter(_GIVEN[side]).align(now.filter(_GIVEN[side]), "inner")
    return dict(((was != now) & (was.notna() | now.notna())).sum().items())


def _paired(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: {"before": before.get(key), "after": after.get(key)} for key in {**before, **after}
    }


def _differing(before: Mapping[str, Any], after: Mapping[str, Any]) -> dict[str, Any]:
    return {
        key: one for key, one in _paired(before, after).items() if one["before"] != one["after"]
    }


def _settings(facts: Facts) -> tuple[dict[str, Any], set[str]]:
    """Return the settings by their dotted names, and the names of those that are no default."""
    experiment = {"experiment": facts.stored_settings.get("experiment")}
    whole, own = (
        facts.settings.model_dump(mode="json", exclude_defaults=short, warnings=False) | experiment
        for short in (False, True)
    )
    return pd.json_normalize(whole).to_dict("records")[0], set(pd.json_normalize(own))


def _by_id(old: pd.DataFrame, new: pd.DataFrame, key: str, entries: str) -> dict[str, Any]:
    """Pair each product's or supplier's entries and revenue, which are 0 where it is absent."""
    tables = old.set_index(key), new.set_index(key)
    found: dict[str, Any] = {name: {} for name in tables[0].index.union(tables[1].index)}
    for table, side in zip(tables, ("before", "after"), strict=True):
        for figure, column in ("entries", entries), ("revenue", "utility"):
            for name, value in table[column].reindex(found, fill_value=0).items():
                found[name].setdefault(figure, {})[side] = value
        for name, text in table.get("name", pd.Series()).dropna().items():
            found[name]["name"] = text
    return found


def _compare_lists(old: Run, new: Run) -> dict[str, Any]:
    products, causes = _causes(old, new)
    parts, counts, incomes = np.zeros(len(PARTS)), Counter[str](), []
    streams = (read_chunks(run, *one, None) for one in _STREAMS.items() for run in (old, new))
    for chunks in merge_by_reseller(*streams):
        ids = pc.unique(pa.concat_tables(chunks[:2], promote_options="permissive")["reseller_id"])
        owners = [pc.index_in(one["reseller_id"], ids).to_numpy() for one in chunks]
        income = np.full((2, len(ids)), np.nan)
        for side in 0, 1:
            income[side, owners[side]] = chunks[side]["utility"].to_numpy()
        items = [pc.index_in(one["product_id"], products).to_numpy() for one in chunks[2:]]
        pairs = [owners[2 + side].astype(np.int64) << 32 | items[side] for side in (0, 1)]
        _, *stayed = np.intersect1d(pairs[0], pairs[1], assume_unique=True, return_indices=True)

        # The entries and their revenue by side, reseller and part.
        entries, revenue = np.zeros((2, 2, len(ids), len(PARTS)))
        for side, (sign, alone) in enumerate([(-1, _LEFT), (1, _JOINED)]):
            owner, utility = owners[2 + side], chunks[2 + side]["utility"].to_numpy()
            part = np.where(np.isin(owner, owners[3 - side]), causes[side][items[side]], alone)
            part[stayed[side]] = _STAYED
            cells = owner * len(PARTS) + part
            entries[side].flat = np.bincount(cells, minlength=entries[side].size)
            revenue[side].flat = sign * np.bincount(cells, utility, revenue[side].size)
        # A product that came or went answers for an average entry that left or took its place.
        forced = entries[::-1, :, _CAME:_REPLACED]
        places = np.maximum(entries[..., _REPLACED:], forced.sum(axis=2, keepdims=True)).clip(1)
        moved = (forced / places * revenue[..., _REPLACED:]).sum(axis=(0, 1))
        parts += revenue.sum(axis=(0, 1)) + np.r_[np.zeros(_CAME), moved, -moved.sum()]

        in_both = ~np.isnan(income).any(axis=0)
        incomes.append(income[:, in_both])
        differing = np.delete(entries, _STAYED, axis=2).sum(axis=2)[:, in_both]
        counts["changed"] += int(differing.any(axis=0).sum())
        counts["entries"] += int(entries[1, in_both].sum())
        counts["new_entries"] += int(differing[1].sum())
    both = np.hstack(incomes)
    return {
        "parts": dict(zip(PARTS, parts.tolist(), strict=True)),
        "lists": {"compared": both.shape[1], **counts},
        "incomes": _incomes(both[:, both.any(axis=0)]),
    }


def _causes(old: Run, new: Run) -> tuple[pa.Array, list[np.ndarray]]:
    """Return all products, and the part of an entry of each that was removed, or was added."""
    was, now = (
        run.products.set_index("product_id").reindex(columns=["stock"]) for run in (old, new)
    )
    ids = was.index.union(now.index)
    offered = [ids.isin(one.index[one["stock"] != 0]) for one in (was, now)]
    removed = np.select([offered[1], ids.isin(now.index)], [_REPLACED, _SOLD_OUT], _WENT)
    return pa.array(ids.tolist(), pa.string()), [removed, np.where(offered[0], _REPLACED, _CAME)]


def _incomes(both: np.ndarray) -> list[dict[str, Any]]:
    """Sum up the earners by fifths of both incomes. By one alone, the poorest seem to gain."""
    fifths = np.array_split(both[:, np.argsort(both.sum(axis=0), kind="stable")], 5, axis=1)
    return [
        {"resellers": len(before), "before": before.sum(), "after": after.sum()}
        | {"losing": int((after < before * (1 - 1e-4)).sum())}
        for before, after in fifths
    ]
