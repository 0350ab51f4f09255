"""``fairalloc report``: rebuild a run's page."""

import argparse

from fairalloc.cli.arguments import Commands
from fairalloc.cli.location import add_run_arguments, storage_from


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("report", help="rebuild a run's report.html")
    add_run_arguments(parser)
    parser.add_argument("--output", metavar="FILE", help="default: report.html in the run")
    parser.set_defaults(handler=_report)


def _report(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis.report.page import render
    from fairalloc.analysis.writing import replacing
    from fairalloc.engine.folder import within
    from fairalloc.engine.storage import plain_errors
    from fairalloc.runs import layout
    from fairalloc.runs.run import open_run

    storage = storage_from(arguments)
    run = open_run(storage, arguments.run)
    page, inside = render(run).encode(), within(run.folder, layout.REPORT)
    if arguments.output:
        with replacing(arguments.output) as file:
            file.write(page)
    else:
        with plain_errors(storage):
            storage.write(inside, page)
    print(f"Report: {arguments.output or storage.describe(inside)}")
