"""Find the runs that came before one, under the same output path."""

import contextlib

from fairalloc.errors import InputError
from fairalloc.runs import history
from fairalloc.runs.facts import Facts
from fairalloc.runs.run import Run


def open_base(run: Run) -> Run | None:
    """Open the run that `run` built on. It is None if there was none, or it is no longer whole."""
    if (base := run.facts.base) and base.run_id in history.run_ids(run.source):
        entry = history.inspect(run.source, base.run_id)
        if entry.manifest and entry.state is not history.State.DAMAGED:
            return Run(run.source, entry.folder, entry.manifest)
    return None


def nights_until(run: Run, most: int) -> list[Facts]:
    """Return the facts of each earlier date's last ready run, oldest first, and then `run`'s."""
    found = [run.facts]
    for run_id in history.run_ids(run.source):
        if len(found) < most and history.order(run_id)[0] < str(found[-1].date):
            with contextlib.suppress(InputError, OSError):  # it is being pruned
                entry = history.inspect(run.source, run_id)
                if entry.state is history.State.READY:
                    found.append(entry.facts)
    return found[::-1]
