"""The ``[clusters]``, ``[allocation]``, ``[objective]`` and ``[stability]`` sections."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from fairalloc.allocation.algorithms import DEFAULT_ALGORITHM, check_name
from fairalloc.allocation.problem import DEFAULT_EFFORT, DEFAULT_TIME_LIMIT
from fairalloc.settings.section import Section

MAX_CLUSTERS = 2_000
MAX_LIST_LENGTH = 1_000
MAX_WEIGHT = 100  # the score is an exponential of the weights, and must fit a float
_LIST_LENGTH = 15
_EXPOSURE_SHARE = 0.5


class Clusters(Section):
    """How many clusters of resellers to make."""

    k: int | Literal["auto"] = "auto"

    @field_validator("k", mode="before")
    @classmethod
    def _auto_or_count(cls, k: Any) -> Any:
        if k != "auto" and (type(k) is not int or not 1 <= k <= MAX_CLUSTERS):
            raise ValueError(f'write "auto", or a whole number from 1 to {MAX_CLUSTERS:,}')
        return k


class AllocationSettings(Section):
    """The bounds, and the algorithm that works within them."""

    algorithm: str = DEFAULT_ALGORITHM
    min_products: int = Field(_LIST_LENGTH, ge=1, le=MAX_LIST_LENGTH)
    max_products: int = Field(_LIST_LENGTH, ge=1, le=MAX_LIST_LENGTH)
    exposure_share: float | None = Field(None, ge=0, le=1)
    min_resellers: int | None = Field(None, ge=0, le=10**12)
    max_resellers: int | None = Field(None, ge=0, le=10**12)
    share_by: Literal["product", "supplier"] = "product"
    max_supplier_share: float | None = Field(None, gt=0, le=1)
    scope: Literal["platform", "cluster"] = "platform"
    effort: int = Field(DEFAULT_EFFORT, ge=1, le=10_000)
    time_limit: float = Field(DEFAULT_TIME_LIMIT, gt=0)
    task_memory_mb: int = Field(512, ge=1)
    carry_over: bool = False

    _known_algorithm = field_validator("algorithm")(check_name)

    @property
    def takes_weights(self) -> bool:
        """Whether ``[objective]`` counts. Its weights are prices of the platform's one market."""
        return self.algorithm == DEFAULT_ALGORITHM and self.scope == "platform"

    @model_validator(mode="before")
    @classmethod
    def _complete(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        values = dict(given)
        if type(low := values.get("min_products")) is int:
            values.setdefault("max_products", low)
        if type(high := values.get("max_products")) is int:
            values.setdefault("min_products", min(high, _LIST_LENGTH))
        if values.get("min_resellers") is None:
            values.setdefault("exposure_share", _EXPOSURE_SHARE)
        elif values.get("exposure_share") is not None:
            raise ValueError("exposure_share and min_resellers both set the floor: keep one")
        if values.get("carry_over") is True and values.get("scope") == "cluster":
            raise ValueError('carry_over is a promise for the platform: set scope = "platform"')
        if values.get("share_by") == "supplier" and values.get("min_resellers") is not None:
            raise ValueError(
                'share_by = "supplier" splits exposure_share: set that in place of min_resellers'
            )
        return values

    @model_validator(mode="after")
    def _lengths_are_in_order(self) -> Self:
        if self.min_products > self.max_products:
            raise ValueError(
                f"min_products = {self.min_products} is above max_products = {self.max_products}. "
                "Lower the first or raise the second"
            )
        return self


class ObjectiveSettings(Section):
    """What the lists maximise beside the resellers' Nash welfare."""

    revenue_weight: float = Field(default=0.0, ge=0, le=MAX_WEIGHT)
    product_weight: float = Field(default=0.0, ge=0, le=MAX_WEIGHT)
    supplier_weight: float = Field(default=0.0, ge=0, le=MAX_WEIGHT)


class Stability(Section):
    """How much of a list's worth replacing an entry must gain."""

    min_gain: float = Field(default=0.0, ge=0, allow_inf_nan=False)
