"""Cold start for new products, from their nearest neighbours by name among the sold ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fairalloc.allocation.constraints.rules import insert
from fairalloc.allocation.jit import kernel
from fairalloc.expertise.history import History
from fairalloc.expertise.model import Profiles
from fairalloc.expertise.pairs import pair_matrix

#: Returns a row of length 1 or 0 for each name, dense or sparse.
Encoder = Callable[[Sequence[str]], Any]

_NEIGHBOURS = 30
# A neighbour's weight is its squared similarity. The category's mean has this weight.
_CATEGORY_WEIGHT = 0.3
# Multiplies the similarity of a product in another category.
_OTHER_CATEGORY = 0.5
# A purchase of neighbours multiplies the odds by 1 + this × their share of the weight.
_BOOST = 3.0
_LEAST_BOOST = 0.05
_MAX_CELLS, _BLOCK_CELLS, _MIN_CANDIDATES = 300_000_000, 4_000_000, 2_000
_MAX_LETTERS = 200
# Chinese and Japanese have no spaces, so each of their characters is a word.
_CJK = "\u3040-\u30ff\u3400-\u9fff"
_WORD = rf"[{_CJK}]|[^{_CJK}\s!-/:-@\[-`{{-~]+"


def by_words(names: Sequence[str]) -> sparse.csr_array:
    """Encode names by their words, the rare ones weighing most (TF-IDF)."""
    from sklearn.feature_extraction.text import TfidfVectorizer  # slow to import on workers

    try:
        return sparse.csr_array(
            TfidfVectorizer(token_pattern=_WORD, binary=True).fit_transform(names)
        )
    except ValueError:  # no name holds a word
        return sparse.csr_array((len(names), 1))


@dataclass(frozen=True, eq=False)
class NameNeighbours:
    """Products × products: the weight of each sold product (row) in each new one (column)."""

    shares: sparse.csr_array

    @cached_property
    def _strongest(self) -> sparse.csr_array:
        """The `shares`, with each sold product linked to only a few new ones."""
        return _largest(self.shares, np.full(self.shares.shape[0], _NEIGHBOURS))

    def factors(self, factors: np.ndarray) -> np.ndarray:
        """Move the new products' factors from their category's towards their neighbours'."""
        left = 1 - self.shares.sum(axis=0)
        return factors * left[:, None] + self.shares.T @ factors

    def boosted(self, profiles: Profiles, history: History) -> Profiles:
        """Adjust the new products whose neighbours a reseller has itself bought.

        A reseller gets at most as many such adjustments as it has pairs, to keep the model small.
        """
        shape = len(history.keys), self.shares.shape[0]
        bought = sparse.csr_array((history.bought, (history.rows, history.products)), shape)
        found = bought @ self._strongest
        found.data[found.data < _LEAST_BOOST / _BOOST] = 0
        found.eliminate_zeros()
        best = _largest(found, history.sizes).tocoo()
        own = profiles.adjustments.tocoo()
        rows, products = np.append(own.row, best.row), np.append(own.col, best.col)
        summed = pair_matrix(
            np.append(own.data, np.log1p(_BOOST * best.data)), rows, products, shape[0]
        )
        return replace(profiles, adjustments=summed.astype(np.float32))


def _largest(matrix: sparse.csr_array, counts: np.ndarray) -> sparse.csr_array:
    """Keep the `counts` largest entries of each row."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    order = np.lexsort((matrix.indices, -matrix.data, rows))
    kept = order[np.arange(len(rows)) - matrix.indptr[rows] < counts[rows]]
    return sparse.csr_array((matrix.data[kept], (rows[kept], matrix.indices[kept])), matrix.shape)


def find_neighbours(
    products: pd.DataFrame, new: np.ndarray, popularity: np.ndarray, encode: Encoder
) -> NameNeighbours | None:
    """Match each product of the mask `new` with the most similar names of those with `popularity`.

    Returns None if either side has no names. A huge catalogue is matched with its best sellers.
    """
    named = products["name"].notna().to_numpy()
    wanted, known = np.flatnonzero(new & named), np.flatnonzero((popularity > 0) & named)
    if not len(wanted) or not len(known):
        return None
    room = max(_MIN_CANDIDATES, _MAX_CELLS // len(wanted))
    known = known[np.argsort(-popularity[known], kind="stable")[:room]]
    names = products["name"].to_numpy()[np.append(known, wanted)]
    vectors = encode([name[:_MAX_LETTERS] for name in names])
    sold, unsold = vectors[: len(known)], vectors[len(known) :]
    categories, count = pd.factorize(products["category"])[0], min(_NEIGHBOURS, len(known))
    step = max(1, _BLOCK_CELLS // max(sold.shape))
    best, similarity = np.zeros((len(wanted), count), np.int64), np.zeros((len(wanted), count))
    for part in (slice(start, start + step) for start in range(0, len(wanted), step)):
        block = sold @ (unsold[part].T.toarray("C") if sparse.issparse(unsold) else unsold[part].T)
        _top_rows(block, categories[known], categories[wanted[part]], best[part], similarity[part])
    shares = similarity**2
    shares /= shares.sum(axis=1, keepdims=True) + _CATEGORY_WEIGHT
    places = known[best].ravel(), wanted.repeat(count)
    matrix = sparse.csr_array((shares.ravel(), places), (len(products), len(products)))
    matrix.eliminate_zeros()
    return NameNeighbours(matrix)


@kernel
def _top_rows(
    block: np.ndarray,
    row_categories: np.ndarray,
    column_categories: np.ndarray,
    best: np.ndarray,
    similarity: np.ndarray,
) -> None:
    """Fill in each column's `best` rows and their `similarity`. Ties go to the first row."""
    least, no_cap = np.zeros(len(column_categories)), best.shape[1] + 1
    for row in range(len(row_categories)):
        for k in range(len(column_categories)):
            apart = (column_categories[k] >= 0) & (column_categories[k] != row_categories[row])
            value = block[row, k] * (_OTHER_CATEGORY if apart else 1.0)
            if value > least[k]:
                insert(best[k], similarity[k], row_categories, no_cap, row, value)
                least[k] = similarity[k, -1] + 1e-9
