"""The sections of the settings that say where the inputs are and how they are written."""

import zoneinfo
from typing import Literal, Self

from pydantic import Field, field_validator, model_validator

from fairalloc.settings.section import Section


class Source(Section):
    """Where a table is, and whatever its files can't say for themselves."""

    path: str = Field(min_length=1)
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str = "UTC"

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, name: str | None) -> str | None:
        try:
            "a".encode("utf-8" if name is None else name)
        except (LookupError, ValueError):
            raise ValueError(f'{name!r} is not an encoding: write one like "cp1252"') from None
        return name

    @field_validator("delimiter")
    @classmethod
    def _one_character(cls, mark: str | None) -> str | None:
        if mark is not None and (len(mark) != 1 or not mark.isascii() or mark in '"\r\n\0'):
            raise ValueError('a delimiter is one ASCII character, such as ";" or "\\t"')
        return mark

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, name: str) -> str:
        try:
            zoneinfo.ZoneInfo(name)
        except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
            raise ValueError(
                f'{name!r} is not a time zone: write one like "Europe/London"'
            ) from None
        return name


class ResellerColumns(Section):
    """The roster's column. Unset, it is found by its usual names."""

    reseller: str | None = None


class ClickColumns(ResellerColumns):
    """The user's name for each column of a click log."""

    product: str | None = None
    time: str | None = None


class PurchaseColumns(ClickColumns):
    """The user's name for each column of a purchase log."""

    quantity: str | None = None
    unit_price: str | None = None
    line_total: str | None = None

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if self.unit_price is not None and self.line_total is not None:
            raise ValueError("line_total stands in for unit_price: name only one of them")
        return self


class CatalogColumns(Section):
    """The user's name for each column of a catalogue."""

    product: str | None = None
    revenue: str | None = None
    category: str | None = None
    name: str | None = None
    available: str | None = None
    min_resellers: str | None = None
    max_resellers: str | None = None


class Purchases(Source):
    """The ``[purchases]`` section. Its window and its exclusions hold for every input."""

    columns: PurchaseColumns = PurchaseColumns()
    history_days: int | None = Field(default=None, ge=1, le=100_000)
    exclude_products: list[str] = Field(default_factory=list)


class Clicks(Source):
    """The ``[clicks]`` section."""

    columns: ClickColumns = ClickColumns()


class Resellers(Source):
    """The ``[resellers]`` section: a roster, so that newcomers get lists."""

    columns: ResellerColumns = ResellerColumns()


class Catalog(Source):
    """The ``[catalog]`` section."""

    columns: CatalogColumns = CatalogColumns()
