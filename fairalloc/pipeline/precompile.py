"""Compile the kernels that a job will need in other processes, while it reads its logs.

Each step calls some kernels on a tiny problem, and leaves a mark beside them. A kernel that no
step has compiled is compiled when it is first called, so nothing depends on these processes.
"""

import logging
import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from fairalloc.allocation import kernel_cache
from fairalloc.allocation.algorithms import ALGORITHMS, DEFAULT_ALGORITHM
from fairalloc.allocation.algorithms.nash_refine import WarmStart, find_warm_start
from fairalloc.allocation.arguments import Rules
from fairalloc.allocation.constraints.bounds import Bounds, expand
from fairalloc.allocation.constraints.rules import no_pairs, no_rules
from fairalloc.allocation.feasibility.conflicts import wrong_pins
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.market.bound import log_bound
from fairalloc.allocation.market.prices import zero_prices
from fairalloc.allocation.problem import Problem
from fairalloc.allocation.search.favourites import favourites
from fairalloc.allocation.solve import allocate
from fairalloc.campaigns.placement import Market, Offers, RankedLists, Slack, Target, claim, push
from fairalloc.expertise.als import AlsFactors
from fairalloc.expertise.backtest import tally_bands
from fairalloc.expertise.history import Events, history_before
from fairalloc.expertise.logistic import gradients
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.names import by_words, find_neighbours
from fairalloc.expertise.scores import Utilities
from fairalloc.expertise.similar import most_similar
from fairalloc.pipeline.clustering.centres import Centres
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.products import has_several_caps
from fairalloc.pipeline.sharding.catalogs import AffinityFinder
from fairalloc.settings.load import Settings

_log = logging.getLogger(__name__)
_ROWS, _EYE = np.arange(3), np.eye(3, dtype=np.float32)
_TWO_CAPS = no_rules(3, 3)._replace(groups=np.zeros((2, 3), np.int32), caps=np.ones(2, np.int64))
_MOST_PROCESSES = 3
_COMPILING = (
    "Compiling fairalloc's kernels, which can add a minute to this run. That happens once on each "
    "machine."
)
_running: list[subprocess.Popen[bytes]] = []


def _problem() -> Problem:
    return Problem(_EYE, expand(Bounds(2, 2, 1), 3, 3).clipped(), no_rules(3, 3))


def _market() -> None:
    find_warm_start(_problem(), WarmStart(zero_prices(3), np.zeros(3)))


def _seal() -> None:
    allocate(_EYE, Bounds(2, 2, 1), "seal", rules=Rules(pinned=([0], [0])))


def _learning() -> None:
    history = history_before(Events(_ROWS, _ROWS, _ROWS, _ROWS, _ROWS < 0), 3)
    vectors = AlsFactors(np.eye(3), 0).resellers(history).astype(np.float32)
    model, entries = ProductModel(_EYE), history.matrix(np.ones(3, np.float32))
    stream = Utilities(model, Profiles(vectors, entries, lift=csr_array(_EYE)), np.ones(3))
    stream[_ROWS, _ROWS]
    tally_bands(stream[_ROWS], _EYE > 0)
    names = pd.DataFrame({"name": ["a"] * 3, "category": "a"})
    find_neighbours(names, _ROWS == 0, _ROWS, by_words)
    Centres(model, _ROWS, _EYE, np.zeros(3)).nearest(Profiles(vectors, entries))


def _top_lists() -> None:
    favourites(_EYE, _ROWS, no_rules(3, 3), 2)
    reach_counts(no_rules(3, 3), 2)
    AffinityFinder(3, 3).watch(_EYE, _ROWS[:, None])


def _several_caps() -> None:
    reach_counts(_TWO_CAPS, 2)


def _pins() -> None:
    wrong_pins(_TWO_CAPS, _ROWS, _ROWS, _ROWS)


def _proof() -> None:
    most_similar(ProductModel(_EYE), no_pairs(3), no_pairs(3))
    log_bound(_problem(), zero_prices(3))


def _repair() -> None:
    # Dealing the lists can't meet these bounds.
    allocate(_EYE, Bounds(1, 1, 1, 1), rules=Rules(allowed=np.tri(3)[::-1, ::-1] > 0))


def _logistic() -> None:
    gradients(np.eye(3), np.eye(3), _ROWS, csr_array(np.eye(3)), 0)


