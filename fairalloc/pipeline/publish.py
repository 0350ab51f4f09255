"""Hold a night's result against the guards, write it, verify it and make it current."""

import datetime

import pandas as pd

from fairalloc.analysis.report.page import render
from fairalloc.engine.storage import open_storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.expertise.frames import Learned
from fairalloc.pipeline.base import find_base
from fairalloc.pipeline.change import change_since
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.finish import Solution
from fairalloc.pipeline.manifest import describe_run
from fairalloc.pipeline.measure import Measures
from fairalloc.pipeline.read import Logs
from fairalloc.pipeline.tables import write_tables
from fairalloc.runs.guards import check_change, check_input, check_totals
from fairalloc.runs.publish import Draft, Outcome, current_run
from fairalloc.settings.allocation import AllocationSettings
from fairalloc.settings.load import Settings


class Publisher:
    """Starts a run as soon as the logs are read, so that a guard or a bad path stops it early.

    `base` is the run that this one builds on.
    """

    def __init__(
        self, job: Context, settings: Settings, logs: Logs, date: datetime.date | None, force: bool
    ) -> None:
        self._job, self._settings, self._force = job, settings, force
        self._warnings: list[str] = []
        inputs = logs.inputs
        self._heed(
            check_input(
                settings.guards, date, inputs.last_day, inputs.unreadable_share, inputs.broken_days
            )
        )
        self._storage = open_storage(settings.output.path, job.spark)
        self._draft = job.enter_context(Draft(self._storage, inputs.date))
        self._date = inputs.date
        self.base = find_base(self._storage, inputs, settings, self._warnings)

    def publish(self, learned: Learned, solution: Solution, measures: Measures) -> Outcome:
        """Publish the lists, unless they break a bound or trip a guard."""
        job, settings, date = self._job, self._settings, self._date
        with job.stage("write"):
            _refuse_violations(measures.table, settings.allocation)
            manifest = describe_run(learned, solution.lists, measures)
            previous = current_run(self._storage)
            earlier = previous.manifest if previous else None
            self._heed(
                check_totals(
                    settings.guards, manifest["totals"], manifest["settings"], date, earlier
                )
            )
            manifest["change"] = previous and change_since(previous, solution, manifest["base"])
            if previous and not manifest["change"]:
                self._warnings.append(
                    f"The lists of {previous.location} can't be read, so no change is reported."
                )
            self._heed(check_change(settings.guards, manifest["change"], date, earlier))
            write_tables(self._draft, solution, measures)
        with job.stage("verify and publish"):
            manifest["warnings"] += self._warnings
            return self._draft.publish(manifest | {"stages": job.progress.seconds}, render)

    def _heed(self, tripped: list[str]) -> None:
        if tripped and not self._force:
            mend = "Nothing was published. Check the input; if it is right, run again with --force."
            raise InputError("\n".join([*tripped, mend]))
        self._warnings += [f"Overridden by --force: {sentence}" for sentence in tripped]


def _refuse_violations(metrics: pd.DataFrame, settings: AllocationSettings) -> None:
    promised = metrics[1:] if settings.scope == "cluster" else metrics[:1]
    if count := int(promised["violations"].sum()):
        raise FairallocError(
            f'allocation.algorithm = "{settings.algorithm}" left {count:,} resellers '
            "and products outside their bounds, so nothing was published. Choose one that keeps "
            "the bounds, such as nash_refine; `fairalloc compare` measures the others."
        )
