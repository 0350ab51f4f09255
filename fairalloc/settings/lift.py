"""The ``[lift]`` section."""

from pydantic import Field

from fairalloc.settings.section import Section


class LiftSettings(Section):
    """How much a listing counts for, against one of a product that is new to the reseller.

    Attributes
    ----------
    repeat
        The factor of a product that the reseller has sold.
    fatigue
        A further factor for each week in which a pair was shown and not sold.
    withhold
        The share of the wanted pairs that is kept off the lists each week, to measure the lift.
    learn
        Whether measured factors replace the two fixed ones. By default they do with `withhold`.
    """

    repeat: float = Field(default=1, ge=0, le=100)
    fatigue: float = Field(default=1, ge=0, le=1)
    withhold: float = Field(default=0, ge=0, le=0.5)
    learn: bool | None = None

    @property
    def learns(self) -> bool:
        """Whether measured factors are used, once there are any."""
        return bool(self.withhold) if self.learn is None else self.learn

    @property
    def in_force(self) -> bool:
        """Whether this section can change any list."""
        return self.repeat != 1 or self.fatigue != 1 or bool(self.withhold) or self.learns
