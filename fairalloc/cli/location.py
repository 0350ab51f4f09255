"""How a command is told where the published runs are."""

import argparse
from typing import TYPE_CHECKING

from fairalloc.cli.arguments import add_overrides, settings_from
from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import local_path, open_storage
from fairalloc.errors import InputError

if TYPE_CHECKING:
    from fairalloc.runs.run import Run


def add_location_arguments(parser: argparse.ArgumentParser, default: str | None = None) -> None:
    """Add the output path, and ``--config`` in its place. Without a `default`, one is required."""
    where = parser.add_mutually_exclusive_group(required=default is None)
    text = "the output path" + (f" (default: {default})" if default else "")
    where.add_argument("path", nargs="?", default=default, metavar="OUTPUT", help=text)
    where.add_argument("--config", metavar="FILE", help="take the output path from these settings")
    add_overrides(parser)


def add_run_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the flags of a command that reads one run."""
    add_location_arguments(parser, "out")
    parser.add_argument("--run", metavar="RUN", help="a run's id (default: the current run)")


def storage_from(arguments: argparse.Namespace) -> Storage:
    """Open the output path that `add_location_arguments` asked for."""
    path, properties = arguments.path, {}
    if arguments.config is not None:
        settings = settings_from(arguments)
        path, properties = settings.output.path, settings.spark
    elif arguments.overrides:
        raise InputError("--set overrides a setting of --config, which was not given.")
    if local_path(path) is not None:
        return open_storage(path)
    from fairalloc.engine.session import running_session, start_spark

    # Only the file system's settings matter here: no task runs, so no cluster is needed.
    master = {} if running_session() else {"spark.master": "local[1]"}
    return open_storage(path, start_spark(properties | master))


def run_from(arguments: argparse.Namespace) -> "Run":
    """Open the run that `add_run_arguments` asked for."""
    from fairalloc.runs.run import open_run

    return open_run(storage_from(arguments), arguments.run)


def earlier_run(run: "Run", run_id: str | None) -> "Run":
    """Open the run that ``--since`` names, or else the base of `run`."""
    from fairalloc.runs.earlier import open_base
    from fairalloc.runs.run import open_run

    if not run.folder:
        raise InputError("Changes need two runs: give the output path, and choose one with --run.")
    if run_id is not None:
        return open_run(run.source, run_id)
    if (opened := open_base(run)) is None:
        base = run.facts.base
        lack = f"builds on {base.run_id}, which is pruned or damaged" if base else "has no base"
        raise InputError(
            f"The run {run.facts.run_id} {lack}. Name the run to compare it with by --since RUN; "
            "`fairalloc runs` lists them."
        )
    return opened
