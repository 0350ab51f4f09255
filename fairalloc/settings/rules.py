"""The ``[rules]`` section, and the table of the rules on pairs."""

from enum import Enum, auto
from typing import Annotated, NamedTuple

from pydantic import Field

from fairalloc.settings.section import Section

_Column = Annotated[str, Field(min_length=1)]
_Cap = Annotated[int, Field(ge=1, le=1_000_000)]


class Does(Enum):
    """What a rule does with the products that it names for a reseller.

    Attributes
    ----------
    CLOSES
        They are never listed.
    RESTRICTS
        No others are listed, if the rule names the reseller at all. Only one rule can do this.
    PINS
        They are always listed.
    KEEPS
        The job chose them, and pinned them as far as ceilings and stock allow.
    """

    CLOSES = auto()
    RESTRICTS = auto()
    PINS = auto()
    KEEPS = auto()


class PairRule(NamedTuple):
    """A rule on pairs. The job keeps, stores, verifies, explains and serves it by what it `does`.

    Attributes
    ----------
    name
        The column of a reseller's row that holds its sorted product numbers.
    setting
        What turns it on. A name in brackets is the input section that lists the pairs.
    reason
        Why a product is or is not on a list, in the words of ``explain``.
    """

    name: str
    does: Does
    setting: str
    reason: str

    @property
    def is_input(self) -> bool:
        """Tell whether the user lists the pairs. If not, a stage of the job adds the column."""
        return self.setting == f"[{self.name}]"


PAIR_RULES = (
    PairRule("blocked", Does.CLOSES, "[blocked]", "blocked"),
    PairRule("allowed", Does.RESTRICTS, "[allowed]", "not among its allowed products"),
    PairRule("surplus", Does.CLOSES, "rules.max_repeats", "a repeat beyond rules.max_repeats"),
    PairRule("withheld", Does.CLOSES, "lift.withhold", "withheld this week, to measure the lift"),
    PairRule("pinned", Does.PINS, "[pinned]", "pinned"),
    PairRule("kept", Does.KEEPS, "rules.keep_best", "one of its best, which are always kept"),
)
#: The rules whose pairs the user lists, by the name of their section.
PAIR_INPUTS = {rule.name: rule for rule in PAIR_RULES if rule.is_input}


def pair_rules(*does: Does) -> list[str]:
    """Return the names of the rules that do one of these things, or of all rules."""
    return [rule.name for rule in PAIR_RULES if not does or rule.does in does]


class RuleSettings(Section):
    """The business rules, apart from the tables of pairs.

    Attributes
    ----------
    match
        Columns of both the roster and the catalogue, in which a reseller's value must be among a
        product's.
    max_per_category
        The most products of one category on a list.
    max_per
        The same for any columns of the catalogue. "supplier" and "category" are the columns that
        ``catalog.columns`` names so.
    keep_best
        Every list holds this many of its reseller's best products.
    max_repeats
        Of the products that a reseller has sold, only so many of its best are open to it.
    active_days
        Floors and ceilings count only resellers with an event in so many days, and newcomers.
    sold_within_days
        A product whose last sale is older is taken as withdrawn.
    """

    match: list[_Column] = Field(default_factory=list)
    max_per_category: _Cap | None = None
    max_per: dict[_Column, _Cap] = Field(default_factory=dict)
    keep_best: int = Field(default=0, ge=0, le=1_000)
    max_repeats: int | None = Field(default=None, ge=0, le=1_000_000)
    active_days: int | None = Field(default=None, ge=1, le=100_000)
    sold_within_days: int | None = Field(default=None, ge=1, le=100_000)
