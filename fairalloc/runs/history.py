"""The runs under an output path, and which of them ``latest.json`` names.

One rule sets the pointer: it names the newest run that is finished, whole and not withdrawn.
Jobs and rollbacks only add facts (a manifest, a mark) and then apply the rule until the pointer
agrees with it. So racing writers end on the same run, and none holds a lock that could outlive it.
"""

import datetime
import json
import re
import secrets
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property
from typing import Any

from fairalloc.engine.folder import FileInfo, Storage
from fairalloc.runs import layout
from fairalloc.runs.facts import Facts
from fairalloc.runs.layout import DamagedError, NewerFormatError

# The date, the attempt for that date, and random digits that keep racing jobs apart.
_RUN_ID = re.compile(r"(\d{4}-\d\d-\d\d)_(\d+)_[0-9a-f]{8}")


class State(StrEnum):
    """What a run's folder holds."""

    READY = "ready"
    WITHDRAWN = "withdrawn"
    UNFINISHED = "unfinished"
    DAMAGED = "damaged"
    NEWER_FORMAT = "newer format"


@dataclass(frozen=True)
class RunFolder:
    """A run's folder as it was found."""

    run_id: str
    state: State
    manifest: dict[str, Any] | None
    files: dict[str, FileInfo]

    @cached_property
    def facts(self) -> Facts:
        """The `manifest`, which a run that is ready or withdrawn always has."""
        return layout.facts_of(self.manifest or {}, self.run_id)

    @property
    def folder(self) -> str:
        """The folder, relative to the output path."""
        return f"{layout.RUNS}/{self.run_id}"


def order(run_id: str) -> tuple[str, int, str]:
    """Return the key that sorts runs by date and then by attempt, whatever the clocks said."""
    date, attempt, _ = run_id.split("_")
    return date, int(attempt), run_id


def run_ids(storage: Storage) -> list[str]:
    """Return the ids of all runs, newest first. Folders of other names are not ours."""
    return sorted(filter(_RUN_ID.fullmatch, storage.folders(layout.RUNS)), key=order, reverse=True)


def new_run_id(storage: Storage, date: datetime.date) -> str:
    """Return an unused id that sorts after those of the same date."""
    taken = [attempt for day, attempt, _ in map(order, run_ids(storage)) if day == str(date)]
    return f"{date}_{max(taken, default=0) + 1:02}_{secrets.token_hex(4)}"


def inspect(storage: Storage, run_id: str) -> RunFolder:
    """Find a run's state from its manifest and its files' sizes, without reading the tables."""
    folder = f"{layout.RUNS}/{run_id}"
    # The manifest is written last, so it is read first: the listing then holds all that it names.
    try:
        manifest = layout.read_manifest(storage, folder)
    except (DamagedError, NewerFormatError) as error:
        state = State.DAMAGED if isinstance(error, DamagedError) else State.NEWER_FORMAT
        return RunFolder(run_id, state, None, storage.files(folder))
    files = storage.files(folder)
    if manifest is None:
        state = State.UNFINISHED
    elif any(
        name not in files or files[name].size != entry["bytes"]
        for name, entry in manifest["files"].items()
    ):
        state = State.DAMAGED
    else:
        state = State.WITHDRAWN if layout.WITHDRAWN in files else State.READY
    return RunFolder(run_id, state, manifest, files)


def ready_runs(storage: Storage) -> Iterator[RunFolder]:
    """Yield the runs that could be served, newest first."""
    entries = (inspect(storage, run_id) for run_id in run_ids(storage))
    return (entry for entry in entries if entry.state is State.READY)


def newest_ready(storage: Storage) -> RunFolder | None:
    """Return the run that the pointer should name."""
    return next(ready_runs(storage), None)


def base_of(storage: Storage, date: datetime.date) -> RunFolder | None:
    """Return the run that one for `date` builds on, which may turn out to be damaged.

    It is the newest of an earlier date that was finished and not withdrawn, so every attempt for
    a date has the same.
    """
    entries = (inspect(storage, name) for name in run_ids(storage) if order(name)[0] < str(date))
    finished = (entry for entry in entries if entry.state is not State.UNFINISHED)
    return next((entry for entry in finished if layout.WITHDRAWN not in entry.files), None)


def current_id(storage: Storage) -> str | None:
    """Return the id that the pointer names, or None if it is missing or corrupt."""
    try:
        folder = layout.read_pointer(storage) or ""
    except DamagedError:
        return None
    parent, _, name = folder.partition("/")
    return name if parent == layout.RUNS and _RUN_ID.fullmatch(name) else None


def update_pointer(storage: Storage) -> str | None:
    """Point ``latest.json`` at the newest ready run, and return that run's id.

    Looking again after each write undoes a write that was overtaken by another job's.
    """
    while (newest := newest_ready(storage)) is not None:
        # A job that was killed while it replaced the pointer has left it under another name.
        if current_id(storage) == newest.run_id and storage.read(layout.POINTER):
            return newest.run_id
        pointer = {"format_version": layout.FORMAT_VERSION, "path": newest.folder}
        storage.write(layout.POINTER, f"{json.dumps(pointer)}\n".encode())
    return None
