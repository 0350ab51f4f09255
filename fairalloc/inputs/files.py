"""Find a source's files through Hadoop's file system, and open them for sniffing."""

import contextlib
import io
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from fairalloc.errors import InputError
from fairalloc.inputs.names import is_data, is_uri, no_files
from fairalloc.inputs.roles import Request
from fairalloc.settings.secrets import redact


@dataclass(frozen=True, order=True)
class File:
    """A file, by its full path as Hadoop writes it."""

    path: str
    size: int
    modified: int

    @property
    def pattern(self) -> str:
        """The glob that matches only this file."""
        return escape_glob(self.path)


def escape_glob(path: str) -> str:
    """Return the glob that matches only `path`, since Spark reads every path as one."""
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def _hadoop(spark: SparkSession, path: str) -> tuple[Any, Any]:
    jvm: Any = spark._jvm
    location = getattr(jvm, "org.apache.hadoop.fs.Path")(path)
    return location.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf()), location


@contextlib.contextmanager
def _reaching(what: str) -> Iterator[None]:
    try:
        yield
    except (Py4JJavaError, PySparkException) as error:
        cause = error.java_exception.toString() if isinstance(error, Py4JJavaError) else error
        raise InputError(redact(f"{what} can't be read: {str(cause).splitlines()[0]}")) from None


def list_files(spark: SparkSession, request: Request) -> list[File]:
    """Return the data files that the source's path names, in order of path."""
    path = pattern = request.source.path
    if not is_uri(path):
        path = pattern = os.path.expanduser(path)
        if not os.path.isabs(path):
            pattern = os.path.normpath(os.path.join(escape_glob(os.getcwd()), path))
        path, pattern = "file:" + os.path.abspath(path), "file:" + pattern
    with _reaching(f"{request.setting('path')} = {request.source.path}"):
        system, location = _hadoop(spark, path)
        exists = system.exists(location)
        if exists:
            root = system.getFileStatus(location)
            found = list(_walk(system, root))
            if root.isFile() and location.getName().startswith(("_", ".")):
                raise InputError(
                    f"{request.setting('path')}: Spark passes over files whose names start with "
                    f"_ or a dot. Rename {location.getName()}."
                )
        else:
            matches = system.globStatus(_hadoop(spark, pattern)[1]) or []
            wanted = [match for match in matches if is_data(match.getPath().getName())]
            found = [file for match in wanted for file in _walk(system, match)]
    if not found:
        raise no_files(request, exists)
    return sorted(set(found))


def _walk(system: Any, status: Any, path: str | None = None) -> Iterator[File]:
    if not status.isDirectory():
        path = path or status.getPath().toString()
        yield File(path, status.getLen(), status.getModificationTime())
        return
    for child in system.listStatus(status.getPath()):
        path = child.getPath().toString()
        if is_data(path.rpartition("/")[2]):
            yield from _walk(system, child, path)


class HadoopFile(io.RawIOBase):
    """A file as a seekable stream on the driver. It is slow, and meant for sniffing."""

    def __init__(self, spark: SparkSession, file: File) -> None:
        self._file = file
        self._position = 0
        with _reaching(file.path):
            self._system, self._location = _hadoop(spark, file.path)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = (0, self._position, self._file.size)[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._file.size:
            return 0
        with (
            _reaching(self._file.path),
            contextlib.closing(self._system.open(self._location)) as stream,
        ):
            stream.seek(self._position)
            data = stream.readNBytes(len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def hadoop_files(spark: SparkSession, request: Request) -> dict[str, Callable[[], HadoopFile]]:
    """Return a way to open each of the source's files on the driver, by path."""
    return {file.path: partial(HadoopFile, spark, file) for file in list_files(spark, request)}
