"""``fairalloc solve``: allocate one file of utilities, without Spark."""

import argparse
import sys
from typing import TYPE_CHECKING

from fairalloc.allocation import algorithms
from fairalloc.allocation.problem import DEFAULT_EFFORT, DEFAULT_TIME_LIMIT
from fairalloc.analysis.words import describe_bounds, describe_welfare, number, percent
from fairalloc.cli.arguments import Commands, positive, share, whole
from fairalloc.cli.format_flags import add_format_arguments, source_from
from fairalloc.text import counted

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

    from fairalloc.allocation.constraints.bounds import Bounds
    from fairalloc.allocation.problem import Allocation

_ROLES = ("reseller", "product", "utility")


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("solve", help="allocate one matrix or table of pairs")
    add = parser.add_argument
    add("path", metavar="PATH", help="a matrix of resellers × products, or a table of pairs")
    add("--output", metavar="FILE", help="for the lists (default: CSV on standard output)")
    add("--algorithm", default=algorithms.DEFAULT_ALGORITHM, help="default: %(default)s")
    add("--min-products", type=whole, metavar="N", help="default: 15, or --max-products if less")
    add("--max-products", type=whole, metavar="N", help="default: --min-products")
    floor = parser.add_mutually_exclusive_group().add_argument
    floor("--exposure-share", type=share, default=0.5, metavar="SHARE", help="default: 0.5")
    floor("--min-resellers", type=whole, metavar="N", help="the floor, as a number")
    add("--max-resellers", type=whole, metavar="N", help="default: no ceiling")
    add("--seed", type=whole, default=0, metavar="N")
    add("--effort", type=positive, default=DEFAULT_EFFORT, help="of nash_refine")
    add("--time-limit", type=float, default=DEFAULT_TIME_LIMIT, help="of nash_max")
    either = argparse.BooleanOptionalAction
    add("--header", action=either, help="whether a matrix's first row holds ids")
    add("--row-ids", action=either, help="whether a matrix's first column holds ids")
    for role in _ROLES:
        add(f"--{role}-column", metavar="NAME", help=f"the {role} in a table of pairs")
    add_format_arguments(parser)
    parser.set_defaults(handler=_solve)


def _solve(arguments: argparse.Namespace) -> None:
    from fairalloc.allocation.constraints.bounds import expand
    from fairalloc.allocation.feasibility.counting import check_feasible
    from fairalloc.allocation.solve import allocate
    from fairalloc.analysis.writing import check_writable, format_for, write_table
    from fairalloc.errors import InfeasibleError
    from fairalloc.inputs.utilities import read_utilities

    algorithms.check_name(arguments.algorithm)
    form = format_for(arguments.output)
    if arguments.output:
        check_writable(arguments.output)
    columns = {role: getattr(arguments, f"{role}_column") for role in _ROLES}
    source = source_from(arguments.path, arguments)
    matrix = read_utilities(source, columns, arguments.header, arguments.row_ids)
    bounds = _bounds(arguments, *matrix.shape)
    try:
        check_feasible(expand(bounds, *matrix.shape), "--", list(matrix.columns))
    except InfeasibleError as error:
        flagged = str(error).replace("--min_", "--min-").replace("--max_", "--max-")
        raise InfeasibleError(flagged) from None
    options = {"effort": arguments.effort, "time_limit": arguments.time_limit}
    allocation = allocate(matrix, bounds, arguments.algorithm, arguments.seed, **options)
    write_table([_entries(matrix, allocation)], arguments.output, form)
    summary = _summary(matrix, bounds, allocation, arguments.algorithm)
    print(summary, file=sys.stdout if arguments.output else sys.stderr)


def _bounds(arguments: argparse.Namespace, resellers: int, products: int) -> "Bounds":
    from fairalloc.allocation.constraints.bounds import Bounds, floor_for_share

    low, high, floor = arguments.min_products, arguments.max_products, arguments.min_resellers
    if low is None:
        low = 15 if high is None else min(15, high)
    if floor is None:
        floor = floor_for_share(arguments.exposure_share, low, resellers, products)
    return Bounds(low, low if high is None else high, floor, arguments.max_resellers)


def _entries(matrix: "pd.DataFrame", allocation: "Allocation") -> "pa.Table":
    import numpy as np
    import pyarrow as pa

    rows, columns = allocation.resellers, allocation.products
    values = matrix.to_numpy()[rows, columns].astype(np.float64)
    order = np.lexsort((-values, rows))
    return pa.table(
        {
            "reseller_id": pa.array(matrix.index[rows], pa.string()),
            "product_id": pa.array(matrix.columns[columns[order]], pa.string()),
            "rank": np.arange(len(rows)) - np.searchsorted(rows, rows) + 1,
            "utility": values[order],
        }
    )


def _summary(matrix: "pd.DataFrame", bounds: "Bounds", allocation: "Allocation", name: str) -> str:
    from fairalloc.allocation.constraints.bounds import expand
    from fairalloc.allocation.metrics import measure, pair_failures, reseller_utilities
    from fairalloc.allocation.solve import upper_bound

    utility = matrix.to_numpy()
    figures = measure(utility, allocation, expand(bounds, *matrix.shape))
    incomes, failures = reseller_utilities(utility, allocation), pair_failures(utility, allocation)
    # The bound must be of the same resellers as the welfare: those who earn.
    earning = utility if incomes.all() else utility * (incomes > 0)[:, None]
    welfare, bound = figures["nash_welfare"], upper_bound(earning, bounds)
    if allocation.gap is not None and incomes.all():
        bound = min(bound, welfare * (1 + allocation.gap))
    figures |= {"score": welfare, "score_bound": bound}
    lines = [
        f"{counted(len(matrix), 'reseller')}, {counted(matrix.shape[1], 'product')}: "
        f"{describe_bounds(vars(bounds))}.",
        f"Resellers and products outside their bounds: {figures['violations']:,}.",
        *describe_welfare(figures, name),
        f"Revenue {number(figures['revenue'])}, Gini {figures['reseller_gini']:.3f}, product Gini "
        f"{figures['product_gini']:.3f}, income gap {number(figures['income_gap'])}.",
        f"{'Sampled pairs' if failures.pairs_sampled else 'Pairs'} of resellers that fail EF1: "
        f"{percent(failures.ef1_failure_share)}; EQ1: {percent(failures.eq1_failure_share)}.",
    ]
    if allocation.gap is not None:
        lines.append(f"The solver's gap: {allocation.gap:.4%}.")
    return "\n".join(lines)
