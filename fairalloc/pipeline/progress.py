"""Show the stages as they pass, and keep their times."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager


class Progress:
    """Prints a line for each stage to standard error. `seconds` has the finished stages."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Time the block as `name`."""
        print(f"  {name:<22}", end="", file=sys.stderr, flush=True)
        start = time.monotonic()
        try:
            yield
        except BaseException:
            print("stopped", file=sys.stderr, flush=True)
            raise
        elapsed = time.monotonic() - start
        self.seconds[name] = round(self.seconds.get(name, 0) + elapsed, 3)
        print(f"{elapsed:6.1f} s", file=sys.stderr, flush=True)
