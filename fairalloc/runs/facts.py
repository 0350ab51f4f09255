"""A run's manifest as a typed object, with one meaning whichever release wrote it.

A field with a default is one that earlier releases lack, and the default is how they behaved.
``docs/format.md`` says what each field means.
"""

import datetime
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, field_validator

from fairalloc.runs.shortfalls import Shortfall
from fairalloc.settings.experiment import Experiment

if TYPE_CHECKING:
    from fairalloc.settings.load import Settings

_Section = TypeVar("_Section", bound=BaseModel)
# Every release stored these. Their defaults would be a guess.
_STORED_SETTINGS = {"allocation": ("algorithm", "scope"), "expertise": ("horizon_days",)}


class _Part(BaseModel):
    model_config = ConfigDict(extra="allow", frozen=True, defer_build=True)

    @property
    def stated(self) -> dict[str, Any]:
        """The values that the run stored, without the defaults."""
        return self.model_dump(exclude_unset=True, by_alias=True)


class Totals(_Part):
    """The size and the worth of the lists. A figure that is not finite is None."""

    resellers: int
    products: int
    pairs: int
    revenue: float
    nash_welfare: float | None
    upper_bound: float | None
    score: float | None = None
    score_bound: float | None = None


class StatedBounds(_Part):
    """The bounds from the settings. Under rules, the default floor is a range."""

    min_products: int
    max_products: int
    min_resellers: int
    max_resellers: int | None
    highest_default_floor: int | None = None


class RuleCounts(_Part):
    """How many resellers, products and pairs the rules touch, and what gave way."""

    idle_resellers: int = 0
    short_lists: int = 0
    unreachable_products: int = 0
    kept_dropped: int = 0
    lowered_floors: int = 0
    lowered_supplier_floors: int = 0

    def pairs(self, rule: str) -> int:
        """Count the pairs of one of `PAIR_RULES`."""
        return int(getattr(self, f"{rule}_pairs", 0))


class Turns(_Part):
    """How many products were given a turn, and how many are owed more than one."""

    given: int
    overdue: int


class Base(_Part):
    """The run that this one built on, and the entries that are new since."""

    run_id: str
    date: datetime.date
    entries: int
    forced: int
    chosen: int
    changed_share: float | None


class Change(_Part):
    """The difference from the run that was current before this one."""

    previous_run_id: str
    previous_totals: Totals
    changed_share: float | None
    sampled: bool = False


class Arm(_Part):
    """One arm. Without lists or without resellers, it has neither `bounds` nor `totals`."""

    share: float
    lists: bool
    resellers: int
    stored_settings: dict[str, Any] = Field(alias="settings")
    bounds: StatedBounds | None
    totals: Totals | None


class RunningExperiment(_Part):
    """The experiment whose arms the run has."""

    name: str
    start: datetime.date
    arms: dict[str, Arm]


class ServedExperiment(_Part):
    """What an experiment's analysis must be held to: its start, and each arm's share."""

    start: datetime.date
    shares: dict[str, float]


class Caused(_Part):
    """The revenue that listing the tested pairs caused, `out_of` all that they earned."""

    revenue: float
    low: float
    high: float
    out_of: float


class Lift(_Part):
    """The state of the measurement of lift, and each arm's factor for each kind of pair."""

    test_start: datetime.date | None
    weeks_measured: float
    learned: bool
    weeks_to_go: int | None
    caused: Caused | None
    factors: dict[str, list[float]]


class Model(_Part):
    """How expertise was found, and how the stored factors give it."""

    kind: str
    link: str
    calibrated: bool
    units: str = "one"
    newcomer: list[float] | None = None
    season: float | None = None


class Backtest(_Part):
    """How well a model fitted on earlier events forecast the last days of the log."""

    resellers: int
    start: datetime.date
    days: int
    list_length: int
    precision: dict[str, float]
    predicted_over_actual: float
    calibration: list[dict[str, float]]


