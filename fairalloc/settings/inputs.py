"""The input tables: their sections of the settings, and the columns that each has.

A table is declared here and nowhere else: a section with its ``columns``, and a field of
`InputSettings`. It is then read in every format, counted, and handed over in ``Inputs.tables``.
"""

import re
import zoneinfo
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, field_validator, model_validator

from fairalloc.settings.rules import RuleSettings
from fairalloc.settings.section import Section

# A field's type says how its column is parsed, and its value is the user's name for that column.
# If unset, the column is found by its usual names, which the annotation may list after the kind.
# Ids and times are required.
Id = Annotated[str | None, "id"]
Time = Annotated[str | None, "time"]
Number = Annotated[str | None, "number"]
Text = Annotated[str | None, "text"]
Flag = Annotated[str | None, "flag"]
# An id that may be blank.
Code = Annotated[str | None, "code"]
# In place of usual names: the column is read only if the user names it.
IF_NAMED = "<if named>"

# Stands for the table of a section that `run_job` is given as a DataFrame.
FRAME = "<DataFrame>"

_Name = Annotated[str, Field(min_length=1)]


class Place(Section):
    """Where a table is, and how its files are laid out."""

    optional: ClassVar[bool] = False

    path: str = ""
    table: _Name | None = None
    sql: _Name | None = None
    encoding: str | None = None
    delimiter: str | None = None
    sheet: str | None = None
    header: Annotated[list[str], Field(min_length=1)] | None = None

    @property
    def given(self) -> bool:
        """Whether it names a table. Only ``[expertise]`` need not."""
        return bool(self.path or self.table or self.sql)

    @property
    def stem(self) -> str:
        """Its short name: ``orders`` for ``shop/orders.csv`` or the table ``shop.orders``."""
        stems = (re.split(r"[.*?{]", part)[0] for part in reversed(self.path.split("/")))
        named = (stem for stem in stems if re.match(r"(?!part-)[^\W\d][^=]*$", stem))
        return next(named, (self.table or "lookup").rpartition(".")[2])

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if sum(map(bool, (self.path, self.table, self.sql))) > 1:
            raise ValueError("path, table and sql each say where the rows are: keep one")
        if not self.given and not self.optional:
            raise ValueError("path is required, or else table or sql")
        return self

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


class Join(Place):
    """A look-up. `on` is a column of both tables, several, or a map from ours to the look-up's."""

    on: Annotated[dict[_Name, _Name], Field(min_length=1)]

    @field_validator("on", mode="before")
    @classmethod
    def _as_map(cls, on: Any) -> Any:
        names = [on] if isinstance(on, str) else on
        return {str(name): name for name in names} if isinstance(names, list) else on

    @property
    def source(self) -> "Source":
        """The look-up as a table of its own."""
        return Source(**self.model_dump(exclude={"on"}))


class Source(Place):
    """A table, which of its rows to use, and how to read values that are ambiguous.

    Its `kind` says which unused columns are warned of: none in a "log", and all in "rules".
    """

    kind: ClassVar[Literal["table", "log", "rules"]] = "table"

    join: list[Join] = Field(default_factory=list)
    fill_within: _Name | None = None
    only: dict[str, Annotated[list[str], Field(min_length=1)]] = Field(default_factory=dict)
    skip: dict[str, list[str]] = Field(default_factory=dict)
    ignore: list[_Name] = Field(default_factory=list)
    decimal: Literal[".", ","] | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    time_zone: str = "UTC"
    time_format: _Name | None = None
    locale: _Name | None = None

    @field_validator("only", "skip", mode="before")
    @classmethod
    def _lists_of_text(cls, table: Any) -> Any:
        """Take a lone value, numbers and booleans, and dotted names without their quotes."""
        if not isinstance(table, dict):
            return table
        flat: dict[str, Any] = {}
        for name, values in table.items():
            if isinstance(values, dict):
                flat |= {f"{name}.{key}": v for key, v in cls._lists_of_text(values).items()}
            else:
                listed = values if isinstance(values, list) else [values]
                flat[name] = [str(v) if isinstance(v, int | float) else v for v in listed]
        return flat

    @field_validator("time_format")
    @classmethod
    def _whole_date(cls, form: str | None) -> str | None:
        if form is None:
            return None
        used = "".join(re.findall("%-?(.?)", form)).replace("%", "")
        if unknown := set(used) - set("YymBbdeHIMSfpzaA"):
            raise ValueError(
                f"%{min(unknown)} is not supported: use %Y %y %m %B %b %d %H %I %M %S %f %p %z %a"
            )
        if any(sum(map(used.count, part)) != 1 for part in ("Yy", "mBb", "de")):
            raise ValueError('it needs one year, one month and one day, as in "%d %B %Y"')
        if len(set(used)) < len(used):
            raise ValueError("it has one code twice")
        return form

    @field_validator("locale")
    @classmethod
    def _known_locale(cls, name: str | None) -> str | None:
        if name is None:
            return None
        import babel

        try:
            return str(babel.Locale.parse(name.replace("-", "_")))
        except (ValueError, babel.UnknownLocaleError):
            raise ValueError(f'{name!r} is not a locale: write one like "es" or "pt_BR"') from None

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
    """The user's name for a column of resellers."""

    reseller: Id = None


