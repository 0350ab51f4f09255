"""Go back to an earlier run, and remove old ones."""

import contextlib
import datetime
import time
from collections.abc import Iterator

from fairalloc.engine.folder import Storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.runs import history, layout
from fairalloc.runs.history import RunFolder, State
from fairalloc.runs.run import open_run
from fairalloc.runs.verify import require_sound
from fairalloc.settings.effects import depends_on_base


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
        current = _withdraw(storage, ids[: ids.index(target)], target)
    if current != target:
        raise FairallocError(f"A job has just published {current}. Roll back again if need be.")
    return target


def _withdraw(storage: Storage, newer: list[str], target: str) -> str | None:
    """Mark the `newer` runs and move the pointer. If that fails, put the marks back as they were.

    A full disk still takes an empty mark but not the pointer, which would leave a withdrawn run
    being served.
    """

    def mark(run_id: str) -> str:
        return f"{layout.RUNS}/{run_id}/{layout.WITHDRAWN}"

    added, was_withdrawn = [], storage.read(mark(target)) is not None
    try:
        storage.delete(mark(target))
        for run_id in reversed(newer):
            entry = history.inspect(storage, run_id)
            if entry.manifest is not None and layout.WITHDRAWN not in entry.files:
                added.append(run_id)
                storage.write(mark(run_id), b"")
        return history.update_pointer(storage)
    except OSError:
        with contextlib.suppress(OSError):  # the first failure is the one to report
            if history.current_id(storage) != target:
                for run_id in added:
                    storage.delete(mark(run_id))
                if was_withdrawn:
                    storage.write(mark(target), b"")
        raise


def _previous(storage: Storage, ids: list[str]) -> str:
    current = history.current_id(storage)
    for run_id in ids:
        earlier = current is None or history.order(run_id) < history.order(current)
        if earlier and history.inspect(storage, run_id).state is State.READY:
            return run_id
    raise InputError(f"{storage.describe()} has no earlier whole run to go back to.")


def prune(
    storage: Storage,
    keep: int | None,
    abandoned_hours: float,
    dry_run: bool = False,
    older_than: int | None = None,
) -> Iterator[RunFolder]:
    """Remove old runs, yielding each one. The current run and those being written always stay.

    Parameters
    ----------
    keep
        How many of the newest ready runs stay, or None for all. Withdrawn and damaged runs don't
        count, and stay until they are older than all of those. The current run's base stays too,
        if a retry of its date would depend on it.
    abandoned_hours
        An unfinished run in which nothing has changed for this long has lost its job.
    dry_run
        Only yield them.
    older_than
        A run whose date is more than this many days ago goes, whatever `keep` says. With 0, all
        go, since an earlier attempt of today may hold an erased id too.
    """
    newest = history.newest_ready(storage)  # it mends a pointer that is lost, so it stays too
    ready, base, fallback = 0, _needed_base(storage, newest), newest and newest.run_id
    for run_id in history.run_ids(storage):
        with storage.exclusive():
            entry = history.inspect(storage, run_id)
            surplus = keep is not None and ready >= max(keep, 1) and run_id != base
            date = history.order(run_id)[0]
            too_old = older_than == 0 or (older_than and age_in_days(date) > older_than)
            ready += entry.state is State.READY
            if (
                not (surplus or too_old or entry.state is State.UNFINISHED)
                or entry.state is State.NEWER_FORMAT
                or _being_written(entry, abandoned_hours)
                or run_id in (history.current_id(storage), fallback)
            ):
                continue
            if not dry_run:
                # First, so that what a killed prune leaves is never taken for a run.
                storage.delete(f"{entry.folder}/{layout.MANIFEST}")
        if not dry_run:
            storage.delete(entry.folder)
        yield entry


def age_in_days(date: str) -> int:
    """Return the days from a run's date to today, in UTC."""
    today = datetime.datetime.fromtimestamp(time.time(), datetime.UTC).date()
    return (today - datetime.date.fromisoformat(date)).days


def _needed_base(storage: Storage, newest: RunFolder | None) -> str | None:
    if not (newest and depends_on_base(newest.facts.stored_settings)):
        return None
    base = history.base_of(storage, newest.facts.date)
    return base.run_id if base else None


def _being_written(entry: RunFolder, abandoned_hours: float) -> bool:
    if entry.state is not State.UNFINISHED and layout.WRITING not in entry.files:
        return False
    # An empty folder is a job's first step, and costs nothing to keep.
    changed = max((info.modified for info in entry.files.values()), default=time.time())
    return time.time() - changed < abandoned_hours * 3600
