"""``fairalloc run``: the nightly job."""

import datetime
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import TYPE_CHECKING, Any

from fairalloc.analysis.words import (
    counted,
    not_served,
    number,
    percent,
    promises,
    rows_set_aside,
    rules_kept,
    share_of_best,
)
from fairalloc.cli.arguments import Commands, add_settings_arguments, settings_from

if TYPE_CHECKING:
    from fairalloc.settings.load import Settings


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("run", help="decide the lists and publish them")
    add_settings_arguments(parser)
    parser.add_argument("--force", action="store_true", help="publish even if a guard trips")
    parser.set_defaults(handler=lambda given: run(settings_from(given), given.date, given.force))


def run(settings: "Settings", date: datetime.date | None = None, force: bool = False) -> None:
    """Run the job and print its summary."""
    from fairalloc.engine.session import spark_session

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(import_module, "fairalloc.pipeline.job")  # while Java starts
        with spark_session(settings.spark) as spark:
            outcome = job.result().run_job(spark, settings, date, force)
    print("\n".join(_summary(outcome.manifest)))
    if not outcome.current:
        print(f"Warning: {not_served(outcome.manifest['date'], outcome.current_run_id)}")
    print(f"Published: {outcome.folder}")
    print(f"Report: {outcome.folder}/report.html")


def _summary(manifest: dict[str, Any]) -> list[str]:
    totals, bounds, test = manifest["totals"], manifest["bounds"], manifest["backtest"]
    allocation, clusters = manifest["settings"]["allocation"], manifest["clusters"]["k"]
    lines = [
        *rows_set_aside(manifest["inputs"]),
        f"{counted(totals['resellers'], 'reseller')} in {counted(clusters, 'cluster')}, "
        f"{counted(totals['products'], 'product')}.",
        f"Every bound is kept: {promises(bounds)}.",
        f"Nash welfare ({allocation['algorithm']}): {number(totals['nash_welfare'])}, "
        f"{share_of_best(totals['nash_welfare'], totals['upper_bound'])}.",
        f"Expected revenue: {number(totals['revenue'])}.",
    ]
    if rules := rules_kept(manifest):
        lines.append(f"Rules: {'; '.join(rules.values())}.")
    if (base := manifest["base"]) and base["entries"]:
        lines.append(
            f"Since {base['date']}, {percent(base['changed_share'])} of the entries are new: "
            f"{base['forced']:,} forced and {base['chosen']:,} chosen."
        )
    if test:
        scores = [
            f"{name.replace('_', ' ')} {value:.3f}" for name, value in test["precision"].items()
        ]
        lines.append(f"Back-test, precision@{test['list_length']}: {', '.join(scores)}.")
    return lines + [f"Warning: {sentence}" for sentence in manifest["warnings"]]
