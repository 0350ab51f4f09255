"""The experiments that an output path has served, to which the settings are held.

Each run passes the record on to the next, so neither a pause nor pruning loses it.
"""

import datetime
from typing import Any

from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import plain_errors
from fairalloc.errors import InputError
from fairalloc.runs import history
from fairalloc.runs.facts import ServedExperiment
from fairalloc.settings.experiment import CONTROL, Experiment

_MEND = "or begin a new experiment with another experiment.name and experiment.start."


def experiments_until(
    storage: Storage, date: datetime.date, running: Experiment | None
) -> dict[str, Any]:
    """Return the ``experiments`` for the manifest of a run for `date`."""
    served = {name: one.stated for name, one in _served(storage, until=date).items()}
    if running is not None:
        served.setdefault(running.name, {"start": running.start, "shares": running.shares})
    return served


def check_experiment(storage: Storage, experiment: Experiment | None) -> list[str]:
    """Refuse other arms or shares than were served, and warn of another start."""
    if experiment is None or not (served := _served(storage, experiment.name).get(experiment.name)):
        return []
    before = {name: share for name, share in served.shares.items() if name != CONTROL}
    if before != {name: arm.share for name, arm in experiment.arms.items()}:
        shares = ", ".join(f"{name} = {share:g}" for name, share in before.items())
        raise InputError(
            f"The experiment {experiment.name!r} has run with the shares {shares}. Other arms or "
            f"shares would move resellers between arms. Restore them, {_MEND}"
        )
    if served.start == experiment.start:
        return []
    return [
        f"The experiment {experiment.name!r} has run with experiment.start = {served.start}, not "
        f"{experiment.start}, and can be analysed only from that day. Restore it, {_MEND}"
    ]


def check_analysis(storage: Storage, experiment: Experiment) -> list[str]:
    """Refuse other shares or another start than were served, and warn if no run had the arms."""
    if moved := check_experiment(storage, experiment):
        raise InputError(moved[0])
    with plain_errors(storage):
        newest = history.newest_ready(storage)
    due = newest is not None and newest.facts.date >= experiment.start
    if not due or experiment.name in _served(storage, experiment.name):
        return []
    return [
        f"No run in {storage.describe()} has served an experiment called {experiment.name!r}, so "
        "these arms may never have had different lists. Check experiment.name and output.path."
    ]


def _served(
    storage: Storage, wanted: str | None = None, until: datetime.date = datetime.date.max
) -> dict[str, ServedExperiment]:
    """Gather the record from the newest runs, and from older ones until it has the `wanted`."""
    served: dict[str, ServedExperiment] = {}
    with plain_errors(storage):
        for entry in history.ready_runs(storage):
            if (facts := entry.facts).date > until:
                continue
            if facts.experiments is not None:
                served = facts.experiments | served
                if wanted is None or wanted in served:
                    break
            elif facts.experiment:  # earlier releases recorded only the one that was running
                shares = {name: arm.share for name, arm in facts.arms.items()}
                served[facts.experiment.name] = ServedExperiment(
                    start=facts.experiment.start, shares=shares
                )
    return served
