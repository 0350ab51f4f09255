"""``fairalloc export``: a run's lists or scores, for other systems."""

import argparse

from fairalloc.cli.arguments import Commands, positive
from fairalloc.cli.location import add_run_arguments, run_from
from fairalloc.errors import InputError


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("export", help="write lists or scores as CSV or JSON Lines")
    add_run_arguments(parser)
    parser.add_argument(
        "--table",
        choices=("lists", "entries", "expertise", "utility"),
        default="lists",
        help="a row for each reseller (the default), for each entry of a list, or for each "
        "product by falling expertise or utility",
    )
    parser.add_argument(
        "--reseller", action="extend", nargs="+", metavar="ID", help="only these resellers"
    )
    parser.add_argument(
        "--top", type=positive, metavar="N", help="only each reseller's N best scores"
    )
    parser.add_argument("--output", metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--format",
        choices=("csv", "jsonl", "parquet", "xlsx"),
        help="default: by the output's name, or else csv",
    )
    parser.set_defaults(handler=_export)


def _export(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis import export
    from fairalloc.analysis.ids import known_resellers
    from fairalloc.analysis.writing import format_for, write_table

    table, form = arguments.table, format_for(arguments.output, arguments.format)
    scored = table in ("expertise", "utility")
    if scored and not (arguments.reseller or arguments.top):
        raise InputError(f"--table {table} would hold every pair. Add --reseller ID or --top N.")
    if arguments.top and not scored:
        raise InputError("--top applies to --table expertise or utility. Lists are always whole.")
    run = run_from(arguments)
    resellers = arguments.reseller and known_resellers(run, arguments.reseller)
    if scored:
        pieces = export.scores(run, resellers, table, arguments.top)
    elif table == "entries":
        pieces = export.entries(run, resellers)
    else:
        pieces = export.lists(run, resellers, nested=form in ("jsonl", "parquet"))
    write_table(pieces, arguments.output, form)
