"""``fairalloc export``: a run's lists or scores, for other systems."""

import argparse
import logging
from typing import TYPE_CHECKING

from fairalloc.cli.arguments import Commands, positive
from fairalloc.cli.location import add_run_arguments, earlier_run, run_from
from fairalloc.errors import InputError
from fairalloc.text import counted

if TYPE_CHECKING:
    from fairalloc.runs.run import Run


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
    parser.add_argument(
        "--without",
        action="extend",
        nargs="+",
        metavar="ID",
        help="replace these products on every list by the best that the rules allow",
    )
    parser.add_argument(
        "--changes", action="store_true", help="only the lists or entries changed since the base"
    )
    parser.add_argument("--since", metavar="RUN", help="the changes since this run instead")
    parser.add_argument(
        "--ignore-order", action="store_true", help="don't count a new rank as a change"
    )
    parser.add_argument("--output", metavar="FILE", help="default: standard output")
    parser.add_argument(
        "--format",
        choices=("csv", "jsonl", "parquet", "xlsx"),
        help="default: by the output's name, or else csv",
    )
    parser.set_defaults(handler=_export)


def _export(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis import changes, export
    from fairalloc.analysis.ids import known_resellers
    from fairalloc.analysis.writing import format_for, write_table

    table, form = arguments.table, format_for(arguments.output, arguments.format)
    scored = table in ("expertise", "utility")
    if scored and not (arguments.reseller or arguments.top):
        raise InputError(f"--table {table} would hold every pair. Add --reseller ID or --top N.")
    if arguments.top and not scored:
        raise InputError("--top applies to --table expertise or utility. Lists are always whole.")
    changed, ordered = arguments.changes or arguments.since is not None, not arguments.ignore_order
    if scored and (changed or arguments.without):
        raise InputError("--changes, --since and --without apply to --table lists or entries.")
    if not changed and not ordered:
        raise InputError("--ignore-order applies to changes. Add --changes or --since RUN.")
    run, nested = run_from(arguments), form in ("jsonl", "parquet")
    old = earlier_run(run, arguments.since) if changed else run
    resellers = arguments.reseller and known_resellers(run, arguments.reseller, old)
    without = _known_products(run, arguments.without) if arguments.without else []
    if scored:
        chunks = export.scores(run, resellers, table, arguments.top)
    elif changed and table == "entries":
        chunks = changes.changed_entries(old, run, resellers, ordered, without)
    elif changed:
        chunks = changes.changed_lists(old, run, resellers, ordered, nested, without)
    elif table == "entries":
        chunks = export.entries(run, resellers, without)
    else:
        chunks = export.lists(run, resellers, nested, without)
    write_table(chunks, arguments.output, form)


def _known_products(run: "Run", typed: list[str]) -> list[str]:
    """Warn of ids that the run lacks. They are no error: it may have withdrawn those products."""
    found = {name: run.server.product_id(name) for name in typed}
    if unknown := [name for name, known in found.items() if known is None]:
        logging.getLogger(__name__).warning(
            "Warning: --without names %s that the run doesn't have, such as %r. Its ids look like "
            "%r; case and leading zeros count.",
            counted(len(unknown), "product"),
            unknown[0],
            run.model.product_ids[0],
        )
    return [known for known in found.values() if known is not None]
