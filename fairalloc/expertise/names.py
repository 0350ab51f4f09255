"""Place new products by their names: a new one sells where its namesakes do."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from fairalloc.allocation.jit import kernel
from fairalloc.allocation.rules import insert
from fairalloc.expertise.history import History
from fairalloc.expertise.model import Profiles

#: Returns a row of length 1 or 0 for each name, dense or sparse.
Encoder = Callable[[Sequence[str]], Any]

_NAMESAKES = 30
# Namesakes' weights are their squared similarities. The category's mean stands in for this much.
_CATEGORY_WEIGHT = 0.3
_OTHER_CATEGORY = 0.5
# A purchase of namesakes multiplies the odds by 1 + this × their share of the weight.
_BOOST = 3.0
_LEAST_BOOST = 0.05
_MAX_CELLS, _BLOCK_CELLS, _MIN_CANDIDATES = 300_000_000, 4_000_000, 2_000
_MAX_LETTERS = 200
# Chinese and Japanese have no spaces, so each of their signs is a word.
_SIGNS = "\u3040-\u30ff\u3400-\u9fff"
_WORD = rf"[{_SIGNS}]|[^{_SIGNS}\s!-/:-@\[-`{{-~]+"


def by_words(names: Sequence[str]) -> sparse.csr_matrix:
    """Encode names by their words, the rare ones weighing most (TF-IDF)."""
    from sklearn.feature_extraction.text import TfidfVectorizer  # workers need none of it

    try:
        return TfidfVectorizer(token_pattern=_WORD, binary=True).fit_transform(names)
    except ValueError:  # no name holds a word
        return sparse.csr_matrix((len(names), 1))


@dataclass(frozen=True, eq=False)
class Namesakes:
    """Products × products: how much of each new product (a column) each known one stands for."""

    shares: sparse.csr_matrix

    @cached_property
    def _strongest(self) -> sparse.csr_matrix:
        """Let a purchase speak for few new products, however many there are."""
        return _largest(self.shares, np.full(self.shares.shape[0], _NAMESAKES))

    def factors(self, factors: np.ndarray) -> np.ndarray:
        """Move the new products' factors from their category's towards their namesakes'."""
        left = 1 - np.asarray(self.shares.sum(axis=0)).ravel()
        return factors * left[:, None] + self.shares.T @ factors

    def boosted(self, profiles: Profiles, history: History) -> Profiles:
        """Adjust the new products whose namesakes a reseller has itself bought.

        A reseller gets at most as many such adjustments as it has pairs, to keep the model small.
        """
        shape = len(history.keys), self.shares.shape[0]
        bought = sparse.csr_matrix((history.bought, history.products, history.starts), shape)
        found = bought @ self._strongest
        found.data[found.data < _LEAST_BOOST / _BOOST] = 0
        found.eliminate_zeros()
        best = _largest(found, history.sizes).tocoo()
        owners, products = np.append(history.rows, best.row), np.append(history.products, best.col)
        values = np.append(profiles.adjustments, np.log1p(_BOOST * best.data))
        pairs, place = np.unique(owners << 32 | products, return_inverse=True)
        return replace(
            profiles,
            starts=np.searchsorted(pairs >> 32, np.arange(shape[0] + 1)),
            history=(pairs & (2**32 - 1)).astype(np.int32),
            adjustments=np.bincount(place, values).astype(np.float32),
        )


def _largest(matrix: sparse.csr_matrix, counts: np.ndarray) -> sparse.csr_matrix:
    """Keep the `counts` largest entries of each row."""
    rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    order = np.lexsort((matrix.indices, -matrix.data, rows))
    kept = order[np.arange(len(rows)) - matrix.indptr[rows] < counts[rows]]
    return sparse.csr_matrix((matrix.data[kept], (rows[kept], matrix.indices[kept])), matrix.shape)


def find_namesakes(
    products: pd.DataFrame, new: np.ndarray, popularity: np.ndarray, encode: Encoder
) -> Namesakes | None:
    """Match each product of the mask `new` with the likest names among those with `popularity`.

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
    theirs, ours = vectors[: len(known)], vectors[len(known) :]
    categories, count = pd.factorize(products["category"])[0], min(_NAMESAKES, len(known))
    step = max(1, _BLOCK_CELLS // max(theirs.shape))
    best, likeness = np.zeros((len(wanted), count), np.int64), np.zeros((len(wanted), count))
    for part in (slice(start, start + step) for start in range(0, len(wanted), step)):
        block = theirs @ (ours[part].T.toarray("C") if sparse.issparse(ours) else ours[part].T)
        _likest(block, categories[known], categories[wanted[part]], best[part], likeness[part])
    shares = likeness**2
    shares /= shares.sum(axis=1, keepdims=True) + _CATEGORY_WEIGHT
    places = known[best].ravel(), wanted.repeat(count)
    matrix = sparse.csr_matrix((shares.ravel(), places), (len(products), len(products)))
    matrix.eliminate_zeros()
    return Namesakes(matrix)


@kernel
def _likest(
    block: np.ndarray, theirs: np.ndarray, ours: np.ndarray, best: np.ndarray, likeness: np.ndarray
) -> None:
    """Find the `best` rows of each column, given both sides' categories. Ties go to the first."""
    least, no_cap = np.zeros(len(ours)), best.shape[1] + 1
    for row in range(len(theirs)):
        for k in range(len(ours)):
            apart = (ours[k] >= 0) & (ours[k] != theirs[row])
            value = block[row, k] * (_OTHER_CATEGORY if apart else 1.0)
            if value > least[k]:
                insert(best[k], likeness[k], theirs, no_cap, row, value)
                least[k] = likeness[k, -1] + 1e-9
