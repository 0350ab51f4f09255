"""Implicit ALS: Spark ML fits the products' factors, and each reseller's follow from them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession

from fairalloc.allocation.jit import kernel
from fairalloc.expertise.history import History
from fairalloc.settings.expertise import Expertise

_CONFIDENCE = 5.0
_PENALTY = 0.1
_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class AlsFactors:
    """The products' factors; those of a product that ALS didn't see are 0."""

    products: np.ndarray
    gram: np.ndarray
    click_weight: float

    def resellers(self, history: History) -> np.ndarray:
        """Solve ALS's own least-squares step for each reseller."""
        confidence = _CONFIDENCE * history.evidence(self.click_weight)
        return _fold_in(self.products, self.gram, history.starts, history.products, confidence)


def fit_als(
    spark: SparkSession, history: History, products: int, settings: Expertise, seed: int
) -> AlsFactors:
    """Fit on the resellers with at least two products: the others relate none to another."""
    evidence = history.evidence(settings.click_weight)
    used = (history.by_reseller(evidence > 0)[history.rows] > 1) & (evidence > 0)
    factors = np.zeros((products, settings.factors))
    if used.any():
        ratings = pd.DataFrame(
            {
                "user": history.rows[used].astype(np.int32),
                "item": history.products[used].astype(np.int32),
                "rating": evidence[used].astype(np.float32),
            }
        )
        # With more than one block, Spark sums in the order in which blocks arrive.
        als = ALS(
            rank=settings.factors,
            maxIter=settings.iterations or _ITERATIONS,
            regParam=_PENALTY,
            implicitPrefs=True,
            alpha=_CONFIDENCE,
            numUserBlocks=1,
            numItemBlocks=1,
            checkpointInterval=3,
            seed=seed,
        )
        table = spark.createDataFrame(ratings).repartition(1).sortWithinPartitions("user", "item")
        fitted = als.fit(table).itemFactors.toArrow().to_pandas()
        factors[fitted["id"]] = np.stack(fitted["features"])
    return AlsFactors(factors, factors.T @ factors, settings.click_weight)


@kernel
def _fold_in(
    factors: np.ndarray,
    gram: np.ndarray,
    starts: np.ndarray,
    products: np.ndarray,
    confidence: np.ndarray,
) -> np.ndarray:
    rank = factors.shape[1]
    solved = np.zeros((len(starts) - 1, rank))
    system = np.empty((rank, rank))
    for i in range(len(solved)):
        count = 0
        for a in range(rank):
            for b in range(rank):
                system[a, b] = gram[a, b]
        for k in range(starts[i], starts[i + 1]):
            if confidence[k] > 0:
                count += 1
                j = products[k]
                for a in range(rank):
                    solved[i, a] += (1 + confidence[k]) * factors[j, a]
                    weight = confidence[k] * factors[j, a]
                    for b in range(rank):
                        system[a, b] += weight * factors[j, b]
        if count:
            for a in range(rank):
                system[a, a] += _PENALTY * count  # Spark scales the penalty so
            _solve(system, solved[i])
    return solved


@kernel
def _solve(system: np.ndarray, values: np.ndarray) -> None:
    """Solve a small positive definite system in place; LAPACK's overhead would dominate."""
    size = len(values)
    for a in range(size):
        for b in range(a + 1, size):
            ratio = system[a, b] / system[a, a]
            for c in range(np.uint64(b), np.uint64(size)):
                system[b, c] -= ratio * system[a, c]
            values[b] -= ratio * values[a]
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            values[a] -= system[a, b] * values[b]
        values[a] /= system[a, a]
