"""``fairalloc diff``: what changed between two runs, or what a change of settings would cost."""

import argparse
from typing import Any

from fairalloc.cli.arguments import Commands, day, settings_from
from fairalloc.cli.location import add_run_arguments, earlier_run, run_from
from fairalloc.errors import InputError


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("diff", help="say what changed, or what a change would cost")
    add_run_arguments(parser)
    parser.add_argument("--since", metavar="RUN", help="the earlier run (default: the base)")
    parser.add_argument(
        "--what-if",
        action="extend",
        nargs="+",
        metavar="KEY=VALUE",
        help="allocate tonight without and with these settings, and publish nothing",
    )
    parser.add_argument("--date", type=day, metavar="YYYY-MM-DD", help="the night of --what-if")
    parser.add_argument("--output", metavar="FILE", help="also write .json, or a page as .html")
    parser.set_defaults(handler=_diff)


def _diff(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis.diff.summary import describe_diff
    from fairalloc.analysis.report.templates import sections_page
    from fairalloc.analysis.words import sections_text
    from fairalloc.analysis.writing import write_results

    found = _what_if(arguments) if arguments.what_if else _stored(arguments)
    sections = list(describe_diff(found))
    print(sections_text(sections))
    if arguments.output is not None:
        write_results(arguments.output, found, lambda _: sections_page(sections))
        print(f"\nWritten: {arguments.output}")


def _stored(arguments: argparse.Namespace) -> dict[str, Any]:
    from fairalloc.analysis.diff.compare import compare_runs
    from fairalloc.analysis.writing import check_results_path

    if arguments.date:
        raise InputError("--date applies to --what-if. Choose stored runs with --run and --since.")
    run, since = run_from(arguments), arguments.since
    if arguments.output is not None:
        check_results_path(arguments.output, run.source.describe())
    if since is None and not run.facts.base and run.facts.change:  # early releases had no base
        since = run.facts.change.previous_run_id
    return compare_runs(earlier_run(run, since), run)


def _what_if(arguments: argparse.Namespace) -> dict[str, Any]:
    if arguments.config is None or arguments.run or arguments.since:
        raise InputError("--what-if allocates anew: give --config FILE, and no --run or --since.")

    from fairalloc.analysis.writing import check_results_path
    from fairalloc.engine.session import session_for
    from fairalloc.pipeline.what_if import what_if
    from fairalloc.settings.load import load_settings

    settings = settings_from(arguments)
    changed = load_settings(arguments.config, arguments.overrides, arguments.what_if)
    if arguments.output is not None:
        check_results_path(arguments.output, settings.output.path)
    with session_for(settings) as spark:
        return what_if(spark, settings, changed, arguments.date)
