"""What a Spark team runs today: ALS, each reseller's top 15, and Parquet. No fairness."""

import sys

from pyspark.ml.recommendation import ALS
from pyspark.sql import functions as F

from fairalloc.engine.session import spark_session


def recommend(purchases: str, output: str) -> None:
    """Write the lists. Generated ids are a letter and a number, which spares it an indexer."""
    with spark_session({"spark.driver.memory": "4g"}) as spark:
        ratings = (
            spark.read.parquet(purchases)
            .groupBy(
                F.substring("reseller", 2, 20).cast("int").alias("user"),
                F.substring("product", 2, 20).cast("int").alias("item"),
            )
            .agg(F.sum("quantity").cast("float").alias("rating"))
        )
        model = ALS(rank=32, maxIter=10, implicitPrefs=True, seed=0).fit(ratings)
        model.recommendForAllUsers(15).write.mode("overwrite").parquet(output)


if __name__ == "__main__":
    recommend(*sys.argv[1:])
