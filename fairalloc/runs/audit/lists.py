"""Check that each list agrees with itself, with its reseller's row and with the model."""

import numpy as np
import pyarrow as pa

from fairalloc.runs.audit.chunks import Chunk
from fairalloc.runs.audit.findings import Findings, differ, numbers
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run


def check_ranks(chunk: Chunk, findings: Findings) -> None:
    """Check that a list's products are distinct, and ranked from 1 by falling utility × lift."""
    entries, owner, owners = chunk.entries, chunk.owner, chunk.entries["reseller_id"]
    findings.flag("Products repeated in a list", np.diff(chunk.pairs, prepend=-1) == 0, owners)
    lengths = chunk.resellers["products"].to_numpy().astype(np.int64)
    first = (np.cumsum(lengths) - lengths)[owner]
    place = np.arange(len(owner)) - first + 1
    rank, ranked = numbers(entries, "rank"), lifted_utility(entries)
    held = np.zeros(len(owner), bool)  # a campaign's entry may stand above better ones
    if "campaign" in entries.column_names:
        held = entries["campaign"].is_valid().to_numpy()
    if (rank != place).any():  # a list's rows may be stored in any order
        by_rank = np.argsort(first + np.clip(rank, 1, lengths[owner]), kind="stable")
        findings.flag("Ranks that don't count up from 1", rank[by_rank] != place, owners)
        ranked, held = ranked[by_rank], held[by_rank]
    above = np.maximum.accumulate(np.append(-1, np.where(held, -1, np.arange(len(held)))))[:-1]
    rising = (above >= first) & (ranked > ranked[above] * (1 + 1e-4))
    findings.flag("Entries ranked below one of less utility", rising, owners)


def check_utilities(chunk: Chunk, revenue: np.ndarray, findings: Findings) -> None:
    """Check each entry's figures, and their sum in the reseller's row."""
    resellers, entries, owner, flag = chunk.resellers, chunk.entries, chunk.owner, findings.flag
    ids, owners = resellers["reseller_id"], entries["reseller_id"]
    expertise, utility = numbers(entries, "expertise"), numbers(entries, "utility")
    probable = (expertise >= 0) & (expertise <= 1)
    flag("Entries whose expertise is not a probability", ~probable, owners)
    expected = expected_units(entries) * revenue[chunk.product]
    wrong = differ(utility, expected) | ~np.isfinite(utility) | (utility < 0)
    flag("Entries whose utility is not expertise times revenue times units", wrong, owners)
    moved = numbers(entries, "cluster_id") != numbers(resellers, "cluster_id")[owner]
    flag("Entries outside their reseller's cluster", moved, owners)
    wrong = differ(numbers(resellers, "utility"), np.bincount(owner, utility, len(ids)))
    flag("Resellers whose utility is not their list's", wrong, ids)


def expected_units(entries: pa.Table) -> np.ndarray:
    """Return expertise × units for each entry. The first release stored no units."""
    units = numbers(entries, "units") if "units" in entries.column_names else 1
    return numbers(entries, "expertise") * units


def lifted_utility(entries: pa.Table) -> np.ndarray:
    """Return utility × lift for each entry. Earlier releases stored no lift."""
    lift = numbers(entries, "lift") if "lift" in entries.column_names else 1
    return numbers(entries, "utility") * lift


def check_model(run: Run, sample: list[str], findings: Findings) -> None:
    """Recompute the lists of a few resellers, which catches a model that isn't theirs."""
    expertise, entries = run.expertise(sample), run.read("allocations", resellers=sample)
    rows = expertise.index.get_indexer(entries["reseller_id"].to_pylist())
    columns = expertise.columns.get_indexer(entries["product_id"].to_pylist())
    found = expertise.to_numpy()[rows, columns]
    wrong = ~np.isclose(found, numbers(entries, "expertise"), rtol=1e-3, atol=1e-5)
    if "units" in run.facts.model.stated:
        wrong |= differ(run.units(sample).to_numpy()[rows, columns], numbers(entries, "units"))
    if "lift" in entries.column_names:
        lifts = run.model.lift(run.read("model/resellers", run.model.columns, sample))
        wrong |= differ(lifts[rows, columns], numbers(entries, "lift"))
    findings.flag("Sampled entries that the model doesn't give", wrong, entries["reseller_id"])


def check_best_kept(run: Run, rules: StoredRules, sample: list[str], findings: Findings) -> None:
    """Check that what a few resellers keep is their best, where nothing else may decide that.

    ``keep_best`` gives way to ceilings, stock and ``min_gain``. Under several caps, a tie between
    two products can also change which others fit.
    """
    if run.facts.rules.kept_dropped or len(rules.caps) > 1:
        return
    rows, resellers = (
        run.read(name, resellers=sample) for name in ("model/resellers", "resellers")
    )
    arms = resellers["arm"].to_pylist() if run.facts.arms else [None] * len(rows)
    wrong = np.zeros(len(rows), bool)
    for row, own in enumerate(rules.for_resellers(rows, arms)):
        if run.facts.settings_of(arms[row]).stability.min_gain:
            continue
        [utility] = run.model.utility(rows.slice(row, 1)) * run.model.lift(rows.slice(row, 1))
        count = rules.keep_best[arms[row]]
        best, held = (
            np.sort(utility[products])[::-1][:count].sum()
            for products in (rules.top_list(utility, own), np.union1d(own.kept, own.pinned))
        )
        wrong[row] = held < best * (1 - 1e-3) - 1e-5 * run.model.revenue.max()
    findings.flag("Sampled lists that don't keep their best", wrong, rows["reseller_id"])
