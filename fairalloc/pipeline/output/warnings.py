"""Sentences on what a user would not expect of the bounds, or of the lists."""

from fairalloc.allocation.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
from fairalloc.allocation.problem import DEFAULT_EFFORT
from fairalloc.analysis.words import describe_shortfall
from fairalloc.pipeline.output.metrics import Measured, Metrics
from fairalloc.pipeline.results import ArmResult, Plan
from fairalloc.runs.shortfalls import Shortfall
from fairalloc.settings.load import Settings
from fairalloc.text import counted

# Below this share of its bound, the market's result is worth a look.
_NEAR_BEST = 0.95
# A shard with fewer places than this for the mean product loses by being apart.
_FEW_COPIES = 16
_NAMED = 3
_PROMISES = {
    "pinned": "Pins",
    "min_resellers": "Floors",
    "min_entries": "Contracts",
    "min_products": "List lengths",
}


def plan_warnings(plans: list[Plan]) -> list[str]:
    """Return the warnings that are known once the bounds are set."""
    sentences = [_in_arm(plan, sentence) for plan in plans for sentence in _of_plan(plan)]
    sentences += _of_shortfalls([one for plan in plans for one in plan.shortfalls])
    return sentences + [sentence for plan in plans for sentence in plan.warnings]


def result_warnings(results: list[ArmResult], metrics: Metrics, settings: Settings) -> list[str]:
    """Return the warnings about the finished lists."""
    sentences = [
        _in_arm(result.plan, sentence)
        for result, measured in zip(results, metrics.arms, strict=True)
        for sentence in _of_result(result, measured)
    ]
    clusters, asked = len(metrics.clusters), settings.clusters.k
    if asked != "auto" and clusters < asked:
        sentences.append(f"clusters.k = {asked}, but the resellers form only {clusters}.")
    if worthless := metrics.platform.row["zero_utility_resellers"] - metrics.unserved:
        sentences.append(
            f"{counted(worthless, 'list is', 'lists are')} worth nothing. Nash welfare and its "
            "bound are those of the others."
        )
    return sentences


def _of_shortfalls(shortfalls: list[Shortfall]) -> list[str]:
    """Give one warning for each kind of promise, with its largest losses."""
    sentences = []
    for promise, subject in _PROMISES.items():
        own = [one for one in shortfalls if one.promise == promise]
        own.sort(key=lambda one: one.given - one.asked)
        if said := [describe_shortfall(one) for one in own[:_NAMED]]:
            more = [f"and {len(own) - _NAMED:,} more, which the run's manifest lists"]
            said += more * (len(own) > _NAMED)
            sentences.append(f"{subject} gave way to stock: {'; '.join(said)}.")
    return sentences


def _in_arm(plan: Plan, sentence: str) -> str:
    return sentence if plan.arm is None else f"In arm {plan.arm!r}: {sentence}"


def _of_plan(plan: Plan) -> list[str]:
    sentences, allocation, scope = [], plan.settings.allocation, plan.whole
    kind, bounds, eligible = "product", scope.products, scope.counts.room > 0
    if allocation.share_by == "supplier":
        kind, bounds = "supplier", scope.suppliers
        eligible = plan.data.named & (bounds.room > 0)
    without = int(((bounds.derived == 0) & eligible).sum())
    if allocation.exposure_share and not allocation.carry_over and without:
        sentences.append(
            f"allocation.exposure_share gives a floor of 0 to {counted(without, kind)}, as "
            "they outnumber the slots open to them, so it promises them no exposure. Set "
            "allocation.carry_over = true to give each its turns."
        )
    if short := plan.short_by_rules:
        # Under three caps or more, the longest list is only searched for.
        most = "all that they allow" if len(plan.data.caps) < 3 else "the longest list found"
        sentences.append(
            f"The rules leave {counted(short, 'reseller')} fewer products than min_products. Each "
            f"gets {most}."
        )
    if not len(plan.sizes):
        sentences.append("No reseller is active (rules.active_days), so no exposure is promised.")
    if plan.settings.unused_weights:
        sentences.append(
            f"The lists are made without the weights in [objective]: only {DEFAULT_ALGORITHM} with "
            'allocation.scope = "platform" takes them.'
        )
    if plan.settings.lift.withhold and not ALGORITHMS[allocation.algorithm].keeps_rules:
        sentences.append(
            f"lift.withhold measures nothing, as {allocation.algorithm} keeps no rules."
        )
    if plan.settings.stability.min_gain and allocation.algorithm != DEFAULT_ALGORITHM:
        sentences.append(
            f"stability.min_gain has no effect on {allocation.algorithm}: only "
            f"{DEFAULT_ALGORITHM} keeps lists steady."
        )
    return sentences


def _of_result(result: ArmResult, measured: Measured) -> list[str]:
    sentences, row, plan = [], measured.row, result.plan
    places = measured.by_product["active_resellers"]
    overdue = {
        "product": plan.whole.products.overdue(places),
        "supplier": plan.whole.suppliers.overdue(plan.data.by_supplier(places)),
    }
    for kind in filter(overdue.get, overdue):
        sentences.append(
            f"The bounds and rules left no place for the turns of {counted(overdue[kind], kind)} "
            "(allocation.carry_over). They stay owed, and go first on the next night."
        )
    if plan.strategy.finds_prices and row["score"] < _NEAR_BEST * row["score_bound"]:
        sentences.append(
            f"The lists reach only {row['score'] / row['score_bound']:.1%} of their upper bound. "
            + _likely_cause(plan)
        )
    return sentences


def _likely_cause(plan: Plan) -> str:
    allocation, copies = plan.settings.allocation, plan.copies_per_shard
    if allocation.scope == "cluster":
        return (
            "Each cluster keeps floors of its own, while the bound is for the platform's. Set "
            'allocation.scope = "platform".'
        )
    if plan.settings.campaigns or plan.settings.launch:
        return "The bound leaves the campaigns out, so the gap includes what they cost."
    if plan.shards.config.own_catalogs:
        return (
            "The likely cause is that each shard trades in only a part of this wide catalogue. "
            f"An allocation.effort above {DEFAULT_EFFORT} uses all of it, and takes longer."
        )
    if plan.shards.share_bounds and copies < _FEW_COPIES:
        return (
            f"The likely cause is thin shards: each of {len(plan.sizes):,} has only {copies:.2g} "
            "places for the mean product. Raise allocation.task_memory_mb."
        )
    if plan.min_gain:
        return "The likely cause is that the lists are kept steady. Lower stability.min_gain."
    if allocation.effort < DEFAULT_EFFORT:
        return f"The likely cause is a short search. Raise allocation.effort to {DEFAULT_EFFORT}."
    if plan.data.has_stock or len(plan.data.caps) > 1:
        return (
            "With scarce stock or several caps, the bound can be far above any lists. A higher "
            "allocation.effort shows whether better ones are in reach."
        )
    return (
        "With few resellers or very uneven utilities, the bound can be far above any lists. A "
        "higher allocation.effort shows whether better ones are in reach."
    )
