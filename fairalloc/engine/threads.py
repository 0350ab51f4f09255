"""Wait for several things of Spark's at once. A small job is mostly planning, on one core."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from typing import Any, TypeVar

from pyspark import inheritable_thread_target
from pyspark.sql import SparkSession

Result = TypeVar("Result")


class SparkThreads(ThreadPoolExecutor):
    """Threads that work with their caller's job group and context variables."""

    def __init__(self, spark: SparkSession, threads: int) -> None:
        super().__init__(threads)
        self._spark = spark

    def submit(self, fn: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        """Call `fn` in a thread."""
        inherit: Any = inheritable_thread_target(self._spark)  # no two calls may share its copy
        return super().submit(copy_context().run, inherit(fn), *args, **kwargs)
