"""The ``[launch]`` section."""

from typing import Self

from pydantic import Field, model_validator

from fairalloc.settings.section import Section


class Launch(Section):
    """The trial of a product that is new to the catalogue: `entries` or `views` in `days`."""

    entries: int | None = Field(default=None, ge=1, le=10**12)
    views: int | None = Field(default=None, ge=1, le=10**12)
    days: int = Field(default=14, ge=1, le=365)

    @model_validator(mode="after")
    def _has_one_amount(self) -> Self:
        if (self.entries is None) == (self.views is None):
            raise ValueError("set either launch.entries or launch.views")
        return self
