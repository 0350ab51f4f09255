"""``fairalloc statement``: what a supplier was promised and got, to send to it."""

import argparse
import datetime
from pathlib import Path

from fairalloc.cli.arguments import Commands, add_overrides, day, settings_from
from fairalloc.errors import InputError


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("statement", help="tell a supplier what was delivered and sold")
    parser.add_argument("--config", required=True, metavar="FILE", help="the TOML settings")
    parser.add_argument("--supplier", required=True, metavar="ID")
    for flag, name, text in ("--from", "start", "the first day"), ("--to", "end", "the last day"):
        parser.add_argument(flag, dest=name, type=day, required=True, metavar="DATE", help=text)
    parser.add_argument("--output", metavar="FILE", help="also write .html, .csv, .xlsx or .json")
    add_overrides(parser)
    parser.set_defaults(handler=_statement)


def _statement(arguments: argparse.Namespace) -> None:
    settings, output = settings_from(arguments), arguments.output
    start, end = arguments.start, arguments.end
    if not 0 <= (end - start).days <= 3660:
        raise InputError(f"--to {end} must be on or after --from {start}, and within ten years.")

    from fairalloc.analysis.purchases import whole_log
    from fairalloc.analysis.report.templates import sections_page
    from fairalloc.analysis.statement import as_sheet, describe_statement, make_statement
    from fairalloc.analysis.words import sections_text
    from fairalloc.analysis.writing import check_results_path, write_results, write_table
    from fairalloc.engine.session import session_for
    from fairalloc.engine.storage import open_storage
    from fairalloc.runs.run import open_run

    sheets = "csv", "xlsx"
    if output is not None:
        check_results_path(output, settings.output.path, *sheets)
    with session_for(settings) as spark:
        run = open_run(open_storage(settings.output.path, spark))
        with whole_log(spark, settings, end + datetime.timedelta(1), clicks=False) as inputs:
            viewed = settings.impressions is not None
            found = make_statement(run, inputs, viewed, arguments.supplier, start, end)
    sections = list(describe_statement(found))
    if output is None:
        print(sections_text(sections))
        return
    if (form := Path(output).suffix[1:].lower()) in sheets:
        write_table([as_sheet(found)], output, form)
    else:
        write_results(output, found, lambda _: sections_page(sections))
    print(f"{sections_text(sections[:-3])}\n\nWritten: {output}")