def _campaigns() -> None:
    ones, slack = np.ones(3), Slack(_ROWS, _ROWS)
    items, values = np.eye(3, dtype=np.int32), np.eye(3)
    lists = RankedLists(items, values, values, items, items > 0, _ROWS, _ROWS)
    target = Target(_ROWS < 0, ones, ones, 1, 1, 1, False, ones)
    claim(lists, target, 0.0)
    offers = Offers(_ROWS, _ROWS, values, _EYE)
    push(lists, no_rules(3, 3), Market(slack, slack, ones, ones, _ROWS, ones), target, offers, 0.0)


# In the order in which a job needs them, but for the longest, which must start first.
_STEPS: dict[str, Callable[[], object]] = {
    step.__name__[1:]: step
    for step in (
        _market,
        _learning,
        _top_lists,
        _several_caps,
        _pins,
        _seal,
        _proof,
        _repair,
        _logistic,
        _campaigns,
    )
}
# The market starts from SeAl's lists, so every job needs those two.
_OTHER_ALGORITHMS = [name for name in ALGORITHMS if name not in (DEFAULT_ALGORITHM, "seal")]
_STEPS |= {name: partial(allocate, _EYE, Bounds(2, 2, 1), name) for name in _OTHER_ALGORITHMS}


def steps_for(settings: Settings) -> list[str]:
    """Name the steps that a job with these `settings` is likely to need."""
    algorithms = {own.allocation.algorithm for own in settings.arms_with_lists.values()}
    needed = {name: name in algorithms for name in _OTHER_ALGORITHMS} | {
        "several_caps": has_several_caps(settings.rules),
        "pins": settings.pinned is not None,
        "logistic": settings.expertise.model == "logistic",
        "campaigns": bool(settings.campaigns or settings.launch),
    }
    return [name for name in _STEPS if needed.get(name, True)]


def compile_here(stack: ExitStack, settings: Settings) -> bool:
    """Compile on this machine until `stack` is left, and say so. Tell whether that is needed."""
    if all(process.poll() is not None for process in _running):
        _running[:] = _start(steps_for(settings), min(os.cpu_count() or 1, _MOST_PROCESSES))
        for process in _running:
            stack.callback(process.wait)
            stack.callback(process.kill)
        if _running:
            _log.info(_COMPILING)
    return bool(_running)


def precompile(job: Context, settings: Settings) -> None:
    """Start compiling on every machine of the job that lacks kernels, and say so."""
    context, said = job.spark.sparkContext, compile_here(job, settings)
    if not str(context.master).startswith("local"):
        steps, cores = steps_for(settings), context.defaultParallelism
        tasks = context.parallelize(range(cores), cores).map(lambda _: len(_start(steps, 1)))
        if tasks.sum() and not said:
            _log.info(_COMPILING)


def _start(steps: list[str], count: int) -> list[subprocess.Popen[bytes]]:
    """Start up to `count` processes, which share those of the `steps` that aren't done."""
    missing = [step for step in steps if not _is_done(step)] if kernel_cache.cache_folder() else []
    # Spark adds to a worker's path, as for --py-files.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
    command, quiet = [sys.executable, "-P", "-m", __name__, *missing], subprocess.DEVNULL
    try:
        return [
            subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, env=environment)
            for _ in missing[:count]
        ]
    except OSError:
        return []


def _mark(step: str) -> str:
    return f"{step}-{kernel_cache.digest(__spec__.name)}.done"


def _is_done(step: str) -> bool:
    return any((folder / _mark(step)).exists() for folder in kernel_cache.folders())


def compile_steps(steps: list[str]) -> None:
    """Do each of the `steps` that isn't done, and that no other process is doing."""
    for step in steps:
        with kernel_cache.locked(_mark(step), wait=False) as ours:
            if ours and not _is_done(step) and (folder := kernel_cache.cache_folder()):
                _STEPS[step]()
                (folder / _mark(step)).touch()


def ship(folder: str) -> None:
    """Copy the kernels of all steps into a new `folder`, compiling any that are missing."""
    compile_steps(list(_STEPS))
    Path(folder).mkdir()
    for file in kernel_cache.current_files():
        shutil.copy(file, folder)


if __name__ == "__main__":
    compile_steps(sys.argv[1:] or list(_STEPS))
