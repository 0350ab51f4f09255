"""Someone's own Spark program, with a store's connector. The tests call it in another process."""

import contextlib
import io
import os
import sys

from pyspark.sql import SparkSession

from fairalloc import load_run
from fairalloc.cli import main
from fairalloc.engine.java import ensure_java
from fairalloc.engine.session import start_spark
from fairalloc.engine.storage import open_storage
from fairalloc.runs.upkeep import prune


def attempt(function, *arguments):
    """Call it, and fail in a way that can be pickled, as Java's exceptions can't."""
    try:
        return function(*arguments)
    except Exception as error:
        raise RuntimeError(str(error)) from error


def start(properties):
    ensure_java()
    os.environ["PYSPARK_PYTHON"] = sys.executable
    SparkSession.builder.config(map=properties).getOrCreate()


def _hadoop(uri, properties):
    """Return Hadoop's own client for `uri`, with `properties` on top of the session's."""
    spark = SparkSession.active()
    conf = spark._jsparkSession.sessionState().newHadoopConf()
    for key, value in properties.items():
        conf.set(key.removeprefix("spark.hadoop."), value)
    package = spark._jvm.org.apache.hadoop.fs
    return package.FileSystem.newInstance(package.Path(uri).toUri(), conf), package.Path


def copy(source, target, properties):
    """Copy a folder to the store or from it."""
    upload = "://" in target
    system, path = _hadoop(target if upload else source, properties)
    (system.copyFromLocalFile if upload else system.copyToLocalFile)(path(source), path(target))


def names(pattern, properties, folders=False):
    """Return the files that match a glob, or the folders."""
    system, path = _hadoop(pattern, properties)
    with contextlib.closing(system):
        found = system.globStatus(path(pattern)) or ()
        return [one.getPath().toString() for one in found if one.isDirectory() == folders]


def can_write(uri):
    """Tell whether the session's own, cached client can write there."""
    spark = SparkSession.active()
    path = spark._jvm.org.apache.hadoop.fs.Path(uri)
    with contextlib.suppress(Exception):
        path.getFileSystem(spark._jsc.hadoopConfiguration()).create(path).close()
        return True
    return False


def command(*words):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        return main(list(map(str, words))), printed.getvalue()


def prune_abandoned(uri, properties):
    return [e.run_id for e in prune(open_storage(uri, start_spark(properties)), 14, 0)]


def lists(uri, properties):
    """Read a run with `load_run`, once the session has these settings."""
    conf = SparkSession.active().conf
    keys = {key.removeprefix("spark.hadoop."): value for key, value in properties.items()}
    keys[f"fs.{uri.partition(':')[0]}.impl.disable.cache"] = "true"  # its first client is wrong
    for key, value in keys.items():
        conf.set(key, value)
    try:
        return load_run(uri).allocations
    finally:
        for key in keys:
            conf.unset(key)
