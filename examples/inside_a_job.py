"""Call fairalloc from a Spark job of your own: ``python inside_a_job.py OUTPUT``.

This job makes its DataFrames from the tutorial's files. Yours would take them from its warehouse.
"""

import sys
from pathlib import Path

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from fairalloc import run_job

SHOP = Path(__file__).with_name("tutorial")


def main(spark: SparkSession, output: str) -> None:
    orders = spark.read.csv(str(SHOP / "orders.csv"), header=True, inferSchema=True)
    catalog = spark.read.csv(str(SHOP / "catalog.csv"), header=True)
    run = run_job(
        {"allocation": {"min_products": 5}, "output": {"path": output}},
        spark=spark,
        date="2025-07-01",
        purchases=orders.where(F.col("SKU") != "POST"),
        catalog=catalog,
    )
    print(f"Published {run.manifest['totals']['pairs']} entries in {run.location}")


if __name__ == "__main__":
    main(SparkSession.builder.getOrCreate(), sys.argv[1])
