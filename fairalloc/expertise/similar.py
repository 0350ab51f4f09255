"""For a product that is new to a reseller, find the most similar one that the reseller has sold."""

import numpy as np

from fairalloc.allocation.constraints.rules import NOTHING, PairSet, products_of
from fairalloc.allocation.jit import vector_kernel
from fairalloc.expertise.model import ProductModel


def most_similar(model: ProductModel, entries: PairSet, sold: PairSet) -> np.ndarray:
    """Return for each entry the `sold` product of the highest cosine, if that is above 0.

    A repeat gets `NOTHING`.
    """
    vectors = model.factors[:, : model.embedding_size]
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-20)
    return _most_similar(np.ascontiguousarray(vectors, np.float32), entries, sold)


@vector_kernel
def _most_similar(vectors: np.ndarray, entries: PairSet, sold: PairSet) -> np.ndarray:
    found, most = np.full(len(entries.products), NOTHING), 0
    for i in range(len(sold.starts) - 1):
        most = max(most, sold.starts[i + 1] - sold.starts[i])
    columns, cosines = np.empty((vectors.shape[1], most), np.float32), np.empty(most, np.float32)
    for i in range(len(sold.starts) - 1):
        own = products_of(sold, i)
        for at, j in enumerate(own):
            for f in range(len(columns)):
                columns[f, at] = vectors[j, f]
        for k in range(entries.starts[i], entries.starts[i + 1]):
            product, best = entries.products[k], 0.0
            for at in range(len(own)):
                cosines[at] = 0
            for f in range(len(columns)):
                weight, column = vectors[product, f], columns[f]
                for at in range(len(own)):
                    cosines[at] += weight * column[at]
            for at, j in enumerate(own):
                if j == product:
                    found[k] = NOTHING
                    break
                if cosines[at] > best:
                    found[k], best = j, cosines[at]
    return found
