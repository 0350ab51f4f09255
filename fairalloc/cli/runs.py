"""``verify``, ``runs``, ``rollback`` and ``prune``: look after the published runs."""

import argparse
import datetime
import functools
from collections.abc import Callable

from fairalloc.analysis.words import text_table
from fairalloc.cli.arguments import Commands, day, positive
from fairalloc.cli.location import add_location_arguments, storage_from
from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import InputError
from fairalloc.runs import history

_Action = Callable[[Storage, argparse.Namespace], None]


def register(commands: Commands) -> None:
    """Add the four commands."""
    parser = _add(commands, "verify", _verify, "recheck a run from its files alone")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--run", metavar="RUN", help="a run's id (default: the current run)")
    which.add_argument(
        "--date", type=day, metavar="YYYY-MM-DD", help="the last finished run of this date"
    )

    _add(commands, "runs", _list, "list the runs, newest first")

    parser = _add(commands, "rollback", _rollback, "point latest.json at an earlier run")
    parser.add_argument("--to", metavar="RUN", help="a run's id (default: the previous run)")

    parser = _add(commands, "prune", _prune, "remove old runs, but never the current one")
    parser.add_argument(
        "--keep", type=positive, default=14, metavar="N", help="ready runs to keep (default: 14)"
    )
    parser.add_argument(
        "--abandoned-after",
        type=positive,
        default=24,
        metavar="HOURS",
        help="remove an unfinished run once it has been idle this long (default: 24)",
    )
    parser.add_argument("--dry-run", action="store_true", help="only say what would be removed")


def _add(commands: Commands, name: str, action: _Action, summary: str) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=f"{summary.capitalize()}.")
    add_location_arguments(parser)
    parser.set_defaults(handler=functools.partial(_handle, action))
    return parser


def _handle(action: _Action, arguments: argparse.Namespace) -> None:
    storage = storage_from(arguments)
    with plain_errors(storage):
        action(storage, arguments)


def _require_runs(storage: Storage) -> list[str]:
    if ids := history.run_ids(storage):
        return ids
    raise InputError(f"{storage.describe()} holds no runs. Give the job's output.path.")


def _run_of(storage: Storage, date: datetime.date) -> str:
    entry = history.base_of(storage, min(date, datetime.date(9999, 1, 1)) + datetime.timedelta(1))
    if entry is None or not entry.run_id.startswith(str(date)):
        raise InputError(
            f"{storage.describe()} has no run for {date} that is finished and not withdrawn. "
            "See that job's log, and run it again."
        )
    return entry.run_id


def _verify(storage: Storage, arguments: argparse.Namespace) -> None:
    from fairalloc.runs.run import open_run
    from fairalloc.runs.verify import require_sound

    run = open_run(storage, _run_of(storage, arguments.date) if arguments.date else arguments.run)
    require_sound(run, "If it is the current run, `fairalloc rollback` goes to the one before.")
    totals = run.manifest["totals"]
    print(
        f"{run.location} is sound: {totals['pairs']:,} entries for {totals['resellers']:,} "
        f"resellers and {totals['products']:,} products keep every bound."
    )


def _list(storage: Storage, arguments: argparse.Namespace) -> None:
    current = history.current_id(storage)
    entries = [history.inspect(storage, run_id) for run_id in _require_runs(storage)]
    manifests = [entry.manifest or {"created_at": "", "totals": {}} for entry in entries]
    states = [f"current, {e.state}" if e.run_id == current else e.state for e in entries]
    columns = {
        "run": [entry.run_id for entry in entries],
        "state": [state.removesuffix(", ready") for state in states],
        "created": [manifest["created_at"] for manifest in manifests],
    }
    for name in "resellers", "products", "revenue", "nash_welfare":
        columns[name] = [manifest["totals"].get(name) for manifest in manifests]
    print(text_table(columns))
    if current not in columns["run"]:
        print("latest.json names none of these. `fairalloc rollback` goes to the newest ready one.")


def _rollback(storage: Storage, arguments: argparse.Namespace) -> None:
    from fairalloc.runs.upkeep import rollback

    _require_runs(storage)
    print(f"latest.json now names {rollback(storage, arguments.to)}.")


def _prune(storage: Storage, arguments: argparse.Namespace) -> None:
    from fairalloc.runs.upkeep import prune

    total = len(_require_runs(storage))
    verb = "Would remove" if arguments.dry_run else "Removed"
    removed = 0
    for entry in prune(storage, arguments.keep, arguments.abandoned_after, arguments.dry_run):
        print(f"{verb} {entry.run_id} ({entry.state})")
        removed += 1
    print(f"{verb} {removed} of {total} runs.")