class RosterColumns(ResellerColumns):
    """The user's name for each column of the roster."""

    min_products: Annotated[Number, IF_NAMED] = None
    max_products: Annotated[Number, IF_NAMED] = None


class SupplierColumns(Section):
    """The user's name for each column of the suppliers' contracts."""

    supplier: Id = None
    min_entries: Number = None
    max_entries: Number = None


class PairColumns(ResellerColumns):
    """The user's name for each column of a table of pairs."""

    product: Id = None


class ClickColumns(PairColumns):
    """The user's name for each column of a click log."""

    time: Time = None


class ImpressionColumns(ClickColumns):
    """The user's name for each column of the log of what was shown. The top of a list is rank 1."""

    rank: Annotated[Number, "rank position slot"] = None


class CampaignColumns(Section):
    """The user's name for each column of the campaigns."""

    campaign: Annotated[Id, "campaign_id campaign"] = None
    supplier: Code = None
    product: Code = None
    start: Annotated[Time, "start start_date"] = None
    end: Annotated[Time, "end end_date"] = None
    entries: Number = None
    views: Number = None
    max_rank: Number = None


class PurchaseColumns(ClickColumns):
    """The user's name for each column of a purchase log."""

    quantity: Number = None
    unit_price: Number = None
    line_total: Number = None
    line: Annotated[Code, IF_NAMED] = None
    # In a log, a bare "name" is the buyer's or the order's.
    name: Annotated[Text, "product_name item_name lineitem_name product_title description"] = None

    @model_validator(mode="after")
    def _one_price(self) -> Self:
        if self.unit_price is not None and self.line_total is not None:
            raise ValueError("line_total stands in for unit_price: name only one of them")
        return self


class CatalogColumns(Section):
    """The user's name for each column of a catalogue."""

    product: Id = None
    revenue: Number = None
    category: Text = None
    name: Text = None
    available: Flag = None
    min_resellers: Number = None
    max_resellers: Number = None
    supplier: Annotated[Code, IF_NAMED] = None
    stock: Annotated[Number, IF_NAMED] = None
    # Where a row's stock lies, and the handle or the id of a variant's parent.
    location: Annotated[Code, IF_NAMED] = None
    parent: Annotated[Code, IF_NAMED] = None


class Purchases(Source):
    """The ``[purchases]`` section. Its window and its exclusions hold for every input."""

    columns: PurchaseColumns = PurchaseColumns()
    history_days: int | None = Field(default=None, ge=1, le=100_000)
    exclude_products: list[str] = Field(default_factory=list)


class Clicks(Source):
    """The ``[clicks]`` section."""

    kind = "log"

    columns: ClickColumns = ClickColumns()


class ImpressionLog(Source):
    """The ``[impressions]`` section: what the serving system really showed."""

    kind = "log"

    columns: ImpressionColumns = ImpressionColumns()


class Campaigns(Source):
    """The ``[campaigns]`` section: entries or views that are promised over a period."""

    kind = "rules"

    columns: CampaignColumns = CampaignColumns()


class Resellers(Source):
    """The ``[resellers]`` section: a roster, so that newcomers get lists."""

    columns: RosterColumns = RosterColumns()


class Erased(Source):
    """The ``[erased]`` section: resellers who are left out of every input."""

    columns: ResellerColumns = ResellerColumns()


class Suppliers(Source):
    """The ``[suppliers]`` section: floors and ceilings on the entries of a supplier's products."""

    kind = "rules"

    columns: SupplierColumns = SupplierColumns()


class Catalog(Source):
    """The ``[catalog]`` section."""

    columns: CatalogColumns = CatalogColumns()


class Pairs(Source):
    """The ``[blocked]``, ``[pinned]`` and ``[allowed]`` sections."""

    columns: PairColumns = PairColumns()


class InputSettings(Section):
    """The input sections of the settings, and the rules, which say what else to read."""

    purchases: Purchases
    clicks: Clicks | None = None
    resellers: Resellers | None = None
    catalog: Catalog | None = None
    blocked: Pairs | None = None
    pinned: Pairs | None = None
    allowed: Pairs | None = None
    suppliers: Suppliers | None = None
    erased: Erased | None = None
    impressions: ImpressionLog | None = None
    campaigns: Campaigns | None = None
    rules: RuleSettings = RuleSettings()

    @model_validator(mode="after")
    def _match_has_both_sides(self) -> Self:
        if self.rules.match and not (self.resellers and self.catalog):
            raise ValueError(
                "rules.match compares columns of the roster and the catalogue: add "
                + ("[catalog]" if self.resellers else "[resellers]")
            )
        if self.rules.max_per and not self.catalog:
            raise ValueError("rules.max_per caps columns of the catalogue: add [catalog]")
        if self.suppliers and not (self.catalog and self.catalog.columns.supplier):
            raise ValueError(
                "[suppliers] needs each product's supplier: set catalog.columns.supplier"
            )
        return self
