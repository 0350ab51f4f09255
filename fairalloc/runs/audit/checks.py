"""Run every check of a run's tables, in one pass over its lists."""

import numpy as np
import pyarrow as pa

from fairalloc.runs.audit import bounds, lists, metrics
from fairalloc.runs.audit.campaigns import CampaignChecker
from fairalloc.runs.audit.chunks import read_run
from fairalloc.runs.audit.findings import Findings, numbers, out_of_order
from fairalloc.runs.audit.rules import RuleChecker
from fairalloc.runs.audit.totals import Totals
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.rules import StoredRules
from fairalloc.runs.run import Run
from fairalloc.runs.tables import read_arm

_RESELLERS_RECOMPUTED = 8


def audit_run(run: Run, findings: Findings) -> None:
    """Add the run's faults to `findings`. Raise `InputError` for one that hides what follows."""
    products, rules = read_arm(run, "products", None), StoredRules(run)
    ids, revenue = products["product_id"], numbers(products, "revenue")
    findings.flag("Products repeated or out of order", out_of_order(ids), ids)
    _require_same_products(run.read("model/products", ["product_id"]), products, "model/products")

    checker, sample = RuleChecker(run, rules, findings), set[str]()
    campaigns = CampaignChecker(run, products, findings)
    totals = {arm: Totals(len(products), arm) for arm in (None, *run.facts.arms)}
    sold = ["sold"] * ("repeat" in run.column_names("allocations"))
    for chunk in read_run(run, rules.columns + sold, ids, findings):
        lists.check_ranks(chunk, findings)
        lists.check_utilities(chunk, revenue, findings)
        checker.check(chunk)
        campaigns.check(chunk)
        for one in totals.values():
            one.add(chunk)
        if len(sample) < _RESELLERS_RECOMPUTED and len(owners := chunk.entries["reseller_id"]):
            sample |= {owners[0].as_py(), owners[-1].as_py()}
    if not totals[None].resellers:
        raise DamagedError("The run has no resellers.")
    checker.finish()
    campaigns.finish()
    _check_platform(run, products, totals, findings)
    if not findings.sentences():
        lists.check_model(run, sorted(sample), findings)
        if "kept" in rules.columns:
            lists.check_best_kept(run, rules, sorted(sample), findings)


def _check_platform(
    run: Run, products: pa.Table, totals: dict[str | None, Totals], findings: Findings
) -> None:
    facts, scores, overdue = run.facts, dict[str | None, float](), 0
    for name, described in facts.arms.items():
        findings.compare(f"The arm {name}", described.stated, {"resellers": totals[name].resellers})
    for arm in facts.arms_with_lists:
        if not totals[arm].resellers:
            continue
        own, settings = findings.within(arm and f"In the arm {arm}"), facts.settings_of(arm)
        turns = settings.allocation.carry_over
        overdue += _check_bounds(run, arm, products, totals[arm], turns, own)
        scores[arm] = metrics.score_of(totals[arm], products, dict(settings.objective))
        if arm is not None:
            [row], stated = read_arm(run, "metrics", arm).to_pylist(), facts.arms[arm].stated
            metrics.check_metrics(stated["totals"], row, totals[arm], scores[arm], own)
    if facts.arms:  # the arms' floors, ceilings and stock add up to the platform's
        _check_bounds(run, None, products, totals[None], False, findings)
        scores[None] = _geometric_mean(scores, totals)
    if facts.turns or overdue:
        findings.compare("The manifest", dict(facts.turns or {}), {"overdue": overdue})

    by_cluster = facts.settings.allocation.scope == "cluster"
    row = metrics.check_clusters(
        run.read("metrics").to_pylist(), totals[None], by_cluster, findings
    )
    metrics.check_metrics(facts.totals.stated, row, totals[None], scores[None], findings)


def _check_bounds(
    run: Run, arm: str | None, products: pa.Table, totals: Totals, turns: bool, findings: Findings
) -> int:
    """Check an arm's products and suppliers, and return how many products are overdue a turn."""
    own = read_arm(run, "products", arm) if arm else products
    _require_same_products(own, products, "arms/products")
    bounds.check_products(own, totals, findings)
    supplier_turns = False
    if "supplier" in products.column_names and len(products["supplier"].drop_null()):
        suppliers = read_arm(run, "suppliers", arm)
        entries = bounds.check_suppliers(suppliers, products, totals, findings)
        if supplier_turns := turns and bounds.has_turns(suppliers):
            bounds.check_turns(suppliers, "supplier", entries, findings)
    if not turns or (supplier_turns and not bounds.has_turns(own)):
        return 0
    return bounds.check_turns(own, "product", totals.exposure, findings)


def _geometric_mean(scores: dict[str | None, float], totals: dict[str | None, Totals]) -> float:
    """Combine the arms' scores, each weighted by its earners."""
    earners = {arm: totals[arm].earners for arm in scores if totals[arm].earners}
    if not earners:
        return 0.0
    with np.errstate(divide="ignore"):
        logs = np.log([scores[arm] for arm in earners])
    return float(np.exp(np.average(logs, weights=list(earners.values()))))


def _require_same_products(table: pa.Table, products: pa.Table, name: str) -> None:
    if table["product_id"].to_pylist() != products["product_id"].to_pylist():
        raise DamagedError(f"{name} does not have the rows of products, in order.")
