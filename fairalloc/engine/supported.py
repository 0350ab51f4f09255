"""Refuse a Spark on which the job can't run, before any work is done."""

import os
from collections.abc import Mapping

import pyspark

from fairalloc.errors import InputError

_CONNECT = (
    "fairalloc can't run on Spark Connect, which {cause} asks for: it needs broadcast variables "
    "and Hadoop's client, and only a classic session has those. Run it with spark-submit --master, "
    "or give it a classic session."
)


def require_supported(properties: Mapping[str, str], *objects: object) -> None:
    """Check PySpark, the `properties` of a session to be, and any given sessions or frames."""
    require_version(pyspark.__version__)
    mode = properties.get("spark.api.mode", os.environ.get("SPARK_API_MODE", ""))
    given = [type(one) for one in objects if one is not None]
    causes = {
        f"the given {kind.__name__}": kind.__module__.startswith("pyspark.sql.connect")
        for kind in given
    }
    causes |= {
        "spark.remote": "spark.remote" in properties,
        "spark.master": properties.get("spark.master", "").startswith("sc://"),
        "spark.api.mode": mode.lower() == "connect",
        "SPARK_REMOTE": not given and "SPARK_REMOTE" in os.environ,
        "the running session": "SPARK_CONNECT_MODE_ENABLED" in os.environ,
    }
    if cause := next(filter(causes.get, causes), None):
        raise InputError(_CONNECT.format(cause=cause))


def require_version(version: str) -> None:
    """Check the release of PySpark, or of the Spark that it talks to."""
    if int(version.partition(".")[0]) < 4:
        raise InputError(
            f"fairalloc needs Spark 4.0 or later, for its Arrow functions, but this is {version}. "
            "Use the spark-submit of a later release, or point SPARK_HOME at one."
        )
