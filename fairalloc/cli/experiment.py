"""``fairalloc experiment``: what an experiment could detect, or what it has shown."""

import argparse

from fairalloc.cli.arguments import Commands, add_overrides, day, settings_from
from fairalloc.errors import InputError


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("experiment", help="compare the arms of an experiment")
    parser.add_argument("--config", required=True, metavar="FILE", help="the TOML settings")
    parser.add_argument(
        "--until", type=day, metavar="YYYY-MM-DD", help="use only the events before this day"
    )
    parser.add_argument("--output", metavar="FILE", help="also write .json, or a page as .html")
    add_overrides(parser)
    parser.set_defaults(handler=_experiment)


def _experiment(arguments: argparse.Namespace) -> None:
    settings, output, until = settings_from(arguments), arguments.output, arguments.until
    if (experiment := settings.experiment) is None:
        raise InputError(
            f"{arguments.config} has no [experiment]. Add one with a name, a start, and an arm "
            "such as arms.holdout = { share = 0.1, lists = false }."
        )

    from fairalloc.analysis.experiment.analyse import analyse
    from fairalloc.analysis.experiment.summary import as_page, as_text, conclusion
    from fairalloc.analysis.purchases import whole_log
    from fairalloc.analysis.writing import check_results_path, write_results
    from fairalloc.engine.session import session_for
    from fairalloc.engine.storage import open_storage
    from fairalloc.runs.experiments import check_analysis

    if output is not None:
        check_results_path(output, settings.output.path)
    with session_for(settings) as spark:
        warnings = check_analysis(open_storage(settings.output.path, spark), experiment)
        with whole_log(spark, settings, until) as inputs:
            results = analyse(inputs, experiment, until)
    results["warnings"] += warnings
    for name in experiment.arms:
        results["arms"][name]["conclusion"] = conclusion(results, name)
    print(as_text(results))
    if output is not None:
        write_results(output, results, as_page)
        print(f"Written: {output}")
