"""Storage on any file system that Spark's Hadoop client knows."""

import contextlib
import errno
import io
import os
import re
import tempfile
from collections.abc import Iterator
from functools import cached_property
from typing import Any, BinaryIO

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

from fairalloc.engine.folder import FileInfo, Storage, aside, temporary_name
from fairalloc.errors import InputError
from fairalloc.settings.secrets import redact

# Here an upload appears whole or not at all, while a rename is a copy that won't overwrite.
_OBJECT_STORES = {"s3", "s3a", "s3n", "gs", "oss", "cos", "cosn", "obs"}
# Here FileContext replaces a file in one step. Elsewhere it deletes first, or is not there at all.
_HDFS = {"hdfs", "webhdfs", "swebhdfs"}
_CHUNK_BYTES = 1 << 22


@contextlib.contextmanager
def _as_os_errors() -> Iterator[None]:
    try:
        yield
    except Py4JJavaError as error:
        text = redact(error.java_exception.toString().partition("\n")[0])
        if "FileNotFoundException" in text and "Permission denied" not in text:
            raise FileNotFoundError(errno.ENOENT, text) from None
        denied = "AccessControlException" in text or "AccessDenied" in text
        raise (PermissionError if denied else OSError)(text) from None
    except PySparkException as error:  # PySpark has converted some Java exceptions already
        raise OSError(redact(str(error).partition("\n")[0])) from None


class _Reader(io.RawIOBase):
    """A Hadoop input stream as a Python file.

    Bytes come by way of a local scratch file, as Py4J decodes them one at a time.
    """

    def __init__(self, jvm: Any, stream: Any, size: int) -> None:
        self._stream, self._size, self._position = stream, size, 0
        self._scratch = tempfile.NamedTemporaryFile(buffering=0)  # noqa: SIM115
        self._source = jvm.java.nio.channels.Channels.newChannel(stream)
        self._sink = jvm.java.io.FileOutputStream(self._scratch.name).getChannel()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = (0, self._position, self._size)[whence] + offset
        return self._position

    def readall(self) -> bytes:
        return b"".join(iter(lambda: self.read(_CHUNK_BYTES), b""))

    def readinto(self, buffer: Any) -> int:
        wanted = min(len(buffer), _CHUNK_BYTES, self._size - self._position)
        if wanted <= 0:
            return 0
        with _as_os_errors():
            self._stream.seek(self._position)
            count = int(self._sink.transferFrom(self._source, 0, wanted))
        self._scratch.seek(0)
        buffer[:count] = self._scratch.read(count)
        self._position += count
        return count

    def close(self) -> None:
        if not self.closed:
            super().close()
            with self._scratch, _as_os_errors():
                self._sink.close()
                self._stream.close()


def has_connector(spark: SparkSession, scheme: str) -> bool:
    """Tell whether the session can load this scheme's file system, without connecting to it."""
    session: Any = spark
    conf = session._jsparkSession.sessionState().newHadoopConf()
    with contextlib.suppress(OSError), _as_os_errors():
        return bool(session._jvm.org.apache.hadoop.fs.FileSystem.getFileSystemClass(scheme, conf))
    return False


