"""``fairalloc explain``: the reasons for one reseller's list, or one product's exposure."""

import argparse
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fairalloc.analysis.words import counted, number, percent, printable, text_table
from fairalloc.cli.arguments import Commands, positive
from fairalloc.cli.location import add_run_arguments, run_from

if TYPE_CHECKING:
    import pandas as pd

    from fairalloc.analysis.explain import ProductStory, ResellerStory


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("explain", help="explain a reseller's list or a product's place")
    add_run_arguments(parser)
    subject = parser.add_mutually_exclusive_group(required=True)
    subject.add_argument("--reseller", metavar="ID")
    subject.add_argument("--product", metavar="ID")
    parser.add_argument(
        "--top", type=positive, default=10, metavar="N", help="a product's holders to show"
    )
    parser.set_defaults(handler=_explain)


def _explain(arguments: argparse.Namespace) -> None:
    from fairalloc.analysis.explain import explain_product, explain_reseller

    run = run_from(arguments)
    if arguments.reseller is not None:
        paragraphs = _reseller(explain_reseller(run, arguments.reseller))
    else:
        paragraphs = _product(explain_product(run, arguments.product), arguments.top)
    print("\n\n".join([f"Run {run.manifest['run_id']}", *paragraphs]))


def _table(frame: "pd.DataFrame", *columns: str) -> str:
    return text_table({name.removesuffix("_id"): frame[name].tolist() for name in columns})


def _reseller(story: "ResellerStory") -> Iterator[str]:
    kept = story.utility / story.top_utility if story.top_utility else 1.0
    yield (
        f"Reseller {printable(story.reseller_id)} has {counted(len(story.entries), 'product')} "
        f"worth {number(story.utility)}: {percent(kept)} of the {number(story.top_utility)} that "
        "its favourites are worth.\n"
        f"That is place {story.place:,} of {story.cluster_size:,} in cluster {story.cluster_id}, "
        f"whose median is {number(story.cluster_median)}."
    )
    yield _table(story.entries, "rank", "product_id", "name", "expertise", "utility", "why")
    if story.left_out.empty:
        yield "No favourite was left out."
    else:
        columns = "product_id", "name", "expertise", "utility", "why"
        yield f"Favourites left out:\n{_table(story.left_out, *columns)}"
    yield (
        "Expertise is the chance of a sale, and utility is that times the product's revenue.\n"
        "Favourites are what the reseller would list if no product had a floor or a ceiling."
    )


def _product(story: "ProductStory", top: int) -> Iterator[str]:
    product, lists = story.product, len(story.holders)
    labels = [printable(text) for text in product[["name", "category"]].dropna()]
    ceiling = number(product["max_resellers"])
    yield (
        f"Product {printable(str(product.name))}{' (' + ', '.join(labels) + ')' if labels else ''} "
        f"earns {number(product['revenue'])} a sale.\n"
        f"It is on {counted(lists, 'list')}, with a floor of {product['min_resellers']:,} and "
        f"{'a ceiling of ' + ceiling if ceiling else 'no ceiling'}.\n"
        f"Its expected revenue is {number(product['utility'])}, place {story.place:,} among the "
        "products."
    )
    binds = product["min_resellers"] > 0 and product["price"] > 0
    yield (
        f"It is a favourite on {story.favourites:,} of those lists, and on the other "
        f"{lists - story.favourites:,} it is there for "
        f"{'its floor' if binds else 'the bounds on exposure'}.\n"
        f"One more guaranteed reseller would cost about {number(product['price'])} in the sum of "
        f"log utilities, or {number(product['welfare_cost'])} in Nash welfare."
    )
    if product["ceiling_price"] > 0:
        yield f"One more allowed reseller would add about {number(product['ceiling_price'])}."
    if lists:
        clusters = _table(story.clusters.head(top), "cluster_id", "lists", "favourites", "utility")
        yield f"Clusters that list it most:\n{clusters}"
        best = story.holders.slice(0, top).to_pandas()
        best["favourite"] = best["favourite"].map({True: "yes", False: "no"})
        columns = "reseller_id", "cluster_id", "rank", "expertise", "utility", "favourite"
        yield f"Resellers who earn most from it:\n{_table(best, *columns)}"