class Clustering(_Part):
    """The number of clusters and of shards, and each ``k`` tried with its ``inertia``."""

    k: int
    shards: int
    elbow: list[dict[str, Any]]


class File(_Part):
    """A file as it was written."""

    bytes: int
    sha256: str


def inside(path: str) -> str:
    """Return a relative `path`, or raise `ValueError` if it could leave its folder."""
    if "\0" in path or {"", ".."} & set(path.split("/")):
        raise ValueError("the path leaves the folder")
    return path


class Facts(_Part):
    """What a run says about itself.

    Where a method takes an `arm`, None stands for the whole platform.
    """

    run_id: str
    created_at: str
    date: datetime.date
    stored_settings: dict[str, Any] = Field(alias="settings")
    versions: dict[str, str | None]
    inputs: dict[str, dict[str, Any]]
    column_values: dict[str, Any] = Field(default_factory=dict)
    totals: Totals
    bounds: StatedBounds
    rules: RuleCounts = Field(default_factory=RuleCounts)
    shortfalls: list[Shortfall] = Field(default_factory=list)
    turns: Turns | None = None
    base: Base | None = None
    change: Change | None
    experiment: RunningExperiment | None = None
    experiments: dict[str, ServedExperiment] | None = None
    lift: Lift | None = None
    days_without_impressions: list[datetime.date] | None = None
    model: Model
    backtest: Backtest | None
    clusters: Clustering
    stages: dict[str, float]
    warnings: list[str]
    files: dict[Annotated[str, AfterValidator(inside)], File]

    @field_validator("stored_settings")
    @classmethod
    def _has_the_oldest_settings(cls, settings: dict[str, Any]) -> dict[str, Any]:
        for section, keys in _STORED_SETTINGS.items():
            for key in keys:
                if not isinstance(settings.get(section), dict) or key not in settings[section]:
                    raise ValueError(f"it lacks {section}.{key}")
        return settings

    @property
    def has_rules(self) -> bool:
        """False for the first release, which stored no ``active``, ``pinned`` or ``since``."""
        return "rules" in self.model_fields_set

    @property
    def arms(self) -> dict[str, Arm]:
        """The arms by name. It is empty if no experiment was running."""
        return self.experiment.arms if self.experiment else {}

    @property
    def arms_with_lists(self) -> list[str | None]:
        """The arms that get lists, or without an experiment only None."""
        return [name for name, arm in self.arms.items() if arm.lists] or [None]

    @property
    def holdouts(self) -> list[str]:
        """The arms whose resellers get no lists."""
        return [name for name, arm in self.arms.items() if not arm.lists]

    @cached_property
    def assignment(self) -> Experiment | None:
        """The running experiment's settings, which give the arm of any reseller's id."""
        return Experiment.model_validate(self.stored_settings["experiment"]) if self.arms else None

    @cached_property
    def settings(self) -> "Settings":
        """The platform's settings, but for ``[experiment]``. Newer ones have their defaults."""
        return self.settings_of(None)

    def settings_of(self, arm: str | None) -> "Settings":
        """Return `settings` with an arm's own in place."""
        from fairalloc.settings.load import Settings  # so that `--help` doesn't wait for NumPy

        own = self.arms[arm].stored_settings if arm else {}
        return _unchecked(Settings, self.stored_settings | own | {"experiment": None})

    def part(self, arm: str | None) -> Arm | Self:
        """Return what holds an arm's ``bounds`` and ``totals``."""
        return self.arms[arm] if arm else self


def _unchecked(section: type[_Section], stored: Mapping[str, Any]) -> _Section:
    """Build settings without checks: secrets are hidden, and a later release may refuse more."""
    values = {}
    for name in section.model_fields.keys() & stored.keys():
        kind, values[name] = section.model_fields[name].annotation, stored[name]
        for inner in kind, *get_args(kind):
            if isinstance(inner, type(BaseModel)) and isinstance(stored[name], dict):
                values[name] = _unchecked(inner, stored[name])
    return section.model_construct(**values)
