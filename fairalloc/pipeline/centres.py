"""Find each reseller's nearest cluster centre."""

from dataclasses import dataclass

import numpy as np

from fairalloc.allocation.jit import vector_kernel
from fairalloc.expertise.model import ProductModel, Profiles


@dataclass(frozen=True, eq=False)
class Centres:
    """The nearest centre has the highest ``expertise[columns] · direction − offset``."""

    model: ProductModel
    columns: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray

    def nearest(self, profiles: Profiles) -> np.ndarray:
        """Return each reseller's cluster, whatever resellers it is batched with."""
        vectors = self.model.expertise(profiles, columns=self.columns)
        padding = -len(self.offsets) % 32
        directions = np.pad(self.directions.T, ((0, 0), (0, padding)))
        closeness = _project(vectors, np.ascontiguousarray(directions))[:, : len(self.offsets)]
        return (closeness - self.offsets).argmax(axis=1).astype(np.int32)


@vector_kernel
def _project(vectors: np.ndarray, directions: np.ndarray) -> np.ndarray:
    products = np.zeros((len(vectors), directions.shape[1]))
    for i in range(len(vectors)):
        for j in range(len(directions)):
            value = vectors[i, j]
            for k in range(directions.shape[1]):
                products[i, k] += value * directions[j, k]
    return products
