"""Start a Spark session: spark-submit's if there is one, or else a local one."""

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING, Any

from py4j.protocol import Py4JJavaError
from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from fairalloc.engine import defaults
from fairalloc.engine.launch import launch_jvm
from fairalloc.engine.private import (
    adopt,
    cache_disabling_keys,
    hadoop_keys,
    private_session,
    restoring_active_session,
    session_properties,
)
from fairalloc.engine.small import is_small
from fairalloc.engine.supported import require_jvm, require_supported
from fairalloc.engine.workers import local_worker_defaults, require_workers

if TYPE_CHECKING:
    from fairalloc.settings.load import Settings

_log = logging.getLogger(__name__)

# What a failed call to Spark raises.
SPARK_ERRORS = (Py4JJavaError, PySparkException)


def start_spark(
    options: Mapping[str, str] | None = None, spark: SparkSession | None = None, small: bool = False
) -> SparkSession:
    """Return a session with `options` as Spark properties.

    If `spark` is given or a session is running, that is a private copy of it, not to be stopped.
    Otherwise `small` tunes a local session for an input of few rows.
    """
    options = dict(options or {})
    require_supported(options, spark)
    if running := spark or running_session():
        require_jvm(running._jvm)
        jdbc = defaults.jdbc(session_properties(running) | options)
        return private_session(running, defaults.TUNING | jdbc | options | defaults.REQUIRED)
    if SparkContext._gateway is not None:  # an earlier session's file systems live on in its JVM
        keys = cache_disabling_keys(hadoop_keys(options))
        options |= {f"spark.hadoop.{key}": value for key, value in keys.items()}
    session = SparkSession.builder.config(conf=_configure(options, small)).getOrCreate()
    _log.debug("Started Spark %s on %s.", session.version, session.sparkContext.master)
    for key, value in defaults.REQUIRED.items():
        session.conf.set(key, value)
    return session


@contextmanager
def spark_session(
    options: Mapping[str, str] | None = None, spark: SparkSession | None = None, small: bool = False
) -> Iterator[SparkSession]:
    """Like `start_spark`, but check the workers, and stop Spark afterwards if it was started."""
    borrowed = SparkContext._active_spark_context is not None
    session = start_spark(options, spark, small)
    with restoring_active_session(session) if borrowed else session:
        require_workers(session)
        yield session


def session_for(
    settings: "Settings", spark: SparkSession | None = None
) -> AbstractContextManager[SparkSession]:
    """Return the `spark_session` in which to read the inputs of `settings`."""
    small = spark is None and running_session() is None and is_small(settings)
    return spark_session(settings.spark, spark, small)


def running_session() -> SparkSession | None:
    """Return this process's classic session, whichever thread started it."""
    if (context := SparkContext._active_spark_context) is None:
        return None
    return SparkSession._activeSession or SparkSession(context)


def load_files(
    spark: SparkSession, paths: list[str], form: str, settings: Mapping[str, object], **options: str
) -> DataFrame:
    """Load exactly these files, with SQL `settings` that leave the session's alone."""
    options |= {"recursiveFileLookup": "true", "__globPaths__": "false"}
    if any(path.startswith("file:") and ":" in path.rpartition("/")[2] for path in paths):
        # Hadoop can't name the checksum of such a file, so it has none, and none is looked for.
        options["fs.file.impl"] = "org.apache.hadoop.fs.RawLocalFileSystem"
        options["fs.file.impl.disable.cache"] = "true"
    private = private_session(spark, {f"spark.sql.{k}": str(v) for k, v in settings.items()})
    # A file relation keeps the session that made it, and plans its scan by that one's settings.
    return adopt(spark, private.read.options(**options).load(paths, form))


def _configure(options: dict[str, str], small: bool) -> SparkConf:
    """Start the JVM if need be, and return its properties, under `options` and over our own."""
    submitted = "PYSPARK_GATEWAY_PORT" in os.environ
    if started := submitted or SparkContext._gateway is not None:
        SparkContext._ensure_initialized()
    else:
        launch_jvm(options, small)
    jvm: Any = SparkContext._jvm
    require_jvm(jvm)
    launched = dict(SparkConf().getAll())
    if started:
        defaults.warn_of_late_keys(options, launched)
    given = launched | options
    require_supported(given)
    ours = defaults.GENERAL | defaults.jdbc(given) | defaults.hive(given, jvm)
    if given.get("spark.master", "local").startswith("local"):
        ours |= defaults.LOCAL | local_worker_defaults() | (defaults.SMALL if small else {})
        # The search for native libraries complains, and what it finds would round differently.
        for library in "blas", "lapack":
            jvm.java.lang.System.setProperty(f"dev.ludovic.netlib.{library}.allowNative", "false")
    defaults.warn_of_driver_memory(launched)
    return SparkConf().setAll(list((ours | given).items()))
