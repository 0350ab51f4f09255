"""Allocate one night under several settings, as the job would, into a temporary folder."""

import datetime
import re
import secrets
import tempfile
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fairalloc.analysis.campaigns import new_campaigns, quotes
from fairalloc.analysis.diff.compare import compare_runs
from fairalloc.engine.storage import open_storage
from fairalloc.errors import InfeasibleError
from fairalloc.expertise.frames import Learned
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.bounds.refusals import check_algorithm, check_before_training
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.job import decide_and_publish
from fairalloc.pipeline.precompile import precompile
from fairalloc.pipeline.previous import find_base
from fairalloc.pipeline.stages.learn import learn
from fairalloc.pipeline.stages.publish import Publisher
from fairalloc.pipeline.stages.read import read
from fairalloc.runs.run import Run, load_run
from fairalloc.settings.load import Settings
from fairalloc.settings.output import Output

# The model is fitted again if any other section changes.
_AFTER_LEARNING = {"allocation", "objective", "stability", "lift", "clusters", "experiment"}
_AFTER_LEARNING |= {"suppliers", "campaigns", "launch", "blocked", "pinned", "allowed"}


def what_if(
    spark: SparkSession, settings: Settings, changed: Settings, date: datetime.date | None
) -> dict[str, Any]:
    """Compare tonight without and with a change, and add its ``campaigns`` and ``warnings``.

    Raises
    ------
    InfeasibleError
        If no lists can keep the bounds. It says how far they could be kept.
    """
    for one in settings, changed:
        check_algorithm(one)
    with _Nights(spark, date, settings.output.path) as nights:
        before = nights.run(settings)
        try:
            after = quoted = nights.run(changed)
        except InfeasibleError as error:
            raise InfeasibleError(f"The change can't be kept. {error}") from None
        new = new_campaigns(before, after)
        if later := [name for name, start in new["start"].items() if start > after.facts.date]:
            quoted = nights.run(changed, start_now=later)
        found = compare_runs(before, after)
        found["settings"].pop("output.path")
        warnings = [one for one in after.facts.warnings if one not in before.facts.warnings]
        return found | {
            "campaigns": quotes(before, quoted, new),
            "warnings": [one.removeprefix("Overridden by --force: ") for one in warnings],
        }


class _Nights(ExitStack):
    """Keeps the runs and the models until the block ends."""

    def __init__(self, spark: SparkSession, date: datetime.date | None, output: str) -> None:
        super().__init__()
        self._spark, self._date, self._output = spark, date, output
        self._models: dict[str, Learned] = {}

    def _folder(self) -> str:
        if re.fullmatch(r"local(\[.*\])?", str(self._spark.sparkContext.master)):
            return self.enter_context(tempfile.TemporaryDirectory(prefix="fairalloc-"))
        # The output path is the one place that a cluster's executors are known to share.
        output, name = open_storage(self._output, self._spark), f"_what_if_{secrets.token_hex(4)}"
        self.callback(output.delete, name)
        return output.uri(name)

    def run(self, settings: Settings, start_now: list[str] | None = None) -> Run:
        """Run the job on its real base. The campaigns in `start_now` are moved to start tonight."""
        job, folder = self.enter_context(Context(self._spark, settings.seed)), self._folder()
        precompile(job, settings)
        logs = read(job, settings, self._date)
        inputs = logs.inputs
        if start_now and (rows := inputs.campaigns) is not None:
            wait = (rows["start"] - day_number(inputs.date)) * rows["campaign"].isin(start_now)
            rows[["start", "end"]] = rows[["start", "end"]].sub(wait, axis=0)
        settings = settings.on(inputs.date)
        aside = settings.model_copy(update={"output": Output(path=folder)})
        publisher = Publisher(job, aside, inputs, self._date, force=True)
        storage = open_storage(settings.output.path, self._spark)
        publisher.base = find_base(storage, inputs, publisher.warnings)
        check_before_training(settings, inputs.products, logs.resellers)
        key = settings.model_dump_json(exclude=_AFTER_LEARNING)
        if key not in self._models or settings.expertise.given:  # given scores are an input too
            self._models[key] = learn(job, logs, settings)
        # The job frees the profiles that it is given, so it gets a view of them.
        learned = replace(self._models[key], profiles=self._models[key].profiles.where(F.lit(True)))
        with job.briefly():
            decide_and_publish(job, learned, inputs, publisher, settings)
        return load_run(folder)
