"""``fairalloc run``: the nightly job."""

import datetime
import math
from typing import TYPE_CHECKING, Any

from fairalloc.commands import Commands, add_settings_arguments, settings_from

if TYPE_CHECKING:
    from fairalloc.config import Settings


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("run", help="decide the lists and publish them")
    add_settings_arguments(parser)
    parser.add_argument("--force", action="store_true", help="publish even if a guard trips")
    parser.set_defaults(handler=lambda given: run(settings_from(given), given.date, given.force))


def run(settings: "Settings", date: datetime.date | None = None, force: bool = False) -> None:
    """Run the job and print its summary."""
    from fairalloc.pipeline.job import run_job
    from fairalloc.spark import spark_session

    with spark_session(settings.spark) as spark:
        outcome = run_job(spark, settings, date, force)
    print("\n".join(_summary(outcome.manifest)))
    if not outcome.current:
        print(f"latest.json stays on the newer run {outcome.current_run_id}.")
    print(f"Published: {outcome.folder}")
    print(f"Report: {outcome.folder}/report.html")


def share_of_best(welfare: float, bound: float) -> str:
    """Say how near the optimum `welfare` provably is, rounding down."""
    if not bound > 0:
        return "no allocation does better"
    return f"at least {math.floor(1000 * min(1, welfare / bound)) / 10}% of the best possible"


def rows_set_aside(inputs: dict[str, Any]) -> list[str]:
    """Return a line for each input: the rows used, and why the others were not."""
    lines = []
    for name, counts in inputs.items():
        reasons = [f"{n:,} {why.replace('_', ' ')}" for why, n in counts["set_aside"].items() if n]
        aside = f"; set aside: {', '.join(reasons)}" if reasons else ""
        lines.append(
            f"{name}: {counts['rows_used']:,} of {counts['rows_read']:,} rows used{aside}."
        )
    return lines


def _summary(manifest: dict[str, Any]) -> list[str]:
    totals, bounds, test = manifest["totals"], manifest["bounds"], manifest["backtest"]
    allocation, clusters = manifest["settings"]["allocation"], manifest["clusters"]["k"]
    lengths = " to ".join(map(str, sorted({bounds["min_products"], bounds["max_products"]})))
    lines = [
        *rows_set_aside(manifest["inputs"]),
        f"{totals['resellers']:,} resellers in {clusters} cluster{'s' * (clusters > 1)}, "
        f"{totals['products']:,} products. Every bound is kept: lists of {lengths}, and a floor "
        f"of {bounds['min_resellers']:,} resellers a product.",
        f"Nash welfare ({allocation['algorithm']}): {totals['nash_welfare']:,.4g}, "
        f"{share_of_best(totals['nash_welfare'], totals['upper_bound'])}. "
        f"Expected revenue: {totals['revenue']:,.2f}.",
    ]
    if test:
        scores = [
            f"{name.replace('_', ' ')} {value:.3f}" for name, value in test["precision"].items()
        ]
        lines.append(f"Back-test, precision@{test['list_length']}: {', '.join(scores)}.")
    return lines + [f"Warning: {sentence}" for sentence in manifest["warnings"]]
