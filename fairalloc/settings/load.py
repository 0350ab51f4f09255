"""The job's settings: read from TOML, overridden from the command line, and checked."""

import datetime
import os
import tomllib
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, Self, get_args

from pydantic import (
    BaseModel,
    Field,
    PrivateAttr,
    ValidationError,
    field_validator,
    model_validator,
)

from fairalloc.allocation.algorithms import DEFAULT_ALGORITHM
from fairalloc.errors import InputError
from fairalloc.settings.allocation import AllocationSettings, Clusters, ObjectiveSettings, Stability
from fairalloc.settings.experiment import CONTROL, Experiment
from fairalloc.settings.expertise import Expertise
from fairalloc.settings.inputs import InputSettings
from fairalloc.settings.launch import Launch
from fairalloc.settings.lift import LiftSettings
from fairalloc.settings.output import Guards, Output
from fairalloc.settings.secrets import redact

# Several ways to say one thing: overriding one drops the others.
_ALTERNATIVES = [
    {"exposure_share", "min_resellers"},
    {"unit_price", "line_total"},
    {"path", "table", "sql"},
]


class Settings(InputSettings):
    """All settings. Each stage takes its own section."""

    seed: int = Field(0, ge=0, lt=2**31)
    expertise: Expertise = Expertise.model_validate({})
    clusters: Clusters = Clusters()
    allocation: AllocationSettings = AllocationSettings.model_validate({})
    objective: ObjectiveSettings = ObjectiveSettings()
    stability: Stability = Stability()
    lift: LiftSettings = LiftSettings()
    launch: Launch | None = None
    experiment: Experiment | None = None
    output: Output
    guards: Guards = Guards()
    spark: dict[str, str] = Field(default_factory=dict)
    _unused_weights: ObjectiveSettings | None = PrivateAttr(None)

    @field_validator("spark", mode="before")
    @classmethod
    def _properties(cls, table: Any) -> Any:
        """Take ``driver.memory`` as well as ``"spark.driver.memory"``."""
        if not isinstance(table, dict):
            return table
        return {"spark." + key.removeprefix("spark."): value for key, value in _flat(table).items()}

    def on(self, date: datetime.date) -> Self:
        """Return the settings of the run for `date`: an experiment counts from its start."""
        if self.experiment is not None and date < self.experiment.start:
            return self.model_copy(update={"experiment": None})
        return self

    @property
    def unused_weights(self) -> ObjectiveSettings | None:
        """The weights that were asked for, if the algorithm or the scope can't take them."""
        return self._unused_weights

    @property
    def market_only(self) -> list[str]:
        """The settings in force that only the market can keep, and only for the whole platform."""
        asked = {f"objective.{name}": weight for name, weight in self.objective} | {
            'allocation.share_by = "supplier"': self.allocation.share_by == "supplier",
            "allocation.max_supplier_share": self.allocation.max_supplier_share,
            "[suppliers]": self.suppliers,
            "catalog.columns.stock": self.catalog and self.catalog.columns.stock,
        }
        return [name for name, value in asked.items() if value]

    @model_validator(mode="after")
    def _suppliers_are_named(self) -> Self:
        named = self.catalog is not None and self.catalog.columns.supplier is not None
        for name in self.market_only:
            if "supplier" in name and not named:
                raise ValueError(
                    f"{name} needs the products' suppliers: set catalog.columns.supplier"
                )
        return self

    @model_validator(mode="after")
    def _views_are_logged(self) -> Self:
        if self.launch and self.launch.views and not self.impressions:
            raise ValueError(
                "launch.views are counted in [impressions]: add it, or set launch.entries"
            )
        return self

    @model_validator(mode="after")
    def _weights_give_way(self) -> Self:
        """Weights are preferences, so what can't take them runs without them."""
        if self.allocation.takes_weights or self.objective == ObjectiveSettings():
            return self
        unweighted = self.model_copy(update={"objective": ObjectiveSettings()})
        unweighted._unused_weights = self.objective
        return unweighted

    @model_validator(mode="after")
    def _market_keeps_them(self) -> Self:
        for name in self.market_only:
            if self.allocation.algorithm != DEFAULT_ALGORITHM:
                raise ValueError(
                    f'{name} needs allocation.algorithm = "{DEFAULT_ALGORITHM}": '
                    f"{self.allocation.algorithm} can't keep it"
                )
            if self.allocation.scope == "cluster":
                raise ValueError(f'{name} is for the platform: set allocation.scope = "platform"')
        return self

    @model_validator(mode="after")
    def _arms_are_valid(self) -> Self:
        for name in self.experiment.arms if self.experiment else ():
            try:
                self.for_arm(name)
            except ValidationError as error:
                problem = _describe(error.errors()[0]).removesuffix(".")
                raise ValueError(f"experiment.arms.{name}: {problem}") from None
        return self

    @property
    def arms_with_lists(self) -> "dict[str | None, Settings]":
        """The settings of each arm that gets lists. Without an experiment, the only arm is None."""
        if (experiment := self.experiment) is None:
            return {None: self}
        return {
            name: self.for_arm(name) for name in experiment.shares if experiment.has_lists(name)
        }

    def for_arm(self, name: str) -> "Settings":
        """Return the settings of one arm of the experiment, with no experiment of their own.

        Floors, ceilings and stock are still those of the whole platform.
        """
        if not self.experiment or name == CONTROL:
            return self.with_sections()
        arm, asked = self.experiment.arms[name], self._as_asked()
        return self.with_sections(**{key: arm.apply(key, asked[key]) for key in arm.overrides})

    def with_sections(self, **sections: Any) -> "Settings":
        """Return the settings with other sections, checked again, and with no experiment."""
        asked = self._as_asked()
        own = {key: asked[key] for key in self.model_fields_set - {"experiment"}}
        return Settings.model_validate(own | sections)

    def _as_asked(self) -> dict[str, Any]:
        return dict(self) | {"objective": self._unused_weights or self.objective}


