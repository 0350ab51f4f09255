"""Hold a night's result against the guards, write it, verify it and make it current."""

import datetime
from typing import Any

from pyspark.sql import DataFrame

from fairalloc.analysis.report.page import render
from fairalloc.engine.storage import open_storage
from fairalloc.errors import FairallocError, InputError
from fairalloc.expertise.frames import Learned
from fairalloc.inputs.read import Inputs
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.output.catalog_tables import catalog_tables
from fairalloc.pipeline.output.change import change_since, describe_base
from fairalloc.pipeline.output.manifest import describe_lists, versions
from fairalloc.pipeline.output.metrics import Metrics
from fairalloc.pipeline.output.reseller_tables import write_reseller_tables
from fairalloc.pipeline.output.warnings import plan_warnings, result_warnings
from fairalloc.pipeline.previous import find_base
from fairalloc.pipeline.results import ArmResult, Night
from fairalloc.runs.experiments import check_experiment, experiments_until
from fairalloc.runs.guards import check_input, compare_with_current
from fairalloc.runs.publish import Draft, Outcome, current_run
from fairalloc.settings.load import Settings
from fairalloc.text import counted


class Publisher:
    """Starts a run as soon as the inputs are read, so that a guard or a bad path stops it early.

    Attributes
    ----------
    base
        The run that this one builds on.
    warnings
        Go into the manifest.
    """

    def __init__(
        self,
        job: Context,
        settings: Settings,
        inputs: Inputs,
        date: datetime.date | None,
        force: bool,
    ) -> None:
        self._job, self._settings, self._inputs, self._force = job, settings, inputs, force
        self.warnings: list[str] = []
        self._heed(input_guards(settings, inputs, date), *inputs.unreadable_rows)
        self._storage = open_storage(settings.output.path, job.spark)
        self.warnings += check_experiment(self._storage, settings.experiment)
        self._draft = job.enter_context(Draft(self._storage, inputs.date))
        self.base = find_base(self._storage, inputs, self.warnings)

    def publish(
        self,
        learned: Learned,
        elbow: dict[int, float],
        night: Night,
        lists: DataFrame,
        metrics: Metrics,
    ) -> Outcome:
        """Publish the lists, unless they break a bound or trip a guard."""
        job, settings, inputs = self._job, self._settings, self._inputs
        resellers, results = night.resellers, night.results
        with job.stage("write"):
            _refuse_violations(results, metrics)
            manifest = self._describe(learned, elbow, results, metrics) | night.facts
            tables = catalog_tables(results, metrics, inputs.products, inputs.suppliers, settings)
            current = current_run(self._storage)
            manifest["change"] = current and change_since(
                current, lists, resellers.count, manifest["base"]
            )
            if current and not manifest["change"]:
                self.warnings.append(
                    f"The lists of {current.location} can't be read, so no change is reported."
                )
            tripped, noticed = compare_with_current(
                settings.guards, manifest, inputs.date, current, tables["products"]
            )
            self._heed(tripped)
            self.warnings += inputs.new_values(current.facts.column_values if current else {})
            write_reseller_tables(self._draft, results, resellers, lists, settings)
            for name, table in (tables | night.tables).items():
                self._draft.write_table(name, table)
        with job.stage("verify and publish"):
            later = learned.warnings + plan_warnings([result.plan for result in results])
            later += result_warnings(results, metrics, settings) + noticed + self.warnings
            manifest["warnings"] = inputs.warnings + list(map(inputs.redactor.text, later))
            return self._draft.publish(manifest | {"stages": job.progress.seconds}, render)

    def _describe(
        self, learned: Learned, elbow: dict[int, float], results: list[ArmResult], metrics: Metrics
    ) -> dict[str, Any]:
        inputs = self._inputs
        return {
            "settings": inputs.redactor.settings(self._settings.model_dump(mode="json")),
            "versions": versions(self._job.spark.version),
            "inputs": inputs.counts,
            "column_values": inputs.column_values,
            **describe_lists(results, metrics, self._settings),
            "experiments": experiments_until(self._storage, inputs.date, self._settings.experiment),
            "base": self.base and describe_base(self.base, results, metrics),
            "model": learned.description,
            "backtest": learned.backtest,
            "clusters": {
                "k": len(metrics.clusters),
                "shards": sum(len(result.plan.counts.summaries) for result in results),
                "elbow": [{"k": k, "inertia": inertia} for k, inertia in elbow.items()],
            },
        }

    def _heed(self, tripped: list[str], *examples: str) -> None:
        if tripped and not self._force:
            mend = "Nothing was published. Check the input; if it is right, run again with --force."
            raise InputError("\n".join([*tripped, *examples, mend]))
        self.warnings += [f"Overridden by --force: {sentence}" for sentence in tripped]


def input_guards(settings: Settings, inputs: Inputs, date: datetime.date | None) -> list[str]:
    """Return a sentence for each guard that the inputs trip."""
    return check_input(
        settings.guards, date, inputs.last_day, inputs.unreadable_share, inputs.broken_days
    )


def _refuse_violations(results: list[ArmResult], metrics: Metrics) -> None:
    for result, measured in zip(results, metrics.arms, strict=True):
        settings, count = result.plan.settings.allocation, measured.row["violations"]
        if settings.scope == "cluster":
            count = max(count, sum(row["violations"] for row in metrics.clusters))
        if count:
            raise FairallocError(
                f'allocation.algorithm = "{settings.algorithm}" left '
                f"{counted(count, 'reseller or product', 'resellers and products')} outside their "
                "bounds, so nothing was published. Choose one that keeps the bounds, such as "
                "nash_refine; `fairalloc compare` measures the others."
            )
