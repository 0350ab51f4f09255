"""Write a run into a new folder, verify it, and only then point ``latest.json`` at it."""

import contextlib
import copy
import datetime
import json
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from types import TracebackType
from typing import Any, Self

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import FairallocError
from fairalloc.runs import history, layout
from fairalloc.runs.history import State
from fairalloc.runs.run import Run
from fairalloc.runs.verify import checksum, require_sound
from fairalloc.settings.secrets import redact, redact_settings


@dataclass(frozen=True)
class Outcome:
    """A published run.

    Attributes
    ----------
    folder
        Its address, without credentials.
    current
        Whether ``latest.json`` names it. If not, it names a newer run, `current_run_id`.
    manifest
        The manifest as it was written.
    """

    run_id: str
    folder: str
    current: bool
    current_run_id: str
    manifest: dict[str, Any]


def current_run(storage: Storage) -> Run | None:
    """Return the run that a new one is compared with, or None if there is none.

    That is the current run. If the pointer is lost or corrupt, or its run has lost files, it is
    the newest whole run: the guards stay on, and the night's run can mend the pointer.
    """
    with plain_errors(storage):
        run_id = history.current_id(storage)
        entry = None if run_id is None else history.inspect(storage, run_id)
        if entry is None or entry.state is not State.READY:
            entry = history.newest_ready(storage)
    if entry is None or entry.manifest is None:
        return None
    return Run(storage, entry.folder, entry.manifest)


class Draft:
    """A run being written. Use it in a ``with`` block, which removes it unless it is published.

    Parameters
    ----------
    storage
        The output path.
    date
        The run uses the events before this day.
    """

    def __init__(self, storage: Storage, date: datetime.date) -> None:
        self._storage = storage
        self._date = date
        with plain_errors(storage):
            self.run_id = history.new_run_id(storage, date)
        self._folder = f"{layout.RUNS}/{self.run_id}"

    def __enter__(self) -> Self:
        with plain_errors(self._storage):
            history.current_id(self._storage)  # refuses an output path of a newer format
            try:
                self.write_text(layout.WRITING, "")
            except OSError:
                self._discard()
                raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._discard()
        if error is not None:
            with plain_errors(self._storage):
                raise error

    def uri(self, name: str = "") -> str:
        """Return the address at which Spark writes the table `name`."""
        return self._storage.uri(f"{self._folder}/{name}".removesuffix("/"))

    def write_table(self, name: str, table: pa.Table) -> None:
        """Write a small table from the driver."""
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        path = f"{self._folder}/{name}/part-00000.parquet"
        self._storage.write(path, sink.getvalue().to_pybytes())

    def write_text(self, name: str, text: str) -> None:
        """Write a file of the run, in UTF-8."""
        self._storage.write(f"{self._folder}/{name}", text.encode())

    def publish(
        self, manifest: Mapping[str, Any], report: Callable[[Run], str] | None = None
    ) -> Outcome:
        """Verify the written tables, finish the run, and make it current unless a newer one is.

        Parameters
        ----------
        manifest
            All but ``format_version``, ``run_id``, ``created_at``, ``date`` and ``files``.
        report
            Gives the text of ``report.html``. If it fails, the lists are published all the
            same, with a warning in the manifest.

        Raises
        ------
        FairallocError
            If the tables fail verification.
        """
        storage = self._storage
        run = Run(storage, self._folder, self._complete(manifest))
        # Both read every list while the executors have nothing to do, so they go side by side.
        with ThreadPoolExecutor(1) as pool:
            own = Run(storage, self._folder, copy.deepcopy(run.manifest))
            verified = pool.submit(require_sound, own, "It was not published.", checksums=False)
            if report is not None:
                self._write_report(run, report)
            verified.result()
        storage.flush(self._folder)
        if storage.read(f"{self._folder}/{layout.WRITING}") is None:
            raise FairallocError(f"{run.location} was removed while it was being written.")
        with storage.exclusive():
            self.write_text(layout.MANIFEST, json.dumps(run.manifest, indent=2) + "\n")
            current = history.update_pointer(storage)
        if current is None or history.order(current) < history.order(self.run_id):
            raise FairallocError(f"{run.location} was removed or withdrawn as it was published.")
        return Outcome(self.run_id, run.location, current == self.run_id, current, run.manifest)

    def _complete(self, manifest: Mapping[str, Any]) -> dict[str, Any]:
        found = self._storage.files(self._folder)
        files = {
            name: {
                "bytes": found[name].size,
                "sha256": checksum(self._storage, f"{self._folder}/{name}"),
            }
            for name in sorted(filter(layout.is_data_file, found))
        }
        head = {
            "format_version": layout.FORMAT_VERSION,
            "run_id": self.run_id,
            "created_at": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
            "date": self._date.isoformat(),
        }
        whole = head | _as_json(manifest) | head
        whole["settings"] = redact_settings(whole.get("settings", {}))
        whole["warnings"] = [redact(sentence) for sentence in whole.get("warnings", [])]
        return dict(whole, files=files)

    def _write_report(self, run: Run, report: Callable[[Run], str]) -> None:
        try:
            text = report(run)
        except Exception as error:  # resellers need their lists more than analysts need the page
            run.manifest["warnings"].append(
                f"The report could not be made ({redact(repr(error))}). Try `fairalloc report`."
            )
        else:
            self.write_text(layout.REPORT, text)

    def _discard(self) -> None:
        # A failure here, even a dead JVM, must not hide the first one; prune removes what is left.
        with contextlib.suppress(Exception):
            # Once it has a manifest, any job may have pointed readers at the run.
            finished = self._storage.read(f"{self._folder}/{layout.MANIFEST}") is not None
            self._storage.delete(f"{self._folder}/{layout.WRITING}" if finished else self._folder)


def _as_json(value: Any) -> Any:
    """Convert to what strict JSON holds, so that verification sees what readers will."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): _as_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_as_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, str | int | None) else str(value)
