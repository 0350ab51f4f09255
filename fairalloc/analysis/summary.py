"""The summary that ``fairalloc run`` prints. The report says its `TOPICS` in the same words."""

from collections.abc import Callable, Iterator

from fairalloc.analysis import words
from fairalloc.analysis.campaigns import describe_campaigns
from fairalloc.analysis.lift import describe_lift
from fairalloc.analysis.overview import Overview, overview_of
from fairalloc.analysis.words import number, percent, printable
from fairalloc.runs.run import Run
from fairalloc.text import counted


def run_summary(run: Run) -> list[str]:
    """Return the lines that sum up a run."""
    overview, facts = overview_of(run), run.facts
    lines = [
        *words.rows_set_aside(facts.inputs),
        f"{counted(facts.totals.resellers, 'reseller')} in {counted(facts.clusters.k, 'cluster')}, "
        f"{counted(facts.totals.products, 'product')}.",
        f"{words.bounds_kept(facts)}: {words.describe_bounds(facts.bounds.stated)}.",
        *_result(overview),
        *(line for lines in sentences_by_topic(overview).values() for line in lines),
        *_experiment(overview),
    ]
    if rules := words.rules_kept(facts):
        lines.append(f"Rules: {'; '.join(rules.values())}.")
    if (base := facts.base) and base.entries:
        lines.append(
            f"Since {base.date}, {percent(base.changed_share)} of the entries are new: "
            f"{base.forced:,} forced and {base.chosen:,} chosen."
        )
    if test := facts.backtest:
        scores = [f"{name.replace('_', ' ')} {value:.3f}" for name, value in test.precision.items()]
        lines.append(f"Back-test, precision@{test.list_length}: {', '.join(scores)}.")
    return lines + [f"Warning: {sentence}" for sentence in facts.warnings]


def sentences_by_topic(overview: Overview) -> dict[str, list[str]]:
    """Return the sentences of each of the `TOPICS` on which there is something to say."""
    return {title: said for title, say in TOPICS.items() if (said := list(say(overview)))}


def _result(overview: Overview) -> Iterator[str]:
    metrics, algorithm = overview.metrics, overview.facts.settings.allocation.algorithm
    yield from words.describe_welfare(metrics, algorithm, words.describe_objective(overview.facts))
    revenue, top = metrics["revenue"], metrics["top_revenue"]
    share = f", {percent(revenue / top)} of what top lists would earn" if top else ""
    yield f"Expected revenue: {number(revenue)}{share}."
    if "products_listed" in metrics:
        listed, selling = (
            f"{metrics[name]:,.0f} (top lists: {metrics[f'top_{name}']:,.0f})"
            for name in ("products_listed", "products_expected_to_sell")
        )
        yield f"Products listed: {listed}. Expected to sell: {selling}."


def _experiment(overview: Overview) -> Iterator[str]:
    if experiment := overview.facts.experiment:
        yield f"Experiment {printable(experiment.name)}, since {experiment.start}:"
    for arm in overview.arms:
        line = f"  {printable(arm.name)}{f' ({arm.differences})' * bool(arm.differences)}: "
        line += counted(arm.resellers, "reseller")
        if arm.metrics and arm.resellers:
            line += f", each expected to earn {number(arm.metrics['revenue'] / arm.resellers)}"
        yield f"{line}."


def _suppliers(overview: Overview) -> Iterator[str]:
    if (suppliers := overview.market.suppliers) is not None:
        share = suppliers["entries"].max() / max(1, overview.market.products["exposure"].sum())
        # A holdout leaves its part of a ceiling unused, but the price shows that it binds.
        full = suppliers["at_ceiling"] | (suppliers["price"] < 0)
        yield (
            f"Suppliers: {len(suppliers):,}, with {suppliers['at_floor'].sum():,} at a floor and "
            f"{full.sum():,} at a ceiling. The most listed has {percent(share)} "
            "of the entries."
        )


def _stock(overview: Overview) -> Iterator[str]:
    products = overview.market.products
    if stocked := int(products["stock"].count()):
        sold_out = int((products["stock"] == 0).sum())
        yield (
            f"Stock: known for {counted(stocked, 'product')}, of which it holds back "
            f"{products['short_of_stock'].sum():,}{f' ({sold_out:,} sold out)' * bool(sold_out)}. "
            "None is expected to sell more."
        )


def _floors(overview: Overview) -> Iterator[str]:
    rules = overview.facts.rules
    lowered = {"product": rules.lowered_floors, "supplier": rules.lowered_supplier_floors}
    if whose := " and ".join(counted(count, noun) for noun, count in lowered.items() if count):
        yield f"The derived floor gave way to a ceiling, a rule or stock for {whose}."


def _forecasts(overview: Overview) -> Iterator[str]:
    if season := overview.facts.model.season:
        yield (
            f"The season multiplies the odds of a sale by {season:.2f}, going by how the same "
            "weeks moved a year ago."
        )


#: The report gives a topic a section under its title, unless ``report.html`` has a place for it.
TOPICS: dict[str, Callable[[Overview], Iterator[str]]] = {
    "Lift": describe_lift,
    "Campaigns": describe_campaigns,
    "Suppliers": _suppliers,
    "Stock": _stock,
    "Floors": _floors,
    "Forecasts": _forecasts,
}