def load_settings(
    path: str | os.PathLike[str], overrides: Sequence[str] = (), then: Sequence[str] = ()
) -> Settings:
    """Read a TOML file and apply ``section.key=value`` overrides, and `then` further ones.

    Raises
    ------
    InputError
        Naming each setting that is unknown, missing or wrong.
    """
    tree = read_toml(path)
    for batch in overrides, then:
        named = {override.partition("=")[0].strip() for override in batch}
        for override in batch:
            _override(tree, override, named)
    return checked(tree, f"The settings in {path}")


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return a file's settings, unchecked."""
    try:
        content = Path(path).read_bytes()
        wide = content[:2] in (b"\xff\xfe", b"\xfe\xff")
        return tomllib.loads(content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise InputError(
            f"Can't read the settings {path}: {error.strerror}. `fairalloc init` writes some."
        ) from None
    except UnicodeDecodeError:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def checked(tree: dict[str, Any], what: str) -> Settings:
    """Return the settings in `tree`, or raise an `InputError` that names each wrong one."""
    try:
        return Settings.model_validate(tree)
    except ValidationError as error:
        problems = dict.fromkeys(map(_describe, error.errors()))
        raise InputError("\n  ".join([f"{what} need mending:", *problems])) from None


def _flat(table: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    flat: dict[str, str] = {}
    for key, value in table.items():
        if isinstance(value, dict):
            flat |= _flat(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = str(value).lower() if isinstance(value, bool) else str(value)
    return flat


def _override(tree: dict[str, Any], override: str, named: set[str]) -> None:
    name, equals, text = override.partition("=")
    name = name.strip()
    *parents, key = name.split(".", 1 if name.startswith("spark.") else -1)
    if not equals or not key:
        raise InputError(f"--set {redact(override)}: write it as section.key=value.")
    for parent in parents:
        tree = tree.setdefault(parent, {})
        if not isinstance(tree, dict):
            raise InputError(f"--set {name}: {parent} is not a section.")
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text
    field = _fields(parents).get(key)
    if field is not None and field.annotation in (str, str | None) and not isinstance(value, str):
        value = text  # a folder called 2024 is no number
    for other in next((ways - {key} for ways in _ALTERNATIVES if key in ways), ()):
        if ".".join([*parents, other]) not in named:
            tree.pop(other, None)
    tree.pop(key, None)
    tree[key] = value


def _fields(parents: Sequence[Any]) -> dict[str, Any]:
    """Return the fields of the section at `parents`, or none if it isn't one."""
    fields: dict[str, Any] = Settings.model_fields
    if list(parents[:2]) == ["experiment", "arms"]:  # next comes an arm's own name
        parents = [*parents[:2], *parents[3:]]
    for parent in parents:
        kind = fields[parent].annotation if parent in fields else None
        models = [one for one in (kind, *get_args(kind)) if isinstance(one, type(BaseModel))]
        fields = models[0].model_fields if models else {}
    return fields


def _describe(problem: Mapping[str, Any]) -> str:
    if not problem["loc"]:
        message = problem["msg"].removeprefix("Value error, ")
        return message if message.endswith("?") else message + "."
    *parents, key = (part for part in problem["loc"] if isinstance(part, str))
    name = ".".join(map(str, problem["loc"]))
    if problem["type"] == "missing":
        return f"{name}{'' if parents else '.path'} is required."
    if problem["type"] == "extra_forbidden":
        return f"{name} is not a setting. {_suggestion(parents, key)}"
    reason = problem["msg"].removeprefix("Value error, ").replace("Input should", "it should")
    if reason.startswith("path is required"):
        return f"{name}.{reason}."
    if problem["type"] == "model_type":
        reason = f"it should be a section, [{name}]"
    value = "" if isinstance(problem["input"], dict) else f" = {problem['input']!r}"
    return redact(f"{name}{value}: {reason.rstrip('.')}.")


def _suggestion(parents: list[str], key: str) -> str:
    known = _fields(parents)
    elsewhere = [f"{section}.{key}" for section in _fields([]) if key in _fields([section])]
    elsewhere += [f"{key}, above the first section"] if key in _fields([]) else []
    close = [".".join([*parents, one]) for one in get_close_matches(key.lower(), known, n=1)]
    guesses = elsewhere + close if len(elsewhere) == 1 else close + elsewhere
    return f"Did you mean {guesses[0]}?" if guesses else f"The choices are {', '.join(known)}."