class HadoopStorage(Storage):
    """A folder reached through the JVM of a Spark session."""

    def __init__(self, root: str, spark: SparkSession) -> None:
        session: Any = spark
        super().__init__(root)
        self._gateway = session.sparkContext._gateway
        self._hadoop = session._jvm.org.apache.hadoop.fs
        self._path_class = self._hadoop.Path
        self._conf = session._jsparkSession.sessionState().newHadoopConf()
        try:
            with _as_os_errors():
                self._system = self._path("").getFileSystem(self._conf)
        except OSError as error:
            raise InputError(
                f"Spark can't open {self.describe()}: {error}. Check the path, and that "
                "Spark has this file system's connector and settings."
            ) from None

    def _path(self, relative: str) -> Any:
        return self._path_class(self.uri(relative))

    def identity(self, relative: str = "") -> str:
        place = f"{self._resolved}/{relative}".rstrip("/")
        return os.path.realpath(place) if place.startswith("/") else place

    @cached_property
    def _resolved(self) -> str:
        """The host and path behind any mount table, without the scheme, password or port."""
        with contextlib.suppress(FileNotFoundError), _as_os_errors():
            uri = self._system.resolvePath(self._path("")).toUri()
            host = re.sub(r"^.*:.*@|:\d+$", "", uri.getAuthority() or "")
            return host + uri.getPath().rstrip("/")
        return self._root

    def open(self, relative: str) -> BinaryIO:
        with _as_os_errors():
            path = self._path(relative)
            size = self._system.getFileStatus(path).getLen()
            return io.BufferedReader(_Reader(self._gateway.jvm, self._system.open(path), size))

    def read(self, relative: str) -> bytes | None:
        # The size is not asked for first, because the file may be replaced in between.
        with contextlib.suppress(FileNotFoundError), _as_os_errors():
            stream = self._system.open(self._path(relative))
            try:
                return bytes(self._gateway.jvm.org.apache.commons.io.IOUtils.toByteArray(stream))
            finally:
                stream.close()
        return None

    def entries(self, relative: str) -> dict[str, FileInfo | None]:
        with _as_os_errors():
            path = self._path(relative)
            found = self._system.listStatus(path)
            itself = len(found) == 1 and self._system.getFileStatus(path).isFile()
            return {
                "" if itself else status.getPath().getName(): None
                if status.isDirectory()
                else FileInfo(status.getLen(), status.getModificationTime() / 1000)
                for status in found
            }

    def write(self, relative: str, content: bytes) -> None:
        with _as_os_errors():
            path = self._path(relative)
            self._system.mkdirs(path.getParent())
            # What is atomic depends on the file system behind any mount table.
            folder = self._system.resolvePath(path.getParent())
            mounted = folder.toUri().getScheme() != self._system.getUri().getScheme()
            system = folder.getFileSystem(self._conf) if mounted else self._system
            target = self._path_class(folder, path.getName())
            if (scheme := folder.toUri().getScheme()) in _OBJECT_STORES:
                _upload(system, target, content)
                return
            if self._hadoop.ChecksumFileSystem._java_lang_class.isInstance(system):
                # A file and its .crc can't be swapped in one step, so write no .crc.
                checksum = system.getChecksumFile(target)
                system = system.getRawFileSystem()
                system.delete(checksum, False)
            temporary = self._path_class(folder, temporary_name(path.getName()))
            try:
                with contextlib.closing(system.create(temporary, True)) as stream:
                    _send(stream, content)
                if _renamed(system, temporary, target):  # many won't, if the target exists
                    return
                if scheme in _HDFS:
                    self._rename_over(temporary, target)
                else:
                    _swap(
                        system, temporary, target, self._path_class(folder, aside(path.getName()))
                    )
            finally:
                system.delete(temporary, False)

    def _rename_over(self, source: Any, target: Any) -> None:
        rename = getattr(self._hadoop, "Options$Rename")
        options = self._gateway.new_array(rename, 1)
        options[0] = rename.OVERWRITE
        context = self._hadoop.FileContext.getFileContext(target.toUri(), self._conf)
        context.rename(source, target, options)

    def delete(self, relative: str) -> None:
        with _as_os_errors():
            path = self._path(relative)
            if not self._system.delete(path, True) and self._system.exists(path):
                raise OSError(f"{self.describe(relative)} could not be removed")


def _send(stream: Any, content: bytes) -> None:
    for start in range(0, len(content), _CHUNK_BYTES):
        stream.write(content[start : start + _CHUNK_BYTES])


def _upload(system: Any, path: Any, content: bytes) -> None:
    """Write an object. Closing publishes it, so after a failure the stream is never closed."""
    stream = system.create(path, True)
    try:
        _send(stream, content)
    except BaseException:
        with contextlib.suppress(Exception):  # not every store can abort
            stream.abort()
        raise
    stream.close()


def _renamed(system: Any, source: Any, target: Any) -> bool:
    """Rename, or return False if the file system refuses. Some refuse with an exception."""
    try:
        return bool(system.rename(source, target))
    except Py4JJavaError as error:
        if "AlreadyExists" in error.java_exception.toString():
            return False
        raise


def _swap(system: Any, source: Any, target: Any, old: Any) -> None:
    """Replace `target` in two renames. Between them, readers find its content at `old`."""
    if system.exists(target):  # otherwise `old` may be the only copy, left by a killed job
        system.delete(old, False)
        _renamed(system, target, old)
    replaced = False
    try:
        replaced = _renamed(system, source, target)
    finally:
        if system.exists(target):
            system.delete(old, False)
        elif system.exists(old):
            system.rename(old, target)
    if not replaced:
        raise OSError(f"the file system would not rename a new file to {target.getName()}")
