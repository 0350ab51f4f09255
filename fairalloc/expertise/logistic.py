"""Logistic matrix factorisation (Johnson 2014), by alternating AdaGrad steps on Spark.

A reseller's vector is (factors, bias, 1) and a product's (factors, 1, bias), so that their dot
product is the score s. Training maximises the sum over all pairs of c·s − (1 + c)·log(1 + eˢ),
less a penalty on the factors; c is 0 for a pair with no history.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from pyspark import RDD, Broadcast
from pyspark.sql import SparkSession

from fairalloc.allocation.jit import kernel
from fairalloc.expertise.history import History
from fairalloc.settings.expertise import Expertise

_ITERATIONS = 20
_RATE = 0.15
_PENALTY = 50.0
_SAMPLED_PRODUCTS = 200
_FOLD_IN_STEPS = 15
_STEPS_BETWEEN = 2
# Fixed by the data, not by the cluster, so that sums keep their order.
_BLOCK_RESELLERS = 25_000


class Pairs(NamedTuple):
    """Some resellers' keys, and their products with confidences from `starts[i]` on."""

    keys: np.ndarray
    starts: np.ndarray
    products: np.ndarray
    confidence: np.ndarray


@dataclass(frozen=True, eq=False)
class LogisticFactors:
    """The products' vectors, and what turns evidence into confidence."""

    products: np.ndarray
    scale: float
    click_weight: float

    def resellers(self, history: History) -> np.ndarray:
        """Fit each reseller's vector to the products', from a fixed start."""
        pairs = _pairs(history, self.scale, self.click_weight)
        vectors, squares = _start(len(history.keys), self.products.shape[1])
        for step in range(_FOLD_IN_STEPS):
            _step(vectors, squares, gradients(vectors, self.products, pairs, step)[0])
        return vectors


def fit_logistic(
    spark: SparkSession, history: History, products: int, settings: Expertise, seed: int
) -> LogisticFactors:
    """Alternate: tasks step their resellers and sum the products' gradient, the driver steps."""
    evidence = history.evidence(settings.click_weight)
    resellers, width = len(history.keys), settings.factors + 2
    zeros = np.count_nonzero(history.sizes) * products - len(evidence)
    scale = max(int(zeros), 1) / max(float(evidence.sum()), 1e-9)
    pairs = _pairs(history, scale, settings.click_weight)
    blocks = [
        (_part(pairs, start, end), *_start(end - start, width))
        for start in range(0, resellers, _BLOCK_RESELLERS)
        for end in [min(start + _BLOCK_RESELLERS, resellers)]
    ]
    vectors = np.random.default_rng(seed).normal(0, 0.1, (products, width))
    vectors[:, -2:] = 1, 0
    squares = np.full_like(vectors, 1e-6)
    state: RDD[tuple] = spark.sparkContext.parallelize(blocks, len(blocks))
    for iteration in range(settings.iterations or _ITERATIONS):
        shared = spark.sparkContext.broadcast(vectors)
        previous = state
        state = state.map(partial(_advance, shared, iteration)).cache()
        if iteration % 10 == 9 and spark.sparkContext.getCheckpointDir():
            state.checkpoint()
        gradient = np.sum(state.map(lambda block: block[-1]).collect(), axis=0)
        previous.unpersist()
        gradient[:, :-2] -= _PENALTY * vectors[:, :-2]
        _step(vectors, squares, gradient)
    state.unpersist()
    vectors[np.bincount(history.products, evidence, products) == 0] = 0
    return LogisticFactors(vectors, scale, settings.click_weight)


def _pairs(history: History, scale: float, click_weight: float) -> Pairs:
    confidence = scale * history.evidence(click_weight)
    return Pairs(np.array(history.keys), history.starts, history.products, confidence)


def _part(pairs: Pairs, start: int, end: int) -> Pairs:
    starts = pairs.starts[start : end + 1]
    within = slice(starts[0], starts[-1])
    return Pairs(pairs.keys[start:end], starts - starts[0], *(one[within] for one in pairs[2:]))


def _start(resellers: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    vectors = np.zeros((resellers, width))
    vectors[:, -1] = 1
    return vectors, np.full_like(vectors, 1e-6)


def _advance(shared: "Broadcast[np.ndarray]", iteration: int, block: tuple) -> tuple:
    products = shared.value
    pairs, vectors, squares = block[0], block[1].copy(), block[2].copy()
    first = iteration * (_STEPS_BETWEEN + 1)
    for step in range(first, first + _STEPS_BETWEEN):
        _step(vectors, squares, gradients(vectors, products, pairs, step)[0])
    return pairs, vectors, squares, gradients(vectors, products, pairs, first + _STEPS_BETWEEN)[1]


def _step(vectors: np.ndarray, squares: np.ndarray, gradient: np.ndarray) -> None:
    squares += gradient**2
    vectors += _RATE * gradient / np.sqrt(squares)


def gradients(
    resellers: np.ndarray, products: np.ndarray, pairs: Pairs, step: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective's gradient by the resellers' vectors, and by the products'.

    The products' leaves out their penalty. Beyond `_SAMPLED_PRODUCTS`, the sum over all products
    is estimated from an evenly spaced sample, which the reseller's key and `step` choose.
    """
    left, right = np.zeros_like(resellers), np.zeros_like(products)
    stride = -(-len(products) // _SAMPLED_PRODUCTS)
    _accumulate(resellers, products, pairs, (pairs.keys // 8 + step) % stride, stride, left, right)
    left[:, :-2] -= _PENALTY * resellers[:, :-2]
    left[:, -1] = right[:, -2] = 0
    return left, right


@kernel
def _accumulate(
    resellers: np.ndarray,
    products: np.ndarray,
    pairs: Pairs,
    offsets: np.ndarray,
    stride: int,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    keys, starts, bought, confidence = pairs
    for i in range(len(keys)):
        own = starts[i + 1] - starts[i]
        sampled = (len(products) - offsets[i] + stride - 1) // stride if own else 0
        for k in range(own + sampled):
            j = bought[starts[i] + k] if k < own else offsets[i] + (k - own) * stride
            score = 0.0
            for f in range(resellers.shape[1]):
                score += resellers[i, f] * products[j, f]
            chance = 1 / (1 + np.exp(-score))
            slope = confidence[starts[i] + k] * (1 - chance) if k < own else -stride * chance
            for f in range(resellers.shape[1]):
                left[i, f] += slope * products[j, f]
                right[j, f] += slope * resellers[i, f]
