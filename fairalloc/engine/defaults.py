"""The Spark properties that fairalloc chooses. All but `REQUIRED` give way to the user's."""

import logging
import os
import re
from collections.abc import Mapping
from typing import Any

_log = logging.getLogger(__name__)

# The results depend on these.
REQUIRED = {
    "spark.sql.session.timeZone": "UTC",
    "spark.sql.execution.arrow.pyspark.enabled": "true",
}

TUNING = {
    "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning": "true",
    # At any lower limit Spark 4 measures a batch after every row, which takes quadratic time in a
    # column of null lists. The limit on rows still holds.
    "spark.sql.execution.arrow.maxBytesPerBatch": str(2**31 - 1),
    # Most of what is cached is arrays, which Spark doesn't compress, and ids, which never repeat.
    "spark.sql.inMemoryColumnarStorage.compressed": "false",
}

GENERAL = {
    "spark.app.name": "fairalloc",
    "spark.master": "local[*]",
    "spark.ui.showConsoleProgress": "false",
    "spark.log.level": "FATAL",
    "spark.python.sql.dataFrameDebugging.enabled": "false",
    **TUNING,
    # One thread a task: Spark already fills the cores.
    "spark.executorEnv.OMP_NUM_THREADS": "1",
    "spark.executorEnv.OPENBLAS_NUM_THREADS": "1",
    # Arrow's own allocator keeps freed memory, which adds up in a reused worker.
    "spark.executorEnv.ARROW_DEFAULT_MEMORY_POOL": "system",
}

LOCAL = {
    "spark.driver.host": "127.0.0.1",
    "spark.driver.bindAddress": "127.0.0.1",
    "spark.ui.enabled": "false",
    "spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1)),
}

# On few rows, Spark would take longer to plan and compile its queries than to run them.
SMALL = {
    "spark.sql.codegen.wholeStage": "false",
    "spark.sql.codegen.factoryMode": "NO_CODEGEN",
    "spark.sql.adaptive.enabled": "false",
    "spark.sql.shuffle.partitions": "1",
}

# spark-submit acts on these before the job's first line runs.
_LAUNCH_KEY = re.compile(
    r"spark\.(driver\.(memory.*|cores|extra.*|defaultJavaOptions|userClassPathFirst)|jars(\..*)?"
    r"|pyspark\.(driver\.)?python|kerberos\.(keytab|principal)|submit\.deployMode)"
)
_METASTORE_KEY = re.compile(r"hive\.metastore\.|javax\.jdo\.option\.")


def hive(given: Mapping[str, str], jvm: Any) -> dict[str, str]:
    """Use Hive's catalogue where a metastore is set up, as ``spark-sql`` does."""
    find = jvm.java.lang.Thread.currentThread().getContextClassLoader().getResource
    configured = (
        find("hive-site.xml")
        or any(map(_METASTORE_KEY.search, given))
        or os.path.isdir("metastore_db")  # where spark-sql keeps an embedded one
    )
    if configured and find("org/apache/hadoop/hive/conf/HiveConf.class"):
        return {"spark.sql.catalogImplementation": "hive"}
    return {}


def jdbc(given: Mapping[str, str]) -> dict[str, str]:
    """Give each PostgreSQL catalogue a fetch size. Without one, a task holds the whole table."""
    keys = {key.lower() for key in given}
    catalogues = (
        key.removesuffix(".url")
        for key, value in given.items()
        if re.fullmatch(r"spark\.sql\.catalog\.[^.]+\.url", key)
        and value.startswith("jdbc:postgresql:")
    )
    wanted = (f"{catalogue}.fetchsize" for catalogue in catalogues)
    return {key: "10000" for key in wanted if key.lower() not in keys}


def warn_of_late_keys(options: Mapping[str, str], launched: Mapping[str, str]) -> None:
    """Warn of the `options` that come too late for a JVM that was `launched` with others."""

    def in_force(key: str) -> bool:
        actual = launched.get(key, "")
        if key == "spark.jars":  # spark-submit turns each into a URI
            return all(jar.rpartition("/")[2] in actual for jar in options[key].split(","))
        # Our own launcher hides Java's options in a file, which is gone by now.
        return actual == options[key] or actual.startswith('"@')

    if late := [key for key in options if _LAUNCH_KEY.fullmatch(key) and not in_force(key)]:
        _log.warning(
            "The driver had started before [spark] was read, so it runs without that section's "
            "%s. Give each to spark-submit with --conf, or in spark-defaults.conf.",
            ", ".join(late),
        )


def warn_of_driver_memory(given: Mapping[str, str]) -> None:
    """Warn of a driver whose container has no room for Python. It is too late to change that."""
    in_container = given.get("spark.submit.deployMode") == "cluster" or (
        given.get("spark.kubernetes.submitInDriver") == "true"
    )
    if in_container and not any("driver.memoryOverhead" in key for key in given):
        _log.warning(
            "In cluster mode Python's memory counts against spark.driver.memoryOverhead, which is "
            "not set, so the driver may be killed. Submit with spark.driver.memoryOverhead=4g."
        )
