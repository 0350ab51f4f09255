"""What was learnt from reading a file, beside its rows."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from fairalloc.errors import InputError
from fairalloc.inputs.roles import Request
from fairalloc.inputs.values.conventions import Evidence

UNREADABLE = (
    "malformed",
    "unreadable_id",
    "unreadable_time",
    "unreadable_number",
    "unreadable_flag",
)


@dataclass
class Tally:
    """The counts and findings for one file, or summed over a source.

    Attributes
    ----------
    examples
        For a reason to set rows aside, a phrase that shows the first such row.
    columns
        The user's name for each role found.
    days
        How many of the rows kept fall on each day.
    warnings
        What the user should hear of, each as a sentence.
    """

    path: str = ""
    rows_read: int = 0
    set_aside: Counter[str] = field(default_factory=Counter)
    adjusted: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    columns: dict[str, str] = field(default_factory=dict)
    days: Counter[int] = field(default_factory=Counter)
    returns: int = 0
    warnings: list[str] = field(default_factory=list)
    evidence: Evidence = field(default_factory=Evidence)
    error: str | None = None

    def skip(self, reason: str, example: str) -> None:
        """Count a line that never became a row."""
        self.rows_read += 1
        self.set_aside[reason] += 1
        self.examples.setdefault(reason, example)

    @property
    def rows_used(self) -> int:
        """The rows read and not set aside."""
        return self.rows_read - self.set_aside.total()

    @property
    def unreadable_share(self) -> float:
        """The share of rows that were malformed or held a value that can't be parsed."""
        return sum(self.set_aside[reason] for reason in UNREADABLE) / max(self.rows_read, 1)

    def counts(self) -> dict[str, Any]:
        """Return the counts as the manifest stores them."""
        return {
            "rows_read": self.rows_read,
            "rows_used": self.rows_used,
            "set_aside": dict(sorted((+self.set_aside).items())),
            "adjusted": dict(sorted((+self.adjusted).items())),
        }

    def require_rows(self, request: Request, hint: str = "") -> None:
        """Raise an `InputError` that says what became of the rows, if none is left."""
        if self.rows_used:
            return
        reasons = [
            f"{count:,} {reason}"
            + (f" ({self.examples[reason]})" if reason in self.examples else "")
            for reason, count in (+self.set_aside).most_common()
        ]
        why = f"All were set aside: {'; '.join(reasons)}." if reasons else "It holds no data rows."
        if self.set_aside["unreadable_time"] > self.rows_read / 2:
            hint += f" Check that {request.section or 'purchases'}.columns.time names the dates."
        raise InputError(f"{request.describe()} has no usable rows. {why}{hint}")


def total(tallies: Iterable[Tally]) -> Tally:
    """Sum the tallies of a source's files."""
    whole = Tally()
    for tally in tallies:
        whole.rows_read += tally.rows_read
        whole.returns += tally.returns
        whole.warnings += tally.warnings
        whole.set_aside.update(tally.set_aside)
        whole.adjusted.update(tally.adjusted)
        whole.days.update(tally.days)
        whole.columns = tally.columns | whole.columns
        for reason, example in tally.examples.items():
            whole.examples.setdefault(reason, f"{tally.path}: {example}")
    return whole
