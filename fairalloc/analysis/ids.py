"""Find the ids that a user typed."""

from collections.abc import Collection, Sequence

from fairalloc.errors import InputError
from fairalloc.runs.run import Run
from fairalloc.runs.serving import as_read


def known_resellers(run: Run, typed: Sequence[str], *others: Run) -> list[str]:
    """Return the ids for those `typed`, each once, or raise `InputError` if no run has one."""
    wanted = [*typed, *map(_cleaned, typed)]
    tables = (one.read("resellers", ["reseller_id"], wanted) for one in (run, *others))
    found = {name for table in tables for name in table["reseller_id"].to_pylist()}
    return list(dict.fromkeys(known_id(run, "reseller", name, found) for name in typed))


def known_id(run: Run, side: str, typed: str, ids: Collection[str]) -> str:
    """Return `typed` as `ids` has it: a log's ``17850.0`` is stored as ``17850``."""
    for name in typed, _cleaned(typed):
        if name in ids:
            return name
    example = next(run.batches(f"{side}s", [f"{side}_id"], 1))[0][0].as_py()
    raise InputError(
        f"The run {run.location} has no {side} {typed!r}. Its ids look like {example!r}; case and "
        f"leading zeros count, and its {side}s table lists them all."
    )


def _cleaned(typed: str) -> str:
    return as_read(typed.strip()) or typed
