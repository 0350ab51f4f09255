"""Go back to an earlier run, and remove old ones."""

import datetime
import time
from collections.abc import Iterator

from fairalloc.engine.folder import Storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import history, layout
from fairalloc.runs.history import Entry, State
from fairalloc.runs.run import open_run
from fairalloc.runs.verify import require_sound


def rollback(storage: Storage, run_id: str | None = None) -> str:
    """Make an earlier run current, after verifying it, and return its id.

    Newer runs are marked as withdrawn, so that no later backfill brings them back.

    Parameters
    ----------
    run_id
        The run to go to, which may be a withdrawn one. By default it is the newest ready run
        before the current one, or the newest of all if the pointer is missing or corrupt.
    """
    ids = history.run_ids(storage)
    target = _previous(storage, ids) if run_id is None else run_id
    if target not in ids:
        raise InputError(
            f"{storage.describe()} has no run {target!r}. `fairalloc runs` lists them."
        )
    run = open_run(storage, target)
    require_sound(run, f"Nothing was changed. Choose another run than {target} with --to.")
    with storage.exclusive():
        if history.inspect(storage, target).state not in (State.READY, State.WITHDRAWN):
            raise FairallocError(f"{target} was pruned meanwhile. Nothing was changed.")
        storage.delete(f"{run.folder}/{layout.WITHDRAWN}")
        for newer in reversed(ids[: ids.index(target)]):
            entry = history.inspect(storage, newer)
            if entry.manifest is not None:
                storage.write(f"{entry.folder}/{layout.WITHDRAWN}", b"")
        current = history.settle(storage)
    if current != target:
        raise FairallocError(f"A job has just published {current}. Roll back again if need be.")
    return target


def _previous(storage: Storage, ids: list[str]) -> str:
    current = history.current_id(storage)
    for run_id in ids:
        earlier = current is None or history.order(run_id) < history.order(current)
        if earlier and history.inspect(storage, run_id).state is State.READY:
            return run_id
    raise InputError(f"{storage.describe()} has no earlier whole run to go back to.")


def prune(
    storage: Storage, keep: int, abandoned_hours: float, dry_run: bool = False
) -> Iterator[Entry]:
    """Remove old runs, yielding each one. The current run and those being written stay.

    So does the base of the current run, from which a retry of its date would start.

    Parameters
    ----------
    keep
        How many of the newest ready runs stay. Withdrawn and damaged runs don't count, and stay
        until they are older than all of those.
    abandoned_hours
        An unfinished run in which nothing has changed for this long has lost its job.
    dry_run
        Only yield them.
    """
    ready, newest = 0, history.newest_ready(storage)
    date = newest and datetime.date.fromisoformat(history.order(newest.run_id)[0])
    base = date and history.base_of(storage, date)
    # Only these two settings make the lists depend on the base.
    settings = (newest and newest.manifest and newest.manifest.get("settings")) or {}
    builds = settings.get("stability", {}).get("min_gain") or settings.get("allocation", {}).get(
        "carry_over"
    )
    needed = base.run_id if base and builds else None
    for run_id in history.run_ids(storage):
        with storage.exclusive():
            entry = history.inspect(storage, run_id)
            expired = entry.state is State.UNFINISHED or ready >= max(keep, 1)
            ready += entry.state is State.READY
            if (
                not expired
                or entry.state is State.NEWER_FORMAT
                or _being_written(entry, abandoned_hours)
                or run_id in (history.current_id(storage), needed)
            ):
                continue
            if not dry_run:
                # First, so that what a killed prune leaves is never taken for a run.
                storage.delete(f"{entry.folder}/{layout.MANIFEST}")
        if not dry_run:
            storage.delete(entry.folder)
        yield entry


def _being_written(entry: Entry, abandoned_hours: float) -> bool:
    if entry.state is not State.UNFINISHED and layout.WRITING not in entry.files:
        return False
    # An empty folder is a job's first step, and costs nothing to keep.
    changed = max((info.modified for info in entry.files.values()), default=time.time())
    return time.time() - changed < abandoned_hours * 3600
