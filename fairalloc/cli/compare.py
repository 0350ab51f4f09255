"""``fairalloc compare``: several algorithms on one expertise model and clustering."""

import argparse
from typing import TYPE_CHECKING

from fairalloc.allocation.algorithms import ALGORITHMS, check_name, check_size
from fairalloc.analysis.words import percent, text_table
from fairalloc.cli.arguments import Commands, add_settings_arguments, settings_from
from fairalloc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("compare", help="compare algorithms on your data")
    add_settings_arguments(parser)
    parser.add_argument(
        "--algorithms",
        action="extend",
        nargs="+",
        metavar="NAME",
        help=f"default: all of {', '.join(ALGORITHMS)}",
    )
    parser.add_argument(
        "--output", default="compare.parquet", metavar="FILE", help="default: %(default)s"
    )
    parser.set_defaults(handler=_compare)


def _compare(arguments: argparse.Namespace) -> None:
    asked = ",".join(arguments.algorithms or ALGORITHMS).replace(",", " ").split()
    names, settings = dict.fromkeys(map(check_name, asked)), settings_from(arguments)

    import pandas as pd
    import pyarrow as pa

    from fairalloc.analysis.writing import check_writable, format_for, write_table
    from fairalloc.pipeline.trials import open_bench

    form = format_for(arguments.output)
    check_writable(arguments.output)
    rows, refusals = [], []
    with open_bench(settings, arguments.date) as bench:
        quotas = bench.quotas(settings.allocation)
        for name in names:
            try:
                check_size(name, int(bench.platform.shards.sizes.max()), len(quotas.prices))
            except InputError as error:
                refusals.append(str(error))
                continue
            with bench.job.stage(name):
                allocation = settings.allocation.model_copy(update={"algorithm": name})
                rows.append({"algorithm": name} | bench.trial(allocation, quotas))
    if not rows:
        raise InputError("\n".join(refusals) or "--algorithms names none.")
    table = pd.DataFrame(rows)
    write_table([pa.Table.from_pandas(table)], arguments.output, form)
    print(_summary(table))
    if table["violations"].any():
        print("An algorithm with violations broke bounds, so its welfare may pass the bound.")
    for refusal in refusals:
        print(f"Left out: {refusal}")
    print(f"All columns: {arguments.output}")


def _summary(table: "pd.DataFrame") -> str:
    headings = {
        "algorithm": "algorithm",
        "nash_welfare": "welfare",
        "of_bound": "of bound",
        "utility_p10": "p10 utility",
        "reseller_gini": "Gini",
        "product_gini": "product Gini",
        "revenue": "revenue",
        "realised_revenue": "realised",
        "violations": "violations",
        "seconds": "seconds",
    }
    shown = table.assign(
        of_bound=(table["nash_welfare"] / table["upper_bound"]).map(percent),
        seconds=table["seconds"].round(2),
    )
    return text_table({text: shown[key].tolist() for key, text in headings.items() if key in shown})
