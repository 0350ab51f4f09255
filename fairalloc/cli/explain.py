"""``fairalloc explain``: the reasons for a reseller's list, or a product's or supplier's places."""

import argparse

from fairalloc.cli.arguments import Commands, positive
from fairalloc.cli.location import add_run_arguments, run_from
from fairalloc.errors import InputError


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("explain", help="explain a list, a product or a supplier")
    add_run_arguments(parser)
    parser.add_argument("--reseller", metavar="ID")
    parser.add_argument("--product", metavar="ID", help="with --reseller: why it is listed, or not")
    parser.add_argument("--supplier", metavar="ID", help="its entries, floor and expected sales")
    parser.add_argument(
        "--top",
        type=positive,
        default=10,
        metavar="N",
        help="how many of a product's holders, or a supplier's products, to show",
    )
    parser.set_defaults(handler=_explain)


def _explain(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis.explain.product import describe_product
    from fairalloc.analysis.explain.reseller import describe_pair, describe_reseller
    from fairalloc.analysis.explain.supplier import describe_supplier
    from fairalloc.analysis.ids import known_id, known_resellers

    reseller, product, supplier = arguments.reseller, arguments.product, arguments.supplier
    if (reseller is None and product is None) == (supplier is None):
        raise InputError(
            "Say what to explain: --reseller ID, --product ID, both of those, or --supplier ID."
        )
    run = run_from(arguments)
    if product is not None:
        product = known_id(run, "product", product, set(run.products["product_id"]))
    if reseller is not None:
        [reseller] = known_resellers(run, [reseller])
    if supplier is not None:
        paragraphs = describe_supplier(run, supplier, arguments.top)
    elif reseller is None:
        paragraphs = describe_product(run, product, arguments.top)
    elif product is None:
        paragraphs = describe_reseller(run, reseller)
    else:
        paragraphs = describe_pair(run, reseller, product)
    print("\n\n".join([f"Run {run.facts.run_id}", *paragraphs]))
