"""Spark's Python daemon, with the libraries loaded once, before it forks its workers."""

import gc

from pyspark.daemon import manager

import fairalloc.inputs.scan
import fairalloc.pipeline.solve  # noqa: F401

if __name__ == "__main__":
    gc.freeze()  # or each worker's collector would copy the shared pages
    manager()
