"""The names in an output folder, and how its two JSON files are read."""

import contextlib
import json
from typing import Any

from pydantic import ValidationError

from fairalloc.engine.folder import Storage, within
from fairalloc.errors import InputError
from fairalloc.runs.facts import Facts, inside

FORMAT_VERSION = 1

POINTER = "latest.json"
RUNS = "runs"
MANIFEST = "manifest.json"
REPORT = "report.html"
WRITING = "_WRITING"
WITHDRAWN = "_WITHDRAWN"
#: Every run has these. Any other folder that the manifest names files in is a table too.
TABLES = ("allocations", "resellers", "products", "metrics", "model/resellers", "model/products")


class DamagedError(InputError):
    """A stored file is missing, or is not what was written."""


class NewerFormatError(InputError):
    """A later release wrote this file."""


def is_data_file(path: str) -> bool:
    """Tell whether Spark and Arrow would take a path within a run for part of a table."""
    return "/" in path and not any(part.startswith((".", "_")) for part in path.split("/"))


def read_pointer(source: Storage) -> str | None:
    """Return the folder that ``latest.json`` names, or None if there is no such file."""
    pointer = _read_json(source, POINTER)
    if pointer is None:
        return None
    if isinstance(path := pointer.get("path"), str):
        with contextlib.suppress(ValueError):
            return inside(path)
    raise DamagedError(f"{source.describe(POINTER)} names no folder within the output path.")


def read_manifest(source: Storage, folder: str) -> dict[str, Any] | None:
    """Return the manifest in `folder`, or None if there is none."""
    path = within(folder, MANIFEST)
    if (manifest := _read_json(source, path)) is not None:
        facts_of(manifest, source.describe(path))
    return manifest


def facts_of(manifest: dict[str, Any], where: str) -> Facts:
    """Read a manifest, or raise `DamagedError` with the first key that is missing or wrong."""
    try:
        return Facts.model_validate(manifest)
    except ValidationError as error:
        problem = error.errors()[0]
    key, value = ".".join(map(str, problem["loc"])), problem["input"]
    fault = f"it lacks {key}"
    if problem["type"] != "missing":
        shown = "" if isinstance(value, dict | list) else f" = {value!r}"
        fault = f"{key}{shown}: {problem['msg'].removeprefix('Value error, ')}"
    raise DamagedError(f"{where} is not a whole manifest: {fault}.")


def _read_json(source: Storage, path: str) -> dict[str, Any] | None:
    content = source.read_replaced(path) if path == POINTER else source.read(path)
    if content is None:
        return None
    try:
        document = json.loads(content)
    except ValueError:
        raise DamagedError(f"{source.describe(path)} is not valid JSON.") from None
    version = document.get("format_version") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise DamagedError(f"{source.describe(path)} has no format_version.")
    if version > FORMAT_VERSION:
        raise NewerFormatError(
            f"{source.describe(path)} has format {version}, but this release of fairalloc reads "
            f"formats up to {FORMAT_VERSION}. Upgrade fairalloc."
        )
    return dict(document)
