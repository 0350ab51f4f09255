"""The few file operations that inputs and runs need, whatever the file system."""

import contextlib
import errno
import os
import re
import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO, NamedTuple
from urllib.parse import unquote

from fairalloc.errors import InputError
from fairalloc.settings.secrets import redact


class FileInfo(NamedTuple):
    """A file's size in bytes, and its last change in seconds since 1970."""

    size: int
    modified: float


class Storage(ABC):
    """A folder, which need not exist. Paths are relative to it, and failures are `OSError`."""

    def __init__(self, root: str) -> None:
        self._root = root

    @abstractmethod
    def open(self, relative: str) -> BinaryIO:
        """Open a file for reading and seeking."""

    @abstractmethod
    def entries(self, relative: str) -> dict[str, FileInfo | None]:
        """List a folder by name, with None for each folder in it. A file lists itself as ""."""

    def write(self, relative: str, content: bytes) -> None:
        """Create or replace a file. `read_replaced` sees all of the old or all of the new."""
        raise OSError(errno.EROFS, "it was opened only for reading")

    def delete(self, relative: str) -> None:
        """Remove a file or a whole folder, if it exists."""
        raise OSError(errno.EROFS, "it was opened only for reading")

    def flush(self, relative: str) -> None:  # noqa: B027
        """Make what others wrote in a folder survive a power cut. Only a local disk needs it."""

    def exclusive(self) -> contextlib.AbstractContextManager[None]:
        """Lock out other processes, if the file system has a lock that a crash releases."""
        return contextlib.nullcontext()

    def uri(self, relative: str = "") -> str:
        """Return the address that Spark reads or writes. It may hold credentials."""
        return f"{self._root.removesuffix('/')}/{relative}" if relative else self._root

    def identity(self, relative: str = "") -> str:
        """Return a name that is the same however the path was spelt."""
        return self.uri(relative)

    def describe(self, relative: str = "") -> str:
        """Return the address to show to people."""
        return redact(self.uri(relative))

    def read(self, relative: str) -> bytes | None:
        """Return a small file's content, or None if there is no such file."""
        with (
            contextlib.suppress(FileNotFoundError, NotADirectoryError),
            self.open(relative) as file,
        ):
            return file.read()
        return None

    def read_replaced(self, relative: str) -> bytes | None:
        """Like `read`, for a file that `write` may have moved aside to replace it."""
        # The new file is in place before the old one goes, so the last try finds it.
        for name in relative, aside(relative), relative:
            if (content := self.read(name)) is not None:
                return content
        return None

    def exists(self, relative: str) -> bool:
        """Tell whether there is such a file or folder."""
        with contextlib.suppress(FileNotFoundError):
            return self.entries(relative) is not None
        return False

    def folders(self, relative: str) -> list[str]:
        """Return the names of the folders in a folder."""
        with contextlib.suppress(FileNotFoundError):
            return [name for name, info in self.entries(relative).items() if info is None]
        return []

    def files(self, relative: str, wanted: Callable[[str], bool] = bool) -> dict[str, FileInfo]:
        """Return the files at any depth in a folder, by their paths within it.

        `wanted` is asked about each file and folder on the way, by its path in the storage.
        """
        found: dict[str, FileInfo] = {}
        with contextlib.suppress(FileNotFoundError):
            for name, info in self.entries(relative).items():
                path = within(relative, name)
                if not name or wanted(path):
                    inner = {"": info} if info else self.files(path, wanted)
                    found |= {within(name, rest): details for rest, details in inner.items()}
        return found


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


def within(folder: str, name: str) -> str:
    """Join two relative paths, of which either may be empty."""
    return f"{folder}/{name}" if folder and name else folder or name


def temporary_name(name: str) -> str:
    """Return a unique, hidden name under which to write the file `name`."""
    return f".{name}.{secrets.token_hex(4)}.tmp"


def aside(relative: str) -> str:
    """Return where a file waits while it is replaced, if no rename can do that in one step."""
    folder, _, name = relative.rpartition("/")
    return within(folder, f".{name}.old")
