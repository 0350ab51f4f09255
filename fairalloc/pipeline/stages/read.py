"""Read the inputs."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass

from pyspark.sql import DataFrame

from fairalloc.engine.storage import open_storage
from fairalloc.expertise.events import reseller_events
from fairalloc.expertise.season import days_counted
from fairalloc.inputs.files import passing_over
from fairalloc.inputs.read import Inputs, read_inputs
from fairalloc.pipeline.context import Context
from fairalloc.runs import layout
from fairalloc.settings.load import Settings


@dataclass(frozen=True, eq=False)
class Logs:
    """The inputs, with one cached row of `events` for each of the `resellers`."""

    inputs: Inputs
    events: DataFrame
    resellers: int


def read(
    job: Context,
    settings: Settings,
    date: datetime.date | None,
    frames: Mapping[str, DataFrame] | None = None,
) -> Logs:
    """Read the events before `date`, the products and the roster. `frames` stand in for files."""
    with job.stage("read"):
        output = open_storage(settings.output.path, job.spark)
        job.enter_context(passing_over(output, [layout.POINTER, layout.RUNS]))
        counted = days_counted(settings.expertise.horizon_days) if settings.expertise.season else []
        inputs = read_inputs(job.spark, settings, date, frames, counted)
        job.callback(inputs.release)
        events = job.cached(
            reseller_events(inputs, job.seed, settings.expertise.units == "learned")
        )
        resellers = events.count()
        if not settings.expertise.given:  # the user's own scores may add resellers
            inputs.keep_pairs_of(events)
        return Logs(inputs, events, resellers)
