"""Implicit ALS (Hu, Koren and Volinsky 2008), with the objective and the penalty of Spark ML's.

Spark's ALS is reproducible only on one core, where these kernels are many times faster.
"""

import itertools
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from fairalloc.allocation.jit import kernel, vector_kernel
from fairalloc.expertise.history import History
from fairalloc.expertise.pairs import csr_arrays
from fairalloc.settings.expertise import Expertise

_CONFIDENCE = 5.0
_MOST_THREADS = 4
_PENALTY = 0.1
_ITERATIONS = 10


@dataclass(frozen=True, eq=False)
class AlsFactors:
    """The products' factors, whose columns are orthogonal; those of an unseen product are 0."""

    products: np.ndarray
    click_weight: float

    def resellers(self, history: History) -> np.ndarray:
        """Solve ALS's own least-squares step for each reseller."""
        confidence = _CONFIDENCE * history.evidence(self.click_weight)
        return _least_squares(self.products, *csr_arrays(history.matrix(confidence)))


def fit_als(
    history: History, products: int, settings: Expertise, seed: int, start: np.ndarray | None = None
) -> AlsFactors:
    """Fit on the resellers with at least two products, as only they link one product to another.

    A warm `start` from the products' factors of an earlier day needs a third of the rounds.
    """
    evidence = history.evidence(settings.click_weight)
    used = (history.by_reseller(evidence > 0)[history.rows] > 1) & (evidence > 0)
    kept, rows = np.unique(history.rows[used], return_inverse=True)
    entries = _CONFIDENCE * evidence[used], (rows, history.products[used])
    confidence = csr_array(entries, (len(kept), products))
    by_reseller, by_product = csr_arrays(confidence), csr_arrays(confidence.T.tocsr())
    seen = np.bincount(confidence.indices, minlength=products) > 0
    factors = np.random.default_rng(seed).normal(size=(products, settings.factors))
    factors *= seen[:, None] / np.linalg.norm(factors, axis=1, keepdims=True)
    rounds = settings.iterations or _ITERATIONS
    if start is not None and np.linalg.matrix_rank(start.T @ start) == settings.factors:
        factors, rounds = start, -(-rounds // 3)
    for _ in range(rounds):
        resellers = _in_threads(_orthogonalize(factors), *by_reseller)
        factors = _in_threads(_orthogonalize(resellers), *by_product)
    return AlsFactors(_orthogonalize(factors), settings.click_weight)


def _in_threads(factors: np.ndarray, indptr: np.ndarray, *entries: np.ndarray) -> np.ndarray:
    """Return `_least_squares`. Each row is solved alone, so the threads change no result."""
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    ends = np.linspace(0, len(indptr) - 1, threads + 1).astype(int)
    parts = [indptr[start : end + 1] for start, end in itertools.pairwise(ends)]
    with ThreadPoolExecutor(threads) as pool:
        return np.vstack(list(pool.map(lambda own: _least_squares(factors, own, *entries), parts)))


def _orthogonalize(factors: np.ndarray) -> np.ndarray:
    """Rotate so that the columns are orthogonal, which changes no score of the next step."""
    return factors @ np.linalg.eigh(factors.T @ factors)[1]


@vector_kernel
def _least_squares(
    factors: np.ndarray, indptr: np.ndarray, indices: np.ndarray, confidence: np.ndarray
) -> np.ndarray:
    """Solve for each row's vector, given the other side's `factors` with orthogonal columns.

    The last three arguments are a CSR matrix. A row's system is a diagonal plus one term for each
    entry. Most rows have few entries, and Woodbury's identity gives them a system of that size.
    """
    rank = factors.shape[1]
    gram = np.zeros(rank)
    for j in range(len(factors)):
        for f in range(rank):
            gram[f] += factors[j, f] * factors[j, f]
    solved = np.zeros((len(indptr) - 1, rank))
    system, values, scaled = np.empty((rank, rank)), np.empty(rank), np.empty((rank, rank))
    entries = np.empty(len(indices), np.int64)
    for i in range(len(solved)):
        count, vector = 0, solved[i]
        for k in range(indptr[i], indptr[i + 1]):
            if confidence[k] > 0:
                entries[count] = k
                count += 1
        penalty = _PENALTY * count
        if count < rank:
            for a in range(count):
                k = entries[a]
                own = factors[indices[k]]
                for f in range(rank):
                    scaled[a, f] = own[f] / (gram[f] + penalty)
                for b in range(a + 1):
                    total = 0.0
                    for f in range(rank):
                        total += own[f] * scaled[b, f]
                    system[b, a] = total
                system[a, a] += 1 / confidence[k]
                values[a] = 1 + 1 / confidence[k]
            _solve(system, values[:count])
            for a in range(count):
                for f in range(rank):
                    vector[f] += values[a] * scaled[a, f]
            continue
        system[:] = 0
        for k in entries[:count]:
            own = factors[indices[k]]
            for a in range(rank):
                vector[a] += (1 + confidence[k]) * own[a]
                weight = confidence[k] * own[a]
                for b in range(rank):
                    system[a, b] += weight * own[b]
        for a in range(rank):
            system[a, a] += gram[a] + penalty
        _solve(system, vector)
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
