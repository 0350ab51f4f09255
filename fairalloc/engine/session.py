"""Start a Spark session: spark-submit's if there is one, or else a local one."""

import logging
import os
import site
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path

from py4j.protocol import Py4JJavaError
from pyspark import SparkConf, SparkContext
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from fairalloc.engine.launch import launch_jvm
from fairalloc.engine.private import adopt, hadoop_keys, keeping_active, private_session, uncached
from fairalloc.engine.supported import require_supported, require_version

_log = logging.getLogger(__name__)

# What a failed call to Spark raises.
SPARK_ERRORS = (Py4JJavaError, PySparkException)

# The results depend on these.
_REQUIRED = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
}

_PLANNING = {"spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true"}

# These give way to spark-submit's flags and to the [spark] section.
_DEFAULTS = {
    "spark.app.name": "fairalloc",
    "spark.master": "local[*]",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "FATAL",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    **_PLANNING,
    # One thread a task: Spark already fills the cores.
    "spark.executorEnv.OMP_NUM_THREADS": "1",
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
    # Arrow's own allocator keeps freed memory, which adds up in a reused worker.
    "spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL": "system",
}

_OWN_JVM = {
    "spark.driver.memory": "2500m",
    "spark.ui.enabled": "false",
    "spark.driver.defaultJavaOptions": "-XX:+UseParallelGC "
    # Spark's planner is warm enough to reach the optimising compiler, but never repays it.
    "-XX:Tier4InvocationThreshold=100000 -XX:Tier4MinInvocationThreshold=12000 "
    "-XX:Tier4CompileThreshold=300000 -XX:Tier4BackEdgeThreshold=400000 "
    "-Dlog4j.configurationFile=" + Path(__file__).with_name("log4j2.properties").as_uri(),
}


def start_spark(
    options: Mapping[str, str] | None = None, spark: SparkSession | None = None
) -> SparkSession:
    """Return a session with `options` as Spark properties.

    If `spark` is given or a session is running, that is a private copy of it, not to be stopped.
    """
    options = dict(options or {})
    require_supported(options, spark)
    if running := spark or running_session():
        require_version(running.version)
        return private_session(running, _PLANNING | options | _REQUIRED)
    if SparkContext._gateway is not None:  # an earlier session's file systems live on in its JVM
        options |= {f"spark.hadoop.{k}": v for k, v in uncached(hadoop_keys(options)).items()}
    session = SparkSession.builder.config(conf=_configure(options)).getOrCreate()
    _log.debug("Started Spark %s on %s.", session.version, session.sparkContext.master)
    for key, value in _REQUIRED.items():
        session.conf.set(key, value)
    return session


@contextmanager
def spark_session(
    options: Mapping[str, str] | None = None, spark: SparkSession | None = None
) -> Iterator[SparkSession]:
    """Like `start_spark`, but stop Spark afterwards, unless it was running before."""
    borrowed = SparkContext._active_spark_context is not None
    session = start_spark(options, spark)
    with keeping_active(session) if borrowed else session:
        yield session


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


def _configure(options: dict[str, str]) -> SparkConf:
    if "PYSPARK_GATEWAY_PORT" in os.environ:  # spark-submit started the JVM
        SparkContext._ensure_initialized()
        conf = SparkConf()
    else:
        conf = SparkConf().setAll(list(_OWN_JVM.items()))
    conf.setAll(list(options.items()))
    for key, value in _DEFAULTS.items():
        conf.setIfMissing(key, value)
    if str(conf.get("spark.master")).startswith("local"):
        os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
        if os.environ["PYSPARK_PYTHON"] == sys.executable and _installed():
            conf.setIfMissing("spark.python.daemon.module", "fairalloc.engine.daemon")
        conf.setIfMissing("spark.driver.host", "127.0.0.1")
        conf.setIfMissing("spark.driver.bindAddress", "127.0.0.1")
        conf.setIfMissing("spark.sql.shuffle.partitions", str(4 * (os.cpu_count() or 1)))
    if SparkContext._gateway is None:
        launch_jvm(dict(conf.getAll()))
    require_version(getattr(SparkContext._jvm, "org.apache.spark.package").SPARK_VERSION())
    require_supported(dict(conf.getAll()))
    if str(conf.get("spark.master")).startswith("local"):
        # The search for native libraries complains, and what it finds would round differently.
        system = getattr(SparkContext._jvm, "java.lang.System")
        for library in "blas", "lapack":
            system.setProperty(f"dev.ludovic.netlib.{library}.allowNative", "false")
    return conf


def _installed() -> bool:
    """Tell whether a new Python would find fairalloc, which --py-files alone doesn't ensure."""
    return any(metadata.distributions(name="fairalloc", path=site.getsitepackages()))
