"""``fairalloc compare``: several algorithms on one expertise model and clustering."""

import argparse
from typing import TYPE_CHECKING, Any

from fairalloc.allocation.algorithms import ALGORITHMS, DEFAULT_ALGORITHM, check_name, check_size
from fairalloc.analysis.words import percent, text_table
from fairalloc.cli.arguments import Commands, add_settings_arguments, settings_from
from fairalloc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from fairalloc.settings.load import Settings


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
    names, settings = [*dict.fromkeys(map(check_name, asked))], settings_from(arguments)

    import pandas as pd
    import pyarrow as pa

    from fairalloc.analysis.writing import check_writable, format_for, write_table
    from fairalloc.pipeline.trials import open_trials

    form = format_for(arguments.output)
    check_writable(arguments.output)
    if not names:
        raise InputError("--algorithms names none.")
    settings, aside = set_aside_rules(settings, names)
    variants = {name: _with_algorithm(settings, name) for name in names}
    # The market has shards of its own, and the others share theirs.
    groups = [[one for one in names if (one == DEFAULT_ALGORITHM) == own] for own in (True, False)]
    rows, refusals = [], []
    with open_trials(settings, arguments.date) as trials:
        for group in filter(None, groups):
            with trials.prepared(variants[group[0]]) as prepared:
                shape = max(prepared.plan.sizes, default=0), len(prepared.plan.data)
                for name in group:
                    try:
                        check_size(name, *shape)
                    except InputError as error:
                        refusals.append(str(error))
                        continue
                    with trials.job.stage(name):
                        rows.append({"algorithm": name} | trials.measure(prepared, name))
    if not rows:
        raise InputError("\n".join(refusals))
    table = pd.DataFrame(sorted(rows, key=lambda row: names.index(row["algorithm"])))
    table["upper_bound"] = table["upper_bound"].min()  # each is true of the one problem
    write_table([pa.Table.from_pandas(table)], arguments.output, form)
    print(_summary(table))
    if table["violations"].any():
        print("An algorithm with violations broke bounds, so its welfare may pass the bound.")
    if aside:
        print(
            f"Set aside for all, as not every algorithm can keep them: {', '.join(aside)}. To "
            "keep them, name with --algorithms only those that can."
        )
    if unweighted := ", ".join(one for one in table["algorithm"] if variants[one].unused_weights):
        print(f"Run without the weights in [objective], which they can't take: {unweighted}.")
    for refusal in refusals:
        print(f"Left out: {refusal}")
    print(f"All columns: {arguments.output}")


def set_aside_rules(settings: "Settings", algorithms: list[str]) -> tuple["Settings", list[str]]:
    """Return the settings without the rules that some algorithm can't keep, and their names."""
    from fairalloc.pipeline.bounds.refusals import rules_beyond

    aside = sorted({rule for name in algorithms for rule in rules_beyond(name, settings)})
    for rule in aside:  # as messages name it: with its value, or as a section in brackets
        settings = _at_default(settings, rule.split()[0].strip("[]"))
    return settings, aside


def _with_algorithm(settings: "Settings", name: str) -> "Settings":
    allocation = settings.allocation.model_copy(update={"algorithm": name})
    return settings.with_sections(allocation=allocation)


def _at_default(section: Any, name: str) -> Any:
    """Return a section of the settings, with the setting of this dotted name at its default."""
    key, _, rest = name.partition(".")
    default = type(section).model_fields[key].get_default(call_default_factory=True)
    value = _at_default(getattr(section, key), rest) if rest else default
    return section.model_copy(update={key: value})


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
