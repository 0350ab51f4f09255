"""Spark's Python daemon, with the libraries loaded once, before it forks its workers."""

import gc

import numba  # noqa: F401
import pandas  # noqa: F401
import pyarrow.compute
import pyarrow.csv
import pyarrow.parquet  # noqa: F401
import pydantic.main  # noqa: F401
import scipy.linalg  # Numba looks for its BLAS
import scipy.sparse  # noqa: F401
from pyspark.daemon import manager

if __name__ == "__main__":
    gc.freeze()  # or each worker's collector would copy the shared pages
    manager()
