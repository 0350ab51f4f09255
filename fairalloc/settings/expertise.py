"""The ``[expertise]`` section."""

from typing import Literal

from pydantic import Field

from fairalloc.settings.inputs import Id, Number, Source
from fairalloc.settings.section import Section


class ScoreColumns(Section):
    """The user's name for each column of their own scores."""

    reseller: Id = None
    product: Id = None
    expertise: Number = None


class Expertise(Source):
    """How expertise is learned, or with a `path`, where the user's own scores are."""

    optional = True

    columns: ScoreColumns = ScoreColumns()
    link: Literal["clip", "sigmoid"] = "clip"

    model: Literal["als", "logistic"] = "als"
    units: Literal["one", "learned"] = "one"
    season: bool = False
    name_model: str | None = Field(None, min_length=1)
    name_pooling: Literal["mean", "cls", "lasttoken", "max"] | None = None
    horizon_days: int = Field(30, ge=1, le=3650)
    factors: int = Field(32, ge=1, le=256)
    iterations: int | None = Field(None, ge=1, le=200)
    click_weight: float = Field(0.2, ge=0, le=1)
    sample_resellers: int = Field(200_000, ge=100)
