"""Read runs from object stores through Arrow's file systems, which need no JVM."""

from typing import BinaryIO

from fairalloc.engine.storage import Source
from fairalloc.errors import InputError
from fairalloc.settings.secrets import redact

# Hadoop's name for each scheme, and Arrow's.
_SCHEMES = {"s3": "s3", "s3a": "s3", "s3n": "s3", "gs": "gs", "abfs": "abfs", "abfss": "abfss"}


def arrow_uri(uri: str) -> str | None:
    """Return `uri` as Arrow spells it, or None if only Hadoop can read it."""
    scheme, _, rest = uri.partition("://")
    return f"{_SCHEMES[scheme.lower()]}://{rest}" if scheme.lower() in _SCHEMES else None


class ArrowSource(Source):
    """A folder on one of Arrow's file systems."""

    def __init__(self, uri: str) -> None:
        from pyarrow import ArrowException, fs

        self._uri = uri.partition("?")[0].removesuffix("/")
        try:
            self._system, self._root = fs.FileSystem.from_uri(uri)
        except (ArrowException, OSError) as error:
            raise InputError(f"Can't open {redact(uri)}: {redact(str(error))}") from None

    def uri(self, relative: str = "") -> str:
        return f"{self._uri}/{relative}" if relative else self._uri

    def open(self, relative: str) -> BinaryIO:
        return self._system.open_input_file(f"{self._root.removesuffix('/')}/{relative}")
