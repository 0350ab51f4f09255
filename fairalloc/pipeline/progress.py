"""Log the stages as they pass, and keep their times."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager

_log = logging.getLogger(__name__)


class Progress:
    """Logs the start and the end of each stage. `seconds` has the finished stages."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the block as `name`."""
        _log.debug("  %-22s started", name, extra={"stage": name})
        start = time.monotonic()
        try:
            yield
        except BaseException:
            _log.info("  %-22s stopped", name, extra={"stage": None})
            raise
        elapsed = time.monotonic() - start
        self.seconds[name] = round(self.seconds.get(name, 0) + elapsed, 3)
        _log.info("  %-22s%6.1f s", name, elapsed, extra={"stage": None})
