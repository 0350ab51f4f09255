"""Everything that a night starts from, but the bounds and the algorithm."""

from dataclasses import dataclass

from pyspark import Broadcast
from pyspark.sql import DataFrame

from fairalloc.inputs.read import Inputs
from fairalloc.pipeline.base import Base
from fairalloc.pipeline.task import Stock
from fairalloc.settings.load import Settings


@dataclass(frozen=True, eq=False)
class Platform:
    """The resellers and the products.

    Attributes
    ----------
    frame
        A row for each of the `resellers`: profile, rules, previous list and ``cluster_id``.
    elbow
        The inertia of each number of clusters that was tried.
    """

    settings: Settings
    inputs: Inputs
    frame: DataFrame
    resellers: int
    stock: "Broadcast[Stock]"
    base: Base | None
    elbow: dict[int, float]
