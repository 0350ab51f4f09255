"""``fairalloc run``: the nightly job."""

import datetime
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from fairalloc.analysis.words import not_served
from fairalloc.cli.arguments import Commands, add_settings_arguments, settings_from

if TYPE_CHECKING:
    from fairalloc.settings.load import Settings


def register(commands: Commands) -> None:
    """Add the subcommand."""
    parser = commands.add_parser("run", help="decide the lists and publish them")
    add_settings_arguments(parser)
    parser.add_argument("--force", action="store_true", help="publish even if a guard trips")
    parser.set_defaults(handler=lambda given: run(settings_from(given), given.date, given.force))


def run(settings: "Settings", date: datetime.date | None = None, force: bool = False) -> None:
    """Run the job and print its summary."""
    from fairalloc.engine.session import session_for
    from fairalloc.engine.storage import open_storage

    def prepare() -> ModuleType:
        import_module("fairalloc.pipeline.precompile").compile_here(stack, settings)
        return import_module("fairalloc.pipeline.job")

    with ExitStack() as stack, ThreadPoolExecutor(1) as pool:
        job = pool.submit(prepare)  # while Java starts
        with session_for(settings) as spark:
            outcome = job.result().run_job(spark, settings, date, force)
            from fairalloc.analysis.summary import run_summary
            from fairalloc.runs.run import open_run

            stored = open_run(open_storage(settings.output.path, spark), outcome.run_id)
            print("\n".join(run_summary(stored)))
    if not outcome.current:
        print(f"Warning: {not_served(str(stored.facts.date), outcome.current_run_id)}")
    print(f"Published: {outcome.folder}")
    print(f"Report: {outcome.folder}/report.html")
