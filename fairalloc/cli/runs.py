"""``verify``, ``runs``, ``rollback`` and ``prune``: look after the published runs."""

import argparse
import datetime
import functools
import json
from collections.abc import Callable, Iterator
from typing import Any

from fairalloc.analysis.words import text_table
from fairalloc.cli.arguments import Commands, day, positive, whole
from fairalloc.cli.location import add_location_arguments, storage_from
from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import history
from fairalloc.text import counted

# Yields the lines to print.
_Action = Callable[[Storage, argparse.Namespace], Iterator[str]]


class _Keep(argparse.Action):
    """Notes that ``--keep`` was given, since its default doesn't apply beside ``--older-than``."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option: Any = None) -> None:
        namespace.keep, namespace.keep_given = values, True


def register(commands: Commands) -> None:
    """Add the four commands."""
    parser = _add(commands, "verify", _verify, "recheck a run from its files alone")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--run", metavar="RUN", help="a run's id (default: the current run)")
    which.add_argument(
        "--date", type=day, metavar="YYYY-MM-DD", help="the last finished run of this date"
    )
    parser.add_argument(
        "--max-age", type=whole, metavar="DAYS", help="fail if the run's date is longer ago"
    )

    parser = _add(commands, "runs", _list, "list the runs, newest first")
    parser.add_argument("--json", action="store_true", help="print them as a JSON array")

    parser = _add(commands, "rollback", _rollback, "point latest.json at an earlier run")
    parser.add_argument("--to", metavar="RUN", help="a run's id (default: the previous run)")

    parser = _add(commands, "prune", _prune, "remove old runs, but never the current one")
    parser.add_argument(
        "--keep",
        action=_Keep,
        type=positive,
        default=14,
        metavar="N",
        help="ready runs to keep (default: 14, or all with --older-than); with nightly runs, 45 "
        "keeps what `evaluate` needs",
    )
    parser.add_argument(
        "--older-than",
        type=whole,
        metavar="DAYS",
        help="remove the runs whose date is longer ago, whatever --keep says; 0 removes all",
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

    def lines() -> Iterator[str]:
        with plain_errors(storage):
            yield from action(storage, arguments)

    # Printed outside `plain_errors`, which would blame the output path for a closed pipe.
    for line in lines():
        print(line)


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


def _verify(storage: Storage, arguments: argparse.Namespace) -> Iterator[str]:
    from fairalloc.runs.run import open_run
    from fairalloc.runs.upkeep import age_in_days
    from fairalloc.runs.verify import require_sound

    run = open_run(storage, _run_of(storage, arguments.date) if arguments.date else arguments.run)
    require_sound(run, "If it is the current run, `fairalloc rollback` goes to the one before.")
    date, totals = str(run.facts.date), run.facts.totals
    if arguments.max_age is not None and (age := age_in_days(date)) > arguments.max_age:
        raise FairallocError(
            f"The run {run.location} is too old: its date, {date}, is {counted(age, 'day')} ago "
            f"(--max-age {arguments.max_age}). See whether the job has stopped or is failing."
        )
    yield (
        f"{run.location} is sound: {counted(totals.pairs, 'entry', 'entries')} for "
        f"{counted(totals.resellers, 'reseller')} and "
        f"{counted(totals.products, 'product')} keep every bound."
    )


def _list(storage: Storage, arguments: argparse.Namespace) -> Iterator[str]:
    current = history.current_id(storage)
    runs = [_summary(history.inspect(storage, one), current) for one in _require_runs(storage)]
    if arguments.json:
        yield json.dumps(runs, indent=2)
        return
    states = [f"current, {run['state']}" if run["current"] else run["state"] for run in runs]
    columns = {
        "run": [run["run_id"] for run in runs],
        "state": [state.removesuffix(", ready") for state in states],
        "created": [run["created_at"] for run in runs],
    }
    for name in "resellers", "products", "revenue", "nash_welfare":
        columns[name] = [(run["totals"] or {}).get(name) for run in runs]
    yield text_table(columns)
    if current not in columns["run"]:
        yield "latest.json names none of these. `fairalloc rollback` goes to the newest ready one."


def _summary(entry: history.RunFolder, current: str | None) -> dict[str, Any]:
    return {
        "run_id": entry.run_id,
        "date": history.order(entry.run_id)[0],
        "state": entry.state.value,
        "current": entry.run_id == current,
    } | {key: (entry.manifest or {}).get(key) for key in ("created_at", "totals", "warnings")}


def _rollback(storage: Storage, arguments: argparse.Namespace) -> Iterator[str]:
    from fairalloc.runs.upkeep import rollback

    _require_runs(storage)
    yield f"latest.json now names {rollback(storage, arguments.to)}."


def _prune(storage: Storage, arguments: argparse.Namespace) -> Iterator[str]:
    from fairalloc.runs.upkeep import age_in_days, prune

    total, days, removed = len(_require_runs(storage)), arguments.older_than, 0
    keep = arguments.keep if days is None or "keep_given" in arguments else None
    verb = "Would remove" if arguments.dry_run else "Removed"
    for entry in prune(storage, keep, arguments.abandoned_after, arguments.dry_run, days):
        yield f"{verb} {entry.run_id} ({entry.state})"
        removed += 1
    yield f"{verb} {removed} of {counted(total, 'run')}."
    current = history.current_id(storage)
    if days and current and age_in_days(history.order(current)[0]) > days:
        yield f"{current} is older too, but stays: it is the current run."
