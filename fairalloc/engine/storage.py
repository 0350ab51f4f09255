"""The few file operations that runs need, on a local folder or any Hadoop file system."""

import contextlib
import errno
import os
import re
import secrets
import shutil
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO
from urllib.parse import unquote

from fairalloc.errors import FairallocError, InputError
from fairalloc.settings.secrets import redact

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

# Spark and Hadoop report a full disk only in the text of a Java exception.
_FULL = re.compile(r"No space left on device|Disk quota exceeded|QuotaExceededException")


@dataclass(frozen=True)
class FileInfo:
    """A file's size in bytes, and its last change in seconds since 1970."""

    size: int
    modified: float


class Source(ABC):
    """A folder that can be read. Paths are relative to it, and failures are `OSError`."""

    @abstractmethod
    def uri(self, relative: str = "") -> str:
        """Return the address that Spark reads or writes. It may hold credentials."""

    @abstractmethod
    def open(self, relative: str) -> BinaryIO:
        """Open a file for reading and seeking."""

    def describe(self, relative: str = "") -> str:
        """Return the address to show to people."""
        return redact(self.uri(relative))

    def read(self, relative: str) -> bytes | None:
        """Return a small file's content, or None if there is no such file."""
        try:
            with self.open(relative) as file:
                return file.read()
        except (FileNotFoundError, NotADirectoryError):
            return None


class Storage(Source):
    """A folder that can be listed and changed too."""

    @abstractmethod
    def folders(self, relative: str) -> list[str]:
        """Return the names of the folders in a folder, which need not exist."""

    @abstractmethod
    def files(self, relative: str) -> dict[str, FileInfo]:
        """Return the files at any depth in a folder, by their paths within it."""

    @abstractmethod
    def write(self, relative: str, content: bytes) -> None:
        """Create or replace a file atomically: a reader sees all of the old or of the new."""

    @abstractmethod
    def delete(self, relative: str) -> None:
        """Remove a file or a whole folder, if it exists."""

    @abstractmethod
    def flush(self, relative: str) -> None:
        """Make what others wrote in a folder survive a power cut."""

    def exclusive(self) -> contextlib.AbstractContextManager[None]:
        """Take turns with other processes, if there is a lock that dies with its holder."""
        return contextlib.nullcontext()


class LocalStorage(Storage):
    """A folder of this machine, used without a JVM."""

    def __init__(self, root: Path) -> None:
        self._root = root

    def uri(self, relative: str = "") -> str:
        # Not Path.as_uri: Hadoop would take its percent escapes literally.
        return f"file://{self._root / relative}"

    def describe(self, relative: str = "") -> str:
        return str(self._root / relative)

    def open(self, relative: str) -> BinaryIO:
        return (self._root / relative).open("rb")

    def folders(self, relative: str) -> list[str]:
        try:
            return [path.name for path in (self._root / relative).iterdir() if path.is_dir()]
        except FileNotFoundError:
            return []

    def files(self, relative: str) -> dict[str, FileInfo]:
        folder = self._root / relative
        found = {}
        for parent, _, names in os.walk(folder, onerror=_raise_unless_missing):
            for name in names:
                path = Path(parent, name)
                with contextlib.suppress(FileNotFoundError):  # a running job moved it
                    status = path.stat()
                    info = FileInfo(status.st_size, status.st_mtime)
                    found[path.relative_to(folder).as_posix()] = info
        return found

    def write(self, relative: str, content: bytes) -> None:
        path = self._root / relative
        path.parent.mkdir(parents=True, exist_ok=True)
        temporary = path.with_name(temporary_name(path.name))
        try:
            temporary.write_bytes(content)
            _sync(temporary)
            # Hadoop would refuse the new content if it had left a checksum of the old.
            path.with_name(f".{path.name}.crc").unlink(missing_ok=True)
            os.replace(temporary, path)
        finally:
            temporary.unlink(missing_ok=True)
        _sync(path.parent)

    def delete(self, relative: str) -> None:
        path = self._root / relative
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, onerror=lambda _, __, info: _raise_unless_missing(info[1]))
        else:
            path.unlink(missing_ok=True)

    def flush(self, relative: str) -> None:
        folder = self._root / relative
        for path in [*folder.rglob("*"), folder, folder.parent]:
            _sync(path)

    @contextlib.contextmanager
    def exclusive(self) -> Iterator[None]:
        import fcntl

        descriptor = os.open(self._root, os.O_RDONLY)
        try:
            with contextlib.suppress(OSError):  # some network mounts have no locks
                fcntl.flock(descriptor, fcntl.LOCK_EX)
            yield
        finally:
            os.close(descriptor)


def _raise_unless_missing(error: BaseException) -> None:
    if not isinstance(error, FileNotFoundError):
        raise error


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # not every mount can
            raise
    finally:
        os.close(descriptor)


def temporary_name(name: str) -> str:
    """Return a unique, hidden name under which to write the file `name`."""
    return f".{name}.{secrets.token_hex(4)}.tmp"


def local_path(path: str | os.PathLike[str]) -> Path | None:
    """Return the absolute path that a plain path or ``file:`` URI names; None for other URIs."""
    text = os.fspath(path)
    uri = re.match(r"([a-zA-Z][a-zA-Z0-9+.-]+):(?://([^/]*)|(?=/))(.*)", text, re.DOTALL)
    if uri is None:
        return Path(os.path.abspath(os.path.expanduser(text)))
    scheme, host, rest = uri.groups()
    if scheme.lower() != "file":
        return None
    if host not in (None, "", "localhost") or not rest:
        raise InputError(f"{redact(text)} names no local folder: write file:///absolute/path.")
    return Path(os.path.abspath(unquote(rest)))


def open_storage(path: str | os.PathLike[str], spark: "SparkSession | None" = None) -> Storage:
    """Open an output path, which need not exist yet.

    Parameters
    ----------
    path
        A plain path or ``file:`` URI, which needs no JVM, or the URI of a Hadoop file system.
    spark
        The session whose Hadoop settings apply. One is started if it is needed and not given.
    """
    if (folder := local_path(path)) is not None:
        return LocalStorage(folder)
    from fairalloc.engine.hadoop import HadoopStorage
    from fairalloc.engine.session import start_spark

    return HadoopStorage(os.fspath(path), spark or start_spark())


@contextlib.contextmanager
def plain_errors(source: Source) -> Iterator[None]:
    """Turn the file system's failures, Spark's full disks among them, into plain messages."""
    try:
        yield
    except FairallocError:
        raise
    except Exception as error:
        if _FULL.search(str(error)):
            raise FairallocError(
                f"No space is left for {source.describe()}, or for Spark's temporary files. "
                "Free some, for example with `fairalloc prune`, and run again."
            ) from None
        if not isinstance(error, OSError):
            raise
        mendable = PermissionError | NotADirectoryError | FileExistsError
        kind = InputError if isinstance(error, mendable) else FairallocError
        raise kind(f"Can't use {source.describe()}: {redact(str(error))}") from None
