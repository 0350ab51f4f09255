"""The ``[experiment]`` section, and the assignment of resellers to its arms."""

import datetime
import hashlib
import re
from functools import cache
from itertools import accumulate
from typing import Any, Self

from pydantic import Field, field_validator, model_validator

from fairalloc.settings.section import Section

CONTROL = "control"
MAX_ARMS = 20
# Arms' names go into SQL, JSON keys and tables, so they hold nothing that needs quoting.
_ARM_NAME = re.compile(r"[\w-]{1,40}")
_SECTIONS = ("allocation", "objective", "stability", "rules", "lift")


class Arm(Section):
    """A share of the resellers, and the settings in which they differ from the control."""

    share: float = Field(gt=0, lt=1)
    lists: bool = True
    allocation: dict[str, Any] = Field(default_factory=dict)
    objective: dict[str, Any] = Field(default_factory=dict)
    stability: dict[str, Any] = Field(default_factory=dict)
    rules: dict[str, Any] = Field(default_factory=dict)
    lift: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _overrides_are_allowed(self) -> Self:
        if others := sorted(self.rules.keys() - {"keep_best", "max_repeats"}):
            raise ValueError(
                f"of [rules], an arm can override only keep_best and max_repeats, not {others[0]}"
            )
        if self.overrides and not self.lists:
            raise ValueError(
                f"with lists = false there is nothing for {next(iter(self.overrides))} to change: "
                "take one of them out"
            )
        return self

    @property
    def overrides(self) -> dict[str, dict[str, Any]]:
        """The keys that the arm sets, by section."""
        return {name: getattr(self, name) for name in _SECTIONS if getattr(self, name)}

    def apply(self, section: str, platform: Section) -> dict[str, Any]:
        """Return the `platform`'s values for a `section`, with the arm's in their place."""
        values, own = platform.model_dump(), getattr(self, section)
        if own.keys() & {"exposure_share", "min_resellers"}:  # two ways to set one floor
            del values["exposure_share"], values["min_resellers"]
        if section == "allocation":  # the other end of a list's length gives way
            if type(longest := own.get("max_products")) is int:
                values["min_products"] = min(values["min_products"], longest)
            if type(shortest := own.get("min_products")) is int:
                values["max_products"] = max(values["max_products"], shortest)
        return values | own


class Experiment(Section):
    """A randomised test. The resellers in none of its `arms` are the control.

    A reseller's arm depends only on its id, the experiment's `name` and the arms' shares. The hash
    is SHA-256, which nothing else applies to ids, so arms are independent of samples and shards.
    """

    name: str = Field(min_length=1, max_length=200)
    start: datetime.date
    arms: dict[str, Arm]

    @field_validator("name")
    @classmethod
    def _printable(cls, name: str) -> str:
        if not name.isprintable():
            raise ValueError("the name has a control character")
        return name

    @field_validator("start", mode="before")
    @classmethod
    def _as_date(cls, start: Any) -> datetime.date:
        try:
            return datetime.date.fromisoformat(str(start))
        except ValueError:
            raise ValueError('write a date like "2026-01-05"') from None

    @field_validator("arms")
    @classmethod
    def _leave_a_control(cls, arms: dict[str, Arm]) -> dict[str, Arm]:
        if not 1 <= len(arms) <= MAX_ARMS:
            raise ValueError(
                f"give 1 to {MAX_ARMS} arms, such as "
                "arms.holdout = { share = 0.1, lists = false }"
            )
        for name in arms:
            if name.lower() == CONTROL:
                raise ValueError(f"the control is the resellers in no arm: rename {name!r}")
            if not _ARM_NAME.fullmatch(name):
                raise ValueError(f"rename {name!r} with up to 40 letters, digits, _ and -")
        if (total := round(sum(arm.share for arm in arms.values()), 9)) >= 1:
            raise ValueError(f"the shares add up to {total:g}, which leaves no control: lower them")
        return dict(sorted(arms.items()))  # so that the order in the file moves nobody

    @property
    def shares(self) -> dict[str, float]:
        """Each arm's share of the resellers, the control's first."""
        shares = {name: arm.share for name, arm in self.arms.items()}
        return {CONTROL: round(1 - sum(shares.values()), 9)} | shares

    def has_lists(self, arm: str) -> bool:
        """Tell whether the resellers of `arm` get lists."""
        return arm == CONTROL or self.arms[arm].lists

    def arm_of(self, reseller_id: str) -> str:
        """Return a reseller's arm."""
        digest = hashlib.sha256(self._salt + reseller_id.encode()).hexdigest()
        for name, limit in zip(self.arms, self._limits(), strict=True):
            if digest < limit:
                return name
        return CONTROL

    def arm_sql(self, column: str = "reseller_id") -> str:
        """Return `arm_of` as a Spark SQL expression over a `column` of ids."""
        digest = f"sha2(concat(X'{self._salt.hex()}', CAST(`{column}` AS BINARY)), 256)"
        limits = zip(self.arms, self._limits(), strict=True)
        cases = (f"WHEN {digest} < '{limit}' THEN '{name}'" for name, limit in limits)
        return f"CASE {' '.join(cases)} ELSE '{CONTROL}' END"

    @property
    def _salt(self) -> bytes:
        return self.name.encode() + b"\0"

    def _limits(self) -> list[str]:
        return _range_ends(*[arm.share for arm in self.arms.values()])


@cache
def _range_ends(*shares: float) -> list[str]:
    """Return where each share's range of digests ends. Hex digits sort as their numbers do."""
    return [f"{int(end * 16**12):012x}" for end in accumulate(shares)]
