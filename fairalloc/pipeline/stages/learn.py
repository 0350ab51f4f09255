"""Learn expertise from the logs, or read the user's own."""

from dataclasses import replace

from threadpoolctl import threadpool_limits

from fairalloc.expertise.frames import Learned
from fairalloc.expertise.given import read_given
from fairalloc.expertise.learn import learn_expertise, with_sales
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.stages.read import Logs
from fairalloc.settings.load import Settings


def learn(job: Context, logs: Logs, settings: Settings) -> Learned:
    """Return the model, with a cached profile for each reseller."""
    expertise, length = settings.expertise, settings.allocation.max_products
    # One thread, since the number of threads would change how sums round.
    with job.stage("learn expertise"), threadpool_limits(1):
        if expertise.given:
            learned = read_given(logs.inputs, logs.events, expertise, job.seed, job)
            learned = with_sales(learned, logs.inputs, logs.events, expertise)
        else:
            learned = learn_expertise(logs.inputs, logs.events, expertise, length, job.seed)
        job.cached(learned.profiles).count()
        logs.events.unpersist()
        return replace(learned, description=learned.description | {"units": expertise.units})
