"""Put a run's report together as one page that needs no network."""

import contextlib
import datetime

from matplotlib.axes import Axes

from fairalloc.analysis import suppliers, words
from fairalloc.analysis.campaigns import campaign_sections
from fairalloc.analysis.diff.compare import compare_runs
from fairalloc.analysis.diff.summary import verdict, why
from fairalloc.analysis.explain.reseller import explain_list
from fairalloc.analysis.report import charts
from fairalloc.analysis.report.figures import Figures, compute_figures, kept_shares
from fairalloc.analysis.report.templates import render_page
from fairalloc.analysis.summary import sentences_by_topic
from fairalloc.errors import InputError
from fairalloc.runs.earlier import open_base
from fairalloc.runs.run import Run


def render(run: Run) -> str:
    """Return the text of ``report.html``."""
    facts, figures = run.facts, compute_figures(run)
    overview, days = figures.overview, facts.settings.expertise.horizon_days
    return render_page(
        "report.html",
        _draw(figures),
        facts=facts,
        figures=figures,
        platform=overview.metrics,
        market=overview.market,
        arms=overview.arms,
        products=figures.products,
        topics=sentences_by_topic(overview),
        lift=run.read("lift").to_pandas() if facts.lift else None,
        days=days,
        last_day=facts.date + datetime.timedelta(days - 1),
        examples={kind: explain_list(run, name) for kind, name in figures.examples.items()},
        bounds=words.describe_bounds(facts.bounds.stated),
        kept=words.bounds_kept(facts),
        rules=words.rules_kept(facts),
        weights=words.describe_objective(facts),
        proven=words.proven_share(overview.metrics["score"], overview.metrics["score_bound"]),
        shortfalls=list(map(words.describe_shortfall, facts.shortfalls)),
        sizes=suppliers.totals_by_size(figures.products),
        size_definition=suppliers.DEFINITION,
        campaigns=list(campaign_sections(run)),
        contracts=suppliers.contracts(overview.market),
        since=_since_the_last_run(run),
    )


def _since_the_last_run(run: Run) -> words.Section | None:
    with contextlib.suppress(InputError, OSError):  # the base is damaged, or is being pruned
        if base := open_base(run):
            found = compare_runs(base, run)
            _, sentences, table = why(found)
            return words.Section("Since the last run", [verdict(found), *sentences], table)
    return None


def _draw(figures: Figures) -> dict[str, Axes | None]:
    products, clusters = figures.products, figures.clusters.set_index("cluster_id")
    facts, nights = figures.overview.facts, figures.nights
    tried, test = facts.clusters.elbow, facts.backtest
    return {
        "exposure": charts.exposure(products),
        "ranks": charts.entries_by_rank(figures.ranks),
        "losses": charts.losses(kept_shares(figures.incomes)),
        "incomes": charts.incomes(figures.incomes),
        "product_lorenz": charts.lorenz_curves(
            "products", {"Revenue": products["utility"], "Exposure": products["resellers"]}
        ),
        "sizes": charts.by_cluster(clusters["resellers"], "Resellers"),
        "sales": charts.by_cluster(clusters["sale_revenue"], "Revenue of a sale"),
        "elbow": charts.elbow(tried, len(clusters)) if len(tried) > 1 else None,
        "calibration": charts.calibration(test.calibration) if test else None,
        "welfare": charts.over_nights({"Welfare": nights["nash_welfare"]}, "Nash welfare"),
        "revenue": charts.over_nights({"Revenue": nights["revenue"]}, "Expected revenue"),
        "change": charts.over_nights(
            {"All": nights["changed"], "Forced": nights["forced"]}, "New entries", share=True
        ),
    }
