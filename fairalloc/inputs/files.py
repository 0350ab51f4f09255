"""Find and open the data files that an input's path names: a file, a folder or a glob."""

import contextlib
import glob
import logging
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import partial
from typing import TYPE_CHECKING, BinaryIO, TypeAlias

from fairalloc.engine.folder import Storage, within
from fairalloc.engine.storage import open_storage, plain_errors
from fairalloc.errors import InputError
from fairalloc.inputs.roles import Request, display_path
from fairalloc.settings.secrets import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# By path, a way to open each file as a binary stream.
Openers: TypeAlias = dict[str, Callable[[], BinaryIO]]

_log = logging.getLogger(__name__)
_GLOB = re.compile(r"[\\*?\[\]{}]")
_PARTITION = re.compile(r".*=.*|[\d_-]+")
_FOLDERS_CHECKED = 50
_OUTPUT: ContextVar[frozenset[str]] = ContextVar("output", default=frozenset())
# Markers, checksums, locks, unfinished copies and notes. Whatever else is there must be a table:
# to pass over a file of unknown type would be to lose a day's purchases in silence.
_NOT_DATA = re.compile(
    r"^[._]|^~\$|^(?:readme|license)(?:\.|$)|^(?:thumbs\.db|desktop\.ini)$|~$|\._copying_$|_\$folder\$$"
    r"|\.(?:md|toml|ya?ml|crc|md5|sha1|sha256|tmp|bak|lock|partial|inprogress|done)$",
    re.IGNORECASE,
)


class EmptyFolderError(InputError):
    """A folder is there, but has no data files."""


@dataclass(frozen=True, order=True)
class File:
    """A file, by its full path as Hadoop writes it."""

    path: str
    size: int
    modified: float

    def open(self, spark: "SparkSession | None") -> BinaryIO:
        """Open it in this process."""
        try:
            return _storage(self.path, spark).open("")
        except OSError as error:
            raise InputError(f"it can't be opened: {error.strerror or error}.") from None


def escape_glob(path: str) -> str:
    """Return the glob that matches only `path`, since Spark reads every path as one."""
    return _GLOB.sub(r"\\\g<0>", path)


@contextlib.contextmanager
def passing_over(output: Storage, names: Iterable[str]) -> Iterator[None]:
    """During the block, no input takes in the output folder that lies inside it.

    An input that is the output folder itself leaves out just the `names` that the job writes.
    """
    with plain_errors(output):
        token = _OUTPUT.set(frozenset(map(output.identity, ["", *names])))
    try:
        yield
    finally:
        _OUTPUT.reset(token)


def list_files(spark: "SparkSession | None", request: Request) -> list[File]:
    """Return the data files that the source's path names, in order of path."""
    path = request.source.path
    try:
        storage = _storage(path, spark)
        found = storage.files("", partial(_wanted, storage))
        exists = bool(found) or storage.exists("")
        if not exists and (magic := _GLOB.search(path)):
            start = path.rfind("/", 0, magic.start()) + 1
            storage = _storage(path[:start], spark)
            for root in filter(partial(_wanted, storage), _matches(storage, path[start:])):
                inner = storage.files(root, partial(_wanted, storage))
                found |= {within(root, name): info for name, info in inner.items()}
    except OSError as error:
        raise InputError(f"{request.describe()} can't be read: {redact(str(error))}") from None
    if not found:
        if exists:
            raise EmptyFolderError(f"{request.describe()} holds no data files.")
        raise InputError(f"{request.describe()} does not exist, and matches no file.")
    files = [File(re.sub("^file://", "file:", storage.uri(name)), *found[name]) for name in found]
    _refuse_table_formats(spark, request, files)
    for file in files:
        name = file.path.rpartition("/")[2]
        if spark is not None and name.startswith(("_", ".")):
            raise InputError(
                f"{request.setting('path')}: Spark passes over files whose names start with "
                f"_ or a dot. Rename {name}."
            )
        if file.path.startswith("file:") and not os.access(file.path[5:], os.R_OK):
            raise InputError(f"{file.path[5:]} can't be opened: check its permissions or its link.")
    size = sum(file.size for file in files)
    _log.debug("%s has %d bytes in %d file(s).", request.describe(), size, len(files))
    return sorted(files)


def _refuse_table_formats(
    spark: "SparkSession | None", request: Request, files: list[File]
) -> None:
    """Refuse Delta, Hudi and Iceberg folders, whose files also hold deleted and replaced rows."""
    folders: set[str] = set()
    for file in files:
        if file.path.endswith((".parquet", ".orc")):
            folder = file.path.rpartition("/")[0]
            # Look at each folder that isn't a partition, from the file's own upwards.
            above = [folder[:at] for at, letter in enumerate(folder + "/") if letter == "/"]
            plain = [one for one in above if not _PARTITION.fullmatch(one.rpartition("/")[2])]
            folders.update(one for one in plain[-3:] if re.search(r":(//[^/]*)?/[^/]|://[^/]", one))
    for folder in sorted(folders, key=len)[:_FOLDERS_CHECKED]:
        if form := _table_format(folder, spark):
            break
    else:
        return
    where, section = display_path(folder), request.section or "purchases"
    query = f', or {section}.sql = "SELECT * FROM delta.`{where}`"' if form == "Delta" else ""
    raise InputError(
        f"{request.describe()}: {where} holds a table in the {form} format, whose files also keep "
        f"deleted rows. Read it through Spark with the {form} package: set "
        f"{section}.table to its name{query}."
    )


def _table_format(folder: str, spark: "SparkSession | None") -> str | None:
    with contextlib.suppress(OSError, InputError):  # a folder above may be closed to us
        storage = _storage(folder, spark)
        for form, mark in ("Delta", "_delta_log"), ("Hudi", ".hoodie"):
            if storage.exists(mark):
                return form
        if any(".metadata.json" in name for name in storage.entries("metadata")):
            return "Iceberg"
    return None


def openers(request: Request, spark: "SparkSession | None" = None) -> Openers:
    """Return a way to open each of the source's files in this process, by path."""
    return opened(list_files(spark, request), spark)


def opened(files: Iterable[File], spark: "SparkSession | None") -> Openers:
    """Return a way to open each of `files` in this process, by path."""
    return {file.path.removeprefix("file:"): partial(file.open, spark) for file in files}


def _storage(path: str, spark: "SparkSession | None") -> Storage:
    # Partitions' folders have percent signs in their names, so these are no escapes here.
    return open_storage(path.replace("%", "%25") if path.startswith("file:/") else path, spark)


def _wanted(storage: Storage, path: str) -> bool:
    return (
        not _NOT_DATA.search(path.rpartition("/")[2])
        and storage.identity(path) not in _OUTPUT.get()
    )


def _matches(storage: Storage, pattern: str, folder: str = "") -> Iterator[str]:
    r"""Yield the paths that match a glob of Hadoop's: ``* ? [a-z] [^a] {a,b}``, escaped by \."""
    if braces := re.search(r"(?<!\\)\{([^{}]*)\}", pattern):
        for choice in braces[1].split(","):
            yield from _matches(storage, pattern.replace(braces[0], choice, 1), folder)
        return
    first, _, rest = pattern.partition("/")
    first = re.sub(r"\\(.)", lambda escape: glob.escape(escape[1]), first.replace("[^", "[!"))
    with contextlib.suppress(FileNotFoundError):
        for name in storage.entries(folder):
            if name and fnmatchcase(name, first):
                path = within(folder, name)
                if storage.identity(path) not in _OUTPUT.get():
                    yield from _matches(storage, rest.lstrip("/"), path) if rest else [path]
