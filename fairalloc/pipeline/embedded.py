"""The nightly job, as another program calls it."""

import datetime
import logging
import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import pandas as pd
from pyspark.sql import DataFrame, SparkSession

from fairalloc.analysis.words import not_served
from fairalloc.engine.private import adopt
from fairalloc.engine.session import session_for, spark_session
from fairalloc.engine.storage import open_storage
from fairalloc.engine.supported import require_supported
from fairalloc.errors import InputError
from fairalloc.pipeline import job
from fairalloc.runs import layout
from fairalloc.runs.run import Run
from fairalloc.settings.inputs import FRAME
from fairalloc.settings.load import checked, read_toml

_log = logging.getLogger(__name__)

_Rows: TypeAlias = DataFrame | pd.DataFrame | None


def run_job(
    settings: str | os.PathLike[str] | Mapping[str, Any],
    spark: SparkSession | None = None,
    date: datetime.date | str | None = None,
    force: bool = False,
    *,
    purchases: _Rows = None,
    clicks: _Rows = None,
    resellers: _Rows = None,
    catalog: _Rows = None,
    blocked: _Rows = None,
    pinned: _Rows = None,
    expertise: _Rows = None,
    allowed: _Rows = None,
    suppliers: _Rows = None,
    erased: _Rows = None,
    impressions: _Rows = None,
    campaigns: _Rows = None,
) -> Run:
    """Decide the lists, publish them, and return the run as `load_run` would.

    Parameters
    ----------
    settings
        A TOML file's path, or a dict of the same shape.
    spark
        The session, which is left as it was. By default it is that of the DataFrames, or the
        running one. If there is none, one is started and stopped.
    date
        Use only the events before this day, such as ``"2025-06-30"``.
    force
        Publish even if a guard trips.
    purchases, clicks, resellers, catalog, ...
        A section's rows, in place of its ``path``, ``table`` or ``sql``. Its other settings hold.

    Raises
    ------
    InputError
        If an argument, a setting or an input is wrong, or a guard trips.
    InfeasibleError
        If no lists can keep the bounds and the rules.
    """
    arguments = locals()  # each keyword-only one is a section's rows
    frames = {name: arguments[name] for name in _SECTIONS if arguments[name] is not None}
    tree, before = _tree(settings), _date(date)
    for name, rows in frames.items():
        if not isinstance(rows, DataFrame | pd.DataFrame):
            raise InputError(f"{name} must be a DataFrame, not {type(rows).__name__}.")
        if spark is None and isinstance(rows, DataFrame):
            spark = rows.sparkSession
        if isinstance(section := tree.setdefault(name, {}), dict):
            tree[name] = section | {"path": "", "sql": None, "table": FRAME}
    valid = checked(tree, "The settings")
    require_supported(valid.spark, spark, *frames.values())
    # The size of a DataFrame is not known, so the session is tuned only for files.
    with spark_session(valid.spark, spark) if frames else session_for(valid, spark) as session:
        moved = {
            name: adopt(session, rows)
            if isinstance(rows, DataFrame)
            else session.createDataFrame(rows)
            for name, rows in frames.items()
        }
        outcome = job.run_job(session, valid, before, force, moved)
        # Hadoop's client, with its settings, outlives a session that was started for the job.
        storage = open_storage(valid.output.path, session)
    run = Run(storage, f"{layout.RUNS}/{outcome.run_id}", outcome.manifest)
    for sentence in run.facts.warnings:
        _log.warning(sentence)
    if not outcome.current:
        _log.warning(not_served(str(run.facts.date), outcome.current_run_id))
    return run


_SECTIONS = tuple(run_job.__kwdefaults__ or ())


def _tree(settings: object) -> dict[str, Any]:
    if isinstance(settings, Mapping):
        return _plain(settings)
    if isinstance(settings, str | os.PathLike):
        return read_toml(settings)
    raise InputError(
        f"settings must be a TOML file's path or a dict, not {type(settings).__name__}."
    )


def _plain(value: Any) -> Any:
    """Copy a caller's settings, with paths and tuples as TOML would have them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _date(date: object) -> datetime.date | None:
    if isinstance(date, datetime.datetime):
        return date.date()
    try:
        return None if date is None else datetime.date.fromisoformat(str(date))
    except ValueError:
        raise InputError(f"date = {date!r} is not a date: write YYYY-MM-DD.") from None
