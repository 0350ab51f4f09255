"""What a night could not keep of the promises in its settings, and why."""

from typing import Literal, NamedTuple

Promise = Literal["pinned", "min_resellers", "min_entries", "min_products"]
Cause = Literal["sold_out", "low_stock"]
#: How many resellers a shortfall names.
EXAMPLES = 3


class Shortfall(NamedTuple):
    """A promise of `asked` places on the lists, of which only `given` were kept.

    Attributes
    ----------
    promise
        The setting that made it.
    id
        The product, or for ``min_entries`` the supplier. It is None for ``min_products``, where one
        shortfall adds up all the lists that are short for its `cause`.
    arm
        None without an experiment.
    resellers, examples
        For ``pinned`` and ``min_products``: how many resellers it concerns, and the first few.
    """

    promise: Promise
    id: str | None
    asked: int
    given: int
    cause: Cause
    arm: str | None = None
    resellers: int = 0
    examples: tuple[str, ...] = ()
